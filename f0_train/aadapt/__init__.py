"""AAdaPT: grow a population of fast drivers that differ from each other. docs/aadapt.md describes
it.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from f0_train.aadapt.checkpoint import Run, load_run
    from f0_train.aadapt.settings import Settings
    from f0_train.aadapt.training import train

__all__ = ["Run", "Settings", "load_run", "train"]
_HOMES = {
    "Run": "checkpoint",
    "load_run": "checkpoint",
    "Settings": "settings",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    """Import at first use, so that `f0 train --help` does not wait for the simulator."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
