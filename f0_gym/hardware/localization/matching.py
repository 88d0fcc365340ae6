"""Compare a scan with the map: polish a pose, say how well it fits, and search the whole map for
it.

Poses here are the middle of the rear axle.
"""

import math
from collections.abc import Sequence

import numpy as np

from f0_gym.hardware.link.readings import Scan, move_pose
from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import on_stack
from f0_gym.jit.simd import SIMD_WIDTH
from f0_gym.jit.simd_arrays import load, store
from f0_gym.sim.lidar import Scanner, cast_scan
from f0_gym.support.arrays import Array, Floats
from f0_gym.track.track import Track

_MATCHED_BEAMS = 540  # at most
_FEWEST_RETURNS = 20
# m to either side that give a wall's direction; with less, the map's cells would seem to be
# features
_WALL_SPAN = 0.3
_PINNING_BEAMS = 6.0  # that meet a wall head on, or as much from slanted ones
_BEAM_ERROR = 0.1  # m; well above a sensor's noise, as neighbouring beams share the map's faults
# m at which a beam is an outlier
_TRACKING = (0.2, 0.1, 0.05)
_SEARCHING = (0.4, 0.4, 0.2, 0.2, 0.1, 0.1, 0.05)
_SEARCH_PRIOR = np.diag([0.3, 0.3, 0.1]) ** 2
# of the search's lattice; m
_HEADINGS = 120
_SPACING = 0.15
_MOST_PLACES = 60_000
_CANDIDATES = 40  # polished in a search
_DISTINCT = 0.5  # m or rad between two that count as different
HINT_REACH = 2.5  # m


class ScanMatcher:
    """One scan's returns, ready to be held against the map."""

    def __init__(self, track: Track, scan: Scan, laser_ahead: float) -> None:
        self.track = track
        self.scan = scan
        self.laser_ahead = laser_ahead
        beams = np.flatnonzero(np.isfinite(scan.ranges))
        beams = beams[:: len(beams) // (_MATCHED_BEAMS + 1) + 1]
        self.angles = scan.first + scan.step * beams
        self.ranges = scan.ranges[beams]
        self.is_blind = len(beams) < _FEWEST_RETURNS
        self._scanner = self.scanner(self.angles, laser_ahead)

    def scanner(self, angles: Array, ahead: float) -> Scanner:
        directions = np.zeros((2, len(angles) - len(angles) % -SIMD_WIDTH), np.float32)
        directions[0] = 1.0
        directions[:, : len(angles)] = np.cos(angles), np.sin(angles)
        reach = float(self.ranges.max(initial=0.0)) + 2.0
        return Scanner(
            self.track.grid.walls,
            directions,
            self.scan.step * len(self.scan.ranges),
            reach,
            float(ahead),
        )

    def fit(self, pose: Array) -> float:
        """The share of returns that the map explains.

        One that falls short, as on another car, counts half against.
        """
        return 0.0 if self.is_blind else self._compare(pose, 1.0)[1]

    def pins(self, pose: Array) -> bool:
        """Whether the scan says how far along its heading the car is, which a bare corridor does
        not.
        """
        heading = np.array([math.cos(pose[2]), math.sin(pose[2])])
        return bool(
            heading @ self._compare(pose, _TRACKING[-1])[0][:2, :2] @ heading > _PINNING_BEAMS
        )

    def polish(self, pose: Array, covariance: Array, scales: Sequence[float] = _TRACKING) -> Array:
        """The likeliest pose near this belief, by Gauss-Newton on each return's distance from its
        wall.
        """
        prior = np.linalg.inv(covariance)
        change = np.zeros(3)
        for scale in scales:
            sums = self._compare(pose + change, scale)[0] / _BEAM_ERROR**2
            change -= np.linalg.solve(sums[:, :3] + prior, sums[:, 3] + prior @ change)
        return move_pose(pose + change, 0.0)

    def search(self, hints: Sequence[Array], everywhere: bool) -> list[tuple[float, Array]]:
        """(fit, pose) pairs near the `hints`, and from all over the map if `everywhere`; the best
        first.
        """
        if self.is_blind:
            return []
        places = _lattice(self.track) if everywhere else np.empty((0, 2))
        near = np.mgrid[-1.5:1.6:_SPACING, -1.5:1.6:_SPACING].reshape(2, -1).T
        starts = self._best_of(places, _CANDIDATES)
        for hint in hints:
            starts += [hint, *self._best_of(hint[:2] + near, 4, hint[2])]
        poses = [
            self.polish(self.polish(start, _SEARCH_PRIOR, _SEARCHING), _SEARCH_PRIOR)
            for start in starts
        ]
        return sorted(((self.fit(pose), pose) for pose in poses), key=lambda pair: -pair[0])

    def _best_of(self, places: Array, count: int, yaw: float | None = None) -> list[Array]:
        """The best poses with the laser at one of `places`, apart from each other, and roughly
        facing any `yaw`.
        """
        headings = np.arange(_HEADINGS) * math.tau / _HEADINGS
        beams = self.scan.nearest_beams(headings)
        seen = np.where(beams >= 0, self.scan.ranges[beams], np.nan).astype(np.float32)
        costs = np.empty((len(places), _HEADINGS), np.float32)
        _score_places(self.scanner(headings, 0.0), np.ascontiguousarray(places), seen, costs)
        if yaw is not None:
            costs[:, np.cos(headings - yaw) < 0.5] = np.inf
        poses = np.column_stack([places, headings[costs.argmin(axis=1)]])[
            np.argsort(costs.min(axis=1))[:5000]
        ]
        chosen: list[Array] = []
        while len(poses) and len(chosen) < count:
            chosen.append(move_pose(poses[0], -self.laser_ahead))
            poses = poses[are_distinct(poses, poses[0])]
        return chosen

    def _compare(self, pose: Array, scale: float) -> tuple[Array, float]:
        sums = np.zeros((3, 4))
        expected = np.empty_like(self.ranges)
        return sums, _compare(
            self._scanner, np.asarray(pose, float), self.ranges, scale, expected, sums
        )


def are_distinct(poses: Array, pose: Array) -> Array:
    apart = np.linalg.norm(poses[..., :2] - pose[:2], axis=-1) > _DISTINCT
    return apart | (np.cos(poses[..., 2] - pose[2]) < math.cos(_DISTINCT))


def _lattice(track: Track) -> Array:
    """Places all over the track, or over all free space where there is no loop."""
    if track.has_loop:
        widths = track.widths
        spacing = max(_SPACING, math.sqrt(track.length * widths.sum(axis=1).mean() / _MOST_PLACES))
        s, d = np.meshgrid(np.arange(0.0, track.length, spacing), np.arange(-10.0, 10.0, spacing))
        stations = (s / track.length * len(widths)).astype(int)
        inside = (d > -widths[stations, 0]) & (d < widths[stations, 1])
        return track.to_world(np.column_stack([s[inside], d[inside]]))
    grid = track.grid
    stride = max(
        round(_SPACING / grid.resolution), math.ceil(math.sqrt(grid.free.sum() / _MOST_PLACES)), 1
    )
    return grid.to_world(np.argwhere(grid.free[::stride, ::stride])[:, ::-1] * stride + 0.5)


@kernel(allocates=False, inline=True)
def mismatch(expected: Array, measured: Array, tolerances: Array) -> float:
    """Roughly, how many beams miss by more than their tolerance, which is in m² (Geman and
    McClure's loss).

    All three are contiguous float32.
    """
    sums = on_stack(SIMD_WIDTH, np.float32)
    whole = len(measured) - len(measured) % SIMD_WIDTH
    total = 0.0
    losses = 0.0
    for beam in range(0, whole, SIMD_WIDTH):
        losses += _loss(load(expected, beam) - load(measured, beam), load(tolerances, beam))
    store(sums, 0, losses)
    for slot in range(SIMD_WIDTH):
        total += sums[slot]
    for beam in range(whole, len(measured)):
        total += _loss(expected[beam] - measured[beam], tolerances[beam])
    return total


@kernel(allocates=False, inline=True)
def _loss(miss: Floats, tolerance: Floats) -> Floats:
    return miss * miss / (miss * miss + tolerance)


@kernel
def _score_places(scanner: Scanner, places: Array, seen: Array, costs: Array) -> None:
    """Cast one full circle at each place, and try it against `seen` at every heading."""
    count = len(seen)
    circle = np.empty(2 * count, np.float32)
    measured = seen.copy()
    tolerances = seen.copy()
    for beam in range(count):
        is_return = math.isfinite(seen[beam])
        measured[beam] = seen[beam] if is_return else 0.0
        tolerances[beam] = (0.2 + 0.05 * seen[beam]) ** 2 if is_return else 1e12
    for place in range(len(places)):
        cast_scan(scanner, places[place, 0], places[place, 1], 0.0, circle[:count])
        for beam in range(count):
            circle[count + beam] = circle[beam]
        for heading in range(count):
            costs[place, heading] = mismatch(
                circle[heading : heading + count], measured, tolerances
            )


@kernel(allocates=False)
def _compare(
    scanner: Scanner, pose: Array, measured: Array, scale: float, expected: Array, sums: Array
) -> float:
    """Add the normal equations [JᵀWJ | JᵀWe] for (x, y, yaw) to `sums`, and return the fit."""
    cast_scan(scanner, pose[0], pose[1], pose[2], expected)
    cos = math.cos(pose[2])
    sin = math.sin(pose[2])
    ahead = scanner.directions[0]
    left = scanner.directions[1]
    agreeing = disagreeing = 0.0
    for beam in range(len(measured)):
        miss = measured[beam] - expected[beam]
        agrees = abs(miss) < 0.1 + 0.02 * measured[beam]
        reach = (
            int(
                min(
                    _WALL_SPAN * len(measured) / (scanner.fov * (measured[beam] + 0.5)),
                    len(measured),
                )
            )
            + 1
        )
        a, b = max(beam - reach, 0), min(beam + reach, len(measured) - 1)
        x, y = expected[beam] * ahead[beam], expected[beam] * left[beam]
        x_a, y_a = expected[a] * ahead[a], expected[a] * left[a]
        normal_x, normal_y = expected[b] * left[b] - y_a, x_a - expected[b] * ahead[b]
        chord = math.sqrt(normal_x * normal_x + normal_y * normal_y)
        normal_x, normal_y = normal_x / chord, normal_y / chord
        incidence = normal_x * ahead[beam] + normal_y * left[beam]
        bulge = (x - x_a) * normal_x + (y - y_a) * normal_y
        # Three ends in a line are a wall, unless it is seen edge on: then they straddle a corner.
        if abs(bulge) < 0.08 and incidence > 0.15 and expected[beam] < scanner.max_range:
            error = np.float64(miss * incidence)
            agrees = agrees or abs(error) < 0.1
            weight = (scale * scale / (scale * scale + error * error)) ** 2
            by_yaw = (x + scanner.offset) * normal_y - y * normal_x
            row = (normal_x * cos - normal_y * sin, normal_x * sin + normal_y * cos, by_yaw, error)
            for i in range(3):
                for j in range(4):
                    sums[i, j] += weight * row[i] * row[j]
        agreeing += agrees
        disagreeing += 0.0 if agrees else 1.0 if miss > 0.0 else 0.5
    return agreeing / (agreeing + disagreeing)
