"""Beliefs about the other cars, and forecasts of them made by letting the drawn prototypes plan."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero.bandit import Exp3
from f0_agents.formulazero.choice import Forecast, choose, extrapolate
from f0_agents.formulazero.costs import LONG, POSE
from f0_agents.formulazero.course import Course, Seat
from f0_agents.formulazero.flow import FEATURES
from f0_agents.formulazero.goals import lay_out, make_candidates
from f0_agents.formulazero.observer import ON_TRACK, Observer, Sighting
from f0_agents.formulazero.planner import NO_PATH
from f0_agents.formulazero.population import Member
from f0_gym.toolkit import Array

MODELLED = 2  # the most opponents for which prototypes plan; any others are extrapolated
_NEAR, _NEAR_TIME = 4.0, 1.0  # m and s: a car further off along the track than this cannot be met within the horizon
_LOSS_RANGE = 4.0  # nats below the likeliest prototype at which a loss reaches 1
_STEP = 0.3
_SHARE = 0.002


class Opponent:
    """One other car: what was seen of it, and a belief about which prototype it drives like."""

    def __init__(self, observer: Observer, prototypes: Sequence[Member], arms: int, random: np.random.Generator):
        self.observer = observer
        self.bandit = Exp3(max(len(prototypes), 1), max(arms, 1), step=_STEP, share=_SHARE, seed=random)
        self._prototypes = prototypes

    def learn(self, drawn: Array | None) -> None:
        """Update the belief from the `drawn` prototypes' likelihoods, or with None from those of all."""
        recovered = self.observer.recover()
        if recovered is None:
            return
        context, goal = recovered
        judged = list(range(len(self._prototypes))) if drawn is None else drawn.tolist()
        likelihoods = {index: self._prototypes[index].maf.log_likelihood(goal, context) for index in set(judged)}
        best = max((value for value in likelihoods.values() if math.isfinite(value)), default=0.0)
        shortfalls = [(best - likelihoods[index]) / _LOSS_RANGE for index in judged]
        losses = [shortfall if 0.0 <= shortfall < 1.0 else 1.0 for shortfall in shortfalls]
        if drawn is None:
            self.bandit.update_all(losses)
        else:
            self.bandit.update(drawn, losses)


class _Seen(NamedTuple):
    distance: float  # m along the track, either way
    opponent: Opponent
    sighting: Sighting
    drawn: Array | None  # indices of prototypes


class Forecaster:
    """Watches the field. With no `arms` it keeps no beliefs, and only extrapolates."""

    def __init__(
        self, course: Course, opponents: Sequence[Opponent], prototypes: Sequence[Member], arms: int, samples: int
    ) -> None:
        self.opponents = opponents
        self.nearest: Opponent | None = None
        self._seen: list[_Seen] = []
        self._course, self._prototypes, self._arms = course, prototypes, arms
        self._motions = np.zeros((len(opponents) + MODELLED * arms, LONG), POSE)
        self._flowed, self._plain = make_candidates(samples), make_candidates(samples)
        self._seen_by_them = Forecast(np.zeros((1, LONG), POSE), np.zeros(1, bool), np.zeros((1, 1), np.int64))

    def watch(self, seat: Seat, cars: Array, elapsed: float, update: str | None) -> None:
        """Look at the `cars`, whose last row is our own; draw from each belief, and `update` it by that rule."""
        self._seen = []
        for index, opponent in enumerate(self.opponents):
            if not cars[index, ON_TRACK]:
                opponent.observer.lose()
                continue
            sighting = opponent.observer.see(cars, index, elapsed, with_context=self._arms > 0)
            drawn = opponent.bandit.draw() if self._arms else None
            if self._arms and update:
                opponent.learn(drawn if update == "exp3" else None)
            distance = abs(math.remainder(sighting.seat.s - seat.s, self._course.frame.length))
            self._seen.append(_Seen(distance, opponent, sighting, drawn))
        self._seen.sort(key=lambda seen: seen.distance)
        self.nearest = self._seen[0].opponent if self._seen else None

    def forecast(self, seat: Seat, acceleration: float, random: np.random.Generator) -> Forecast:
        """The motions of the cars last watched that are near enough to matter, and of the nearest in any case."""
        course, arms = self._course, self._arms
        count, rows, planned = 0, [], np.ones(len(self._motions), bool)
        for rank, (distance, _, sighting, drawn) in enumerate(self._seen):
            near = distance < _NEAR + _NEAR_TIME * max(seat.speed, sighting.seat.speed)
            if rank and not near:
                continue
            extrapolate(course, sighting.seat, sighting.acceleration, self._motions[count])
            planned[count] = False
            if drawn is not None and near and rank < MODELLED:
                if rank == 0:
                    extrapolate(course, seat, acceleration, self._seen_by_them.motions[0])
                places = self._let_plan(sighting, drawn.tolist(), count, random)
            else:
                places = [count] * max(arms, 1)
            rows.append(places)
            count = max(places) + 1
        draws = np.array(rows, np.int64).reshape(len(rows), max(arms, 1))
        return Forecast(self._motions[:count], planned[:count], draws)

    def _let_plan(
        self, sighting: Sighting, drawn: list[int], extrapolated: int, random: np.random.Generator
    ) -> list[int]:
        """Plan from the opponent's seat once for each distinct prototype. Returns each draw's row among the motions.

        The prototypes share the scan, the noise and their view of us, and those with no flow share their candidates.
        """
        assert sighting.context is not None
        noise = random.standard_normal((len(self._plain.paths), FEATURES), np.float32)
        places, free, plain_is_laid = {}, extrapolated + 1, False
        for index in sorted(set(drawn)):
            prototype = self._prototypes[index]
            candidates = self._plain if prototype.iaf.is_identity else self._flowed
            if candidates is self._flowed or not plain_is_laid:
                goals = prototype.iaf.transform(noise, sighting.context)[0]
                lay_out(self._course, sighting.seat, goals, NO_PATH, candidates)
                plain_is_laid |= candidates is self._plain
            row, hazard = choose(self._course, candidates, prototype.weights, self._seen_by_them, 0.0)
            places[index] = extrapolated
            if hazard == 0.0:
                self._motions[free] = candidates.motions[row]
                places[index], free = free, free + 1
        return [places[index] for index in drawn]
