"""Compile kernels with numba, and keep the machine code in the user's cache folder.

numba's own cache sits beside the source and is keyed by one file's modification time. It fails in a
read-only install and misses edits to a callee in another file, so ours is keyed by the content of
all that a kernel uses.
"""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
import numpy as np
from numba.core import caching

from f0_gym.jit import simd, simd_arrays
from f0_gym.support.storage import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, allocates: bool = True, inline: bool = False) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, allocates: bool = True, inline: bool = False) -> Any:
    """Compile a function over arrays and named tuples: cached on disk, with the GIL released.

    `allocates=False` promises that it makes and returns no array. That drops reference counting,
    which costs an atomic operation for each array in each call. `inline` forces it into its
    callers.

    There is no fastmath: with it, machine code from the cache rounds differently from that compiled
    just now.
    """

    def compile_lazily(python_function: Any) -> Any:
        compiled = numba.njit(
            nogil=True,
            error_model="numpy",
            forceinline=inline,
            no_cfunc_wrapper=True,
            _nrt=allocates,
        )(python_function)
        if not numba.config.DISABLE_JIT:
            compiled._cache = _ContentCache(python_function)
        return compiled

    return compile_lazily if function is None else compile_lazily(function)


class _ContentCache(caching.NullCache):
    """A cache that opens at first use, when the kernel's module is whole.

    Any fault in it only costs time.
    """

    def __init__(self, function: Any) -> None:
        self._function = function

    @functools.cached_property
    def _files(self) -> Any:
        return _FunctionCache(self._function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._files.load_overload(signature, context)
        except Exception:  # a damaged file can fail to unpickle in any way
            with contextlib.suppress(Exception):
                self._files.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            self._files.save_overload(signature, compiled)


class _Locator(caching._CacheLocator):
    def __init__(self, function: Any, source_file: str) -> None:
        self._py_file = source_file
        self._function = function
        self._digest = _digest(function.__module__)

    @classmethod
    def from_function(cls, function: Any, source_file: str) -> "_Locator":
        return cls(function, source_file)

    def get_cache_path(self) -> str:
        return str(cache_folder() / "kernels" / f"{self._function.__module__}-{self._digest}")

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _FunctionCache(caching.FunctionCache):
    _impl_class = _CacheImpl


@functools.cache
def _digest(root: str) -> str:
    """Hash a module's source and constants, and those of every module that it takes compiled code
    from.
    """
    parts: dict[str, bytes] = {}
    # Those two define operators, which no module names.
    pending = [root, __name__, simd_arrays.__name__, simd.__name__]
    while pending:
        name = pending.pop()
        if name in parts:
            continue
        module = sys.modules[name]
        parts[name] = Path(inspect.getfile(module)).read_bytes()
        for key, value in vars(module).items():
            if key.startswith("__"):
                continue
            if isinstance(value, int | float | np.generic | np.dtype):
                parts[name] += f"{key}={value!r}".encode()
            pending.extend(_modules_behind(value))
    hashed = hashlib.sha256(numba.__version__.encode())
    for name in sorted(parts):
        hashed.update(parts[name])
    return hashed.hexdigest()[:16]


def _modules_behind(value: Any) -> list[str]:
    if isinstance(value, numba.core.dispatcher.Dispatcher):
        return [value.py_func.__module__]
    if isinstance(value, numba.core.extending._Intrinsic):
        return [value._defn.__module__]
    if isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
        return [value.__module__]
    if inspect.ismodule(value) and value.__name__.startswith("f0_"):
        return [value.__name__]
    return []
