"""Turn a rough closed line into a smooth one down the middle of the track."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from f0_gym.support.arrays import Array
from f0_gym.track.floor import Floor
from f0_gym.track.track import STATION_SPACING, resample_loop


def normals_of(points: Array) -> Array:
    """Unit vectors (N, 2) to the left of a closed line."""
    dx, dy = (np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0)).T
    return np.column_stack([-dy, dx]) / np.maximum(np.hypot(dx, dy), 1e-12)[:, None]


def smooth_loop(targets: Array, weights: Array, span: float) -> Array:
    """The closed line that minimises Σ weight · |line - target|² + span⁴ · Σ |second difference|²."""
    count = len(targets)
    second = scipy.sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - count, -1, 0, 1, count - 1], shape=(count, count))
    system = scipy.sparse.diags(weights) + span**4 * (second @ second)
    middle = targets.mean(axis=0)
    return scipy.sparse.linalg.spsolve(system.tocsc(), weights[:, None] * (targets - middle)) + middle


def center_loop(floor: Floor, rough: Array) -> Array:
    points = resample_loop(rough, STATION_SPACING)
    return smooth_loop(points, np.ones(len(points)), 0.5 / STATION_SPACING)
