"""One LIDAR's scan as another would have seen it."""

import math

import numpy as np

from f0_gym import LidarParams
from f0_gym.toolkit import Array, kernel

_MEDIAN_REACH = 2  # beams to each side, at most


class Resampler:
    """Turns scans of `source` into scans of `target`, from the same point."""

    def __init__(self, source: LidarParams, target: LidarParams) -> None:
        self._angles = source.angles
        self._is_alike = np.array_equal(source.angles, target.angles)
        self._max_range = min(source.max_range, target.max_range)
        wanted = target.angles.clip(self._angles[0], self._angles[-1])
        # Beyond the field of view, suppose that the last wall seen runs on parallel to the car.
        sideways = np.abs(np.sin(wanted)) / np.maximum(np.abs(np.sin(target.angles)), 1e-3)
        self._stretch = np.where((wanted == target.angles) | (source.beams == 1), 1.0, sideways)
        # A denser scan has beams to spare, and their median rids it of noise and dropouts.
        density = (source.beams / source.fov) / (target.beams / target.fov)
        self._reach = min(int(density / 2), _MEDIAN_REACH)
        self._places = np.interp(wanted, self._angles, np.arange(source.beams))

    def __call__(self, scans: Array) -> Array:
        """From (cars, source beams) to (cars, target beams).

        NaN and ranges of zero or less are filled in from their neighbours. A scan with no others
        gives NaN.
        """
        if scans.shape[1:] != self._angles.shape:
            raise ValueError(
                f"the race's LIDAR has {len(self._angles)} beams, "
                f"but the scan's shape is {scans.shape[1:]}"
            )
        ranges = np.minimum(scans, self._max_range, dtype=np.float32, order="C")
        if not ranges.min(initial=1.0) > 0.0:
            for scan in ranges:
                valid = scan > 0.0
                known = self._angles[valid], scan[valid]
                scan[:] = np.interp(self._angles, *known) if valid.any() else math.nan
        if self._is_alike:
            return ranges
        resampled = np.empty((len(ranges), len(self._places)), np.float32)
        _resample(ranges, self._places, self._reach, self._stretch, resampled)
        return resampled


@kernel(allocates=False)
def _resample(scans: Array, places: Array, reach: int, stretch: Array, resampled: Array) -> None:
    """Read each scan at the fractional beams `places`: a median if it has a `reach`."""
    last = scans.shape[1] - 1
    for car in range(len(scans)):
        scan = scans[car]
        for beam in range(len(places)):
            if reach:
                middle = round(places[beam])
                distance = _median(scan, middle, reach, last)
            else:  # the inverse is nearly linear along a wall
                low = int(places[beam])
                share = places[beam] - low
                distance = 1.0 / ((1.0 - share) / scan[low] + share / scan[min(low + 1, last)])
            resampled[car, beam] = distance * stretch[beam]


@kernel(allocates=False, inline=True)
def _median(scan: Array, middle: int, reach: int, last: int) -> float:
    """Of the three or five beams around the `middle` one."""
    a = scan[max(middle - 1, 0)]
    b = scan[min(middle + 1, last)]
    if reach > 1:  # the least and the most of four are not the median of five
        c = scan[max(middle - 2, 0)]
        d = scan[min(middle + 2, last)]
        a, b = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return max(min(a, b), min(max(a, b), scan[middle]))
