"""Carry a user's speeds from their line over to a smoothed copy of it."""

import numpy as np

from f0_gym.support.arrays import Array

_FINENESS = 4  # places on the source that are searched, for each point of the line
# m of distance that a radian of heading counts as, where a line crosses itself
_HEADING_WEIGHT = 0.5


def speeds_beside(line: Array, source: Array, speeds: Array) -> Array:
    """The speeds (N,) at `line` (N, 2), from the `speeds` (M,) of the closed `source` (M, 2)."""
    from scipy.spatial import KDTree

    closed = np.vstack([source, source[:1]])
    along = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1))]
    fine = np.linspace(0.0, along[-1], _FINENESS * len(line), endpoint=False)
    places = np.column_stack([np.interp(fine, along, axis) for axis in closed.T])
    nearest = KDTree(_with_headings(places)).query(_with_headings(line))[1]
    # Between points the acceleration is constant, so it is the square that changes evenly.
    return np.sqrt(np.interp(fine[nearest], along, np.append(speeds, speeds[0]) ** 2))


def headings_of(line: Array) -> Array:
    """Radians (N,) from +x, at each point of a closed line."""
    return np.angle((np.roll(line, -1, axis=0) - np.roll(line, 1, axis=0)) @ np.array([1, 1j]))


def _with_headings(line: Array) -> Array:
    headings = headings_of(line)
    return np.column_stack([line, _HEADING_WEIGHT * np.c_[np.cos(headings), np.sin(headings)]])
