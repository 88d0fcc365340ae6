"""Beliefs about the other cars, and forecasts of them made by letting the drawn prototypes plan."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero.belief.bandit import Exp3
from f0_agents.formulazero.belief.observer import Observer
from f0_agents.formulazero.choice import EXTRAPOLATED, IGNORED, MODELLED, PLANNED, Forecast, choose
from f0_agents.formulazero.flows.context import ON_TRACK
from f0_agents.formulazero.flows.flow import FEATURES
from f0_agents.formulazero.planner import NO_PATH, fresh_goals
from f0_agents.formulazero.population import Member
from f0_agents.formulazero.state import PlanningState
from f0_agents.formulazero.trajectory.costs import LONG, POSE
from f0_agents.formulazero.trajectory.goals import lay_out, make_candidates, take_row
from f0_agents.formulazero.trajectory.style import style_of
from f0_agents.prediction.reference_line import ReferenceLine
from f0_gym.jit.dispatch import fix_types
from f0_gym.toolkit import Array, Scanner

_MOST_MODELLED = 2  # the most opponents for which prototypes plan; any others are extrapolated
# A car further off along the track than this cannot be met within the horizon.
_NEAR = 4.0  # m at rest
_NEAR_TIME = 1.0  # s of travel on top
_RACING = 0.5  # of the line's speed. No prototype foresees that a car slower than this stays so
_LOSS_RANGE = 4.0  # nats below the likeliest prototype at which a loss reaches 1
# The step starts at 7.5 times that of Proposition 2 for 150 plans, as a pass cannot wait. It falls,
# to steady a belief.
_FIRST_STEP = 0.9
_LAST_STEP = 0.2
_STEP_DECAY = 0.975
_SHARE = 0.002  # of the belief, spread evenly at each plan


class _Sighting(NamedTuple):
    """An opponent at one plan. Sightings sort by distance."""

    distance: float  # m along the line, ahead or behind
    row: int  # in `opponents`
    state: PlanningState
    context: Array | None  # None with no arms
    drawn: Array | None  # the prototypes drawn from the belief


class Opponent:
    """One other car: what was seen of it, and a belief about which prototype it drives like."""

    def __init__(
        self,
        reference: ReferenceLine,
        scanner: Scanner,
        prototypes: Sequence[Member],
        arms: int,
        rng: np.random.Generator,
    ) -> None:
        self.observer = Observer(reference, scanner)
        self.bandit = Exp3(
            max(len(prototypes), 1), max(arms, 1), step=_FIRST_STEP, share=_SHARE, seed=rng
        )
        self._prototypes = prototypes

    def losses(self, indices: list[int]) -> list[float] | None:
        """How far each prototype in `indices` falls short of the likeliest of them, from 0 to 1.

        None if too early.
        """
        recovered = self.observer.recover()
        if recovered is None:
            return None
        context, goal = recovered
        likelihoods = {
            index: self._prototypes[index].maf.log_likelihood(goal, context)
            for index in set(indices)
        }
        best = max((value for value in likelihoods.values() if math.isfinite(value)), default=0.0)
        shortfalls = [(best - likelihoods[index]) / _LOSS_RANGE for index in indices]
        return [shortfall if 0.0 <= shortfall < 1.0 else 1.0 for shortfall in shortfalls]

    def learn(self, drawn: Array | None) -> None:
        """Update the belief from the losses of the prototypes `drawn`, or with None from those of
        all.
        """
        losses = self.losses(
            list(range(len(self._prototypes))) if drawn is None else drawn.tolist()
        )
        if losses is None:
            return
        if drawn is None:
            self.bandit.update_all(losses)
        else:
            self.bandit.update(drawn, losses)
        self.bandit.step = _LAST_STEP + _STEP_DECAY * (self.bandit.step - _LAST_STEP)


class Forecaster:
    """Watches `others` cars. With no `arms` it keeps no beliefs, and only extrapolates.

    Among a forecast's trajectories, the first is each car's extrapolation in turn, and the
    prototypes' plans follow.
    """

    def __init__(
        self,
        reference: ReferenceLine,
        scanner: Scanner,
        others: int,
        prototypes: Sequence[Member],
        arms: int,
        samples: int,
        rng: np.random.Generator,
    ) -> None:
        self.opponents = [
            Opponent(reference, scanner, prototypes, arms, rng) for _ in range(others)
        ]
        self.nearest: Opponent | None = None
        self._reference = reference
        self._prototypes = prototypes
        self._arms = arms
        self._rng = rng
        self._lay_out = fix_types(lay_out)
        self._choose = fix_types(choose)
        self._goals = fresh_goals(samples)
        self._styles = [style_of(prototype.weights) for prototype in prototypes]
        self._candidates = make_candidates(self._goals if arms else 0)
        rows = others + _MOST_MODELLED * min(arms, len(prototypes))
        self._trajectories = np.zeros((rows, LONG), POSE)
        self._kinds = np.zeros(rows, np.int64)
        self._drawn = np.zeros((others, max(arms, 1)), np.int64)
        self._mirror = Observer(reference, scanner)  # of our own car, as they see it
        self._seen_by_them = Forecast(
            np.zeros((1, LONG), POSE), np.full(1, EXTRAPOLATED), np.zeros((1, 1), np.int64)
        )

    def forecast(
        self, state: PlanningState, cars: Array, elapsed: float, update: str | None
    ) -> Forecast:
        """Look at the `cars`, whose last row is our own; `update` each belief by that rule; and
        forecast them.

        The forecast holds the nearest car, and all that are near enough to matter.
        """
        if self._arms and self.opponents:
            self._mirror.see(cars[-1], elapsed, None, self._seen_by_them.trajectories[0])
        seen = self._watch(state, cars, elapsed, update)
        self.nearest = self.opponents[seen[0].row] if seen else None
        self._kinds.fill(IGNORED)
        count = 0
        self._free = len(self.opponents)
        for distance, index, theirs, context, drawn in seen:
            is_near = distance < _NEAR + _NEAR_TIME * max(state.speed, theirs.speed)
            if is_near or not count:
                self._kinds[index] = EXTRAPOLATED
                self._drawn[count] = index
                if drawn is not None and context is not None and is_near and count < _MOST_MODELLED:
                    self._let_plan(theirs, context, drawn, self._drawn[count])
                    if self.opponents[index].observer.pace > _RACING:
                        self._kinds[index] = MODELLED
                count += 1
        return Forecast(self._trajectories, self._kinds, self._drawn[:count])

    def _watch(
        self, state: PlanningState, cars: Array, elapsed: float, update: str | None
    ) -> list[_Sighting]:
        """Extrapolate each car on the track and update the belief about it, nearest first."""
        seen = []
        for index, opponent in enumerate(self.opponents):
            if not cars[index, ON_TRACK]:
                opponent.observer.lose()
                continue
            context = opponent.observer.look_from(cars, index)[1] if self._arms else None
            theirs = opponent.observer.see(cars[index], elapsed, context, self._trajectories[index])
            drawn = opponent.bandit.draw() if self._arms else None
            if self._arms and update:
                opponent.learn(drawn if update == "exp3" else None)
            distance = abs(math.remainder(theirs.s - state.s, self._reference.frame.length))
            seen.append(_Sighting(distance, index, theirs, context, drawn))
        return sorted(seen)

    def _let_plan(self, state: PlanningState, context: Array, drawn: Array, rows: Array) -> None:
        """Plan from an opponent's `state` once for each prototype `drawn`, and point its `rows` at
        any safe plan.

        The prototypes share the state, the scan, the noise and their view of us.
        """
        reference = self._reference
        candidates = self._candidates
        noise = self._rng.standard_normal((self._goals, FEATURES), np.float32)
        for index in sorted(set(drawn.tolist())):
            prototype = self._prototypes[index]
            style = self._styles[index]
            goals = noise.copy()
            prototype.iaf.move(goals, context)
            self._lay_out(reference, style, state, goals, NO_PATH, candidates)
            row, hazard = self._choose(
                reference, candidates, prototype.weights, self._seen_by_them, 0.0
            )
            if hazard == 0.0:
                take_row(candidates.trajectories, row, self._trajectories[self._free])
                self._kinds[self._free] = PLANNED
                rows[drawn == index] = self._free
                self._free += 1
