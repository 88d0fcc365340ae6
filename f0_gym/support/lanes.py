"""Explicit SIMD for kernels: values of WIDTH lanes that take ordinary operators.

LLVM's vectoriser cannot let a packet of rays branch as one. These types say it outright. They are plain LLVM
vectors, which it splits to fit any CPU.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 8


class _Lanes(types.Type):
    def __init__(self, element: str) -> None:
        self.element = element
        super().__init__(f"Lanes[{element}]")

    @property
    def vector(self) -> Any:
        elements = {"float": ir.FloatType(), "int": ir.IntType(32), "bool": ir.IntType(1)}
        return ir.VectorType(elements[self.element], WIDTH)


_FLOATS, _INTS, _MASK = _Lanes("float"), _Lanes("int"), _Lanes("bool")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _define(operation: Any, operands: _Lanes, result: _Lanes, emit: Callable[..., Any]) -> None:
    cases = [result(operands, operands)]
    templates.infer_global(operation)(type("Template", (templates.ConcreteTemplate,), {"cases": cases}))
    lower_builtin(operation, operands, operands)(lambda context, builder, signature, values: emit(builder, *values))


_define(operator.add, _FLOATS, _FLOATS, ir.IRBuilder.fadd)
_define(operator.sub, _FLOATS, _FLOATS, ir.IRBuilder.fsub)
_define(operator.mul, _FLOATS, _FLOATS, ir.IRBuilder.fmul)
_define(operator.truediv, _FLOATS, _FLOATS, ir.IRBuilder.fdiv)
_define(operator.lt, _FLOATS, _MASK, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define(operator.add, _INTS, _INTS, ir.IRBuilder.add)
_define(operator.sub, _INTS, _INTS, ir.IRBuilder.sub)
_define(operator.mul, _INTS, _INTS, ir.IRBuilder.mul)
_define(operator.lt, _INTS, _MASK, lambda builder, a, b: builder.icmp_signed("<", a, b))


def _splat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    first = builder.insert_element(empty, scalar, ir.Constant(ir.IntType(32), 0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTS.vector, None))


def _lanes_pointer(context: Any, builder: Any, array: Any, lanes: _Lanes, values: Any) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), lanes.vector.as_pointer())


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """One number in every lane: float32 lanes for a float, int32 lanes for an integer."""
    result, element = (_FLOATS, types.float32) if isinstance(number, types.Float) else (_INTS, types.int32)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _splat(builder, context.cast(builder, values[0], number, element))

    return result(number), emit


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """WIDTH values of a contiguous float32 or int32 array, from flat index `start`."""
    lanes = _FLOATS if array.dtype == types.float32 else _INTS

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_lanes_pointer(context, builder, array, lanes, values), align=4)

    return lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _lanes_pointer(context, builder, array, lanes, values), align=4)

    return types.none(array, types.intp, lanes), emit


@intrinsic
def look_up(_: Any, table: Any, indices: Any, start: Any) -> Any:
    """The bytes of `table` at WIDTH `indices` from `start`. Plain reads: a vector gather measured slower."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.bitcast(context.make_array(table)(context, builder, values[0]).data, cgutils.voidptr_t)
        places = builder.gep(context.make_array(indices)(context, builder, values[1]).data, [values[2]])
        found = ir.Constant(ir.VectorType(cgutils.int8_t, WIDTH), None)
        for lane in map(cgutils.int32_t, range(WIDTH)):
            place = builder.zext(builder.load(builder.gep(places, [lane])), cgutils.intp_t)
            found = builder.insert_element(found, builder.load(builder.gep(data, [place])), lane)
        return builder.zext(found, _INTS.vector)

    return _INTS(table, indices, types.intp), emit


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return chosen(_MASK, chosen, chosen), lambda context, builder, signature, values: builder.select(*values)


def _extreme(lanes: _Lanes, comparison: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compare = builder.fcmp_ordered if lanes == _FLOATS else builder.icmp_signed
        return builder.select(compare(comparison, *values), *values)

    return lanes(lanes, lanes), emit


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _extreme(a, "<")


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _extreme(a, ">")


@intrinsic
def to_ints(_: Any, lanes: Any) -> Any:
    """Round toward zero."""
    return _INTS(_FLOATS), lambda context, builder, signature, values: builder.fptosi(values[0], _INTS.vector)


@intrinsic
def to_floats(_: Any, lanes: Any) -> Any:
    return _FLOATS(_INTS), lambda context, builder, signature, values: builder.sitofp(values[0], _FLOATS.vector)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(values[0], ir.IntType(WIDTH)))

    return types.boolean(_MASK), emit
