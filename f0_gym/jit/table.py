"""Named tuples that a kernel picks by index, so that one call can serve many drivers.

Each driver of a batch has its own arrays, and may have its own track. A table holds their numbers,
addresses and shapes as a row of words, from which `table[index]` in a kernel makes the tuple again.
Nothing is copied, and a call costs the same however much a tuple holds.
"""

import operator
import struct
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import (
    NativeValue,
    lower_builtin,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from f0_gym.jit.dispatch import machine_code
from f0_gym.jit.memory import _make_array
from f0_gym.support.arrays import Array

_KINDS: dict[tuple[Any, ...], "_TableType"] = {}  # by the classes and dtypes in a tuple
_MACHINE_CODE: dict[tuple[Any, int], Any] = {}  # by kernel, and the identity of one of those
_SHARED: dict[int, tuple[Any, Any]] = {}  # by identity: a tuple, which so keeps it, and its words
_MOST_SHARED = 32


class Table:
    """Named tuples of one type: of numbers, contiguous arrays, generators, tables and such tuples.

    It keeps them alive. A copy or a pickle of it holds copies of them.

    Args:
        size: The number of rows. Each is empty until it is set.
    """

    def __init__(self, size: int) -> None:
        self.values: list[Any] = [None] * size
        self.is_set = np.zeros(size, bool)
        self.kind: _TableType | None = None
        self._words = np.zeros((size, 0), np.int64)
        self._address = 0

    @classmethod
    def of(cls, *values: Any) -> "Table":
        """A table of these `values`, with an empty row for each None."""
        table = cls(len(values))
        for index, value in enumerate(values):
            if value is not None:
                table[index] = value
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return Table.of, tuple(self.values)

    def __getitem__(self, index: int) -> Any:
        return self.values[index]

    def __setitem__(self, index: int, value: Any) -> None:
        words, key = _flatten(value)
        if key not in _KINDS:
            _KINDS[key] = _TableType(numba.typeof(value))
        self._put(index, value, _KINDS[key], np.frombuffer(words, np.int64))

    def share(self, index: int, single: "Table") -> None:
        """Set a row to the first of another table, which may be empty."""
        if single.kind:
            self._put(index, single.values[0], single.kind, single._words[0])
        else:
            self.values[index] = None
            self.is_set[index] = False

    def run(self, kernel: Any, *arguments: Any) -> Any:
        """`kernel(self, *arguments)`, which must read no empty row.

        Nothing checks that the arguments have the types that they had in the first call, so pass
        it only arrays that the caller made, never a user's.
        """
        key = kernel, id(self.kind)
        compiled = _MACHINE_CODE.get(key)
        if compiled is None:
            compiled = _MACHINE_CODE[key] = machine_code(kernel, self, *arguments)
        return compiled(self, *arguments)

    def _put(self, index: int, value: Any, kind: "_TableType", words: Array) -> None:
        if self.kind is None:
            self.kind = kind
            self._words = np.zeros((len(self.values), len(words)), np.int64)
            self._address = self._words.ctypes.data
        elif kind is not self.kind:
            raise TypeError(f"a table of {self.kind.item} cannot hold {kind.item}")
        self._words[index] = words
        self.values[index] = value
        self.is_set[index] = True


def _flatten(value: tuple[Any, ...]) -> tuple[bytes, tuple[Any, ...]]:
    """The words of a tuple, and all that decides its type."""
    words = []
    parts: list[Any] = [type(value)]
    for field in value:
        part: Any
        if isinstance(field, float):
            own = struct.pack("d", field)
            part = float
        elif isinstance(field, np.ndarray) and field.flags.c_contiguous:
            own = struct.pack(f"{field.ndim + 1}q", field.ctypes.data, *field.shape)
            part = field.dtype, field.ndim
        elif isinstance(field, tuple):
            own, part = (
                _flatten_shared(field) if hasattr(field, "__deepcopy__") else _flatten(field)
            )
        elif isinstance(field, int | np.int64 | np.bool_):
            own = struct.pack("q", int(field))
            part = bool if isinstance(field, bool | np.bool_) else int
        elif isinstance(field, Table) and field.is_set.all():
            own = struct.pack("q", field._address)
            part = field.kind
        elif isinstance(field, np.random.Generator):
            own = struct.pack("q", field.bit_generator.ctypes.bit_generator.value)
            part = np.random.Generator
        else:
            raise TypeError(f"a table cannot hold the {type(field)} in a {type(value).__name__}")
        words.append(own)
        parts.append(part)
    return b"".join(words), tuple(parts)


def _flatten_shared(value: tuple[Any, ...]) -> tuple[bytes, tuple[Any, ...]]:
    """For a tuple that is its own copy, such as a track's tables, which many rows hold."""
    known = _SHARED.get(id(value))
    if known is None:
        if len(_SHARED) >= _MOST_SHARED:
            _SHARED.clear()
        known = _SHARED[id(value)] = value, _flatten(value)
    return known[1]


class _TableType(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Table[{item}]")

    @property
    def key(self) -> Any:
        return self.item


register_model(_TableType)(models.OpaqueModel)


@typeof_impl.register(Table)
def _type_of_table(table: Table, _: Any) -> Any:
    return table.kind


@unbox(_TableType)
def _unbox_table(_: Any, table: Any, unboxer: Any) -> Any:
    address = unboxer.pyapi.object_getattr_string(table, "_address")
    words = unboxer.pyapi.long_as_voidptr(address)
    unboxer.pyapi.decref(address)
    return NativeValue(words)


def _word_count(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_word_count, kind))
    return 1 + kind.ndim if isinstance(kind, types.Array) else 1


def _rebuild(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        fields = [_rebuild(context, builder, field, words) for field in kind]
        return context.make_tuple(builder, kind, fields)
    word = next(words)
    if isinstance(kind, types.Array):
        shape = [next(words) for _ in range(kind.ndim)]
        address = builder.inttoptr(word, cgutils.voidptr_t)
        return _make_array(context, builder, kind, address, shape)
    if isinstance(kind, types.Float):
        return builder.bitcast(word, context.get_value_type(kind))
    if isinstance(kind, _TableType):
        return builder.inttoptr(word, context.get_value_type(kind))
    if isinstance(kind, types.NumPyRandomGeneratorType):
        return _rebuild_generator(context, builder, kind, word)
    return context.cast(builder, word, types.int64, kind)


def _rebuild_generator(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    """From the address of NumPy's `bitgen_t`: its state, and then its functions."""
    members = builder.inttoptr(address, cgutils.intp_t.as_pointer())
    generator = cgutils.create_struct_proxy(kind)(context, builder)
    bits_type = context.data_model_manager[kind].get_type("bit_generator")
    bits = cgutils.create_struct_proxy(bits_type)(context, builder)
    names = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
    for place, name in enumerate(names):
        setattr(bits, name, builder.load(builder.gep(members, [cgutils.intp_t(place)])))
    generator.bit_generator = bits._getvalue()
    return generator._getvalue()


@templates.infer_global(operator.getitem)
class _GetRow(templates.AbstractTemplate):
    def generic(self, operands: Any, keywords: Any) -> Any:
        table, index = operands
        is_row = isinstance(table, _TableType) and isinstance(index, types.Integer)
        return table.item(table, types.intp) if is_row else None


@lower_builtin(operator.getitem, _TableType, types.Integer)
def _get_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    width = _word_count(signature.return_type)
    first = builder.bitcast(values[0], cgutils.intp_t.as_pointer())
    row = builder.gep(first, [builder.mul(values[1], cgutils.intp_t(width))])
    words = (builder.load(builder.gep(row, [cgutils.intp_t(i)])) for i in range(width))
    return _rebuild(context, builder, signature.return_type, words)
