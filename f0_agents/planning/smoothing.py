"""The smoothest offsets from the reference line that stay between two bounds.

The cost is the squared sideways acceleration and jerk that the offsets add, and the squared offset.
Bounds, and the curvature that the car can hold, are penalties that stiffen from round to round.
Each round is one banded Cholesky solve.
"""

import math

import numpy as np

from f0_agents.planning.room import ROWS
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, kernel

# The columns of a problem, with a row for each of a route's.
LOW, HIGH = range(2)  # m, the bounds of the offset
LINE_CURVATURE, MOST_CURVATURE = range(2, 4)  # 1/m
EXPECTED_SPEED = 4  # m/s
PROBLEM_COLUMNS = 5

_RETURN_RATE = 1.5  # rad/s at which a free route closes on the line
_JERK_TIME = 0.09  # s; it makes jerk cost as much as the acceleration that it builds in this time
_SLOWEST = 1.6  # m/s; a slower car is given the same shape
_FIRST_STIFFNESS = 300.0  # of a bound, for a square metre
_LAST_STIFFNESS = 1e6
_STIFFENING = 2.5
_ROUNDS = 14
_SKID_WEIGHT = 20.0  # times the cost of sideways acceleration, for that beyond the grip
_STEERING_WEIGHT = 3e3  # for the square of curvature beyond the steering's
_SETTLED = 0.002  # m
_BAND = 4
_BANDS_SIZE = ROWS * _BAND


@kernel(allocates=False)
def smooth(problem: Array, spacing: float, tightest: float, fixed: int, offsets: Array) -> None:
    """Solve for `offsets`, but for the first `fixed`, three or more. `tightest` is in 1/m."""
    count = len(offsets)
    base = on_stack(_BANDS_SIZE, np.float64).reshape((ROWS, _BAND))
    bands = on_stack(_BANDS_SIZE, np.float64).reshape((ROWS, _BAND))
    pull = on_stack(ROWS, np.float64)
    _write_costs(problem, spacing, base)
    stiffness = _FIRST_STIFFNESS
    for turn in range(_ROUNDS):
        for i in range(count):
            pull[i] = 0.0
            for k in range(_BAND):
                bands[i, k] = base[i, k]
        worst = (
            _add_penalties(problem, spacing, tightest, stiffness, offsets, bands, pull)
            if turn
            else 1.0
        )
        if worst == 0.0 and turn == 1:
            return
        for i in range(fixed):
            for k in range(1, _BAND):
                pull[i + k] -= bands[i, k] * offsets[i]
        _solve_banded(bands[fixed:count], pull[fixed:count])
        moved = 0.0
        for i in range(fixed, count):
            moved = max(moved, abs(pull[i] - offsets[i]))
            offsets[i] = pull[i]
        if moved < _SETTLED and stiffness == _LAST_STIFFNESS:
            return
        stiffness = min(stiffness * _STIFFENING, _LAST_STIFFNESS)


@kernel(allocates=False, inline=True)
def _write_costs(problem: Array, spacing: float, bands: Array) -> None:
    """Row i of `bands` holds the Hessian's entries (i, i) to (i, i + 3)."""
    count = len(problem)
    for i in range(count):
        bands[i, 0] = _RETURN_RATE**4
        bands[i, 1] = bands[i, 2] = bands[i, 3] = 0.0
    for i in range(1, count - 1):
        rate = max(problem[i, EXPECTED_SPEED], _SLOWEST) / spacing  # rows a second
        own = (problem[i, LINE_CURVATURE] * spacing) ** 2 - 2.0
        _add_square(bands, i - 1, (1.0, own, 1.0, 0.0), rate**4)
        if i < count - 2:
            _add_square(bands, i - 1, (-1.0, 3.0, -3.0, 1.0), rate**6 * _JERK_TIME**2)


@kernel(allocates=False, inline=True)
def _add_penalties(
    problem: Array,
    spacing: float,
    tightest: float,
    stiffness: float,
    offsets: Array,
    bands: Array,
    pull: Array,
) -> float:
    """Add a penalty for each limit that `offsets` break. Returns 0 if they break none."""
    broken = 0.0
    for i in range(len(offsets)):
        bound = min(max(offsets[i], problem[i, LOW]), problem[i, HIGH])
        if bound != offsets[i]:
            bands[i, 0] += stiffness
            pull[i] += stiffness * bound
            broken += 1.0
    for i in range(1, len(offsets) - 1):
        line = problem[i, LINE_CURVATURE]
        stretch = max(1.0 - line * offsets[i], 0.3)
        # The route's curvature is about line + (bend + line² · offset) / stretch.
        shape = (1.0, (line * spacing) ** 2 * stretch - 2.0, 1.0, 0.0)
        scale = 1.0 / (spacing * stretch) ** 2
        curvature = line + scale * (offsets[i - 1] + shape[1] * offsets[i] + offsets[i + 1])
        most = problem[i, MOST_CURVATURE]
        weight = _SKID_WEIGHT * max(problem[i, EXPECTED_SPEED], _SLOWEST) ** 4
        if abs(curvature) > tightest:
            steering = _STEERING_WEIGHT * math.sqrt(stiffness / _FIRST_STIFFNESS)
            most = (weight * most + steering * tightest) / (weight + steering)
            weight += steering
        if abs(curvature) > most:
            _add_square(bands, i - 1, shape, weight * scale * scale)
            for k in range(3):
                pull[i - 1 + k] += (
                    weight * scale * shape[k] * (math.copysign(most, curvature) - line)
                )
            broken += 1.0
    return broken


@kernel(allocates=False, inline=True)
def _add_square(
    bands: Array, first: int, factors: tuple[float, float, float, float], weight: float
) -> None:
    """Add `weight` times the square of a sum of four offsets from `first`."""
    for a in range(_BAND if factors[3] else _BAND - 1):
        for b in range(a, _BAND):
            bands[first + a, b - a] += weight * factors[a] * factors[b]


@kernel(allocates=False, inline=True)
def _solve_banded(bands: Array, values: Array) -> None:
    """Solve the symmetric system in place, by L D Lᵀ."""
    count = len(values)
    for i in range(count):
        inverse = bands[i, 0] = 1.0 / bands[i, 0]
        for a in range(1, min(_BAND, count - i)):
            factor = bands[i, a] * inverse
            values[i + a] -= factor * values[i]
            for b in range(a, _BAND):
                bands[i + a, b - a] -= factor * bands[i, b]
    for i in range(count - 1, -1, -1):
        for a in range(1, min(_BAND, count - i)):
            values[i] -= bands[i, a] * values[i + a]
        values[i] *= bands[i, 0]
