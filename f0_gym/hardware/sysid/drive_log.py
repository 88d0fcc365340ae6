"""What identification needs of a drive, and the file in which the real envs keep it."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.storage import load_arrays, save_arrays

_KIND = "drive log"
_VERSION = 1
_COLUMNS = {"commands": 3, "odometry": 3, "poses": 4}


class DriveLog(NamedTuple):
    """Rows in rising time, all on one clock."""

    # Time, steering, speed: as they reached the motors. A car that takes no speed command has 0.
    commands: Array
    odometry: Array  # time, speed, yaw rate; it may have no rows
    poses: Array  # time, x, y, yaw of the rear axle

    @classmethod
    def from_rows(cls, **tables: Any) -> "DriveLog":
        """Sorted, without repeated times or numbers that are not finite."""
        clean = {}
        for name, width in _COLUMNS.items():
            rows = np.array(tables[name], float).reshape(-1, width)
            rows = rows[np.isfinite(rows).all(axis=1)]
            clean[name] = rows[np.unique(rows[:, 0], return_index=True)[1]]
        return cls(**clean)

    @classmethod
    def load(cls, path: Path) -> "DriveLog":
        arrays, _ = load_arrays(path, _KIND, _VERSION)
        for name, width in _COLUMNS.items():
            if name not in arrays or arrays[name].shape[1:] != (width,):
                raise ValueError(
                    f"{path} is damaged: it lacks the table of {name}; record the drive again"
                )
        return cls.from_rows(**arrays)

    def save(self, path: str | os.PathLike[str]) -> None:
        save_arrays(path, _KIND, _VERSION, self._asdict(), {})


def check_writable(path: Path) -> None:
    """Refuse a path now, rather than lose the work that was to go there."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{path} cannot be written; give a file in a folder that you may write to")
