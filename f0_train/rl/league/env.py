"""All groups of a league as one Stable-Baselines3 `VecEnv`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from f0_gym import LidarParams, Scaling, Track, load_track
from f0_gym.toolkit import Array, apply_preset, apply_rules
from f0_train.rl.league.group import Group
from f0_train.rl.league.recipe import LEARNER, PAST
from f0_train.rl.league.rewards import RIVAL_TERMS
from f0_train.rl.settings import Settings
from f0_train.rl.tracks import league_track
from f0_train.rl.vec_env import BatchVecEnv

_TRACKS_A_ROUND = 48
_HELD_OUT = 24  # generated tracks for evaluation, at most
_EPISODE = 10.0  # s
# Penalties begin at this share and grow over this share of the run. At full weight from the start,
# a policy learns to stand still.
_FIRST_PENALTIES = 0.1
_PENALTY_RAMP = 0.5
_RAMPED = ("touch", "crash", "fault", "crowding", "rubbing")


class LeagueEnv(BatchVecEnv):
    """About `cars` learning cars, shared among the groups of `settings.league`.

    Each `reset` draws new tracks and opponents from the seed. `past` holds the specs of earlier
    policies; `done` is the share of the run that is over.
    """

    def __init__(self, settings: Settings, cars: int, threads: int, held_out: bool = False) -> None:
        self.past: Sequence[str] = ()
        self.done = 1.0
        self.groups: dict[str, Group] = {}
        self.render_mode = None
        self._settings = settings
        self._threads = threads
        self._held_out = held_out
        self._tracks: dict[str | int, Track] = {}
        self._common = settings.env_options()
        self.scaling = apply_preset("rl", self._common["scaling"], self._common) or Scaling()
        self.spec = EnvSpec(
            "league",
            kwargs=self._common | {"preset": "rl"} | {"randomize": _widest_ranges(settings)},
        )
        self._cars = cars
        self._league = dict(sorted(settings.league.items()))  # as a checkpoint stores them
        self._learners = {
            name: group["seats"].count(LEARNER) for name, group in settings.league.items()
        }
        lidar = apply_rules(self._common)["lidar"]
        self._size = self.scaling.size(LidarParams(**lidar).beams if lidar is not None else 0)
        super().__init__(
            self._count_learners(self._count_races(0.0)),
            spaces.Box(-1.0, 1.0, (self._size,), np.float32),
            spaces.Box(-1.0, 1.0, (2,), np.float32),
        )

    def reset(self) -> Array:
        self.close()
        rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        tracks = self._draw_tracks(rng)
        share = _FIRST_PENALTIES + (1.0 - _FIRST_PENALTIES) * min(self.done / _PENALTY_RAMP, 1.0)
        weights = {
            term: weight * (share if term in _RAMPED else 1.0)
            for term, weight in self._common["reward"].items()
        }
        rivalry = {term: weights.pop(term, 0.0) for term in RIVAL_TERMS}
        common = {name: value for name, value in self._common.items() if name != "scaling"}
        counts = self._count_races(self.done)
        if self._count_learners(counts) != self.num_envs:  # there are too few to share out anew
            counts = self._count_races(0.0)
        for name, group in self._league.items():
            self.groups[name] = Group(
                counts[name],
                [seat if seat == LEARNER else self._fill(seat, rng) for seat in group["seats"]],
                common | {"reward": weights} | group.get("options", {}),
                tracks,
                self.scaling,
                rivalry,
                _EPISODE,
                rng,
                self._threads,
            )
        return np.vstack([group.reset() for group in self.groups.values()])

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations = np.empty((self.num_envs, self._size), np.float32)
        rewards = np.empty(self.num_envs, np.float32)
        ended = np.zeros(self.num_envs, bool)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        first = 0
        for group in self.groups.values():
            own = slice(first, first + group.size)
            observations[own], rewards[own], rows, last = group.step(self._actions[own])
            ended[first + rows] = True
            for row, observation in zip((first + rows).tolist(), last, strict=True):
                infos[row] = {"terminal_observation": observation, "TimeLimit.truncated": True}
            first += group.size
        return observations, rewards, ended, infos

    def close(self) -> None:
        for group in self.groups.values():
            group.close()

    def duels(self) -> dict[str, list[int]]:
        """The learner's wins and losses against each spec since the last reset."""
        duels: dict[str, list[int]] = {}
        for group in self.groups.values():
            for spec, (wins, losses) in group.duels.items():
                before = duels.get(spec, [0, 0])
                duels[spec] = [before[0] + wins, before[1] + losses]
        return duels

    def totals(self) -> Mapping[str, float]:
        """Sums over the learners' whole episodes since the last reset."""
        totals: Any = Counter()
        for group in self.groups.values():
            totals.update(group.totals)
        return totals

    def _count_races(self, done: float) -> dict[str, int]:
        """Each group's races. The largest group of lone learners makes up for rounding."""
        shares = {
            name: float(np.interp(done, (0.0, 1.0), np.broadcast_to(group["share"], 2)))
            for name, group in self._league.items()
        }
        each = self._cars / sum(shares.values())
        counts = {
            name: max(round(each * share / self._learners[name]), 1)
            for name, share in shares.items()
        }
        if lone := [name for name in counts if self._learners[name] == 1]:
            largest = max(lone, key=counts.__getitem__)
            counts[largest] = max(counts[largest] + self._cars - self._count_learners(counts), 1)
        return counts

    def _count_learners(self, counts: Mapping[str, int]) -> int:
        return sum(count * self._learners[name] for name, count in counts.items())

    def _fill(self, seat: Sequence[str], rng: np.random.Generator) -> list[str]:
        """Each `past` becomes an earlier policy, more likely a late one, with its options."""
        specs = []
        for spec in seat:
            name, comma, options = spec.partition(",")
            if name == PAST:
                chosen = self.past[int(len(self.past) * rng.random() ** 0.25)]
                spec = chosen + comma + options
            specs.append(spec)
        return [specs[index] for index in rng.permutation(len(specs))]

    def _draw_tracks(self, rng: np.random.Generator) -> list[Track]:
        """Named tracks are for training and for evaluation; no generated one is for both."""
        settings = self._settings
        count = settings.random_tracks
        numbers = range(count, count + min(count, _HELD_OUT)) if self._held_out else range(count)
        sources: list[str | int] = [*(settings.track or ["hall"] * (count == 0)), *numbers]
        return [self._track(sources[i]) for i in rng.permutation(len(sources))[:_TRACKS_A_ROUND]]

    def _track(self, source: str | int) -> Track:
        if source not in self._tracks:
            if isinstance(source, str):
                self._tracks[source] = load_track(source)
            else:
                self._tracks[source] = league_track([self._settings.seed, source])
        return self._tracks[source]


def _widest_ranges(settings: Settings) -> dict[str, list[float]]:
    """For each quantity that some group draws, the least and the most."""
    widest = dict(settings.randomize)
    for group in settings.league.values():
        for name, (low, high) in group.get("options", {}).get("randomize", {}).items():
            ends = widest.get(name, [low, high])
            widest[name] = [min(low, ends[0]), max(high, ends[1])]
    return widest
