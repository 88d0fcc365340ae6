"""Names for array types, and angle arithmetic."""

import math
from typing import Any, TypeAlias

import numpy.typing as npt

from f0_gym.support.jit import kernel

Array: TypeAlias = npt.NDArray[Any]
Record: TypeAlias = Any  # one element of a structured array; kernels read its fields as attributes


@kernel(allocates=False)
def wrap(value: float, period: float) -> float:
    """Bring `value` into [-period/2, period/2): an angle with 2π, a difference in `s` with the lap length."""
    return value - period * math.floor(value / period + 0.5)
