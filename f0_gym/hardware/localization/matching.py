"""Compare a scan with the map: polish a pose, say how well it fits, and search for it.

Poses here are the middle of the rear axle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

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
_FEWEST_RETURNS = 20  # or a quarter of the beams of a sparse scan
_RANGE_MARGIN = 2.0  # m past the longest return to which beams are cast
_BEAM_ERROR = 0.1  # m; well above a sensor's noise, as neighbouring beams share the map's faults

# A wall's direction is taken from the ends of the beams this far to either side. With less, the
# map's cells would seem to be features.
_WALL_SPAN = 0.3  # m
_SPAN_SOFTENING = 0.5  # m added to a range, so that a near wall does not span half of the scan
_STRAIGHT = 0.08  # m by which the middle of three ends may leave their line
_EDGE_ON = 0.15  # the cosine of incidence below which three ends may straddle a corner
_CONSTRAINING_BEAMS = 6.0  # that meet a wall head on, or as much from slanted ones

# A return fits if it is this near to the mapped wall, plus a share of its range.
_FIT_TOLERANCE = 0.1  # m
_FIT_GROWTH = 0.02
_SHORT_FIT_COST = 0.5  # of a return that falls short, against 1 for one that passes through a wall
# Agreement allows for barriers that have been pushed, and for a map that is slightly bent.
_AGREEMENT_TOLERANCE = 0.2  # m
_SHORT_AGREEMENT_COST = 0.25
_CHECK_ENDS_BELOW = 0.7  # of agreement
# Nearer returns count by the length of surface that they cover, or a leg or a cable beside the
# laser would outweigh the walls.
_FULL_WEIGHT_RANGE = 1.5  # m

# Metres at which a beam is an outlier, in each round of polishing.
_TRACKING = (0.2, 0.1, 0.05)
_SEARCHING = (0.4, 0.4, 0.2, 0.2, 0.1, 0.1, 0.05)
_SEARCH_PRIOR = np.diag([0.3, 0.3, 0.1]) ** 2  # m, m and rad

# The search tries every heading at each place of a lattice, and polishes the best.
_HEADINGS = 120
_SPACING = 0.15  # m
_MOST_PLACES = 60_000
_WIDEST_TRACK = 10.0  # m to either side of the centreline
_SEARCH_TOLERANCE = 0.2  # m, plus a share of the range: what the lattice's coarseness costs
_SEARCH_GROWTH = 0.05
_SHORTLIST = 5000  # places from which distinct candidates are picked
_CANDIDATES = 40  # polished in a search of the whole map
_HINT_CANDIDATES = 4  # polished near each hint
_HINT_RADIUS = 1.5  # m
_HINT_TURN = math.pi / 3  # rad by which a hint's heading may be wrong
_DISTINCT = 0.5  # m or rad between two poses that count as different


class Match(NamedTuple):
    """How well the map accounts for a scan from one pose. Both are shares from 0 to 1."""

    # The returns that end on a mapped wall. It tells the best of several poses.
    fit: float
    # The same, but forgiving whatever stands in front of the walls. A wrong pose sends beams
    # through walls, which no unmapped thing can do, so this tells whether the car is lost.
    agreement: float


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
        self.weights = np.minimum(self.ranges, _FULL_WEIGHT_RANGE)
        self.is_blind = len(beams) < min(_FEWEST_RETURNS, len(scan.ranges) / 4)
        self._scanner = self.scanner(self.angles, laser_ahead)

    def scanner(self, angles: Array, ahead: float) -> Scanner:
        directions = np.zeros((2, len(angles) - len(angles) % -SIMD_WIDTH), np.float32)
        directions[0] = 1.0
        directions[:, : len(angles)] = np.cos(angles), np.sin(angles)
        reach = float(self.ranges.max(initial=0.0)) + _RANGE_MARGIN
        return Scanner(
            self.track.grid.walls,
            directions,
            self.scan.step * len(self.scan.ranges),
            reach,
            float(ahead),
        )

    def match(self, pose: Array) -> Match:
        if self.is_blind:
            return Match(0.0, 0.0)
        fit, agreement = self._compare(pose, 1.0)[1]
        if agreement < _CHECK_ENDS_BELOW:
            agreement = max(agreement, self._share_on_walls(pose))
        return Match(fit, agreement)

    def fixes_distance(self, pose: Array) -> bool:
        """Whether the scan says how far ahead the car is, which a bare corridor does not."""
        heading = np.array([math.cos(pose[2]), math.sin(pose[2])])
        information = self._compare(pose, _TRACKING[-1])[0][:2, :2]
        return bool(heading @ information @ heading > _CONSTRAINING_BEAMS)

    def polish(self, pose: Array, covariance: Array, scales: Sequence[float] = _TRACKING) -> Array:
        """The likeliest pose near this one, by Gauss-Newton on returns' distances from walls."""
        prior = np.linalg.inv(covariance)
        change = np.zeros(3)
        for scale in scales:
            sums = self._compare(pose + change, scale)[0] / _BEAM_ERROR**2
            change -= np.linalg.solve(sums[:, :3] + prior, sums[:, 3] + prior @ change)
        return move_pose(pose + change, 0.0)

    def search(
        self, hints: Sequence[Array], everywhere: bool, radius: float = _HINT_RADIUS
    ) -> list[tuple[float, Array]]:
        """(fit, pose) pairs, the best first.

        They lie within about `radius` of the `hints`, and all over the map if `everywhere`.
        """
        if self.is_blind:
            return []
        starts = self._best_of(_lattice(self.track), _CANDIDATES) if everywhere else []
        side = np.arange(-radius, radius + _SPACING / 2, _SPACING)
        near = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
        for hint in hints:
            laser = move_pose(hint, self.laser_ahead)
            starts += [hint, *self._best_of(laser[:2] + near, _HINT_CANDIDATES, hint[2])]
        poses = [
            self.polish(self.polish(start, _SEARCH_PRIOR, _SEARCHING), _SEARCH_PRIOR)
            for start in starts
        ]
        return sorted(((self.match(pose).fit, pose) for pose in poses), key=lambda pair: -pair[0])

    def _share_on_walls(self, pose: Array) -> float:
        """The share of returns that end on a wall's face, whatever they crossed on the way.

        A speck on the map, or a cone that has been taken away, can hide every wall from a beam.
        """
        laser = move_pose(pose, self.laser_ahead)
        directions = np.column_stack([np.cos(self.angles + pose[2]), np.sin(self.angles + pose[2])])
        depths = self.ranges + np.linspace(-1.0, 1.0, 5)[:, None] * _AGREEMENT_TOLERANCE
        free = self.track.grid.is_free(laser[:2] + depths[..., None] * directions)
        return float(np.average(free[0] & ~free.all(axis=0), weights=self.weights))

    def _best_of(self, places: Array, count: int, yaw: float | None = None) -> list[Array]:
        """The best distinct poses with the laser at one of `places`, roughly facing any `yaw`."""
        headings = np.arange(_HEADINGS) * math.tau / _HEADINGS
        beams = self.scan.nearest_beams(headings)
        seen = np.where(beams >= 0, self.scan.ranges[beams], np.nan).astype(np.float32)
        costs = np.empty((len(places), _HEADINGS), np.float32)
        _score_places(self.scanner(headings, 0.0), np.ascontiguousarray(places), seen, costs)
        if yaw is not None:
            costs[:, np.cos(headings - yaw) < math.cos(_HINT_TURN)] = np.inf
        poses = np.column_stack([places, headings[costs.argmin(axis=1)]])
        poses = poses[np.argsort(costs.min(axis=1))[:_SHORTLIST]]
        chosen: list[Array] = []
        while len(poses) and len(chosen) < count:
            chosen.append(move_pose(poses[0], -self.laser_ahead))
            poses = poses[are_distinct(poses, poses[0])]
        return chosen

    def _compare(self, pose: Array, scale: float) -> tuple[Array, tuple[float, float]]:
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
        across = np.arange(-_WIDEST_TRACK, _WIDEST_TRACK, spacing)
        s, d = np.meshgrid(np.arange(0.0, track.length, spacing), across)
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
        tolerance = _SEARCH_TOLERANCE + _SEARCH_GROWTH * seen[beam]
        tolerances[beam] = tolerance**2 if is_return else 1e12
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
) -> tuple[float, float]:
    """Add the normal equations [JᵀWJ | JᵀWe] for (x, y, yaw) to `sums`, and return the Match."""
    cast_scan(scanner, pose[0], pose[1], pose[2], expected)
    cos = math.cos(pose[2])
    sin = math.sin(pose[2])
    fitting = unfitting = agreeing = disagreeing = 0.0
    for beam in range(len(measured)):
        miss = measured[beam] - expected[beam]
        distance = abs(miss) - _FIT_GROWTH * measured[beam]
        surface = min(measured[beam] / _FULL_WEIGHT_RANGE, 1.0)
        is_wall, normal_x, normal_y = _wall_normal(scanner, measured, expected, beam)
        if is_wall:
            ahead = scanner.directions[0, beam]
            left = scanner.directions[1, beam]
            error = np.float64(miss * (normal_x * ahead + normal_y * left))
            distance = min(distance, abs(error))
            weight = surface * (scale * scale / (scale * scale + error * error)) ** 2
            x, y = expected[beam] * ahead + scanner.offset, expected[beam] * left
            by_yaw = x * normal_y - y * normal_x
            row = (normal_x * cos - normal_y * sin, normal_x * sin + normal_y * cos, by_yaw, error)
            for i in range(3):
                for j in range(4):
                    sums[i, j] += weight * row[i] * row[j]
        if distance < _FIT_TOLERANCE:
            fitting += 1.0
        else:
            unfitting += 1.0 if miss > 0.0 else _SHORT_FIT_COST
        if distance < _AGREEMENT_TOLERANCE:
            agreeing += surface
        else:
            disagreeing += surface * (1.0 if miss > 0.0 else _SHORT_AGREEMENT_COST)
    return fitting / (fitting + unfitting), agreeing / (agreeing + disagreeing)


@kernel(allocates=False, inline=True)
def _wall_normal(
    scanner: Scanner, measured: Array, expected: Array, beam: int
) -> tuple[bool, float, float]:
    """Whether the map has a straight wall where a beam ends, and its normal in the car's frame."""
    ahead = scanner.directions[0]
    left = scanner.directions[1]
    count = len(measured)
    span = _WALL_SPAN * count / (scanner.fov * (measured[beam] + _SPAN_SOFTENING))
    reach = int(min(span, count)) + 1
    first = max(beam - reach, 0)
    last = min(beam + reach, count - 1)
    x, y = expected[beam] * ahead[beam], expected[beam] * left[beam]
    first_x, first_y = expected[first] * ahead[first], expected[first] * left[first]
    normal_x = expected[last] * left[last] - first_y
    normal_y = first_x - expected[last] * ahead[last]
    chord = math.sqrt(normal_x * normal_x + normal_y * normal_y)
    normal_x, normal_y = normal_x / chord, normal_y / chord
    incidence = normal_x * ahead[beam] + normal_y * left[beam]
    bulge = (x - first_x) * normal_x + (y - first_y) * normal_y
    is_wall = abs(bulge) < _STRAIGHT and incidence > _EDGE_ON and expected[beam] < scanner.max_range
    return is_wall, normal_x, normal_y
