"""Obstacles as parked cars, for trainers that hand a planner true poses in place of scans."""

from collections.abc import Sequence

import numpy as np

from f0_gym import Track
from f0_gym.toolkit import Array

_CHORD = 0.1  # m, over which the track's heading is taken


def parked_cars(obstacles: Array, tracks: Sequence[Track]) -> Array:
    """For `obstacles` (races, N, 3) on each race's track: rows of `opponents`, (races, N, 5)."""
    rows = np.zeros((*obstacles.shape[:2], 5), np.float32)
    for race, track in enumerate(tracks if obstacles.size else ()):
        places = track.to_frenet(obstacles[race, :, :2]) * np.array([1.0, 0.0])
        dx, dy = (track.to_world(places + np.array([_CHORD, 0.0])) - track.to_world(places)).T
        rows[race, :, 2] = np.arctan2(dy, dx)
    rows[..., :2] = obstacles[..., :2]
    rows[..., 4] = obstacles[..., 2] > 0.0
    return rows


def with_parked_cars(opponents: Array, parked: Array) -> Array:
    """A batch's `opponents` (races, cars, others, 5), followed by each race's `parked` cars."""
    if not parked.size:
        return opponents
    return np.concatenate([opponents, parked[:, None].repeat(opponents.shape[1], axis=1)], axis=2)
