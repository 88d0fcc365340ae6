"""Starts at speed, with each car some way behind the next, so that it has to catch and pass it."""

import math
from collections.abc import Sequence

import numpy as np

from f0_agents.learned.track_features import policy_line
from f0_agents.prediction.reference_line import CEILING, COS, HEADING, LEFT, RIGHT, SIN
from f0_gym import Track
from f0_gym.toolkit import Array

_GAPS = (1.1, 6.0)  # m from a car to the next; drawn log-uniformly
_PACE = (0.35, 0.8)  # of the lowest speed limit among the cars
_FASTEST = 6.0  # m/s
_MOST_OFFSET = 0.6  # m from the raceline
_WALL_GAP = 0.22  # m


def draw_chases(tracks: Sequence[Track], cars: int, rng: np.random.Generator) -> dict[str, Array]:
    """Reset options for a race on each track, with car 0 at the back."""
    shape = (len(tracks), cars)
    along = np.exp(rng.uniform(math.log(_GAPS[0]), math.log(_GAPS[1]), shape)).cumsum(axis=1)
    rows = np.empty((*shape, SIN + 1))
    for race, track in enumerate(tracks):
        line = policy_line(track)
        at = (along[race] + rng.random() * line.frame.length) / line.spacing
        rows[race] = line.rows.take(at.astype(int), axis=0, mode="wrap")
    right = np.clip(rows[..., RIGHT] + _WALL_GAP, -_MOST_OFFSET, 0.0)
    left = np.clip(rows[..., LEFT] - _WALL_GAP, 0.0, _MOST_OFFSET)
    offsets = rng.uniform(right, left)
    x = rows[..., 0] - offsets * rows[..., SIN]
    y = rows[..., 1] + offsets * rows[..., COS]
    speeds = rng.uniform(*_PACE, len(tracks)) * rows[..., CEILING].min(axis=1)
    velocities = np.zeros((*shape, 3))
    velocities[..., 0] = np.minimum(speeds, _FASTEST)[:, None]
    return {"poses": np.stack([x, y, rows[..., HEADING]], axis=-1), "velocities": velocities}
