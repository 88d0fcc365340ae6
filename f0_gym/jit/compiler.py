"""Compile kernels with numba."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba

# These define operators, which no module names. Importing them here puts them in every cache key.
from f0_gym.jit import cache, simd, simd_arrays  # noqa: F401

try:
    from f0_gym.jit import kernels
except (ImportError, AttributeError):  # a release of numba has changed its private classes
    kernels = None  # type: ignore[assignment]

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, allocates: bool = True, inline: bool = False) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, allocates: bool = True, inline: bool = False) -> Any:
    """Compile a function over arrays and named tuples: cached on disk, with the GIL released.

    There is no fastmath: with it, machine code from the cache rounds differently from that compiled
    just now.

    Args:
        function: The function, when this is used as `@kernel` with no options.
        allocates: False promises that it makes and returns no array. That drops reference counting,
            which costs an atomic operation for each array in each call.
        inline: Force it into its callers.
    """
    options = {
        "nopython": True,
        "nogil": True,
        "error_model": "numpy",
        "forceinline": inline,
        "no_cfunc_wrapper": True,
        "_nrt": allocates,
    }

    def compile_lazily(python_function: Any) -> Any:
        if numba.config.DISABLE_JIT:
            return python_function
        if _our_kernels_fit():
            return kernels.Kernel(python_function, {}, dict(options))
        return _with_public_cache(python_function, options)

    return compile_lazily if function is None else compile_lazily(function)


@functools.cache
def _our_kernels_fit() -> bool:
    """Whether numba's dispatcher still has the private members that `Kernel` replaces."""
    try:
        usual = numba.njit(_our_kernels_fit.__wrapped__)
        kernels.Kernel(usual.py_func, {}, {"nopython": True})
        return all(hasattr(usual._cache, name) for name in ("load_overload", "save_overload"))
    except Exception:  # private classes can change in any way
        return False


def _with_public_cache(function: Any, options: dict[str, Any]) -> Any:
    """Unlike ours, this cache makes its folder at import, and raises on a damaged file."""
    users_folder = numba.config.CACHE_DIR
    try:
        if folder := cache.folder_of(function):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()  # or numba would cache beside the source
            numba.config.CACHE_DIR = str(folder)
            return numba.jit(function, cache=True, **options)
    except (OSError, RuntimeError):  # nowhere to write
        pass
    finally:
        numba.config.CACHE_DIR = users_folder
    return numba.jit(function, **options)
