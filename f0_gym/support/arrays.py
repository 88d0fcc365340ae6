"""Names for array types."""

from typing import Any, TypeAlias

import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
Floats: TypeAlias = Any  # in a kernel: one number, or a SIMD vector of them
Record: TypeAlias = Any  # one element of a structured array; kernels read its fields as attributes
