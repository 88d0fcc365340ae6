"""Call a kernel without numba working out the types of its arguments each time.

For a reference line, with its dozens of fields, that takes 13 µs a call: a third of a plan in all.
"""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def machine_code(kernel: Any, *arguments: Any) -> Any:
    """`kernel` compiled for the types of these `arguments`, without running it.

    Calls to the result are unchecked.
    """
    return kernel.compile(tuple(map(numba.typeof, arguments)))


def fix_types(kernel: Function) -> Function:
    """`kernel`, for a caller whose arguments always have the types that they had in its first call.

    Nothing checks this, so pass it only arrays that the caller made, never a user's.
    """
    return cast(Function, _FixedTypes(kernel.__module__, kernel.__name__))


class _FixedTypes:
    def __init__(self, module: str, name: str) -> None:
        self._names = module, name
        self._compiled: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _FixedTypes, self._names

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is not None:
            return self._compiled(*arguments)
        kernel = getattr(importlib.import_module(self._names[0]), self._names[1])
        result = kernel(*arguments)
        versions = list(getattr(kernel, "overloads", {}).values())
        self._compiled = versions[0].entry_point if len(versions) == 1 else kernel
        return result
