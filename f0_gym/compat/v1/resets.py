"""The reset types: where cars start when `reset` is given no poses."""

import itertools
import math
from typing import Any

import numpy as np

from f0_gym.compat.params import warn_of_ignored
from f0_gym.compat.v1.lines import Raceline
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name, check_number

# The centreline or the raceline; near its start or anywhere; cars in order or shuffled.
_TYPES = [
    "_".join(parts)
    for parts in itertools.product(("cl", "rl"), ("grid", "random"), ("static", "random"))
]
_DISTANCES = {"start_width": 1.0, "min_dist": 1.5, "max_dist": 2.5}  # m
_DRAWS = 50  # at most, to find poses clear of walls


class ResetFn:
    """Reads `reset_config`, and draws poses from the env's `np_random`."""

    def __init__(self, env: Any, type: str | None = None, **options: Any) -> None:
        self._env = env
        self._type = check_name("reset type", type or "rl_grid_static", _TYPES)
        warn_of_ignored("reset_config key", options.keys() - _DISTANCES, ["type", *_DISTANCES])
        options = _DISTANCES | options
        self._start_width = check_number("start_width", options["start_width"], 0.0)
        self._min_dist = check_number("min_dist", options["min_dist"], 0.0)
        self._max_dist = check_number("max_dist", options["max_dist"], self._min_dist)

    def sample(self) -> Array:
        """Poses (num_agents, 3). Unless shuffled, each car is ahead of the one before."""
        line_name, place, order = self._type.split("_")
        track = self._env.track
        line = track.centerline if line_name == "cl" else track.raceline
        if line is None:
            raise ValueError(
                "this map has no loop to start on; call reset(options={'poses': ...}) "
                "with x, y and yaw for each car"
            )
        cars = self._env.num_agents
        side = 1.0 / cars if line_name == "cl" and cars > 1 else 0.0  # m
        first_stretch = self._start_width if place == "grid" else line.length
        for narrowing in np.linspace(1.0, 0.0, _DRAWS):
            poses = self._draw(line, first_stretch, side * narrowing)
            if order == "random":
                poses = self._env.np_random.permutation(poses)
            if self._env.sim.start_fault(poses) is None:
                break
        return poses

    def _draw(self, line: Raceline, first_stretch: float, side: float) -> Array:
        rng = self._env.np_random
        gaps = rng.uniform(self._min_dist, self._max_dist, self._env.num_agents - 1)
        offset = side * rng.choice([-1.0, 1.0])
        poses = []
        for s in np.cumsum([rng.uniform(0.0, first_stretch), *gaps]):
            x, y = line.spline.calc_position(s)
            yaw = line.spline.calc_yaw(s)
            poses.append((x - offset * math.sin(yaw), y + offset * math.cos(yaw), yaw))
            offset = -offset
        return np.array(poses)
