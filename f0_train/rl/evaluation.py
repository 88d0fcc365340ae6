"""The laps by which a policy is evaluated."""

from typing import Any

import numpy as np

import f0_gym
from f0_train.rl.settings import Settings
from f0_train.rl.vec_env import RaceVecEnv

_LAPS = 100
_SLOWEST = 0.2  # of the top speed; a slower lap counts as not completed
_START_TIME = 10.0  # s allowed on top of that
_COMPLETION_POWER = 4  # one more lap in a hundred is worth 4% of speed


class Evaluation:
    """The same single laps each time, from rest at random places, with no exploration.

    A policy from self-play drives alone.
    """

    def __init__(self, settings: Settings, tracks: list[f0_gym.Track], threads: int) -> None:
        options = settings.env_options()
        if settings.cars > 1 and "opponent_pool" not in options:
            options |= {"cars": 1, "vehicle": settings.vehicle[0]}
            options.pop("share_poses", None)
        slowest = _SLOWEST * options["scaling"]["max_speed"]
        limit = _START_TIME + max(track.length for track in tracks) / slowest
        options |= {"laps": 1, "max_time": limit, "start": "random", "contact": "retire"}
        del options["reward"]  # its terms may need contact that slides
        self.env = RaceVecEnv(_LAPS, threads=threads, track_pool=tracks, **options)
        self._seed = settings.seed

    def __call__(self, model: Any) -> dict[str, Any]:
        """The share of laps completed, their mean time (s), and the speed along the track (m/s)."""
        self.env.seed(self._seed)
        observations = self.env.reset()
        ends = dict[int, dict[str, Any]]()
        while len(ends) < _LAPS:
            observations, _, ended, infos = self.env.step(  # type: ignore[assignment]
                model.predict(observations, deterministic=True)[0]
            )
            for slot in np.flatnonzero(ended).tolist():
                ends.setdefault(slot, infos[slot])
        times = [end["time"] for end in ends.values() if end["finished"]]
        return {
            "completion": len(times) / _LAPS,
            "lap_time": sum(times) / len(times) if times else None,
            "speed": sum(end["progress"] for end in ends.values())
            / sum(end["time"] for end in ends.values()),
        }

    def close(self) -> None:
        self.env.close()


def policy_score(result: dict[str, Any]) -> float:
    """The score by which the best policy is chosen. With no lap completed, speed still counts."""
    return result["speed"] * (result["completion"] + 1 / _LAPS) ** _COMPLETION_POWER
