"""Find the column of speeds in a raceline file."""

import re

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.track.io.line_file import LineFile
from f0_gym.track.raceline.given_speeds import headings_of, speeds_beside
from f0_gym.track.track import TrackError

_SPEED_NAME = re.compile(
    "((ref|target|desired|raceline) )?(v|vx|vs|vel|velocity|speeds?)"
    "( (x|ref|target|desired|profile))?( (mps|m s|ms))?"
)
_CRAWL = 0.2  # m/s, in place of lower speeds, as a lap must not stop
_MAX_SPEED = 100.0  # m/s
_HEADING_MATCH = 0.9  # of 1, from which a column is taken to be the line's heading


def speeds_along(line: Array, file: LineFile, name: str) -> Array:
    """The speeds (N,) in `file` at the points of `line` (N, 2), which was made from it."""
    speeds = file.cells[:, _speed_column(file, name)]
    bad = ~((speeds >= 0.0) & (speeds <= _MAX_SPEED))
    if bad.any() or not speeds.any():
        raise TrackError(
            f"{name}, {file.place(int(bad.argmax()))}: the speed is not a positive number of m/s; "
            "correct it, or leave out keep_speeds"
        )
    return speeds_beside(line, file.points, np.maximum(speeds, _CRAWL))


def _speed_column(file: LineFile, name: str) -> int:
    """The one that the header names. With no header, the only one that could hold speeds."""
    if file.names:
        words = [" ".join(re.findall("[a-z]+", each.lower())) for each in file.names]
        found = [column for column, each in enumerate(words) if _SPEED_NAME.fullmatch(each)][:1]
    else:
        found = [
            column
            for column in range(max(file.xy) + 1, file.cells.shape[1])
            if _could_be_speeds(file.cells[:, column], file.points)
        ]
    if len(found) != 1 or found[0] >= file.cells.shape[1]:
        raise TrackError(
            f"{name} has no column that is clearly its speeds; "
            "name it in a header line, such as 'x,y,v', or leave out keep_speeds"
        )
    return found[0]


def _could_be_speeds(values: Array, points: Array) -> bool:
    """Not if they are ever negative, always 0, only rise as `s` does, or turn with the line."""
    steps = np.diff(values)
    only_rise = (steps >= 0.0).all() and (steps > 0.0).mean() > 0.5
    turn_with_line = abs(np.exp(1j * (values - headings_of(points))).mean()) > _HEADING_MATCH
    return bool(
        (values >= 0.0).all() and values.max() > _CRAWL and not only_rise and not turn_with_line
    )
