"""The racing objective f: a member's time, less a reward for each place that it gains.

It starts in front or behind, against its own weights with other tactics. Without tactics, f is the
time of the car that starts behind when a member races itself.
"""

import dataclasses
import functools
import math
import pickle
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from f0_agents.formulazero import TACTICS, Flow, Member, SelfPlay, self_play
from f0_agents.formulazero.selfplay import Pairs, time_limit
from f0_gym import RaceBatch, Track, VehicleParams, generate_track, plan_raceline
from f0_gym.toolkit import Array
from f0_train.aadapt.points import dimensions, member_at
from f0_train.aadapt.sampler import draw_seed
from f0_train.aadapt.settings import Settings

PLACE_WORTH = 0.02  # of par, for a place gained or lost: about what a duel costs both cars
_WIDTHS = (1.6, 5.0)  # m: the range for generated tracks
_LENGTH_PER_WIDTH = 5.0  # so that a wide track has room for its corners
_EXTRA_LENGTHS = (14.0, 28.0)  # m: the range of what is added to that


class Racing:
    """Scores in seconds.

    On several tracks a score is the mean of time / par over them all, times their mean par.

    Par is the raceline's time for as many flying laps. A crash of either car, or a time-out, scores
    from `crash_score` up: more than any finish, and the less the further the car got.
    """

    def __init__(self, tracks: Sequence[Track], vehicle: VehicleParams, settings: Settings) -> None:
        self.settings = settings
        self.vehicle = vehicle
        self.dimensions = dimensions(settings.tactics)
        # Only for the way to a worker, which unpacks them once.
        self._packed = pickle.dumps(tuple(tracks))
        self._pars = [settings.laps * plan_raceline(track, vehicle).lap_time for track in tracks]
        self._head_starts = [
            _head_start(track, settings) * par
            for track, par in zip(tracks, self._pars, strict=True)
        ]
        self.scale = sum(self._pars) / len(self._pars)
        self.crash_score = self.scale * max(time_limit(par) / par for par in self._pars)

    def first_model(self) -> Flow:
        return Flow()

    def evaluate(self, point: Array, model: Flow, seed: int, limit: float) -> tuple[float, Pairs]:
        return self.score(member_at(point, model), seed, limit)

    def score(self, member: Member, seed: int, limit: float = math.inf) -> tuple[float, Pairs]:
        """f, and the goals that the member chose."""
        count = len(self._pars)
        # A crash scores by how far the car got, so a limit among such scores must stop no race.
        limit = limit if limit < self.crash_score else math.inf
        score = 0.0
        chosen = []
        for index, par in enumerate(self._pars):
            weight = self.scale / par / count
            duel = draw_duel(member, seed + index)
            handicap = self._head_starts[index] * duel.get("in_front", False)
            most = (limit - score) / weight - handicap + PLACE_WORTH * par * bool(duel)
            race = self.race(member, index, seed, limits=[most], record=["chosen"], **duel)
            chosen.append(race.chosen)
            if race.gave_up:
                return math.inf, join_pairs(chosen)
            if race.crashed or race.time >= time_limit(par):
                undriven = 1.0 - (index + race.progress) / count
                return self.crash_score + self.scale * undriven, join_pairs(chosen)
            score += weight * (race.time + handicap + place_cost(race, duel))
        return score, join_pairs(chosen)

    def train(self, model: Flow, data: Pairs, rng: np.random.Generator) -> Flow:
        settings = self.settings
        if not settings.iaf_steps or not len(data.goals):
            return model
        from f0_train.aadapt.flows import train_iaf

        options = {"learning_rate": settings.learning_rate, "prior_share": settings.prior_share}
        return train_iaf(model, data, rng, steps=settings.iaf_steps, **options)

    @property
    def tracks(self) -> tuple[Track, ...]:
        return _unpack(self._packed)

    @property
    def options(self) -> dict[str, Any]:
        """Those of `self_play` that the run fixes."""
        names = ("laps", "samples", "rules", "obstacles")
        return {name: getattr(self.settings, name) for name in names} | {"vehicle": self.vehicle}

    def race(self, member: Member, track: int, seed: int, **options: Any) -> SelfPlay:
        """One race on the track with this index. `options` go to `self_play`."""
        return self_play([member], self.tracks[track], [seed], **self.options, **options)[0]


def draw_duel(member: Member, seed: int, count: int = 1) -> dict[str, Any]:
    """The rivals and the slot of so many races, as options of `self_play`; none without tactics."""
    if member.tactics is None:
        return {}
    tactics = np.random.default_rng(seed).uniform(-1.0, 1.0, len(TACTICS))
    rival = dataclasses.replace(member, tactics=tactics)
    return {"rivals": [rival] * count, "in_front": seed % 2 == 0}


def place_cost(race: SelfPlay, duel: dict[str, Any]) -> float:
    """Seconds for the places lost in a race."""
    return PLACE_WORTH * race.par * (duel["in_front"] - race.won) if duel else 0.0


def _head_start(track: Track, settings: Settings) -> float:
    """The share of a race by which the first slot of the grid leads the second."""
    if not settings.tactics:
        return 0.0
    batch = RaceBatch(1, track=track, rules=settings.rules, cars=2, lidar=None, threads=1)
    batch.reset(seed=[0])
    first, second = batch.info()["progress"][0].tolist()
    return float(first - second) / (settings.laps * track.length)


def draw_track(rng: np.random.Generator) -> Track:
    """A short generated track, of any width and tightness."""
    width = rng.uniform(*_WIDTHS)
    length = _LENGTH_PER_WIDTH * width + rng.uniform(*_EXTRA_LENGTHS)
    return generate_track(draw_seed(rng), length=length, width=width, tightness=rng.random())


def join_pairs(parts: Iterable[Pairs]) -> Pairs:
    contexts, goals = zip(*parts, strict=True)
    return Pairs(np.concatenate(contexts), np.concatenate(goals))


@functools.lru_cache(maxsize=2)
def _unpack(packed: bytes) -> tuple[Track, ...]:
    """The same objects each time, as a track's raceline and tables live as long as it does."""
    return pickle.loads(packed)
