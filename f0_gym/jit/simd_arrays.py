"""Vectors in memory: loads and stores, bundles of SIMD_WIDTH things side by side, and arrays
indexed by vectors.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

from f0_gym.jit.simd import FLOATS, INTS, SIMD_WIDTH, Vector

_SLOT_NUMBERS = [cgutils.int32_t(slot) for slot in range(SIMD_WIDTH)]


class _Place(types.Type):
    """Items at an address. Each has the fields of `record`, or with None is a plain vector."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"{type(self).__name__}[{record}]")


class _Bundle(_Place):
    """The address and the number of some items, whose every value is SIMD_WIDTH float32."""


class _Item(_Place):
    """The address of one of those."""


class _Scattered(_Place):
    """An address, and from it the bytes to a record for each slot."""


@register_model(_Bundle)
@register_model(_Item)
@register_model(_Scattered)
class _PlaceModel(models.StructModel):
    def __init__(self, manager: Any, place: _Place) -> None:
        extra = {_Bundle: [("length", types.intp)], _Item: [], _Scattered: [("offsets", INTS)]}
        super().__init__(manager, place, [("address", types.voidptr), *extra[type(place)]])


def _pack(context: Any, builder: Any, place: _Place, address: Any, *rest: Any) -> Any:
    packed = context.get_value_type(place)(None)
    for index, value in enumerate([builder.bitcast(address, cgutils.voidptr_t), *rest]):
        packed = builder.insert_value(packed, value, index)
    return packed


def _vector_at(builder: Any, address: Any, offset: Any, kind: Vector = FLOATS) -> Any:
    return builder.bitcast(builder.gep(address, [offset]), kind.llvm_type.as_pointer())


def _gather(context: Any, builder: Any, address: Any, offsets: Any, element: Any) -> Any:
    """Floats at these bytes from `address`. Plain reads: a vector gather measured slower."""
    found = FLOATS.llvm_type(None)
    pointer = context.get_data_type(element).as_pointer()
    for slot in _SLOT_NUMBERS:
        place = builder.gep(
            address, [builder.zext(builder.extract_element(offsets, slot), cgutils.intp_t)]
        )
        value = context.cast(
            builder, builder.load(builder.bitcast(place, pointer)), element, types.float32
        )
        found = builder.insert_element(found, value, slot)
    return found


@intrinsic
def bundle(_: Any, array: Any) -> Any:
    """In a kernel, read and write an array as SIMD vectors.

    Indexed by vectors, a bundle of records gives each slot its own part of the record that it
    names.

    Args:
        array: Contiguous: float32 (N, `LANES`), or records (N,) whose fields each hold `LANES`
            float32.
    """
    record = array.dtype if isinstance(array.dtype, types.Record) else None
    if array.layout != "C" or not (
        array.ndim == 1 if record else (array.dtype, array.ndim) == (types.float32, 2)
    ):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(array)(context, builder, values[0])
        length = builder.extract_value(given.shape, 0)
        return _pack(context, builder, signature.return_type, given.data, length)

    return _Bundle(record)(array), emit


@templates.infer_global(len)
class _Length(templates.AbstractTemplate):
    def generic(self, operands: Any, keywords: Any) -> Any:
        return types.intp(*operands) if isinstance(operands[0], _Bundle) else None


@templates.infer_global(operator.getitem)
class _GetItem(templates.AbstractTemplate):
    def generic(self, operands: Any, keywords: Any) -> Any:
        items, index = operands
        if isinstance(items, _Bundle) and isinstance(index, types.Integer):
            return (_Item(items.record) if items.record else FLOATS)(items, types.intp)
        if isinstance(items, _Bundle) and items.record and index == INTS:
            return _Scattered(items.record)(items, INTS)
        if isinstance(items, types.Array) and items.ndim == 1 and index == INTS:
            found = _Scattered(items.dtype) if isinstance(items.dtype, types.Record) else FLOATS
            return found(items, INTS)
        return None


@templates.infer_global(operator.setitem)
class _SetItem(templates.AbstractTemplate):
    def generic(self, operands: Any, keywords: Any) -> Any:
        is_plain = isinstance(operands[0], _Bundle) and not operands[0].record
        return types.none(operands[0], types.intp, FLOATS) if is_plain else None


@templates.infer_getattr
class _ItemFields(templates.AttributeTemplate):
    key: Any = _Item

    def generic_resolve(self, item: _Place, name: str) -> Any:
        return FLOATS if name in item.record.fields else None


@templates.infer_getattr
class _ScatteredFields(_ItemFields):
    key = _Scattered


def _item_at(builder: Any, items: _Bundle, value: Any, index: Any) -> Any:
    from_end = builder.add(index, builder.extract_value(value, 1))
    index = builder.select(cgutils.is_neg_int(builder, index), from_end, index)
    size = items.record.size if items.record else 4 * SIMD_WIDTH
    return _vector_at(
        builder, builder.extract_value(value, 0), builder.mul(index, index.type(size))
    )


@lower_builtin(len, _Bundle)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 1)


@lower_builtin(operator.getitem, _Bundle, types.Integer)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    item = _item_at(builder, signature.args[0], *values)
    kind = signature.return_type
    return builder.load(item, align=4) if kind == FLOATS else _pack(context, builder, kind, item)


@lower_builtin(operator.setitem, _Bundle, types.Integer, Vector)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _item_at(builder, signature.args[0], *values[:2]), align=4)
    return context.get_dummy_value()


@lower_builtin(operator.getitem, _Bundle, Vector)
def _scatter_bundle(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    items = builder.mul(values[1], INTS.llvm_type([signature.args[0].record.size] * SIMD_WIDTH))
    offsets = builder.add(items, INTS.llvm_type([4 * slot for slot in range(SIMD_WIDTH)]))
    return _pack(
        context, builder, signature.return_type, builder.extract_value(values[0], 0), offsets
    )


@lower_builtin(operator.getitem, types.Array, Vector)
def _scatter_array(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    offsets = builder.mul(
        values[1], context.cast(builder, builder.extract_value(array.strides, 0), types.intp, INTS)
    )
    if signature.return_type != FLOATS:
        return _pack(context, builder, signature.return_type, array.data, offsets)
    address = builder.bitcast(array.data, cgutils.voidptr_t)
    return _gather(context, builder, address, offsets, signature.args[0].dtype)


@lower_getattr_generic(_Item)
def _get_field(context: Any, builder: Any, item: _Item, value: Any, name: str) -> Any:
    offset = cgutils.intp_t(item.record.offset(name))
    return builder.load(_vector_at(builder, builder.extract_value(value, 0), offset), align=4)


@lower_setattr_generic(_Item)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    offset = cgutils.intp_t(signature.args[0].record.offset(name))
    field = _vector_at(builder, builder.extract_value(values[0], 0), offset)
    builder.store(context.cast(builder, values[1], signature.args[1], FLOATS), field, align=4)


@lower_getattr_generic(_Scattered)
def _gather_field(context: Any, builder: Any, scattered: _Scattered, value: Any, name: str) -> Any:
    field = builder.gep(
        builder.extract_value(value, 0), [cgutils.intp_t(scattered.record.offset(name))]
    )
    element = scattered.record.typeof(name)
    return _gather(
        context, builder, field, builder.extract_value(value, 1), getattr(element, "dtype", element)
    )


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """SIMD_WIDTH values of a contiguous float32 or int32 array, from flat index `start`."""
    kind = FLOATS if array.dtype == types.float32 else INTS

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(_vector_at(builder, data, values[1], kind), align=4)

    return kind(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, start: Any, given: Any) -> Any:
    """The reverse of `load`."""
    kind = INTS if array.dtype == types.int32 else FLOATS

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.store(values[2], _vector_at(builder, data, values[1], kind), align=4)

    return types.none(array, types.intp, kind), emit


@intrinsic
def look_up(_: Any, table: Any, indices: Any, start: Any) -> Any:
    """The bytes of `table` at SIMD_WIDTH `indices` from `start`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.bitcast(
            context.make_array(table)(context, builder, values[0]).data, cgutils.voidptr_t
        )
        places = builder.gep(
            context.make_array(indices)(context, builder, values[1]).data, [values[2]]
        )
        found = ir.Constant(ir.VectorType(cgutils.int8_t, SIMD_WIDTH), None)
        for slot in _SLOT_NUMBERS:
            place = builder.zext(builder.load(builder.gep(places, [slot])), cgutils.intp_t)
            found = builder.insert_element(found, builder.load(builder.gep(data, [place])), slot)
        return builder.zext(found, INTS.llvm_type)

    return INTS(table, indices, types.intp), emit
