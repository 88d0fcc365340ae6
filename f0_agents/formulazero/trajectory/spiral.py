"""Cubic spirals: paths whose curvature is a cubic in arc length, fitted between two poses.

The heading is then a quartic. Given both end headings and curvatures, two unknowns remain, the
length and a bulge 16u²(1 − u)² that changes neither end, and Newton's method finds them from a
closed-form first guess.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from f0_gym.jit.simd import any_true
from f0_gym.jit.simd_math import atan2, cos_sin
from f0_gym.toolkit import Array, Floats, kernel, where, wrap

POINTS = 16  # in a path, evenly spaced
POINT = np.dtype(
    [
        (name, "f8")
        for name in ("x", "y", "heading", "cos", "sin", "curvature", "along", "speed", "time")
    ]
)
# POINT (POINTS,), or a bundle of SIMD_WIDTH such paths, whose every number is then a vector.
Path: TypeAlias = Any
_TOLERANCE = 0.002  # m, at the goal
_NEWTON_STEPS = 8
# Beyond these, Newton's method finds loops or nothing.
_LEAST_CHORD = 0.05  # m
_MAX_END_ANGLE = 2.0  # rad from the chord
_SHORTEST = 0.5  # chords
_LONGEST = 3.0
_MAX_BULGE = 3.0  # rad
_MAX_MISS = 5.0 * _TOLERANCE  # m for the traced path, whose integration is coarser
_LEAST_REST = 0.1  # m of a path that are worth keeping
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(8)) + np.array([[1.0], [0.0]])) / 2


class Knot(NamedTuple):
    """One end of a spiral."""

    x: Floats  # m
    y: Floats
    heading: Floats  # rad, the direction of travel
    curvature: Floats  # 1/m


class _Shape(NamedTuple):
    """A spiral in the frame of its chord."""

    first: Floats  # rad, the heading at the start
    last: Floats
    first_curvature: Floats
    last_curvature: Floats
    length: Floats
    bulge: Floats  # rad


@kernel(allocates=False, inline=True)
def join(start: Knot, goal: Knot, path: Path) -> Any:
    """Fill the geometry of `path` with the spiral from `start` to `goal`.

    False where none was found.
    """
    dx, dy = goal.x - start.x, goal.y - start.y
    chord = math.sqrt(dx * dx + dy * dy)
    bearing = atan2(dy, dx)
    first = wrap(start.heading - bearing, math.tau)
    last = wrap(goal.heading - bearing, math.tau)
    is_sound = (chord > _LEAST_CHORD) & (abs(first) < _MAX_END_ANGLE) & (abs(last) < _MAX_END_ANGLE)
    # The first guess is exact for small angles.
    length = chord * (1.0 + (2.0 * first * first - first * last + 2.0 * last * last) / 30.0)
    bulge = (
        -15.0 / 8.0 * ((first + last) / 2.0 + length * (start.curvature - goal.curvature) / 12.0)
    )
    for _ in range(_NEWTON_STEPS):
        shape = _Shape(first, last, start.curvature, goal.curvature, length, bulge)
        miss, next_length, next_bulge = _newton_step(shape, chord)
        is_open = is_sound & (miss >= _TOLERANCE)
        if not any_true(is_open):
            break
        is_plausible = (next_length > _SHORTEST * chord) & (next_length < _LONGEST * chord)
        is_sound &= ~is_open | (is_plausible & (abs(next_bulge) < _MAX_BULGE))
        length = where(is_open & is_sound, next_length, length)
        bulge = where(is_open & is_sound, next_bulge, bulge)
    shape = _Shape(first, last, start.curvature, goal.curvature, length, bulge)
    _trace(shape, start, bearing, dx / chord, dy / chord, path)
    dx, dy = path[-1].x - goal.x, path[-1].y - goal.y
    return is_sound & (dx * dx + dy * dy < _MAX_MISS**2)


@kernel(allocates=False, inline=True)
def _heading(shape: _Shape, u: float) -> tuple[Floats, Floats, Floats]:
    """The heading at the share `u` of the way, and its derivatives by length and bulge."""
    both = u * (1.0 - u)
    by_length = both * (shape.first_curvature * (1.0 - u) - shape.last_curvature * u)
    by_bulge = 16.0 * both * both
    blend = shape.first + (shape.last - shape.first) * u * u * (3.0 - 2.0 * u)
    return blend + shape.length * by_length + shape.bulge * by_bulge, by_length, by_bulge


@kernel(allocates=False, inline=True)
def _curvature(shape: _Shape, u: float) -> Floats:
    """The derivative of `_heading` by distance."""
    turn = 6.0 * (shape.last - shape.first) + 32.0 * shape.bulge * (1.0 - 2.0 * u)
    from_first = shape.first_curvature * (1.0 - u) * (1.0 - 3.0 * u)
    from_last = shape.last_curvature * u * (3.0 * u - 2.0)
    return u * (1.0 - u) * turn / shape.length + (from_first + from_last)


@kernel(allocates=False, inline=True)
def _newton_step(shape: _Shape, chord: Floats) -> tuple[Floats, Floats, Floats]:
    """How far `shape` ends from (chord, 0), and a better length and bulge."""
    x = y = x_by_length = y_by_length = x_by_bulge = y_by_bulge = 0.0
    for node in range(len(_NODES)):
        heading, by_length, by_bulge = _heading(shape, _NODES[node])
        cos, sin = cos_sin(heading)
        cos, sin = cos * _WEIGHTS[node], sin * _WEIGHTS[node]
        x, y = x + cos, y + sin
        x_by_length, y_by_length = x_by_length - sin * by_length, y_by_length + cos * by_length
        x_by_bulge, y_by_bulge = x_by_bulge - sin * by_bulge, y_by_bulge + cos * by_bulge
    # So far all is for a spiral of unit length, which should end at (chord / length, 0).
    x -= chord / shape.length
    x_by_length += chord / (shape.length * shape.length)
    determinant = x_by_length * y_by_bulge - x_by_bulge * y_by_length
    return (
        shape.length * math.sqrt(x * x + y * y),
        shape.length - (x * y_by_bulge - y * x_by_bulge) / determinant,
        shape.bulge - (y * x_by_length - x * y_by_length) / determinant,
    )


@kernel(allocates=False, inline=True)
def _trace(
    shape: _Shape, start: Knot, bearing: Floats, chord_cos: Floats, chord_sin: Floats, path: Path
) -> None:
    step = shape.length / (POINTS - 1)
    for i in range(POINTS):
        point = path[i]
        u = i * (1.0 / (POINTS - 1))
        heading = _heading(shape, u)[0]
        cos, sin = cos_sin(heading)
        point.heading = bearing + heading
        point.along = i * step
        point.cos, point.sin = cos * chord_cos - sin * chord_sin, sin * chord_cos + cos * chord_sin
        point.curvature = _curvature(shape, u)
    path[0].x, path[0].y = start.x, start.y
    # The trapezoid rule, with the end correction that makes it fourth order.
    for i in range(1, POINTS):
        a, b = path[i - 1], path[i]
        b.x = a.x + 0.5 * step * (
            a.cos + b.cos + step / 6.0 * (b.curvature * b.sin - a.curvature * a.sin)
        )
        b.y = a.y + 0.5 * step * (
            a.sin + b.sin + step / 6.0 * (a.curvature * a.cos - b.curvature * b.cos)
        )


@kernel(allocates=False)
def trim_path(path: Array, x: float, y: float, rest: Array) -> bool:
    """Fill `rest` with `path` from the point abreast of (x, y) on.

    False if next to nothing is left.
    """
    i = 0
    while (
        i < POINTS - 2
        and (x - path[i + 1].x) * path[i + 1].cos + (y - path[i + 1].y) * path[i + 1].sin > 0.0
    ):
        i += 1
    passed = path[i].along + max((x - path[i].x) * path[i].cos + (y - path[i].y) * path[i].sin, 0.0)
    remaining = path[-1].along - passed
    if not remaining > _LEAST_REST:
        return False
    for j in range(POINTS):
        point = rest[j]
        point.along = remaining * j / (POINTS - 1)
        index = (passed + point.along) / path[1].along
        i = min(int(index), POINTS - 2)
        a = path[i]
        b = path[i + 1]
        u = index - i
        point.x, point.y = a.x + u * (b.x - a.x), a.y + u * (b.y - a.y)
        point.heading = a.heading + u * (b.heading - a.heading)
        point.cos, point.sin = math.cos(point.heading), math.sin(point.heading)
        point.curvature = a.curvature + u * (b.curvature - a.curvature)
    return True
