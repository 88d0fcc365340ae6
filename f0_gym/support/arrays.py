"""Names for array types, and angle arithmetic."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from f0_gym.support.jit import kernel

Array: TypeAlias = npt.NDArray[Any]
Floats: TypeAlias = Any  # in a kernel: one number, or lanes of them
Record: TypeAlias = Any  # one element of a structured array; kernels read its fields as attributes


@kernel(allocates=False, inline=True)
def wrap(value: Floats, period: float) -> Floats:
    """Bring `value` into [-period/2, period/2): an angle with 2π, a difference in `s` with the lap length."""
    return value - period * np.floor(value / period + 0.5)
