import math

import numpy as np
import pytest

from f0_agents.formulazero import COSTS
from f0_agents.formulazero.trajectory import costs
from f0_agents.formulazero.trajectory.spiral import POINT, POINTS
from f0_agents.prediction.reference_line import Car
from f0_gym import OccupancyGrid

ALONG = np.linspace(0.0, 3.0, POINTS)
TIMES = costs.TICK * np.arange(1, costs.LONG + 1)


@pytest.fixture
def path():
    """3 m with κ = 0.2 − 0.3 s, from 2 m/s at 2 m/s²."""
    path = np.zeros(POINTS, POINT)
    path["along"], path["curvature"], path["heading"] = (
        ALONG,
        0.2 - 0.3 * ALONG,
        0.2 * ALONG - 0.15 * ALONG**2,
    )
    path["speed"] = np.sqrt(4.0 + 4.0 * ALONG)
    path["time"] = (path["speed"] - 2.0) / 2.0
    return path


def trajectory(x, y=0.0, heading=0.0):
    poses = np.zeros(costs.LONG, costs.POSE)
    poses["x"], poses["y"], poses["s"], poses["cos"], poses["sin"] = (
        x,
        y,
        x,
        math.cos(heading),
        math.sin(heading),
    )
    return poses


def gaps(own, other):
    found = np.empty(costs.LONG)
    costs.measure_gaps(own, other, 0.3, 0.15, found)
    return found


def test_there_are_thirteen_each_with_its_function():
    assert len(COSTS) == 13
    assert [getattr(costs, name).__doc__.split(".")[0] for name in COSTS] == [
        str(n) for n in range(1, 14)
    ]


def test_costs_of_a_paths_shape(path):
    assert costs.length(path) == pytest.approx(1 / 3)
    assert costs.max_curvature(path) == pytest.approx(0.7)
    # |κ| runs 0.2, 0.14, 0.08, 0.02, and then from 0.04 to 0.7 in 12 even steps.
    assert costs.mean_curvature(path) == pytest.approx((0.44 + 12 * 0.37) / 16)


def test_costs_of_a_paths_speeds(path):
    assert costs.max_acceleration(path) == pytest.approx(2.0)
    # Dκ/ds · v at the end.
    assert costs.max_curvature_rate(path) == pytest.approx(0.3 * (4.0 + math.sqrt(15.2)) / 2)
    assert costs.max_lateral_acceleration(path) == pytest.approx(0.7 * 16.0)
    assert costs.min_speed(path) == pytest.approx(1 / math.sqrt(8.0))  # at the first knot, 1 m on


def test_hysteresis_compares_the_overlap_and_ignores_whole_turns(path):
    previous = path.copy()
    previous["along"], previous["heading"] = ALONG * 0.51, math.tau + 0.1
    path["heading"] = np.where(ALONG < 1.53, 0.4, 9.0)
    assert costs.hysteresis(path, previous) == pytest.approx(0.09)
    assert costs.hysteresis(path, previous[:0]) == 0.0


def test_progress():
    assert costs.progress(29.0, trajectory(29.0 + 4.0 * TIMES)) == pytest.approx(1 / 8)


def test_clearance_falls_as_room_grows(path):
    free = np.ones((200, 500), bool)  # a corridor 2 m wide
    point, car = path[0], Car(0.3, 0.15, 1.0, 0.17, 0.0)
    point["x"], point["y"], point["cos"], point["curvature"] = 2.5, 0.6, 1.0, 0.0
    field = OccupancyGrid(free, 0.01, (0.0, 0.0, 0.0)).clearance
    assert costs.wall_room(field, point, car, 0.0) == pytest.approx(0.45, abs=0.025)
    point["cos"], point["sin"] = 0.0, -1.0  # nose to the wall
    assert costs.wall_room(field, point, car, 0.0) == pytest.approx(0.25, abs=0.06)
    assert [costs.clearance(room) for room in (-0.2, 0.4, 0.9)] == pytest.approx([10.0, 2.0, 1.0])


def test_a_sharp_corner_beside_the_middle_of_the_body_counts(path):
    free = np.ones((200, 500), bool)
    free[80, 250] = False
    point, field = path[0], OccupancyGrid(free, 0.01, (0.0, 0.0, 0.0)).clearance
    point["x"], point["y"], point["cos"], point["curvature"] = 3.0, 1.0, 1.0, 0.0
    assert costs.wall_room(field, point, Car(0.3, 0.15, 1.0, 0.17, 0.0), 0.5) == pytest.approx(
        0.04, abs=0.02
    )


def test_gaps_are_between_bodies():
    assert gaps(trajectory(0.0), trajectory(1.0)) == pytest.approx(0.4)
    assert gaps(trajectory(0.0), trajectory(0.1, 0.5)) == pytest.approx(0.2)
    assert gaps(trajectory(0.0), trajectory(1.0, 0.0, math.pi / 2)) == pytest.approx(0.55)
    assert (gaps(trajectory(0.0), trajectory(0.5, 0.2)) < 0).all()


def test_closeness_is_taken_at_equal_times():
    # 1 m, and 0.1 m more each tick.
    found = gaps(trajectory(3.0 * TIMES), trajectory(1.6 + 4.0 * TIMES))
    assert costs.closeness_short(found) == pytest.approx(sum(10 / n for n in range(11, 21)))
    assert costs.closeness_long(found) == pytest.approx(
        sum(0.9 ** (2 * (n - 21)) * 10 / n for n in range(21, 31))
    )


def test_lag_wraps_at_the_line():
    before, beyond = trajectory(29.0 + 4.0 * TIMES), trajectory(1.0 + 3.5 * TIMES)
    assert costs.lag(before, beyond, 30.0) == pytest.approx(1.0)
    assert costs.lag(beyond, before, 30.0) == 0.0
