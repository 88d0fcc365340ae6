"""The smoothest offsets from the raceline that stay within bounds: a banded quadratic programme.

A plan solves it up to 30 times, too often for a general solver. The bounds are stiff penalties, and
Newton's method finds those that bind, each step by one banded LDLᵀ factorisation.
"""

import numpy as np

from f0_gym.toolkit import Array, kernel

FIXED = 3  # rows at the start that are given: an offset, a slope and a curvature
BAND = 4  # diagonals on and below the main one
_PENALTY = 600.0  # 1/m⁴, against squared curvatures
_MOST_STEPS = 40
_JERK_LENGTH = 0.5  # m within which a change of curvature costs as much as the curvature


@kernel
def smoothness(curvatures: Array, weights: Array, spacing: float, pull: float) -> Array:
    """The lower bands (N, BAND) of the cost's matrix: entry [i, k] couples rows i and i - k.

    The cost is the curvature that offsets add to a line with these `curvatures`, squared and
    weighted, the same for its change, and `pull` (1/m⁴) times the squared offsets.
    """
    count = len(curvatures)
    bands = np.zeros((count, BAND))
    unit = 1.0 / spacing**2
    jerk = _JERK_LENGTH / spacing * unit
    for i in range(count):
        bands[i, 0] += pull
        if 1 <= i < count - 1:
            _add_square(
                bands, i - 1, (unit, curvatures[i] ** 2 - 2.0 * unit, unit, 0.0), weights[i]
            )
        if 1 <= i < count - 2:
            _add_square(bands, i - 1, (-jerk, 3.0 * jerk, -3.0 * jerk, jerk), weights[i])
    return bands


@kernel(allocates=False)
def _add_square(
    bands: Array, first: int, terms: tuple[float, float, float, float], weight: float
) -> None:
    for a in range(min(BAND, len(bands) - first)):
        for b in range(a + 1):
            bands[first + a, a - b] += weight * terms[a] * terms[b]


@kernel
def solve_offsets(
    bands: Array, linear: Array, low: Array, high: Array, firmness: Array, offsets: Array
) -> None:
    """Minimise ½ xᵀ·bands·x − linear·x between `low` and `high`, from and into `offsets`.

    The first FIXED offsets stay as they are. `firmness` (2, N) scales the penalties on `low` and
    on `high`, up to 1.
    """
    count = len(offsets)
    factors = np.empty((count, BAND))
    sides = np.zeros(count, np.int8)  # the bound that holds each row: -1, 0 or 1
    for step in range(_MOST_STEPS):
        is_settled = step > 0
        for i in range(FIXED, count):
            side = -1 if offsets[i] < low[i] else 1 if offsets[i] > high[i] else 0
            is_settled &= side == sides[i]
            sides[i] = side
        if is_settled:
            break
        for i in range(FIXED, count):
            right = linear[i]
            for k in range(BAND):
                is_free = i - k >= FIXED
                factors[i, k] = bands[i, k] if is_free else 0.0
                right -= 0.0 if is_free else bands[i, k] * offsets[i - k]
            if sides[i]:
                penalty = _PENALTY * firmness[int(sides[i] > 0), i]
                factors[i, 0] += penalty
                right += penalty * (low[i] if sides[i] < 0 else high[i])
            offsets[i] = right
        _solve_banded(factors[FIXED:], offsets[FIXED:])


@kernel(allocates=False)
def _solve_banded(bands: Array, values: Array) -> None:
    """Solve a positive definite system in place. `bands` becomes its factors D and L."""
    count = len(values)
    for i in range(count):
        width = min(i, BAND - 1)
        for k in range(width, 0, -1):
            for further in range(k + 1, width + 1):
                bands[i, k] -= bands[i, further] * bands[i - further, 0] * bands[i - k, further - k]
            bands[i, k] /= bands[i - k, 0]
            bands[i, 0] -= bands[i, k] ** 2 * bands[i - k, 0]
            values[i] -= bands[i, k] * values[i - k]
    for i in range(count - 1, -1, -1):
        values[i] /= bands[i, 0]
        for k in range(1, min(BAND, count - i)):
            values[i] -= bands[i + k, k] * values[i + k]
