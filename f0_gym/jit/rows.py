"""Arithmetic on the short rows of small matrices, in explicit vectors.

LLVM unrolls a loop of a small constant length before it tries to vectorise it, and so leaves it
scalar. Each number is rounded as in that loop.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic(prefer_literal=True)
def add_scaled(_: Any, target: Any, factor: Any, source: Any, width: Any) -> Any:
    """target[:width] += factor · source[:width], for contiguous float64 and a constant `width`."""
    is_plain = all(row.dtype == types.float64 and row.layout == "C" for row in (target, source))
    if not (is_plain and isinstance(width, types.IntegerLiteral)):
        return None
    vector = ir.VectorType(ir.DoubleType(), width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        sums, terms = (
            builder.bitcast(
                context.make_array(kind)(context, builder, row).data, vector.as_pointer()
            )
            for kind, row in ((target, values[0]), (source, values[2]))
        )
        first = builder.insert_element(vector(None), values[1], cgutils.int32_t(0))
        everywhere = ir.VectorType(cgutils.int32_t, vector.count)(None)
        factors = builder.shuffle_vector(first, first, everywhere)
        scaled = builder.fmul(factors, builder.load(terms, align=8))
        builder.store(builder.fadd(builder.load(sums, align=8), scaled), sums, align=8)

    return types.void(target, types.float64, source, width), emit
