"""Spare numba the work that it repeats for every operator of every function.

They replace some of its methods, but only while we hold its compiler lock.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import ir, targetconfig, types
from numba.core.typing.context import BaseContext

_signatures: dict[tuple[Any, ...], tuple[Any, Any]] = {}
_function_types: dict[Any, Any] = {}


@contextlib.contextmanager
def taking_shortcuts() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for owner, name, wrap in (
            (types.Function, "get_call_type", _remember_signatures),
            (BaseContext, "resolve_value_type", _remember_function_types),
            (ir.Inst, "_rec_list_vars", lambda _: _list_variables),
        ):
            owner = next(base for base in owner.__mro__ if name in vars(base))
            usual = getattr(owner, name)
            undo.callback(setattr, owner, name, usual)
            setattr(owner, name, wrap(usual))
        # The compiler makes millions of objects, which the collector would walk again and again.
        if gc.isenabled():
            undo.callback(gc.enable)
            gc.disable()
        yield


def _remember_signatures(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """numba tries an operator's templates anew at each use, in each round of type inference."""

    def get_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        flags = targetconfig.ConfigStack.top_or_none()
        if keywords or flags is None:
            return resolve(function, context, arguments, keywords)
        key = function, tuple(arguments), flags.nrt, flags.error_model
        if key not in _signatures:
            signature = resolve(function, context, arguments, keywords)
            _signatures[key] = signature, function._impl_keys[signature.args]
        signature, implementation = _signatures[key]
        function._impl_keys[signature.args] = implementation
        return signature

    return get_call_type


def _remember_function_types(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """numba finds the type of a function such as `operator.add` only after an exception."""

    def resolve_value_type(context: Any, value: Any) -> Any:
        if not isinstance(value, type(len)):
            return resolve(context, value)
        key = value, context._get_global_type(value)
        if key not in _function_types:
            _function_types[key] = resolve(context, value)
        return _function_types[key]

    return resolve_value_type


def _list_variables(instruction: Any, value: Any) -> list[Any]:
    """numba's own is as slow as `isinstance` is for abstract classes."""
    found = []
    for item in value.values() if isinstance(value, dict) else [value]:
        kind = _kind_of(item.__class__)
        if kind is ir.Var:
            found.append(item)
        elif kind is ir.Inst:
            found += item.list_vars()
        elif kind is dict:
            found += _list_variables(instruction, item)
        elif kind is not None:
            found += _list_variables(instruction, dict(enumerate(item)))
    return found


@functools.cache
def _kind_of(kind: type) -> type | None:
    bases = ir.Var, ir.Inst, dict, list, tuple
    return next((base for base in bases if issubclass(kind, base)), None)
