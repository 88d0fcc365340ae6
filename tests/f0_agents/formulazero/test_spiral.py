import numpy as np
import pytest
from scipy import integrate

from f0_agents.formulazero.trajectory.spiral import POINT, POINTS, Knot, join


def test_driving_a_spirals_curvature_ends_within_2_cm_of_its_goal():
    random, path, joined = np.random.default_rng(0), np.zeros(POINTS, POINT), 0
    for _ in range(300):
        reach, bearing = random.uniform(1, 12), random.uniform(-1.2, 1.2)
        start = Knot(*random.uniform(-3, 3, 3), random.uniform(-2, 2) / reach)
        x, y = (
            start.x + reach * np.cos(start.heading + bearing),
            start.y + reach * np.sin(start.heading + bearing),
        )
        goal = Knot(
            x,
            y,
            start.heading + 2 * bearing + random.uniform(-0.5, 0.5),
            random.uniform(-2, 2) / reach,
        )
        if not join(start, goal, path):
            continue
        joined += 1
        cubic = np.polynomial.Polynomial.fit(path["along"], path["curvature"], 3)
        assert cubic(path["along"]) == pytest.approx(path["curvature"], abs=1e-9)
        along = np.linspace(0, path["along"][-1], 50 * (POINTS - 1) + 1)
        heading = start.heading + cubic.integ()(along) - cubic.integ()(0)
        driven = (
            start.x
            + 1j * start.y
            + integrate.cumulative_trapezoid(np.exp(1j * heading), along, initial=0)
        )
        assert abs(driven[-1] - (x + 1j * y)) < 0.02
        assert np.abs(driven[::50] - (path["x"] + 1j * path["y"])).max() < 0.005
        assert heading[-1] == pytest.approx(goal.heading)
        assert path["curvature"][[0, -1]] == pytest.approx([start.curvature, goal.curvature])
    assert joined >= 297


def test_a_quarter_circle():
    path = np.zeros(POINTS, POINT)
    assert join(Knot(0.0, 0.0, 0.0, 0.5), Knot(2.0, 2.0, np.pi / 2, 0.5), path)
    assert path["along"][-1] == pytest.approx(np.pi, abs=0.005)
    assert path["curvature"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("x", [-3.0, 0.0, np.nan])
def test_no_spiral_reaches_a_goal_behind_or_nowhere(x):
    assert not join(Knot(0.0, 0.0, 0.0, 0.0), Knot(x, 0.0, 0.0, 0.0), np.zeros(POINTS, POINT))
