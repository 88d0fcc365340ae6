"""Candidates are worked out in lanes. Each must come out as it would alone, in float64."""

import numpy as np
import pytest

import f0_gym
from f0_agents.formulazero import COSTS
from f0_agents.formulazero.state import PlanningState, planning_line
from f0_agents.formulazero.trajectory import costs
from f0_agents.formulazero.trajectory.goals import lay_out, make_candidates, take_row
from f0_agents.formulazero.trajectory.spiral import POINT, POINTS, Knot, join
from f0_agents.formulazero.trajectory.style import Style
from f0_gym.jit import simd_math
from f0_gym.toolkit import LANES, place

GOALS = 21  # the last bundle is not full


@pytest.fixture(scope="module")
def reference():
    return planning_line(f0_gym.load_track("hall"), f0_gym.VehicleParams())


def laid_out(reference, s, goals, previous):
    state = PlanningState(*place(reference.frame, s, 0.2), 0.1, 3.0, s, 0.2)
    candidates = make_candidates(len(goals), braking=True)
    lay_out(reference, Style(), state, goals, previous, candidates)
    return candidates


def row_of(bundles, row, dtype):
    plain = np.zeros(bundles.shape[1], dtype)
    take_row(bundles, row, plain)
    return plain


@pytest.mark.parametrize("s", [1.0, 12.0, 29.0])
def test_each_lane_holds_its_own_spiral_motion_and_costs(reference, s):
    goals = np.random.default_rng(int(s)).standard_normal((GOALS, 6), np.float32)
    previous = row_of(laid_out(reference, s, goals[:1] * 0, np.zeros(0, POINT)).paths, 0, POINT)
    candidates = laid_out(reference, s, goals, previous)
    assert np.flatnonzero(np.isfinite(candidates.hazards)).tolist() == [*range(GOALS), 3 * LANES]
    for row in range(GOALS):
        path, trajectory = (
            row_of(candidates.paths, row, POINT),
            row_of(candidates.trajectories, row, costs.POSE),
        )
        alone = np.zeros(POINTS, POINT)
        assert join(
            *(Knot(*path[["x", "y", "heading", "curvature"]][end].tolist()) for end in (0, -1)),
            alone,
        )
        assert np.hypot(alone["x"] - path["x"], alone["y"] - path["y"]).max() < 0.01
        assert np.diff(path["time"]) == pytest.approx(
            2 * path["along"][1] / (path["speed"][1:] + path["speed"][:-1]), rel=1e-4
        )
        ticks = costs.TICK * np.arange(1, int(path["time"][-1] / costs.TICK) + 1)
        assert trajectory["x"][: len(ticks)] == pytest.approx(
            np.interp(ticks, path["time"], path["x"]), abs=0.02
        )
        arguments = {"hysteresis": (path, previous), "progress": (s, trajectory)}
        expected = [getattr(costs, name)(*arguments.get(name, (path,))) for name in COSTS[:9]]
        assert candidates.costs[row // LANES, :9, row % LANES] == pytest.approx(
            expected, rel=1e-3, abs=1e-6
        )


def test_a_goal_that_is_not_finite_spoils_no_other(reference):
    goals = np.random.default_rng(0).standard_normal((GOALS, 6), np.float32)
    clean = laid_out(reference, 5.0, goals, np.zeros(0, POINT))
    goals[3], goals[4] = np.nan, np.inf
    spoilt = laid_out(reference, 5.0, goals, np.zeros(0, POINT))
    assert np.isfinite(spoilt.costs).all()
    assert (spoilt.costs[0, :, 5:] == clean.costs[0, :, 5:]).all()


def test_the_series_agree_with_numpy():
    for angle in np.linspace(-3.14, 3.14, 201):
        assert simd_math.cos_sin(angle) == pytest.approx((np.cos(angle), np.sin(angle)), abs=1e-5)
        assert simd_math.atan2(3 * np.sin(angle), 3 * np.cos(angle)) == pytest.approx(
            angle, abs=1e-6
        )
        assert simd_math.exp(2.2 * angle) == pytest.approx(np.exp(2.2 * angle), rel=1e-5)
        assert simd_math.tanh(angle) == pytest.approx(np.tanh(angle), abs=1e-5)
