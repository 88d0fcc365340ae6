"""Open a drive: our own log, a ROS bag or a CSV."""

import argparse
import csv
import io
import math
from pathlib import Path

import numpy as np

from f0_gym.hardware.sysid.bags import read_bag
from f0_gym.hardware.sysid.drive_log import DriveLog
from f0_gym.support.arrays import Array
from f0_gym.support.user_files import decode_text, read_bytes
from f0_gym.track.track import Track

_BAG_SUFFIXES = (".bag", ".db3", ".mcap")
_REQUIRED_COLUMNS = ("time", "x", "y", "yaw", "steering_command")
_OPTIONAL_COLUMNS = ("speed", "speed_command")
_LARGEST_CSV = 500  # MB


def read_log(
    path: Path, settings: argparse.Namespace, track: Track | None, csv_pose_ahead: float = 0.0
) -> DriveLog:
    """Open a drive.

    Args:
        path: A drive log, a CSV, a ROS 1 bag, or a ROS 2 bag's folder or a file in it.
        settings: The bridge's, for a bag's topics, signs and offsets.
        track: If given, a bag's poses come from its scans on this map.
        csv_pose_ahead: Metres from the rear axle to the point that a CSV's poses describe.
    """
    if path.name == "metadata.yaml":
        path = path.parent
    if path.is_dir() or (path.suffix.lower() in _BAG_SUFFIXES and path.exists()):
        return read_bag(path, settings, track)
    if path.suffix.lower() in (".csv", ".tsv"):
        return _read_csv(path, csv_pose_ahead)
    return DriveLog.load(path)


def _read_csv(path: Path, pose_ahead: float) -> DriveLog:
    columns = _read_columns(path)
    time = columns["time"]
    yaw = columns["yaw"]
    zeros = np.zeros_like(time)
    x = columns["x"] - pose_ahead * np.cos(yaw)
    y = columns["y"] - pose_ahead * np.sin(yaw)
    speed_command = columns.get("speed_command", zeros)
    return DriveLog.from_rows(
        commands=np.column_stack([time, columns["steering_command"], speed_command]),
        odometry=np.column_stack([time, columns["speed"], zeros]) if "speed" in columns else [],
        poses=np.column_stack([time, x, y, yaw]),
    )


def _read_columns(path: Path) -> dict[str, Array]:
    """The known columns that hold any number. An empty cell is NaN."""
    text = decode_text(read_bytes(path, "drive's CSV", _LARGEST_CSV)).lstrip()
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    try:
        header, *rows = list(csv.reader(io.StringIO(text), delimiter=delimiter)) or [[]]
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV ({error}); export it again") from error
    names = [name.strip("# ").lower() for name in header]
    columns = {}
    for name in set(names) & {*_REQUIRED_COLUMNS, *_OPTIONAL_COLUMNS}:
        place = names.index(name)
        values = np.full(len(rows), math.nan)
        for index, row in enumerate(rows):
            cell = row[place].strip() if place < len(row) else ""
            try:
                values[index] = float(cell.replace(",", ".") or "nan")
            except ValueError:
                raise ValueError(
                    f"{path}, row {index + 2}: {name} is {cell[:40]!r}; give a number or nothing"
                ) from None
        if np.isfinite(values).any():
            columns[name] = np.where(np.isfinite(values), values, math.nan)
    if missing := [name for name in _REQUIRED_COLUMNS if name not in columns]:
        raise ValueError(
            f"{path} has no numbers under {', '.join(missing)}; "
            "its first row must name the columns "
            f"{', '.join(_REQUIRED_COLUMNS)}, and may add {' and '.join(_OPTIONAL_COLUMNS)}"
        )
    return columns
