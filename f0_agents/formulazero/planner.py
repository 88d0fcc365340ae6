"""One car's plan: draw goals, join them, and choose, with a cautious second round when none is safe."""

from typing import NamedTuple

import numpy as np

from f0_agents.formulazero.choice import Forecast, choose
from f0_agents.formulazero.course import Course, Seat
from f0_agents.formulazero.flow import FEATURES
from f0_agents.formulazero.goals import Candidates, lay_out, make_candidates, trim_path
from f0_agents.formulazero.population import Member
from f0_agents.formulazero.spiral import POINT, POINTS
from f0_gym.toolkit import Array

NO_PATH = np.zeros(0, POINT)
# The second round's goals are nearer, slower and more varied than the prior's: (mean, spread) of each number.
_CAUTIOUS = np.array([(-1.2, 1.6), (0.0, 2.0), (0.0, 2.0), (-2.5, 2.0), (0.0, 1.5), (0.0, 1.5)], np.float32).T


class Plan(NamedTuple):
    candidates: Candidates
    row: int  # the chosen one, or -1 if there is no path at all
    hazard: float  # 0 if it is safe
    goal: Array | None  # (6,), if the member's flow proposed it


class Planner:
    """Plans for one car. A plan's arrays are reused by the next."""

    def __init__(self, course: Course, member: Member, samples: int, robustness: float) -> None:
        self._course, self._member, self._robustness = course, member, robustness
        self._proposed, self._cautious = make_candidates(samples), make_candidates(samples + 1)
        self._rest = np.zeros(POINTS, POINT)
        self._last: Array | None = None
        self._goal: Array | None = None

    def plan(self, seat: Seat, context: Array, forecast: Forecast, random: np.random.Generator) -> Plan:
        course, weights = self._course, self._member.weights
        has_rest = self._last is not None and trim_path(self._last, seat.x, seat.y, self._rest)
        previous = self._rest if has_rest else NO_PATH
        noise = random.standard_normal((len(self._proposed.paths), FEATURES), np.float32)
        goals = self._member.iaf.transform(noise, context)[0]
        if self._goal is not None and course.prior.repeat:
            goals[0] = self._goal
        lay_out(course, seat, goals, previous, self._proposed)
        row, hazard = choose(course, self._proposed, weights, forecast, self._robustness)
        plan = Plan(self._proposed, row, hazard, goals[row] if hazard == 0.0 else None)
        if hazard > 0.0:
            lay_out(course, seat, _CAUTIOUS[0] + _CAUTIOUS[1] * noise, previous, self._cautious)
            row, hazard = choose(course, self._cautious, weights, forecast, self._robustness)
            if hazard < plan.hazard:
                plan = Plan(self._cautious, row, hazard, None)
        self._last = plan.candidates.paths[plan.row] if plan.row >= 0 else None
        self._goal = plan.goal
        return plan
