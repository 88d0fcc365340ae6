"""The `follow-gap` driver: it steers for the deepest gap in its scan, and never uses its pose.

Each return blocks the directions in which the car would pass too near it, which leaves gaps. The
deepest gap often leads into a side room, so at a fork the car keeps to the infield, whose side is
all that it takes from the track.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.batch import CompiledDriver
from f0_agents.control.caching import cached_by_track
from f0_agents.control.estimator import estimate_from, note_command
from f0_agents.control.readings import NONE, VELOCITY, Readings, no_readings
from f0_agents.control.state import Tracker, car_state, make_controls, make_tracker
from f0_agents.control.tracker import drive_arc
from f0_gym import RaceInfo
from f0_gym.jit.memory import on_stack
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, check_number, kernel, where

_NO_POSE = np.full(3, np.nan)
_SECTORS = 128  # at most; beams are pooled into this many
_VIEW = 2.0  # rad to each side in which it looks for a gap
_HORIZON = 9.0  # m; all gaps past this depth are as good
_WAY_ON = 3.0  # m of depth that make a gap a way on
_SPREAD = 0.35  # rad that the aim may lie outward of the innermost way on
_GAP_MARGIN = 0.12  # m to each side of the body that a gap must have
_BERTH = 0.55  # m to each side of the body that it likes to have
_CAUTION = 6.0  # rad of turning that it gives up for that berth
_ARCS = 21  # evenly spread; one more heads straight for the gap
_PADDED_ARCS = 24  # to a whole number of vectors
_ARC_VIEW = 1.9  # rad to each side in which returns count against an arc
_GRAZE = 0.06  # m from the body within which a return ends an arc's room
_GRIP_SHARE = 0.8
_STUCK_SPEED = 0.25  # m/s
_PATIENCE = 0.6  # s at less than that, after which it backs up
_BACKING_TIME = 0.9  # s; it is blind behind, so it goes back about a car's length
_BACKING_SPEED = 0.7  # m/s
_STUCK_FOR, _BACKING_LOCK = range(2)  # s, negative while it backs up; and the steering for that


class _Sight(NamedTuple):
    """How a scan is pooled into sectors, and room to work in."""

    starts: Array  # int (N + 1,), each sector's first beam
    angles: Array  # rad (N,)
    max_range: float  # m
    infield: float  # 1 if it lies to the left, -1 to the right, 0 if there is none
    half_width: float  # m
    nose: float  # m ahead of the LIDAR
    ranges: Array  # m (N,)
    depths: Array  # m (N,)
    stuck: Array  # (2,)


class _Car(NamedTuple):
    tracker: Tracker
    controls: Array  # CONTROL (1,)
    sight: _Sight


class FollowGap(CompiledDriver):
    """Drives by LIDAR and its own velocity. It needs no loop and no localisation.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
    """

    def __init__(self, max_speed: float | None = None) -> None:
        self.max_speed = (
            None if max_speed is None else check_number("max_speed", max_speed, positive=True)
        )

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        if race.lidar is None:
            raise ValueError(
                "follow-gap drives by LIDAR, and this race has none; leave out lidar=None"
            )
        sight = _lay_out_sight(race)
        scratch = np.empty((2, len(sight.angles)))
        sight = sight._replace(ranges=scratch[0], depths=scratch[1], stuck=np.zeros(2))
        car = _Car(make_tracker(race, self.max_speed), make_controls(race), sight)
        self._tables["cars"] = Table.of(car)
        # A first call, so that nothing is compiled or loaded while the car moves.
        self._step(self._tables, (), NONE, no_readings())

    def _step(
        self, tables: dict[str, Table], drivers: Sequence[Any], indices: Array, readings: Readings
    ) -> Array:
        if len(indices) and not readings.scans.size:
            raise ValueError("follow-gap drives by LIDAR, and this observation has no scan")
        commands = np.empty((len(indices), 2))
        tables["cars"].run(_follow_gaps, indices, readings, commands)
        return commands


@cached_by_track
def _lay_out_sight(race: RaceInfo) -> _Sight:
    """With no room to work in."""
    assert race.lidar
    count = min(race.lidar.beams, _SECTORS)
    starts = np.arange(count + 1) * race.lidar.beams // count
    infield = 0.0
    if race.track.has_loop:
        x, y = race.track.centerline.T
        # The sign of the enclosed area.
        infield = float(np.sign(x @ np.roll(y, -1) - y @ np.roll(x, -1)))
    return _Sight(
        starts=starts,
        angles=np.add.reduceat(race.lidar.angles, starts[:-1]) / np.diff(starts),
        max_range=race.lidar.max_range,
        infield=infield,
        half_width=race.vehicle.width / 2,
        nose=race.vehicle.length / 2 - race.lidar.offset,
        ranges=np.empty(0),
        depths=np.empty(0),
        stuck=np.empty(0),
    )


@kernel(allocates=False)
def _follow_gaps(cars: Table, indices: Array, readings: Readings, commands: Array) -> None:
    for row in range(len(indices)):
        tracker, controls, sight = cars[indices[row]]
        velocity = readings.own[row][VELOCITY:]
        steering, speed = _follow_gap(tracker, controls, sight, readings.scans[row], velocity)
        commands[row, 0] = steering
        commands[row, 1] = speed


@kernel(allocates=False, inline=True)
def _follow_gap(
    tracker: Tracker, controls: Array, sight: _Sight, scan: Array, velocity: Array
) -> tuple[float, float]:
    control = controls[0]
    estimate_from(tracker, control, _NO_POSE, velocity)
    motion = car_state(control.mean)
    speed = max(motion.forward, 0.0)
    slip = math.atan2(motion.leftward, max(speed, 0.5))
    if not _pool(sight, scan):
        return drive_arc(tracker, control, 0.0, 0.0)
    _measure_depths(sight)
    aim = _choose_gap(sight)

    course = slip + motion.yaw_rate * tracker.steering_lag
    turn = min(max(sight.angles[aim] - course, -math.pi / 2), math.pi / 2)
    lookahead = 0.7 + 0.35 * speed
    sharpest = min(0.9 * tracker.max_curvature, 1.2 * control.grip / max(speed * speed, 0.1))
    pursuit = 2.0 * math.sin(turn) / lookahead
    curvature, room = _choose_arc(sight, course, pursuit, sharpest, lookahead + 0.4)

    grip = _GRIP_SHARE * control.grip
    room = (
        min(room, sight.depths[aim])
        - sight.nose
        - 0.1
        - speed * (tracker.speed_lag + tracker.speed_response)
    )
    wanted = math.sqrt(min(grip, tracker.braking) * max(room, 0.0))  # brakes with half of the grip
    wanted = min(wanted, math.sqrt(grip / max(abs(curvature), abs(pursuit), 1e-6)))
    if _must_back_up(tracker, sight, aim, speed):
        backing = min(_BACKING_SPEED, tracker.top_speed)
        return note_command(control, sight.stuck[_BACKING_LOCK], -backing)
    return drive_arc(tracker, control, curvature, wanted)


@kernel(allocates=False, inline=True)
def _must_back_up(tracker: Tracker, sight: _Sight, aim: int, speed: float) -> bool:
    """A car that stands before a turn too tight for it reverses, with its nose toward the gap."""
    stuck = sight.stuck
    is_stuck = speed < min(_STUCK_SPEED, 0.5 * tracker.top_speed)
    stuck[_STUCK_FOR] = (
        stuck[_STUCK_FOR] + tracker.period if is_stuck or stuck[_STUCK_FOR] < 0.0 else 0.0
    )
    if stuck[_STUCK_FOR] > _PATIENCE:
        stuck[_STUCK_FOR] = -_BACKING_TIME
        stuck[_BACKING_LOCK] = -math.copysign(tracker.max_steering, sight.angles[aim])
    return stuck[_STUCK_FOR] < 0.0


@kernel(allocates=False)
def _pool(sight: _Sight, scan: Array) -> bool:
    """Find each sector's nearest return, or its neighbours' if it has none.

    False if no beam is of any use.
    """
    ranges = sight.ranges
    nearest = sight.depths
    usable = False
    count = len(ranges)
    for sector in range(count):
        least = math.inf
        for beam in range(sight.starts[sector], min(sight.starts[sector + 1], len(scan))):
            if scan[beam] > 0.02:  # false for NaN; some drivers report no return as 0
                least = min(least, scan[beam])
                usable = True
        nearest[sector] = min(least, sight.max_range)
    for sector in range(count):
        ranges[sector] = nearest[sector]
        if nearest[sector] >= sight.max_range and count >= 32:
            ranges[sector] = min(nearest[max(sector - 1, 0)], nearest[min(sector + 1, count - 1)])
    return usable


@kernel(allocates=False)
def _measure_depths(sight: _Sight) -> None:
    """Fill `depths` with how far a disc a little wider than the car can slide in each direction."""
    count = len(sight.ranges)
    radius = sight.half_width + _GAP_MARGIN
    step = (sight.angles[-1] - sight.angles[0]) / (count - 1) if count > 1 else math.pi
    for sector in range(count):
        sight.depths[sector] = min(sight.ranges[sector], _HORIZON)
    for sector in range(count):
        distance = sight.ranges[sector]
        if distance < min(_HORIZON, sight.max_range):
            reach = int(math.asin(min(radius / distance, 1.0)) / step + 0.5)
            blocked = sight.depths[max(sector - reach, 0) : sector + reach + 1]
            for other in range(len(blocked)):
                blocked[other] = distance if distance < blocked[other] else blocked[other]


@kernel(allocates=False)
def _choose_gap(sight: _Sight) -> int:
    """The sector to steer for."""
    angles, depths, count = sight.angles, sight.depths, len(sight.angles)
    best = count // 2
    best_score = -math.inf
    for sector in range(count):
        score = depths[sector] * (1.0 - 0.1 * angles[sector] ** 2)
        if abs(angles[sector]) <= _VIEW and score > best_score:
            best = sector
            best_score = score
    if sight.infield == 0.0:
        return best
    enough = min(_WAY_ON, depths[best])
    outward = -int(sight.infield)
    inner = 0 if outward > 0 else count - 1
    while depths[inner] >= enough:  # it needs a wall to keep to, or it would circle in the open
        inner += outward
        if not 0 <= inner < count or sight.infield * angles[inner] < -_SPREAD:
            return best
    while not (abs(angles[inner]) <= _VIEW and depths[inner] >= enough):
        inner += outward
        if not 0 <= inner < count:
            return best
    aim = sector = inner
    while (
        0 <= sector < count
        and depths[sector] >= enough
        and abs(angles[sector] - angles[inner]) <= _SPREAD
    ):
        if depths[sector] - 0.1 * abs(angles[sector]) > depths[aim] - 0.1 * abs(angles[aim]):
            aim = sector
        sector += outward
    return aim


@kernel(allocates=False)
def _choose_arc(
    sight: _Sight, course: float, pursuit: float, sharpest: float, length: float
) -> tuple[float, float]:
    """The curvature that stays near `pursuit` yet gives returns a berth, and the metres of room
    along its arc.
    """
    pursuit = min(max(pursuit, -sharpest), sharpest)
    curvatures = on_stack(_PADDED_ARCS, np.float64)
    crowdings = on_stack(_PADDED_ARCS, np.float64)
    rooms = on_stack(_PADDED_ARCS, np.float64)
    for arc in range(_PADDED_ARCS):
        curvatures[arc] = pursuit if arc >= _ARCS else sharpest * (2.0 * arc / (_ARCS - 1) - 1.0)
        crowdings[arc] = 0.0
        rooms[arc] = _HORIZON
    for sector in range(len(sight.ranges)):
        distance = sight.ranges[sector]
        angle = sight.angles[sector] - course
        if distance < min(length + _BERTH, sight.max_range) and abs(angle) < _ARC_VIEW:
            fade = min((length + _BERTH - distance) / (0.5 * length), 1.0)
            _pass_return(sight.half_width, distance, angle, fade, curvatures, crowdings, rooms)
    best = _ARCS
    best_cost = math.inf
    for arc in range(_ARCS + 1):
        cost = abs(curvatures[arc] - pursuit) * length + _CAUTION * crowdings[arc] ** 2
        if cost < best_cost:
            best = arc
            best_cost = cost
    return curvatures[best], rooms[best]


@kernel(allocates=False, inline=True)
def _pass_return(
    half_width: float,
    distance: float,
    angle: float,
    fade: float,
    curvatures: Array,
    crowdings: Array,
    rooms: Array,
) -> None:
    """Count one return against every arc. The loop has no branch, so that it vectorises."""
    left = distance * math.sin(angle)
    ahead = distance if abs(angle) <= math.pi / 2 else _HORIZON
    for arc in range(_PADDED_ARCS):
        # The exact distance from the arc's circle, in a form that holds at zero curvature.
        power = curvatures[arc] * distance * distance - 2.0 * left
        squared = 1.0 + curvatures[arc] * power
        aside = abs(power) / (1.0 + math.sqrt(where(squared > 0.0, squared, 0.0))) - half_width
        crowding = fade * (1.0 - aside / _BERTH)
        crowdings[arc] = where(crowding > crowdings[arc], crowding, crowdings[arc])
        rooms[arc] = where((aside < _GRAZE) & (ahead < rooms[arc]), ahead, rooms[arc])
