"""Explicit SIMD for kernels: SIMD_WIDTH numbers that act as one, under the ordinary operators.

LLVM's vectoriser cannot let a packet of rays, or of paths, branch as one. These types say it
outright. They are plain LLVM vectors, which it splits to fit any CPU, and each slot is rounded as a
lone float32 would be.

A number that meets a vector is spread over it, so a kernel written with `where` in place of `if`
takes either.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

SIMD_WIDTH = 8


class Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Vector[{element}]")

    @property
    def llvm_type(self) -> Any:
        elements = {
            types.float32: ir.FloatType(),
            types.int32: ir.IntType(32),
            types.boolean: ir.IntType(1),
        }
        return ir.VectorType(elements[self.element], SIMD_WIDTH)

    def unify(self, _: Any, other: Any) -> Any:
        return common_vector(self, other)


FLOATS = Vector(types.float32)
INTS = Vector(types.int32)
MASK = Vector(types.boolean)


def common_vector(*operands: Any) -> Vector | None:
    """The narrowest vector that holds all `operands`, or None if one is not numeric."""
    elements = [getattr(operand, "element", operand) for operand in operands]
    if not all(
        isinstance(element, types.Boolean | types.Integer | types.Float) for element in elements
    ):
        return None
    if any(isinstance(element, types.Float) for element in elements):
        return FLOATS
    return INTS if any(isinstance(element, types.Integer) for element in elements) else MASK


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm_type)


@lower_cast(types.Boolean, Vector)
@lower_cast(types.Number, Vector)
def _spread(context: Any, builder: Any, number: Any, kind: Vector, value: Any) -> Any:
    scalar = context.cast(builder, value, number, kind.element)
    first = builder.insert_element(kind.llvm_type(None), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, INTS.llvm_type(None))


@lower_cast(Vector, Vector)
def _widen(context: Any, builder: Any, narrow: Vector, wide: Vector, value: Any) -> Any:
    value = builder.zext(value, INTS.llvm_type) if narrow == MASK else value
    return builder.sitofp(value, wide.llvm_type) if wide == FLOATS else value


def _define(
    operations: list[Any],
    arity: int,
    emitters: dict[Vector, Callable[..., Any]],
    result: Any = None,
) -> None:
    """Let `operations` take vectors.

    `emitters` give their code for each kind; `result` is that kind unless given.
    """

    def generic(_: Any, operands: tuple[Any, ...], keywords: Any) -> Any:
        has_vector = len(operands) == arity and any(
            isinstance(operand, Vector) for operand in operands
        )
        kind = common_vector(*operands) if has_vector else None
        return (result or kind)(*[kind] * arity) if kind in emitters else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emitters[signature.args[0]](builder, *values)

    for operation in operations:
        # Not as a decorator, which needs `__module__`: ufuncs have none before NumPy 2.2.
        members = {"key": operation, "generic": generic}
        template = type("Template", (templates.AbstractTemplate,), members)
        templates.infer_global(operation, types.Function(template))
        lower_builtin(operation, *[Vector] * arity)(emit)


def _comparisons(symbol: str) -> dict[Vector, Callable[..., Any]]:
    return {
        FLOATS: lambda builder, a, b: builder.fcmp_ordered(symbol, a, b),
        INTS: lambda builder, a, b: builder.icmp_signed(symbol, a, b),
    }


def _extremes(symbol: str) -> dict[Vector, Callable[..., Any]]:
    """A NaN on the left gives way to the right, so min(max(x, low), high) is within bounds."""
    return {
        kind: lambda builder, a, b, compare=compare: builder.select(compare(builder, a, b), a, b)
        for kind, compare in _comparisons(symbol).items()
    }


def _llvm(name: str) -> dict[Vector, Callable[..., Any]]:
    def emit(builder: Any, value: Any) -> Any:
        form = ir.FunctionType(FLOATS.llvm_type, [FLOATS.llvm_type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, form, f"llvm.{name}.v{SIMD_WIDTH}f32"),
            [value],
        )

    return {FLOATS: emit}


_define([operator.add, operator.iadd], 2, {FLOATS: ir.IRBuilder.fadd, INTS: ir.IRBuilder.add})
_define([operator.sub, operator.isub], 2, {FLOATS: ir.IRBuilder.fsub, INTS: ir.IRBuilder.sub})
_define([operator.mul, operator.imul], 2, {FLOATS: ir.IRBuilder.fmul, INTS: ir.IRBuilder.mul})
_define([operator.truediv, operator.itruediv], 2, {FLOATS: ir.IRBuilder.fdiv})
_define([operator.and_, operator.iand], 2, {MASK: ir.IRBuilder.and_})
_define([operator.or_, operator.ior], 2, {MASK: ir.IRBuilder.or_})
_define([operator.invert], 1, {MASK: ir.IRBuilder.not_})
_define([operator.neg], 1, {FLOATS: ir.IRBuilder.fneg})
for _symbol, _operation in {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}.items():
    _define([_operation], 2, _comparisons(_symbol), MASK)
_define([min], 2, _extremes("<"))
_define([max], 2, _extremes(">"))
_define([abs], 1, _llvm("fabs"))
_define([math.sqrt], 1, _llvm("sqrt"))
_define([np.floor], 1, _llvm("floor"))
_define([int], 1, {FLOATS: lambda builder, value: builder.fptosi(value, INTS.llvm_type)}, INTS)


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """In a kernel, `chosen if condition else otherwise`, slot by slot or for plain numbers.

    Args:
        condition: A comparison's result.
        chosen: The value where it holds.
        otherwise: The value elsewhere.
    """
    if any(isinstance(operand, Vector) for operand in (condition, chosen, otherwise)):
        condition = MASK
        kind = common_vector(chosen, otherwise)
    else:
        condition = types.boolean
        kind = typing.unify_types(types.unliteral(chosen), types.unliteral(otherwise))
    signature = templates.signature(kind, condition, kind, kind)
    return signature, lambda context, builder, _, values: builder.select(*values)


@intrinsic
def any_true(_: Any, condition: Any) -> Any:
    """In a kernel, whether a condition holds in any slot, for `if` and `while`.

    Args:
        condition: The result of comparing SIMD vectors.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(values[0], ir.IntType(SIMD_WIDTH)))

    return types.boolean(MASK), emit
