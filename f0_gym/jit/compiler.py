"""Compile kernels with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

# These define operators, which no module names. Importing them here puts them in every cache key.
from f0_gym.jit import simd, simd_arrays  # noqa: F401
from f0_gym.jit.cache import compile_cached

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
        return compile_cached(
            python_function,
            nogil=True,
            error_model="numpy",
            forceinline=inline,
            no_cfunc_wrapper=True,
            _nrt=allocates,
        )

    return compile_lazily if function is None else compile_lazily(function)
