"""Call a kernel without numba working out the types of its arguments each time.

For a course, with its dozens of fields, that takes 13 µs a call: a third of a plan in all.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def pin(kernel: Function) -> Function:
    """`kernel`, for a caller whose arguments always have the types that they had in its first call.

    Nothing checks this, so pass it only arrays that the caller made, never a user's.
    """
    compiled = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is not None:
            return compiled(*arguments)
        result = kernel(*arguments)
        versions = list(getattr(kernel, "overloads", {}).values())
        compiled = versions[0].entry_point if len(versions) == 1 else kernel
        return result

    return cast(Function, call)
