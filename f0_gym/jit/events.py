"""Notice when numba compiles or loads a kernel, so that no driver is timed for it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from numba.core import event


def watch_compiling(
    on_start: Callable[[], object], on_end: Callable[[], object] = lambda: None
) -> AbstractContextManager[Any]:
    """Within this context, call `on_start` and `on_end` around each compilation. They may nest."""
    return event.install_listener("numba:compiler_lock", _Listener(on_start, on_end))


def watch_cache_misses(
    on_start: Callable[[str], object], on_end: Callable[[], object]
) -> AbstractContextManager[Any]:
    """Like `watch_compiling`, but only for what the cache lacks, and never nested.

    `on_start` gets the name of the kernel's module.
    """
    return event.install_listener("numba:compile", _MissListener(on_start, on_end))


class _MissListener(event.Listener):
    def __init__(self, on_start: Callable[[str], object], on_end: Callable[[], object]) -> None:
        self._on_start = on_start
        self._on_end = on_end
        self._depth = 0

    def on_start(self, compilation: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._on_start(str(compilation.data["dispatcher"].py_func.__module__))

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._on_end()


class _Listener(event.Listener):
    def __init__(self, on_start: Callable[[], object], on_end: Callable[[], object]) -> None:
        self._on_start = on_start
        self._on_end = on_end

    def on_start(self, _: Any) -> None:
        self._on_start()

    def on_end(self, _: Any) -> None:
        self._on_end()
