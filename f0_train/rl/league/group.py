"""One kind of race in a league: a batch of races with the same options and the same seats."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_agents.learned.gaps import OWN_LANE
from f0_gym import AgentBatch, Observation, RaceBatch, Scaler, Scaling, Track
from f0_gym.toolkit import Array, apply_rules, end_race, make_agent, make_batch
from f0_train.rl.league.chases import draw_chases
from f0_train.rl.league.recipe import LEARNER, SCRIPTED
from f0_train.rl.league.rewards import RivalRewards
from f0_train.rl.league.scripted import ScriptedBatch

_RACES_A_TRACK = 12  # more share a track's tables in the cache; fewer give more variety
_COHORT_STEPS = 20  # races end at multiples of this, so that many start in one call
_GRID_SHARE = 0.2  # of starts, which are from rest on a grid
_CHASE_SHARE = 0.65  # of starts among scripted cars, in which those are all ahead
# The learner's friction is told as this many times the true one, so that it learns a margin.
_TOLD_FRICTION = (0.98, 1.04)
_ENDLESS = 1e6  # s; episodes are counted here


class _Opponent(NamedTuple):
    """The drivers of one spec in one seat."""

    spec: str
    seat: int
    races: Array  # their indices
    drivers: AgentBatch


class Group:
    """`count` races. The first seats are the learner's, and each other has a list of specs.

    Args:
        count: The number of races.
        seats: For each car `LEARNER`, or the specs that share its races equally.
        options: For `RaceBatch`, without tracks.
        tracks: Those to draw from. Any that cannot hold these races are left out.
        scaling: The learner's.
        rivalry: The weights of `RivalRewards`.
        seconds: The length of an episode.
        rng: The source of all that is drawn.
        threads: For the simulator.
    """

    def __init__(
        self,
        count: int,
        seats: Sequence[Any],
        options: Mapping[str, Any],
        tracks: Sequence[Track],
        scaling: Scaling,
        rivalry: Mapping[str, float],
        seconds: float,
        rng: np.random.Generator,
        threads: int,
    ) -> None:
        self._rng = rng
        self._learners = sum(seat == LEARNER for seat in seats)
        self.size = count * self._learners
        options = {**options, "cars": len(seats), "laps": None, "max_time": _ENDLESS}
        shared = apply_rules(options)["share_poses"]
        if apply_rules(options)["contact"] not in ("restart", "slide"):
            raise ValueError(
                "a league's cars drive on after contact; add the option contact=restart"
            )
        options["share_poses"] = [shared or _needs_poses(seat) for seat in seats]
        chosen = _choose_tracks(tracks, max(count // _RACES_A_TRACK, 1), options, rng)
        self._tracks = [chosen[race * len(chosen) // count] for race in range(count)]
        self._batch = RaceBatch(count, threads=threads, track=self._tracks, **options)
        self._opponents = [
            _make_opponent(spec, seat, np.arange(turn, count, len(specs)))
            for seat, specs in enumerate(seats)
            if specs != LEARNER
            for turn, spec in enumerate(specs[:count])
        ]
        self._chases = any(one.spec == SCRIPTED for one in self._opponents)
        self._scaler = Scaler(scaling, self.size)
        self._rivalry = RivalRewards(count, self._learners, len(seats), rivalry)
        self._max_steering = 0.0
        self._seen = self._batch.reset(int(rng.integers(2**62)))
        self._is_told = options["share_poses"]
        self.period = self._batch.race_info(0, 0).period
        cohorts = max(round(seconds / self.period / _COHORT_STEPS), 1)
        self._episode_steps = cohorts * _COHORT_STEPS
        # The first episodes are shorter, so that the races do not all start together ever after.
        self._steps_left = (1 + rng.integers(cohorts, size=count)) * _COHORT_STEPS
        self._is_whole = np.zeros(count, bool)
        # For each spec that the learner met alone: its wins and its losses.
        self.duels: dict[str, list[int]] = defaultdict(lambda: [0, 0])
        self.totals: dict[str, float] = defaultdict(float)

    def reset(self) -> Array:
        """Start all races, and return the learners' features."""
        return self._start(np.arange(self._batch.races))

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array]:
        """Return the learners' features and rewards, which of them were truncated, and the last
        features of those.
        """
        batch = self._batch
        commands = np.empty((batch.races, batch.cars, 2))
        own = self._scaler.command(actions, self._max_steering)
        commands[:, : self._learners] = own.reshape(batch.races, -1, 2)
        for one in self._opponents:
            seen = self._view(self._seen, (one.races, one.seat), one.seat)
            commands[one.races, one.seat] = one.drivers.act(seen, np.arange(len(one.races)))
        self._seen, rewards, _, _ = batch.step(commands)
        info = batch.info()
        features = self._scaler.observe(self._learners_view(self._seen))
        added = self._rivalry(batch.ground_truth()["pose"], info, self._hindrance())
        rewards = rewards[:, : self._learners] + added
        self._steps_left -= 1
        ended = np.flatnonzero(self._steps_left == 0)
        rows = self._rows_of(ended)
        last = features[rows]
        if len(ended):
            self._count(ended, info)
            self._steps_left[ended] = self._episode_steps
            self._is_whole[ended] = True
            features[rows] = self._start(ended)
        return features, rewards.ravel(), rows, last

    def close(self) -> None:
        self._batch.close()
        self._scaler.close()
        for one in self._opponents:
            end_race(one.drivers)

    def _hindrance(self) -> Array | float:
        if "gaps" not in self._scaler.scaling.features:
            return 0.0
        return self._scaler.feature("gaps")[:, OWN_LANE].reshape(-1, self._learners)

    def _start(self, races: Array) -> Array:
        batch = self._batch
        draws = self._rng.random(len(races))
        is_chase = (draws > 1.0 - _CHASE_SHARE) & self._chases
        self._start_as("random", races[draws < _GRID_SHARE])
        self._start_as("fight", races[(draws >= _GRID_SHARE) & ~is_chase])
        self._start_behind(races[is_chase])
        for race in races.tolist():
            self._brief(race)
        self._rivalry.reset(races, batch.info()["progress"][races])
        started = {key: part[races] for key, part in self._seen.items()}
        return self._scaler.observe(self._learners_view(started), self._rows_of(races))

    def _start_as(self, start: str, races: Array) -> None:
        if len(races):
            self._keep(races, self._batch.reset(options={"start": start}, races=races))

    def _start_behind(self, races: Array) -> None:
        """A race whose drawn poses do not fit starts with a fight instead."""
        if not len(races):
            return
        options = draw_chases([self._tracks[race] for race in races], self._batch.cars, self._rng)
        try:
            self._keep(races, self._batch.reset(options=options, races=races))
        except ValueError:
            if len(races) == 1:
                self._start_as("fight", races)
            for half in np.array_split(races, 2) if len(races) > 1 else ():
                self._start_behind(half)

    def _keep(self, races: Any, seen: Observation) -> None:
        for key, part in seen.items():
            self._seen[key][races] = part

    def _brief(self, race: int) -> None:
        batch = self._batch
        info = batch.race_info(race, 0)
        friction = info.vehicle.friction * self._rng.uniform(*_TOLD_FRICTION)
        told = dataclasses.replace(
            info, vehicle=dataclasses.replace(info.vehicle, friction=friction)
        )
        self._max_steering = info.vehicle.max_steering
        for seat in range(self._learners):
            self._scaler.reset(race * self._learners + seat, told, self._draw_seed())
        for one in self._opponents:
            index = int(one.races.searchsorted(race))
            if index < len(one.races) and one.races[index] == race:
                is_alike = one.spec == SCRIPTED  # it needs nothing that differs between seats
                own = info if is_alike else batch.race_info(race, one.seat)
                one.drivers.reset(index, own, self._draw_seed())

    def _draw_seed(self) -> int:
        return int(self._rng.integers(2**32))

    def _count(self, ended: Array, info: Mapping[str, Any]) -> None:
        """Add whole episodes to the totals and the duels."""
        whole = ended[self._is_whole[ended]]
        own = whole, slice(self._learners)
        for name in ("progress", "time", "touches", "faults"):
            self.totals[name] += info[name][own].sum().item()
        self.totals["episodes"] += len(whole) * self._learners
        self.totals["clean"] += (info["touches"][own] == 0).sum().item()
        if len(self._opponents) and self._batch.cars > 1:
            self.totals["won"] += (info["rank"][own] == 1).sum().item()
        for one in self._opponents if self._batch.cars == 2 and not self._chases else ():
            for race in np.intersect1d(whole, one.races):
                self.duels[one.spec][int(info["rank"][race, 0] > 1)] += 1

    def _rows_of(self, races: Array) -> Array:
        return (races[:, None] * self._learners + np.arange(self._learners)).ravel()

    def _learners_view(self, seen: Observation) -> Observation:
        view = self._view(seen, (slice(None), slice(self._learners)), 0)
        return {key: part.reshape(-1, *part.shape[2:]) for key, part in view.items()}

    def _view(self, seen: Observation, chosen: Any, seat: int) -> Observation:
        """The `chosen` cars' observations, with `opponents` only if that `seat` is told them."""
        is_told = self._is_told[seat]
        return {key: part[chosen] for key, part in seen.items() if key != "opponents" or is_told}


def _needs_poses(seat: Any) -> bool:
    return seat != LEARNER and any(
        spec == SCRIPTED or getattr(make_agent(spec), "needs_poses", False) for spec in seat
    )


def _make_opponent(spec: str, seat: int, races: Array) -> _Opponent:
    drivers = ScriptedBatch(len(races)) if spec == SCRIPTED else make_batch(spec, len(races))
    return _Opponent(spec, seat, races, drivers)


def _choose_tracks(
    tracks: Sequence[Track], count: int, options: Mapping[str, Any], rng: np.random.Generator
) -> list[Track]:
    """Up to `count` of the `tracks`, with room for the grid and the obstacles."""
    chosen: list[Track] = []
    refusal = None
    for index in rng.permutation(len(tracks)):
        try:
            RaceBatch(1, threads=1, track=tracks[index], **options)
        except ValueError as error:
            refusal = error
            continue
        chosen.append(tracks[index])
        if len(chosen) == count:
            break
    if refusal and not chosen:
        raise refusal
    return chosen
