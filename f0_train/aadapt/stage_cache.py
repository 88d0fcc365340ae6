"""What the closing stages of a run have found so far."""

from collections.abc import Callable
from pathlib import Path

from f0_gym.toolkit import Array, load_arrays, save_arrays

_KIND = "AAdaPT notes"
_VERSION = 1


class StageCache:
    """The results of finished stages, kept in a file so that a killed run does not repeat them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._arrays, self._counts = (
            load_arrays(path, _KIND, _VERSION) if path.exists() else ({}, {})
        )

    def get(self, stage: str, work: Callable[[], list[Array]]) -> list[Array]:
        if stage not in self._counts:
            results = work()
            self._arrays |= {f"{stage}.{index}": array for index, array in enumerate(results)}
            self._counts[stage] = len(results)
            save_arrays(self._path, _KIND, _VERSION, self._arrays, self._counts)
        return [self._arrays[f"{stage}.{index}"] for index in range(self._counts[stage])]
