"""Where a lap begins, and which way it runs."""

import numpy as np
from scipy import ndimage

from f0_gym.support.arrays import Array
from f0_gym.track.extract.floor import Floor
from f0_gym.track.extract.smoothing import area_of, normals_of, turns_of
from f0_gym.track.extract.survey import passes
from f0_gym.track.track import STATION_SPACING, resample_loop

# m that are judged on each side of the line, so that it also suits the reverse direction
_GRID_LENGTH = 4.0
_GRID_ROOM = 1.35  # m from the centreline to a wall, for a full-width grid
_GOOD_ENOUGH = 0.75  # of the best place's merit
_BEND_POINTS = 9  # over which the turn is averaged
_SURROUNDINGS_WEIGHT = 0.2  # of the merit around a place, which favours a straight's middle
# The cosine between the line and +x, below which the mapping car went the other way.
_FACING_BACK = -0.5


def choose_start(floor: Floor, line: Array) -> Array:
    """The closed `line`, begun on a wide, straight stretch, and turned to the driving direction.

    Mapping starts at the world's origin, facing +x. So if the origin is on the track, the line goes
    to the nearest good place, and the direction is the mapping car's. Otherwise it is the best
    place, and counter-clockwise.
    """
    line = resample_loop(line if area_of(line) > 0 else line[::-1], STATION_SPACING)
    count = len(line)
    window = 2 * min(round(_GRID_LENGTH / STATION_SPACING), count // 10) + 1
    room = np.minimum(floor.clearance(line), _GRID_ROOM)
    room = ndimage.minimum_filter1d(room, window, mode="wrap")
    bend = np.abs(ndimage.uniform_filter1d(turns_of(line), _BEND_POINTS, mode="wrap"))
    merit = room / (1.0 + window * ndimage.uniform_filter1d(bend, window, mode="wrap"))
    if not passes(floor, line, np.zeros(2)):
        surroundings = ndimage.uniform_filter1d(merit, 2 * window + 1, mode="wrap")
        return np.roll(line, -int((merit + _SURROUNDINGS_WEIGHT * surroundings).argmax()), axis=0)
    origin = int(np.linalg.norm(line, axis=1).argmin())
    away = np.abs((np.arange(count) - origin + count // 2) % count - count // 2)
    first = int(np.where(merit >= _GOOD_ENOUGH * merit.max(), away, count).argmin())
    heading_x = normals_of(line)[origin, 1]
    line = np.roll(line, -first, axis=0)
    return turn_around(line) if heading_x < _FACING_BACK else line


def turn_around(line: Array) -> Array:
    """A closed line in the other direction, from the same first point."""
    return np.roll(line[::-1], 1, axis=0)
