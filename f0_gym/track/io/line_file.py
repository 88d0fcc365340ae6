"""Read a centreline or raceline file: CSV in any of the dialects in use, or ForzaETH's JSON."""

import csv
import json
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.file_kinds import LINE_FILE, naming_other_kinds
from f0_gym.support.user_files import decode_text
from f0_gym.track.track import TrackError

_DELIMITERS = (";", "\t", "|", ",", " ")
_SAMPLE_ROWS = 60
_MIN_POINTS = 3
_MAX_COLUMNS = 32  # that are kept, unless x or y comes later
_MAX_OFFSET = 1e8  # m
_REMEDY = "give a CSV with x and y columns, or ForzaETH's global_waypoints.json"
_WAYPOINT_KEYS = {"centerline": "centerline_waypoints", "raceline": "global_traj_wpnts_iqp"}
_WAYPOINT = ("x_m", "y_m", "vx_mps")
_COMMENT = re.compile('"?#(?!N/A|[A-Z/0]+[!?])')  # but not a spreadsheet's #REF! or #DIV/0!
# Words that may stand beside "x" or "y" in the name of a position's column.
_POSITION_WORD = re.compile(
    "m|meters?|metres?|in|cent(er|re)(line)?|ref|p|pos|pose|position|point|coord(inate)?|"
    "world|map|field|waypoint|wp|raceline"
)


class LineFile(NamedTuple):
    """The rows of a line file."""

    cells: Array  # (N, columns); NaN for all that is not a number
    xy: tuple[int, int]  # the columns of x and y
    names: list[str]  # of the columns; empty with no header
    numbers: Array  # int (N,), by which the user can find each row
    row_word: str = "line"

    @property
    def points(self) -> Array:
        """World points (N, 2)."""
        return self.cells[:, self.xy]

    def only(self, rows: Array) -> "LineFile":
        return self._replace(cells=self.cells[rows], numbers=self.numbers[rows])

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.numbers[row]}"


def parse_line_file(path: Path, content: bytes, role: str = "centerline") -> LineFile:
    """The rows in a file's `content`.

    `path` is for messages; `role` picks one of a JSON's lines.
    """
    text = decode_text(content)
    with naming_other_kinds(path, LINE_FILE, _REMEDY, content):
        is_json = text.lstrip().startswith("{")
        return _parse_waypoints(path, text, role) if is_json else _parse_table(path, text)


def _parse_waypoints(path: Path, text: str, role: str) -> LineFile:
    """ForzaETH's global_waypoints.json."""
    key = _WAYPOINT_KEYS[role]
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise TrackError(f"{path} is not valid JSON ({error}); correct it") from error
    line = document.get(key)
    waypoints = line.get("wpnts") if isinstance(line, dict) else None
    if not isinstance(waypoints, list) or len(waypoints) < _MIN_POINTS:
        raise TrackError(f"{path} has no waypoints under {key!r}, where a {role} is; {_REMEDY}")
    cells = [
        [_number(str(each.get(name))) if isinstance(each, dict) else None for name in _WAYPOINT]
        for each in waypoints
    ]
    numbers = np.arange(len(cells))
    file = LineFile(np.array(cells, float), (0, 1), list(_WAYPOINT), numbers, "waypoint")
    bad = ~(np.abs(file.points) < _MAX_OFFSET).all(axis=1)
    if bad.any():
        raise TrackError(
            f"{path}, {file.place(int(bad.argmax()))} of {key!r} has no finite x_m and y_m; "
            "correct or delete it"
        )
    return file


def _parse_table(path: Path, text: str) -> LineFile:
    lines = [(number, line.strip(" ")) for number, line in enumerate(text.split("\n"), 1)]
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
        raise TrackError(f"{path} has too few points for a loop ({len(data)}); {_REMEDY}")
    head = [line for _, line, _ in rows[: data[_MIN_POINTS - 1]]]
    header, names, xy = _named_columns(head, delimiter)
    xy = xy or _guess_columns([rows[index][2] for index in data])
    first = next(index for index in data if index > header)
    width = max(min(len(rows[first][2]), _MAX_COLUMNS), max(xy) + 1)
    table = []
    numbers = []
    for number, line, cells in rows[first : data[-1] + 1]:
        if _COMMENT.match(line) or (header >= 0 and line == rows[header][1]):
            continue
        values = [*map(_number, cells[:width]), *[None] * (width - len(cells))]
        if not all((value := values[at]) is not None and abs(value) < _MAX_OFFSET for at in xy):
            raise TrackError(
                f"{path}, line {number}: {line[:60]!r} has no finite x and y; "
                "correct or delete that row"
            )
        table.append(values)
        numbers.append(number)
    return LineFile(np.array(table, dtype=float), xy, names, np.array(numbers))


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


def _named_columns(
    lines: list[str], delimiter: str
) -> tuple[int, list[str], tuple[int, int] | None]:
    """The last of `lines` that names an x and a y column, its names, and those two columns."""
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
                return index, cells, (axes.index({"x"}), axes.index({"y"}))
    return -1, [], None


def _guess_columns(rows: list[list[str]]) -> tuple[int, int]:
    """The first two, after any that are empty or only rise, as an index, a time or `s` does."""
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
