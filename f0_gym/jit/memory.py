"""Raw memory for kernels that may not allocate."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def _make_array(context: Any, builder: Any, array_type: Any, pointer: Any, shape: list[Any]) -> Any:
    array = context.make_array(array_type)(context, builder)
    element = context.get_data_type(array_type.dtype)
    item_size = context.get_constant(types.intp, context.get_abi_sizeof(element))
    strides = [item_size]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.bitcast(pointer, array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None)
    return array._getvalue()


@intrinsic(prefer_literal=True)
def on_stack(_: Any, length: Any, dtype: Any) -> Any:
    """An uninitialised array of constant `length` that lives until the calling kernel returns."""
    array_type = types.Array(dtype.dtype, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            pointer = builder.alloca(
                context.get_data_type(array_type.dtype), size=length.literal_value
            )
        pointer.align = 64  # a cache line
        return _make_array(context, builder, array_type, pointer, [values[0]])

    return array_type(length, dtype), emit


@intrinsic
def at_address(_: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """The contiguous array at `address`. Whoever stored the address keeps the array alive."""
    array_type = types.Array(dtype.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], cgutils.voidptr_t)
        return _make_array(
            context, builder, array_type, pointer, cgutils.unpack_tuple(builder, values[1])
        )

    return array_type(address, types.UniTuple(types.intp, len(shape)), dtype), emit


@intrinsic
def reinterpret(_: Any, array: Any, dtype: Any) -> Any:
    """A contiguous array's bytes as a flat array of `dtype`. `view` takes 0.3 s to compile."""
    if array.layout != "C":
        return None
    array_type = types.Array(dtype.dtype, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(array)(context, builder, values[0])
        size = builder.mul(given.nitems, given.itemsize)
        item_size = context.get_abi_sizeof(context.get_data_type(dtype.dtype))
        length = builder.udiv(size, size.type(item_size))
        return _make_array(context, builder, array_type, given.data, [length])

    return array_type(array, dtype), emit


def _atomic(operation: str, counters: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw(operation, builder.gep(data, [values[1]]), values[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), emit


@intrinsic
def claim(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add `amount` to the int64 `counters[index]` atomically, and return what it held before."""
    return _atomic("add", counters)


@intrinsic
def publish(_: Any, counters: Any, index: Any, value: Any) -> Any:
    """Set the int64 `counters[index]`.

    A thread that then claims from it sees all that this one wrote before.
    """
    return _atomic("xchg", counters)
