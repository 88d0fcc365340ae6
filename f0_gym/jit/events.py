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


class _Listener(event.Listener):
    def __init__(self, on_start: Callable[[], object], on_end: Callable[[], object]) -> None:
        self._on_start = on_start
        self._on_end = on_end

    def on_start(self, _: Any) -> None:
        self._on_start()

    def on_end(self, _: Any) -> None:
        self._on_end()
