"""Closed lines: their geometry, and smoothing that keeps them off the walls."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy import ndimage

from f0_gym.support.arrays import Array
from f0_gym.track.extract.floor import Floor
from f0_gym.track.track import STATION_SPACING, resample_loop

_KEPT_ROOM = 0.8  # smoothing keeps this share of a point's distance from the walls
_AMPLE_ROOM = 1.0  # m; or this much
_SPAN_BY_ROOM = 0.75  # a wider track is smoothed over a longer span
_SPANS = (0.5, 1.5)  # m
_MAX_CURVATURE = 1.2  # 1/m; at full lock, a 1/10 car turns at 1.35
_EASED_ROOM = 0.4  # m from the walls that easing a bend never gives up
_EASED_SHARE = 0.6  # and the share of a larger distance
_LEAST_ROOM = 0.1  # m
_NEARBY = 11  # points over which the least or the most room is taken
# Where smoothing nears a wall, each round shortens the span by this share over these many points,
# fading out over these many more.
_SHORTENING = 0.15
_SHORTENED = 9
_FADE = 3
_SMOOTHING_ROUNDS = 25
_EASING_ROUNDS = 30
_HALVINGS = 8  # of a step that does not help
_GAIN = 0.999  # of the cost, that a step must get under
_PROBE = 0.05  # m to each side, for the slope of the distance to the walls
# The weights of easing, against 1 for each m² that a point is moved.
_BEND_WEIGHT = 30.0
_WALL_WEIGHT = 3000.0
_RIPPLE_WEIGHT = 0.03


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
    """The closed line that minimises Σ |line - target|² / span⁴ + Σ |second difference|².

    Spans are in points.
    """
    count = len(targets)
    weights = np.broadcast_to(np.asarray(spans) ** -4.0, count)
    second = _second_difference(count)
    system = scipy.sparse.diags(weights) + second @ second
    middle = targets.mean(axis=0)
    pull = weights[:, None] * (targets - middle)
    return scipy.sparse.linalg.spsolve(system.tocsc(), pull) + middle


def smooth_within_walls(floor: Floor, rough: Array, span: float | None = None) -> Array:
    """Smooth over `span` metres, or in step with the track's width, and less near a wall."""
    targets = resample_loop(rough, STATION_SPACING)
    # A staircase is longer than its line.
    targets = resample_loop(smooth_loop(targets, 1.0), STATION_SPACING)
    room = floor.clearance(targets)
    tightest = ndimage.minimum_filter1d(room, _NEARBY, mode="wrap")
    least = np.minimum(_KEPT_ROOM * tightest, _AMPLE_ROOM)
    spans = np.clip(_SPAN_BY_ROOM * room, *_SPANS) if span is None else np.full(len(room), span)
    for _ in range(_SMOOTHING_ROUNDS):
        line = smooth_loop(targets, spans / STATION_SPACING)
        too_near = floor.clearance(line) < least
        if not too_near.any():
            break
        shortened = ndimage.maximum_filter1d(too_near * 1.0, _SHORTENED, mode="wrap")
        spans *= 1.0 - _SHORTENING * ndimage.gaussian_filter1d(shortened, _FADE, mode="wrap")
    return line


def ease_bends(floor: Floor, line: Array) -> Array:
    """Move an evenly spaced line sideways until a car can follow it, or the walls forbid."""
    curvature = turns_of(line) / steps_of(line)
    left = normals_of(line)
    room = floor.clearance(line)
    # A bend's centre should also lie beyond the inner wall, since `s` has no one value there.
    widest = ndimage.maximum_filter1d(np.maximum(room, _LEAST_ROOM), _NEARBY, mode="wrap")
    limit = np.minimum(_MAX_CURVATURE, 1.0 / widest)
    if (np.abs(curvature) < limit).all():
        return line
    least = np.minimum(room, np.maximum(_EASED_ROOM, _EASED_SHARE * room))
    ripple = _second_difference(len(line)) / STATION_SPACING**2
    bending = ripple + scipy.sparse.diags(curvature**2)  # how curvature changes with the offsets
    stiffness = scipy.sparse.identity(len(line)) + _RIPPLE_WEIGHT * ripple @ ripple

    def measure(offsets: Array) -> tuple[float, Array, Array]:
        moved = line + left * offsets[:, None]
        steps = steps_of(moved)
        curvature = 2 * turns_of(moved) / (steps + np.roll(steps, 1))
        excess = curvature - np.clip(curvature, -limit, limit)
        lack = np.maximum(least - floor.clearance(moved), 0.0)
        cost = offsets @ stiffness @ offsets + _BEND_WEIGHT * excess @ excess
        return cost + _WALL_WEIGHT * lack @ lack, excess, lack

    offsets = np.zeros(len(line))
    cost, excess, lack = measure(offsets)
    for _ in range(_EASING_ROUNDS):  # Gauss-Newton
        to_left = floor.clearance(line + left * (offsets[:, None] + _PROBE))
        to_right = floor.clearance(line + left * (offsets[:, None] - _PROBE))
        rise = (to_left - to_right) / (2 * _PROBE)
        system = stiffness + bending @ scipy.sparse.diags(_BEND_WEIGHT * (excess != 0)) @ bending
        system += scipy.sparse.diags(_WALL_WEIGHT * (lack > 0) * rise**2)
        slope = stiffness @ offsets + _BEND_WEIGHT * (bending @ excess) - _WALL_WEIGHT * lack * rise
        step = scipy.sparse.linalg.spsolve(system.tocsc(), slope)
        trials = (offsets - step / 2**halvings for halvings in range(_HALVINGS))
        better = next((trial for trial in trials if measure(trial)[0] < _GAIN * cost), None)
        if better is None:
            break
        offsets = better
        cost, excess, lack = measure(offsets)
    return line + left * offsets[:, None]


def _second_difference(count: int) -> scipy.sparse.spmatrix:
    return scipy.sparse.diags(
        [1.0, 1.0, -2.0, 1.0, 1.0], [1 - count, -1, 0, 1, count - 1], shape=(count, count)
    )
