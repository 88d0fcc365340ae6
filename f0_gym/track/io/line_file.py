"""Read the points of a centreline or raceline file, in any of the dialects in use.

Only x and y are trusted.
"""

import csv
import math
import re
from pathlib import Path

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.user_files import decode_text
from f0_gym.track.track import TrackError

_DELIMITERS = (";", "\t", "|", ",", " ")
_SAMPLE_ROWS = 60
_MIN_POINTS = 3
_MAX_OFFSET = 1e8  # m
_COMMENT = re.compile('"?#(?!N/A|[A-Z/0]+[!?])')  # but not a spreadsheet's #REF! or #DIV/0!
# Words that may stand beside "x" or "y" in the name of a position's column.
_POSITION_WORD = re.compile(
    "m|meters?|metres?|in|cent(er|re)(line)?|ref|p|pos|pose|position|point|coord(inate)?|world|map|field|"
    "waypoint|wp|raceline"
)


def parse_line_file(path: Path, content: bytes) -> Array:
    """The world points (N, 2) in a line file's `content`; `path` is for messages."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TrackError(f"{path} is a spreadsheet's own file; save it as CSV")
    lines = [
        (number, line.strip(" ")) for number, line in enumerate(decode_text(content).split("\n"), 1)
    ]
    lines = [(number, line) for number, line in lines if line.strip(',;|\t" ')]
    sample = [line for _, line in lines[:: len(lines) // _SAMPLE_ROWS + 1]]
    delimiter = max(
        _DELIMITERS, key=lambda each: sum(_share_of_numbers(_split(line, each)) for line in sample)
    )
    rows = [(number, line, _split(line, delimiter)) for number, line in lines]
    data = [
        index
        for index, (_, line, cells) in enumerate(rows)
        if _share_of_numbers(cells) >= 0.5 and not _COMMENT.match(line)
    ]
    if len(data) < _MIN_POINTS:
        raise TrackError(
            f"{path} has too few points for a loop ({len(data)}); give a CSV with x and y columns"
        )
    header, columns = _named_columns(
        [line for _, line, _ in rows[: data[_MIN_POINTS - 1]]], delimiter
    )
    if columns is None:
        columns = _guess_columns([rows[index][2] for index in data])
    first = next(index for index in data if index > header)
    points = []
    for number, line, cells in rows[first : data[-1] + 1]:
        point = [_number(cells[column]) if column < len(cells) else None for column in columns]
        if _COMMENT.match(line) or (header >= 0 and line == rows[header][1]):
            continue
        if not all(value is not None and abs(value) < _MAX_OFFSET for value in point):
            raise TrackError(
                f"{path}, line {number}: {line[:60]!r} has no finite x and y; "
                "correct or delete that row"
            )
        points.append(point)
    return np.array(points, dtype=float)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return []


def _number(cell: str) -> float | None:
    if cell[:1] + cell[-1:] == "()":  # a spreadsheet's accounting format
        cell = "-" + cell[1:-1]
    try:
        return float(cell.strip("'[]()").replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _share_of_numbers(cells: list[str]) -> float:
    """0 unless there are two."""
    numbers = sum(_number(cell) is not None for cell in cells)
    return numbers / sum(map(bool, cells)) if numbers >= 2 else 0.0


def _named_columns(lines: list[str], delimiter: str) -> tuple[int, tuple[int, int] | None]:
    """The last of `lines` that names an x and a y column, and those columns; or -1 and None."""
    for index, line in reversed(list(enumerate(lines))):
        # A header in a comment often has a delimiter of its own.
        for each in (delimiter, *_DELIMITERS):
            cells = _split(line.lstrip("#%/ "), each)
            names = [
                set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[XY])", "_", cell).lower()))
                for cell in cells
            ]
            axes = [{word for word in name if not _POSITION_WORD.fullmatch(word)} for name in names]
            is_prose = each == " " != delimiter
            if {"x"} in axes and {"y"} in axes and not is_prose:
                return index, (axes.index({"x"}), axes.index({"y"}))
    return -1, None


def _guess_columns(rows: list[list[str]]) -> tuple[int, int]:
    """The first two, after any that are empty or only ever rise, as an index, a time or `s` does
    and no loop can.
    """
    first = 0
    while first + 2 < min(map(len, rows)):
        values = np.array(
            [math.nan if (value := _number(row[first])) is None else value for row in rows]
        )
        values = values[np.isfinite(values)]
        if (np.diff(values[:-1]) < 0).any():  # the last row may repeat the first
            break
        first += 1
    return first, first + 1
