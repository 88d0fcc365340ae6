import numpy as np
import pytest

import f0_gym
from f0_agents.formulazero import COSTS
from f0_agents.formulazero.choice import EXTRAPOLATED, MODELLED, PLANNED, Caution, Forecast, choose
from f0_agents.formulazero.state import planning_line
from f0_agents.formulazero.trajectory import costs
from f0_agents.formulazero.trajectory.goals import make_candidates

TIMES = costs.TICK * np.arange(1, costs.LONG + 1)
WEIGHTS = np.eye(len(COSTS))[COSTS.index("max_acceleration")]
WEIGHTS.flags.writeable = False


def lanes(*sides):
    poses = np.zeros((len(sides), costs.LONG), costs.POSE)
    poses["x"] = poses["s"] = 3.0 * TIMES
    poses["y"], poses["cos"] = np.array(sides)[:, None], 1.0
    return poses


def pick(kinds, drawn, robustness, hazards=(0.0, 0.0), side=0.35, guard=0.18):
    """A cheap candidate 0 and a dear one, 1.

    Trajectory 0 is far from both, and trajectory 1 all but touches the cheap one.
    """
    candidates = make_candidates(2)
    for name in costs.POSE.names:
        candidates.trajectories[name][0, :, :2] = lanes(0.0, -2.0)[name].T
    candidates.hazards[0, :2] = hazards
    candidates.costs[0, COSTS.index("max_acceleration"), 1] = 2.0
    forecast = Forecast(lanes(3.0, side), np.array(kinds), np.array([drawn]))
    reference = planning_line(f0_gym.load_track("hall"), f0_gym.VehicleParams())
    caution = Caution(robustness, guard)
    return choose(reference, candidates, WEIGHTS, forecast, caution, np.full(2, np.nan))[:2]


def test_robustness_gives_room_to_an_unlikely_prototype():
    assert pick([PLANNED, PLANNED], [0] * 7 + [1], 0.0) == (0, 0.0)
    assert pick([PLANNED, PLANNED], [0] * 7 + [1], 1.0) == (1, 0.0)


def test_a_belief_that_rules_it_out_takes_the_room_back():
    assert pick([PLANNED, PLANNED], [0] * 8, 1.0) == (0, 0.0)


def test_no_belief_overrides_where_a_car_is_seen_to_head():
    assert pick([PLANNED, EXTRAPOLATED], [0] * 8, 0.0) == (1, 0.0)
    assert pick([PLANNED, MODELLED], [0] * 8, 0.0) == (1, 0.0)


@pytest.mark.parametrize("robustness", [0.0, 0.2, 1.0])
def test_the_guard_is_the_same_at_any_robustness_and_can_be_switched_off(robustness):
    for side, guard, row in [(0.45, 0.18, 1), (0.45, 0.08, 0), (0.35, 0.08, 1), (0.2, 0.0, 0)]:
        assert pick([PLANNED, MODELLED], [0] * 8, robustness, side=side, guard=guard) == (row, 0.0)


def test_with_nothing_safe_it_takes_the_least_hazard():
    assert pick([PLANNED, PLANNED], [0], 0.0, (0.5, 0.2)) == (1, pytest.approx(0.2))
    assert pick([PLANNED, PLANNED], [0], 0.0, (np.inf, np.inf)) == (-1, np.inf)
