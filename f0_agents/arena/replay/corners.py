"""A track's corners, found from the curvature of its centreline."""

import functools
import math
from typing import NamedTuple

import numpy as np

from f0_gym import Track

_STEP = 0.1  # m between the points at which the curvature is taken
_CHORD = 1.0  # m to each side, over which it is averaged
_LEAST_CURVATURE = 0.1  # 1/m; a car at its limit takes a radius of 10 m at about 8 m/s
_LEAST_TURN = math.radians(25.0)


class Corner(NamedTuple):
    start: float  # m along the centreline
    length: float  # m; it may run on past the start line
    turn: float  # rad, positive to the left

    @property
    def middle(self) -> float:
        return self.start + self.length / 2


@functools.lru_cache(maxsize=8)
def find_corners(track: Track) -> list[Corner]:
    """The corners in the order in which a lap reaches their middles."""
    s, step = np.linspace(0.0, track.length, round(track.length / _STEP), False, retstep=True)
    points = track.to_world(np.column_stack([s, np.zeros(len(s))])) @ (1, 1j)
    reach = max(min(round(_CHORD / step), len(s) // 8), 1)
    chords = np.roll(points, -reach) - points
    curvature = np.angle(chords / np.roll(chords, reach)) / (reach * step)
    side = np.sign(curvature) * (np.abs(curvature) >= _LEAST_CURVATURE)
    firsts = np.flatnonzero(side != np.roll(side, 1)).tolist() or [0]
    corners = []
    for first, end in zip(firsts, [*firsts[1:], firsts[0] + len(s)], strict=True):
        turn = float(curvature.take(range(first, end), mode="wrap").sum() * step)
        if side[first] and abs(turn) >= _LEAST_TURN:
            corners.append(Corner(float(s[first]), float((end - first) * step), turn))
    return sorted(corners, key=lambda corner: corner.middle % track.length)
