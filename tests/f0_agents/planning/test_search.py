import numpy as np
import pytest

from f0_agents.planning import candidates, corridor, scoring, search, smoothing
from f0_agents.planning.room import ROWS
from f0_gym.toolkit import LANES, SpeedLimits

SPACING = 0.2
LIMITS = SpeedLimits(grip=8.0, acceleration=5.0, switching_speed=50.0, braking=8.0, top_speed=20.0)


def lay(speed, line_speed, curvature=0.0, hazards=()):
    """A straight or an arc, 1 m clear to each side."""
    stations = np.zeros(ROWS, corridor.STATION)
    along = SPACING * np.arange(ROWS)
    turned = curvature * along
    stations["x"] = np.sin(turned) / curvature if curvature else along
    stations["y"] = (1 - np.cos(turned)) / curvature if curvature else 0.0
    stations["cos"], stations["sin"] = np.cos(turned), np.sin(turned)
    stations["curvature"], stations["speed"] = curvature, line_speed
    stations["arrival"] = along / line_speed
    stations["left"], stations["right"] = 1.0, -1.0
    stations["left_rate"] = stations["right_rate"] = 1.0
    hazards = np.array(list(hazards), corridor.HAZARD)
    return corridor.Corridor(stations, hazards, LIMITS, 1.2, SPACING, 3, 0.0, speed, 0.29)


def car_ahead(gap, speed, offset=0.0):
    car = np.zeros((), corridor.HAZARD)
    car["lead"], car["rate"] = gap - SPACING * np.arange(ROWS), speed
    car["offset"], car["stretch"] = offset, 1.0
    car["reach"], car["breadth"], car["end_gap"], car["side_gap"] = 0.58, 0.31, 0.15, 0.12
    car["until"], car["last"] = np.inf, corridor.LAST_MET
    car["is_car"] = car["is_ahead"] = car["is_next"] = 1
    return car


def roll(laid, offsets):
    rollout, scores = np.zeros(ROWS, scoring.ROLLOUT), np.zeros(1, scoring.SCORE)
    rollout["offset"] = offsets
    scoring.score(laid, rollout, scores)
    return rollout, scores[0]


def test_a_straight_is_timed_as_constant_acceleration_up_to_the_lines_speed():
    rollout, scores = roll(lay(2.0, 6.0), 0.0)
    run_up = (6.0**2 - 2.0**2) / (2 * 5.0)
    exact = (6.0 - 2.0) / 5.0 + (SPACING * (ROWS - 1) - run_up) / 6.0
    assert rollout["arrival"][-1] == pytest.approx(exact, rel=1e-3)
    assert not scores["danger"].any()


def test_an_arc_is_driven_at_the_speed_that_its_radius_allows():
    offsets = np.linspace(-0.7, 0.7, LANES)
    rollout, _ = roll(lay(4.0, 9.0, curvature=0.2), offsets)
    radii = 5.0 - offsets
    assert rollout["curvature"][ROWS // 2] == pytest.approx(1 / radii, rel=2e-3)
    assert rollout["most"][ROWS // 2] == pytest.approx(LIMITS.grip * radii, rel=5e-3)


def test_it_follows_a_car_in_line_and_goes_by_one_that_is_clear():
    offsets = np.linspace(0.0, 0.7, LANES)
    rollout, scores = roll(lay(3.0, 6.0, hazards=[car_ahead(3.0, 3.0)]), offsets)
    gaps = 3.0 + 3.0 * rollout["arrival"][:, 0] - SPACING * np.arange(ROWS)
    assert 0.58 < gaps[: corridor.LAST_MET].min() < 0.9
    assert (scores["passed"][0], scores["passed"][-1], scores["danger"][-1]) == (0.0, 1.0, 0.0)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_passes_on_the_side_with_room_and_keeps_clear(seed):
    side = (-1) ** seed
    laid = lay(5.0, 6.0, hazards=[car_ahead(3.0, 4.0, -0.1 * side)])
    laid.stations["right" if side > 0 else "left"] = -0.2 * side
    problem = np.zeros((ROWS, smoothing.PROBLEM_COLUMNS))
    problem[:, smoothing.MOST_CURVATURE], problem[:, smoothing.EXPECTED_SPEED] = 0.3, 6.0
    found, rollout = np.zeros(3, candidates.CANDIDATE), np.zeros(ROWS, scoring.ROLLOUT)
    rng = np.array([seed], np.uint64)
    for _ in range(5):
        search.rescore(laid, found, rollout)
        before = found["cost"][0] - 2.5 * found["passed"][0]
        search.search(laid, problem, rng, found)
        assert found["cost"][0] - 2.5 * found["passed"][0] <= before
    search.rescore(laid, found, rollout)
    offsets, times = (rollout[name][:, candidates.CHALLENGER] for name in ("offset", "arrival"))
    lead = 3.0 + 4.0 * times - SPACING * np.arange(ROWS)
    assert lead[-1] < -1.0
    assert (side * offsets[abs(lead) < 0.58] + 0.1).min() > 0.31 + 0.05
