"""What a user asked to load, by content: equal requests give equal tracks."""

import contextlib
import math
import numbers
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from f0_gym.support.file_kinds import LINE_FILE, naming_other_kinds
from f0_gym.support.user_files import read_bytes
from f0_gym.track.track import TrackError

_LINE_MEGABYTES = 50  # ForzaETH's JSON holds markers for RViz too


@dataclass(frozen=True)
class InputFile:
    """A file's bytes. The path serves only in messages."""

    path: Path = field(compare=False)
    content: bytes = field(repr=False)


@dataclass(frozen=True)
class Options:
    """The options of `load_track`, checked, with the line files read."""

    start: tuple[float, ...] | None = None
    reverse: bool = False
    centerline: InputFile | None = None
    raceline: InputFile | None = None
    keep_speeds: bool = False
    is_own_centerline: bool = False  # we wrote it, beside the map


def read_line_file(path: Any, role: str) -> InputFile | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise TrackError(f"{role} must be the path of a line file, not a {type(path).__name__}")
    file = Path(os.path.expanduser(path))
    with naming_other_kinds(file, LINE_FILE, "give a CSV with x and y columns"):
        return InputFile(file, read_bytes(file, f"{role} file", _LINE_MEGABYTES, TrackError))


def check_start(start: Any) -> tuple[float, ...] | None:
    """From numbers, or from their text on a command line."""
    if start is None:
        return None
    with contextlib.suppress(TypeError, ValueError):
        given = (
            [float(part) for part in re.split(r"[,\s]+", start.strip("()[] "))]
            if isinstance(start, str)
            else start
        )
        if len(given) in (2, 3) and all(
            isinstance(value, numbers.Real) and math.isfinite(value) for value in given
        ):
            return tuple(float(value) for value in given)
    raise TrackError(
        f"start must be x, y or x, y, yaw: finite numbers in the map's frame, not {start!r}"
    )
