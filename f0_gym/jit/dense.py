"""The inner loop of a dense layer, in explicit vectors, which LLVM maps to whatever registers the
CPU has.

Loops that numba vectorises by itself store their sums at each step, and BLAS cannot skip masked
weights.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

BATCH = 16  # samples that go through a layer side by side
BLOCK = 6  # units whose sums stay in registers: 12 of the 16 that AVX2 has


@intrinsic
def dense_block(
    _: Any, weights: Any, biases: Any, inputs: Any, outputs: Any, first: Any, reach: Any, floor: Any
) -> Any:
    """outputs[u] = max(biases[u] + Σ weights[i, u] · inputs[i], floor), over i < reach, for BLOCK
    units from `first`.

    All arrays are contiguous float32, and `inputs` and `outputs` have BATCH columns.
    """
    arrays = weights, biases, inputs, outputs
    if not all(array.dtype == types.float32 and array.layout == "C" for array in arrays):
        return None
    return types.void(*arrays, types.intp, types.intp, types.float32), _emit_block


def _emit_block(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    weights, biases, inputs, outputs = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[:4], arguments[:4], strict=True)
    )
    first, reach, floor = arguments[4:]
    vector = ir.VectorType(ir.FloatType(), BATCH)
    units = [builder.add(first, first.type(offset)) for offset in range(BLOCK)]

    def spread(scalar: Any) -> Any:
        single = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), BATCH)(None))

    def row(array: Any, index: Any) -> Any:
        return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [index])

    sums = [
        cgutils.alloca_once_value(builder, spread(builder.load(builder.gep(biases.data, [u]))))
        for u in units
    ]
    with cgutils.for_range(builder, reach) as loop:
        values = builder.load(row(inputs, loop.index), align=4)
        weight_row = builder.gep(
            weights.data, [builder.mul(loop.index, builder.extract_value(weights.shape, 1))]
        )
        for unit, total in zip(units, sums, strict=True):
            product = builder.fmul(
                spread(builder.load(builder.gep(weight_row, [unit]))), values, flags=["contract"]
            )
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    least = spread(floor)
    for unit, total in zip(units, sums, strict=True):
        value = builder.load(total)
        floored = builder.select(builder.fcmp_ordered(">", value, least), value, least)
        builder.store(floored, row(outputs, unit), align=4)
