"""The racing objective f: the time of the car that starts behind, when a member races itself."""

import functools
import math
import pickle
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from f0_agents.formulazero import COSTS, Flow, Member, SelfPlay, self_play
from f0_agents.formulazero.selfplay import Pairs, time_limit
from f0_gym import Track, VehicleParams, generate_track, plan_raceline
from f0_gym.toolkit import Array
from f0_train.aadapt.sampler import draw_seed
from f0_train.aadapt.settings import Settings

_WIDTHS = (1.6, 5.0)  # m: the range for generated tracks
_LENGTH_PER_WIDTH = 5.0  # so that a wide track has room for its corners
_EXTRA_LENGTHS = (14.0, 28.0)  # m: the range of what is added to that


class Racing:
    """Scores in seconds.

    On several tracks a score is the mean of time / par over them all, times their mean par.

    Par is the raceline's time for as many flying laps. A crash of either car, or a time-out, scores
    from `crash_score` up: more than any finish, and the less the further the car got.
    """

    dimensions = len(COSTS)

    def __init__(self, tracks: Sequence[Track], vehicle: VehicleParams, settings: Settings) -> None:
        self.settings = settings
        self.vehicle = vehicle
        # Only for the way to a worker, which unpacks them once.
        self._packed = pickle.dumps(tuple(tracks))
        self._pars = [settings.laps * plan_raceline(track, vehicle).lap_time for track in tracks]
        self.scale = sum(self._pars) / len(self._pars)
        self.crash_score = self.scale * max(time_limit(par) / par for par in self._pars)

    def first_model(self) -> Flow:
        return Flow()

    def evaluate(self, point: Array, model: Flow, seed: int, limit: float) -> tuple[float, Pairs]:
        member = Member(point, model)
        count = len(self._pars)
        # A crash scores by how far the car got, so a limit among such scores must stop no race.
        limit = limit if limit < self.crash_score else math.inf
        score = 0.0
        chosen = []
        for index, par in enumerate(self._pars):
            weight = self.scale / par / count
            race = self.race(
                member, index, seed, limits=[(limit - score) / weight], record=["chosen"]
            )
            chosen.append(race.chosen)
            if race.gave_up:
                return math.inf, join_pairs(chosen)
            if race.crashed or race.time >= time_limit(par):
                undriven = 1.0 - (index + race.progress) / count
                return self.crash_score + self.scale * undriven, join_pairs(chosen)
            score += weight * race.time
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
