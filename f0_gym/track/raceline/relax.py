"""Relax a closed line to the least curvature that keeps it clear of the walls.

The cost is ∫ (κ² + 1/R²) ds. Its second term keeps the line from swelling past radius R in an open
room. Each round moves evenly spaced points along their normals by a Gauss-Newton step, which is a
banded quadratic programme with bounds. A whole solve takes less time than OSQP needs to converge on
one such step, whose condition grows as N⁴.
"""

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid

_SPACING = 0.2  # m between points
_FREE_RADIUS = 6.0  # m, the R above
_REACH = 0.5  # m that a point may move in a round
_PROBES = np.linspace(-_REACH, _REACH, 21)
_ROUNDS = 30
_FOLLOWING_ROUNDS = 3
_SETTLED = 2e-4  # the relative gain in cost below which a round is the last
_FOLLOWING_STIFFNESS = 0.4**-4  # 1/m⁴: irons out only the wiggles shorter than about 2.5 m
_FREE_STIFFNESS = 1e-4  # 1/m⁴: only keeps each step well posed
_INWARD = 0.5  # of a bend's radius that a point may move toward its centre, where normals cross
_LEAST_RANGE = 1e-3  # m between the bounds of a move
_DIP = 0.01  # m of clearance that a point may lose on its way
_NARROW_SLACK = 0.03  # m under the best clearance, that will do in a narrow place
_MIN_POINTS = 12
# The interior point method
_ITERATIONS = 40
_SOLVED = 1e-7  # the mean of slack times force
_FIRST_CENTRING = 0.2
_LEAST_CENTRING = 0.05
_STEP_MARGIN = 1.01  # keeps slacks and forces positive


def relax_line(grid: OccupancyGrid, line: Array, margin: float, *, follow: bool = False) -> Array:
    """The line (N, 2) of least curvature that passes obstacles on the same side as `line`.

    It keeps `margin` from the walls, and takes the middle of a gap too narrow for that. With
    `follow` the line is only smoothed and kept off the walls.
    """
    last_cost = np.inf
    for _ in range(_FOLLOWING_ROUNDS if follow else _ROUNDS):
        line = resample_smoothly(line, _SPACING)
        turns, normals, spacing = measure_loop(line)
        cost = turns @ turns / spacing + len(line) * spacing / _FREE_RADIUS**2
        low, high = _find_room(grid, line, normals, margin)
        inward = _INWARD * spacing / np.maximum(np.abs(turns), 1e-9)
        high = np.where(turns > 0, np.minimum(high, np.maximum(inward, low + _LEAST_RANGE)), high)
        low = np.where(turns < 0, np.maximum(low, np.minimum(-inward, high - _LEAST_RANGE)), low)
        stiffness = _FOLLOWING_STIFFNESS if follow else _FREE_STIFFNESS
        bands, gradient = _linearise(turns, spacing, stiffness)
        line = line + normals * _solve_bounded(bands, gradient, low, high)[:, None]
        if abs(last_cost - cost) < _SETTLED * cost:
            break
        last_cost = cost
    return line


def resample_smoothly(line: Array, spacing: float) -> Array:
    """Evenly spaced points on a closed cubic through `line` (N, 2), from the same first point."""
    line = line[np.linalg.norm(line - np.roll(line, -1, axis=0), axis=1) > 1e-6]
    chords = np.roll(line, -1, axis=0) - line
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    before = np.roll(lengths, 1, axis=0)
    weighted = before * chords / lengths + lengths * np.roll(chords, 1, axis=0) / before
    slopes = weighted / (before + lengths)
    along = np.concatenate([[0.0], np.cumsum(lengths)])
    even = np.linspace(0.0, along[-1], max(round(along[-1] / spacing), _MIN_POINTS), endpoint=False)
    i = np.searchsorted(along, even, side="right") - 1
    u = (even - along[i])[:, None] / lengths[i]
    bulge = (1 - u) * slopes[i] - u * slopes[(i + 1) % len(line)]
    return line[i] + u * u * (3 - 2 * u) * chords[i] + u * (1 - u) * lengths[i] * bulge


def measure_loop(line: Array) -> tuple[Array, Array, float]:
    """The turns (N,) in radians, the left normals (N, 2) and the spacing of even points."""
    ahead = (np.roll(line, -1, axis=0) - line) @ np.array([1, 1j])
    turns = np.angle(ahead * np.roll(ahead, 1).conj())
    headings = np.angle(ahead) - turns / 2
    normals = np.column_stack([-np.sin(headings), np.cos(headings)])
    return turns, normals, float(np.abs(ahead).mean())


def _find_room(
    grid: OccupancyGrid, line: Array, normals: Array, margin: float
) -> tuple[Array, Array]:
    """The least and greatest move (N,) along each normal that ends `margin` from the walls."""
    from scipy import ndimage

    cells = grid.to_cells(line[:, None] + _PROBES[:, None] * normals[:, None]) - 0.5
    clearance = ndimage.map_coordinates(
        grid.clearance.metres, [cells[..., 1], cells[..., 0]], float, order=1
    )
    rows = np.arange(len(line))
    middle = np.full(len(line), len(_PROBES) // 2)

    # A point may climb away from a wall, but never dip past one to the room beyond.
    lowest = np.minimum(clearance[rows, middle], margin)[:, None] - _DIP
    first, last = _run_around(clearance >= lowest, middle)
    columns = np.arange(len(_PROBES))
    reachable = np.where((columns >= first[:, None]) & (columns <= last[:, None]), clearance, -1.0)
    needed = np.minimum(margin, reachable.max(axis=1) - _NARROW_SLACK)
    clear = reachable >= needed[:, None]
    first, last = _run_around(clear, np.where(clear, np.abs(_PROBES), np.inf).argmin(axis=1))

    def edge(inner: Array, step: int) -> Array:
        outer = np.clip(inner + step, 0, len(_PROBES) - 1)
        drop = np.maximum(clearance[rows, inner] - clearance[rows, outer], 1e-9)
        share = np.minimum((clearance[rows, inner] - needed) / drop, 1.0)
        return _PROBES[inner] + share * (_PROBES[outer] - _PROBES[inner])

    return edge(first, -1) - _LEAST_RANGE, edge(last, 1) + _LEAST_RANGE


def _run_around(mask: Array, inside: Array) -> tuple[Array, Array]:
    """The first and last column of each row's run of true cells around column `inside`."""
    columns = np.arange(mask.shape[1])
    first = np.where(~mask & (columns < inside[:, None]), columns, -1).max(axis=1) + 1
    last = np.where(~mask & (columns > inside[:, None]), columns, len(columns)).min(axis=1) - 1
    return first, last


def _linearise(turns: Array, spacing: float, stiffness: float) -> tuple[Array, Array]:
    """Half of the cost's Hessian, at (i, i), (i, i + 1) and (i, i + 2), and of its gradient.

    Point i adds the square of turn/√spacing. A move x changes that, and the length, by

        (x[i-1] + (turn²/2 - 2)·x[i] + x[i+1]) / spacing^1.5
        -turn·x[i] + (Δx)² / (2·spacing)
    """
    own = turns**2 / 2 - 2
    tension = 0.5 / _FREE_RADIUS**2
    bands = np.array([own**2 + 2, own + np.roll(own, -1), np.ones(len(own))]) / spacing**3
    bands[0] += 2 * tension / spacing + stiffness * spacing
    bands[1] -= tension / spacing
    bending = (np.roll(turns, 1) + own * turns + np.roll(turns, -1)) / spacing**2
    return bands, bending - tension * turns


def _solve_bounded(bands: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Minimise x·Hx/2 + gradient·x within the bounds, by a primal-dual interior point method.

    H is cyclic.
    """
    from scipy.linalg import solveh_banded

    # Taking points from both ends in turn unrolls the cycle into a plain band of twice the width.
    count = len(gradient)
    points = np.arange(count)
    slot = np.minimum(2 * points, 2 * (count - points) - 1)
    order = np.argsort(slot)
    matrix = np.zeros((5, count))
    for offset, band in enumerate(bands):
        other = np.roll(slot, -offset)
        matrix[np.abs(slot - other), np.minimum(slot, other)] = band
    gradient = gradient[order]
    limits = np.array([low[order], high[order]])
    diagonal = matrix[0].copy()

    sign = np.array([[1.0], [-1.0]])
    x = limits.mean(axis=0)
    forces = np.ones((2, count))
    centring = _FIRST_CENTRING
    for _ in range(_ITERATIONS):
        slack = sign * (x - limits)
        gap = float((slack * forces).mean())
        if gap < _SOLVED:
            break
        barrier = centring * gap / slack
        stiffness = forces / slack
        weight = stiffness.sum(axis=0)
        matrix[0] = diagonal + weight
        pull = weight * x - gradient + barrier[0] - barrier[1]
        move = solveh_banded(matrix, pull, lower=True, check_finite=False) - x
        change = barrier - forces - stiffness * sign * move
        steepest = min(float((sign * move / slack).min()), float((change / forces).min()))
        step = 1 / max(1.0, -_STEP_MARGIN * steepest)
        x = x + step * move
        forces = forces + step * change
        centring = max(_LEAST_CENTRING, 0.5 * (1 - step))
    return x[slot]
