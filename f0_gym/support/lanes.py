"""Explicit SIMD for kernels: LANES numbers that act as one, under the ordinary operators.

LLVM's vectoriser cannot let a packet of rays, or of paths, branch as one. These types say it outright. They are plain
LLVM vectors, which it splits to fit any CPU, and each lane is rounded as a lone float32 would be.

A number that meets lanes is spread over them, so a kernel written with `where` in place of `if` takes either.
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

LANES = 8


class Lanes(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Lanes[{element}]")

    @property
    def vector(self) -> Any:
        elements = {types.float32: ir.FloatType(), types.int32: ir.IntType(32), types.boolean: ir.IntType(1)}
        return ir.VectorType(elements[self.element], LANES)

    def unify(self, _: Any, other: Any) -> Any:
        return common_lanes(self, other)


FLOATS, INTS, MASK = Lanes(types.float32), Lanes(types.int32), Lanes(types.boolean)


def common_lanes(*operands: Any) -> Lanes | None:
    """The narrowest lanes that hold all `operands`, or None unless those are lanes and numbers."""
    elements = [getattr(operand, "element", operand) for operand in operands]
    if not all(isinstance(element, types.Boolean | types.Integer | types.Float) for element in elements):
        return None
    if any(isinstance(element, types.Float) for element in elements):
        return FLOATS
    return INTS if any(isinstance(element, types.Integer) for element in elements) else MASK


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


@lower_cast(types.Boolean, Lanes)
@lower_cast(types.Number, Lanes)
def _spread(context: Any, builder: Any, number: Any, lanes: Lanes, value: Any) -> Any:
    scalar = context.cast(builder, value, number, lanes.element)
    first = builder.insert_element(lanes.vector(None), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, INTS.vector(None))


@lower_cast(Lanes, Lanes)
def _widen(context: Any, builder: Any, narrow: Lanes, wide: Lanes, value: Any) -> Any:
    value = builder.zext(value, INTS.vector) if narrow == MASK else value
    return builder.sitofp(value, wide.vector) if wide == FLOATS else value


def _define(operations: list[Any], arity: int, emitters: dict[Lanes, Callable[..., Any]], result: Any = None) -> None:
    """Let `operations` take lanes. `emitters` give their code for each kind; `result` is that kind unless given."""

    def generic(_: Any, operands: tuple[Any, ...], keywords: Any) -> Any:
        has_lanes = len(operands) == arity and any(isinstance(operand, Lanes) for operand in operands)
        kind = common_lanes(*operands) if has_lanes else None
        return (result or kind)(*[kind] * arity) if kind in emitters else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emitters[signature.args[0]](builder, *values)

    for operation in operations:
        templates.infer_global(operation)(type("Template", (templates.AbstractTemplate,), {"generic": generic}))
        lower_builtin(operation, *[Lanes] * arity)(emit)


def _comparisons(symbol: str) -> dict[Lanes, Callable[..., Any]]:
    return {
        FLOATS: lambda builder, a, b: builder.fcmp_ordered(symbol, a, b),
        INTS: lambda builder, a, b: builder.icmp_signed(symbol, a, b),
    }


def _extremes(symbol: str) -> dict[Lanes, Callable[..., Any]]:
    """A NaN on the left gives way to the right, so min(max(x, low), high) is always within bounds."""
    return {
        kind: lambda builder, a, b, compare=compare: builder.select(compare(builder, a, b), a, b)
        for kind, compare in _comparisons(symbol).items()
    }


def _llvm(name: str) -> dict[Lanes, Callable[..., Any]]:
    def emit(builder: Any, value: Any) -> Any:
        form = ir.FunctionType(FLOATS.vector, [FLOATS.vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, form, f"llvm.{name}.v{LANES}f32"), [value])

    return {FLOATS: emit}


_define([operator.add, operator.iadd], 2, {FLOATS: ir.IRBuilder.fadd, INTS: ir.IRBuilder.add})
_define([operator.sub, operator.isub], 2, {FLOATS: ir.IRBuilder.fsub, INTS: ir.IRBuilder.sub})
_define([operator.mul, operator.imul], 2, {FLOATS: ir.IRBuilder.fmul, INTS: ir.IRBuilder.mul})
_define([operator.truediv, operator.itruediv], 2, {FLOATS: ir.IRBuilder.fdiv})
_define([operator.and_, operator.iand], 2, {MASK: ir.IRBuilder.and_})
_define([operator.or_, operator.ior], 2, {MASK: ir.IRBuilder.or_})
_define([operator.invert], 1, {MASK: ir.IRBuilder.not_})
_define([operator.neg], 1, {FLOATS: ir.IRBuilder.fneg})
for _symbol, _operation in {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}.items():
    _define([_operation], 2, _comparisons(_symbol), MASK)
_define([min], 2, _extremes("<"))
_define([max], 2, _extremes(">"))
_define([abs], 1, _llvm("fabs"))
_define([math.sqrt], 1, _llvm("sqrt"))
_define([np.floor], 1, _llvm("floor"))
_define([int], 1, {FLOATS: lambda builder, value: builder.fptosi(value, INTS.vector)}, INTS)


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen if condition else otherwise`, lane by lane."""
    if any(isinstance(operand, Lanes) for operand in (condition, chosen, otherwise)):
        condition, kind = MASK, common_lanes(chosen, otherwise)
    else:
        condition, kind = types.boolean, typing.unify_types(types.unliteral(chosen), types.unliteral(otherwise))
    signature = templates.signature(kind, condition, kind, kind)
    return signature, lambda context, builder, _, values: builder.select(*values)


@intrinsic
def any_lane(_: Any, condition: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(values[0], ir.IntType(LANES)))

    return types.boolean(MASK), emit
