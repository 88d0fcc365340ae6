"""Closed lines: their geometry, and smoothing that keeps them off the walls."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy import ndimage

from f0_gym.support.arrays import Array
from f0_gym.track.floor import Floor
from f0_gym.track.track import STATION_SPACING, resample_loop

_KEPT_ROOM = 0.8  # smoothing keeps this share of a point's distance from the walls
_AMPLE_ROOM = 1.0  # m; or this much
_SPAN_BY_ROOM = 0.75  # a wider track is smoothed over a longer span
_SPANS = (0.5, 1.5)  # m


def steps_of(points: Array) -> Array:
    """Metres (N,) from each point of a closed line to the next."""
    return np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1)


def normals_of(points: Array) -> Array:
    """Unit vectors (N, 2) to the left of a closed line."""
    dx, dy = (np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0)).T
    return np.column_stack([-dy, dx]) / np.maximum(np.hypot(dx, dy), 1e-12)[:, None]


def turns_of(points: Array) -> Array:
    """Radians (N,) that a closed line turns to the left at each point."""
    ahead = (np.roll(points, -1, axis=0) - points) @ (1, 1j)
    return np.angle(ahead * np.roll(ahead, 1).conj())


def area_of(points: Array) -> float:
    """Square metres inside a closed line; negative if it runs clockwise."""
    x, y = (points - points[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def smooth_loop(targets: Array, spans: Array | float) -> Array:
    """The closed line that minimises Σ |line - target|² / span⁴ + Σ |second difference|², with spans in points."""
    count = len(targets)
    weights = np.broadcast_to(np.asarray(spans) ** -4.0, count)
    second = scipy.sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - count, -1, 0, 1, count - 1], shape=(count, count))
    system = scipy.sparse.diags(weights) + second @ second
    middle = targets.mean(axis=0)
    return scipy.sparse.linalg.spsolve(system.tocsc(), weights[:, None] * (targets - middle)) + middle


def smooth_within_walls(floor: Floor, rough: Array, span: float | None = None) -> Array:
    """Smooth over `span` metres, or in step with the track's width, and less wherever that would near a wall."""
    targets = resample_loop(rough, STATION_SPACING)
    targets = resample_loop(smooth_loop(targets, 1.0), STATION_SPACING)  # a staircase is longer than its line
    room = floor.clearance(targets)
    least = np.minimum(_KEPT_ROOM * ndimage.minimum_filter1d(room, 11, mode="wrap"), _AMPLE_ROOM)
    spans = np.clip(_SPAN_BY_ROOM * room, *_SPANS) if span is None else np.full(len(room), span)
    for _ in range(25):
        line = smooth_loop(targets, spans / STATION_SPACING)
        too_near = floor.clearance(line) < least
        if not too_near.any():
            break
        spans *= 1.0 - 0.15 * ndimage.gaussian_filter1d(
            ndimage.maximum_filter1d(too_near * 1.0, 9, mode="wrap"), 3, mode="wrap"
        )
    return line
