"""Keep kernels' machine code in the user's cache folder.

numba's own cache sits beside the source and is keyed by one file. It fails in a read-only install
and misses edits to a callee in another file, so ours is keyed by the content of all that a kernel
uses. That takes numba's private cache classes. If a release of numba changes them, its public cache
is pointed at a folder with the same key.
"""

import contextlib
import functools
import hashlib
import inspect
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from f0_gym.support.storage import cache_folder


def compile_cached(function: Any, **options: Any) -> Any:
    """`numba.njit(function, **options)`, with the best cache that can be had."""
    if numba.config.DISABLE_JIT:
        return function
    content_cache = _content_cache_class()
    if content_cache is None:
        return _with_public_cache(function, options)
    compiled = numba.njit(function, **options)
    compiled._cache = content_cache(function)
    return compiled


def _with_public_cache(function: Any, options: dict[str, Any]) -> Any:
    """Unlike ours, this cache makes its folder at import, and raises on a damaged file."""
    users_folder = numba.config.CACHE_DIR
    try:
        folder = _folder_of(function)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()  # or numba would cache beside the source
        numba.config.CACHE_DIR = str(folder)
        return numba.njit(function, cache=True, **options)
    except (OSError, RuntimeError, TypeError):  # nowhere to write, or a function with no file
        return numba.njit(function, **options)
    finally:
        numba.config.CACHE_DIR = users_folder


@functools.cache
def _content_cache_class() -> Callable[[Any], Any] | None:
    """Our cache, or None if numba's private classes no longer fit it."""
    try:
        content_cache = _define_content_cache()
        usual = numba.njit(_folder_of)._cache
        files = content_cache(_folder_of).files
        fits = files.cache_path == str(_folder_of(_folder_of)) and all(
            hasattr(cache, method)
            for cache in (usual, files)
            for method in ("load_overload", "save_overload", "flush")
        )
    except Exception:  # private classes can change in any way
        return None
    return content_cache if fits else None


def _define_content_cache() -> Any:
    from numba.core import caching

    class Locator(caching._CacheLocator):
        def __init__(self, function: Any, source_file: str) -> None:
            self._py_file = source_file
            self._function = function

        @classmethod
        def from_function(cls, function: Any, source_file: str) -> "Locator":
            return cls(function, source_file)

        def get_cache_path(self) -> str:
            return str(_folder_of(self._function))

        def get_source_stamp(self) -> str:
            return _digest(self._function.__module__)

        def get_disambiguator(self) -> str:
            return str(self._function.__code__.co_firstlineno)

    class CacheImpl(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class FunctionCache(caching.FunctionCache):
        _impl_class = CacheImpl

    class ContentCache(caching.NullCache):
        """A cache that opens at first use, when the kernel's module is whole.

        Any fault in it only costs time.
        """

        def __init__(self, function: Any) -> None:
            self._function = function

        @functools.cached_property
        def files(self) -> Any:
            return FunctionCache(self._function)

        def load_overload(self, *arguments: Any) -> Any:
            try:
                return self.files.load_overload(*arguments)
            except Exception:  # a damaged file can fail to unpickle in any way
                with contextlib.suppress(Exception):
                    self.files.flush()
                return None

        def save_overload(self, *arguments: Any) -> None:
            with contextlib.suppress(Exception):
                self.files.save_overload(*arguments)

    return ContentCache


def _folder_of(function: Any) -> Path:
    return cache_folder() / "kernels" / f"{function.__module__}-{_digest(function.__module__)}"


@functools.cache
def _digest(root: str) -> str:
    """Hash a module's source and constants, and those of every module that it takes compiled code
    from.
    """
    parts: dict[str, bytes] = {}
    # The compiler holds the options, and imports the modules that define operators.
    pending = [root, "f0_gym.jit.compiler"]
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
    hashed = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    for name in sorted(parts):
        hashed.update(parts[name])
    return hashed.hexdigest()[:16]


def _modules_behind(value: Any) -> list[str]:
    if type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
        return [value.__wrapped__.__module__]  # a kernel or an intrinsic
    if isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
        return [value.__module__]
    if inspect.ismodule(value) and value.__name__.startswith("f0_"):
        return [value.__name__]
    return []
