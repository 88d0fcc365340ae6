"""One car's plan: draw goals, join them, and choose, with a cautious second round when none is
safe.
"""

from typing import NamedTuple

import numpy as np

from f0_agents.formulazero.choice import Forecast, choose
from f0_agents.formulazero.flows.flow import FEATURES
from f0_agents.formulazero.population import Member
from f0_agents.formulazero.state import PlanningState
from f0_agents.formulazero.trajectory.goals import Candidates, lay_out, make_candidates, take_row
from f0_agents.formulazero.trajectory.spiral import POINT, POINTS, trim_path
from f0_agents.formulazero.trajectory.style import style_of
from f0_agents.prediction.reference_line import ReferenceLine
from f0_gym.jit.dispatch import fix_types
from f0_gym.toolkit import Array

NO_PATH = np.zeros(0, POINT)
_KEPT = 2  # goals that are the latest chosen, so that a good move, once found, is carried through
# The second round's goals are nearer, slower and more varied than the prior's: (mean, spread) of
# each number.
_CAUTIOUS = np.array(
    [(-1.5, 1.8), (0.0, 2.4), (0.0, 2.8), (-2.5, 2.4), (0.0, 1.5), (0.0, 1.5)], np.float32
).T.copy()


class Plan(NamedTuple):
    candidates: Candidates
    row: int  # the chosen one, or -1 if there is no path at all
    path: Array  # POINT (POINTS,): that row's
    hazard: float  # 0 if it is safe
    goal: Array | None  # (6,), if the member's flow proposed it


def fresh_goals(samples: int) -> int:
    """How many of a plan's goals are newly drawn."""
    return samples - _KEPT if samples > 2 * _KEPT else samples


class Planner:
    """Plans for one car. A plan's arrays are reused by the next."""

    def __init__(
        self, reference: ReferenceLine, member: Member, samples: int, robustness: float
    ) -> None:
        self._reference = reference
        self._member = member
        self._robustness = robustness
        self._style = style_of(member.weights)
        self._lay_out = fix_types(lay_out)
        self._choose = fix_types(choose)
        self._proposed = make_candidates(samples)
        self._cautious = make_candidates(samples, braking=True)
        self._goals = np.zeros((samples, FEATURES), np.float32)
        self._fresh = fresh_goals(samples)
        self._path = np.zeros(POINTS, POINT)
        self._rest = np.zeros(POINTS, POINT)
        self._has_path = False

    def plan(
        self, state: PlanningState, context: Array, forecast: Forecast, rng: np.random.Generator
    ) -> Plan:
        reference = self._reference
        goals = self._goals
        fresh = self._fresh
        has_rest = self._has_path and trim_path(self._path, state.x, state.y, self._rest)
        previous = self._rest if has_rest else NO_PATH
        self._member.iaf.move(rng.standard_normal(dtype=np.float32, out=goals[:fresh]), context)
        self._lay_out(reference, self._style, state, goals, previous, self._proposed)
        row, hazard = self._choose(
            reference, self._proposed, self._member.weights, forecast, self._robustness
        )
        goal = goals[row].copy() if hazard == 0.0 else None
        plan = Plan(self._proposed, row, self._path, hazard, goal)
        if hazard > 0.0:
            cautious = _CAUTIOUS[0] + _CAUTIOUS[1] * rng.standard_normal(goals.shape, np.float32)
            style = self._style._replace(edge_margin=0.0)
            self._lay_out(reference, style, state, cautious, previous, self._cautious)
            row, hazard = self._choose(
                reference, self._cautious, self._member.weights, forecast, self._robustness
            )
            if hazard < plan.hazard:
                plan = Plan(self._cautious, row, self._path, hazard, None)
        elif row < fresh < len(goals):
            goals[fresh:-1] = goals[fresh + 1 :]
            goals[-1] = plan.goal
        self._has_path = plan.row >= 0
        if self._has_path:
            take_row(plan.candidates.paths, plan.row, self._path)
        return plan
