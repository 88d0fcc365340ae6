"""A start at speed, with the cars close together anywhere on the lap."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.geometry import Box, grow, time_to_touch, wall_touch
from f0_gym.sim.rng import random_bits, uniform
from f0_gym.sim.start.grid import Site
from f0_gym.sim.state import obstacle_touch
from f0_gym.support.arrays import Array, Record
from f0_gym.track.frame import locate, place
from f0_gym.vehicle.params import GRAVITY

_LONGEST_GAP = 2.5  # m along the track from one car to the next; at 0 they are side by side
_WIDEST_OFFSET = 0.8  # m from the centreline
_WALL_MARGIN = 0.12  # m around a body
_CAR_MARGIN = 0.15  # m
_FOLD = 0.05  # m by which `s` may change with the offset; more is past the middle of a bend
_CORNERING = 0.6  # of the grip, for the bends ahead
_BRAKING = 0.3  # of the grip, on the way to them
_TOP_SPEED = 0.7  # of the vehicle's
_SLOWEST = 0.6  # of the speed that those allow
_REACTION = 0.35  # s for which a car can go straight on before its driver has to answer
_LOOK_STEP = 0.4  # m
_LOOK_STEPS = 20
_LANE_STEPS = 3  # for which a car can keep its offset
_TRIES = 40  # for each place on the lap, and for each car there


@kernel(allocates=False)
def line_up_fight(site: Site, setups: Array, key: np.uint64, poses: Array) -> float:
    """Fill `poses` (cars, 3) in any order, and return the cars' one speed; 0 if none fits."""
    count = len(poses)
    for attempt in range(_TRIES):
        own_key = random_bits(key, attempt)
        s = uniform(own_key, 0) * site.frame.length
        leader = int(uniform(own_key, 1) * count)
        speed = math.inf
        for row in range(count):
            s = _fit_behind(site, setups, leader, row, s, random_bits(own_key, 3 + row), poses)
            if math.isnan(s):
                speed = 0.0
                break
            car = (leader + row) % count
            speed = min(speed, _safe_speed(site, setups[car], poses[car]))
        if speed > 0.0:
            return speed * (_SLOWEST + (1.0 - _SLOWEST) * uniform(own_key, 2))
    return 0.0


@kernel(allocates=False, inline=True)
def _fit_behind(
    site: Site, setups: Array, leader: int, row: int, ahead: float, key: np.uint64, poses: Array
) -> float:
    """Pose the car of this `row` behind the `s` of the one `ahead`. Returns its `s`, or NaN."""
    car = (leader + row) % len(poses)
    for attempt in range(_TRIES):
        s = ahead - _LONGEST_GAP * uniform(key, 2 * attempt) * (row > 0)
        d = _WIDEST_OFFSET * (2.0 * uniform(key, 2 * attempt + 1) - 1.0)
        if not _has_lane(site, setups[car], s, d):
            continue
        x, y, heading = place(site.frame, s, d)
        poses[car, 0], poses[car, 1], poses[car, 2] = x, y, heading
        body = _body(setups[car], x, y, heading)
        is_clear = True
        for earlier in range(row):
            other = (leader + earlier) % len(poses)
            pose = poses[other]
            rival = grow(_body(setups[other], pose[0], pose[1], pose[2]), _CAR_MARGIN)
            # In a bend, two cars that go straight on may meet.
            dx = (rival.cos - body.cos) * _LANE_STEPS * _LOOK_STEP
            dy = (rival.sin - body.sin) * _LANE_STEPS * _LOOK_STEP
            is_clear &= time_to_touch(body, rival, dx, dy) > 1.0
        if is_clear:
            return s
    return math.nan


@kernel(allocates=False)
def _has_lane(site: Site, setup: Record, s: float, d: float) -> bool:
    """Whether a car at (s, d) is on the track, and can keep that offset for a little way."""
    frame = site.frame
    for step in range(_LANE_STEPS + 1):
        along = s + step * _LOOK_STEP
        x, y, heading = place(frame, along, d)
        body = grow(_body(setup, x, y, heading), _WALL_MARGIN)
        if _free_share(site, body, 0.0) <= 1.0:
            return False
        middle_x, middle_y, _ = place(frame, along, 0.0)
        middle = Box(middle_x, middle_y, 1.0, 0.0, 0.0, 0.0)
        if wall_touch(site.walls, middle, x - middle_x, y - middle_y) <= 1.0:
            return False
        if abs(wrap(locate(frame, x, y)[0] - along, frame.length)) > _FOLD:
            return False
    return True


@kernel(allocates=False, inline=True)
def _safe_speed(site: Site, setup: Record, pose: Array) -> float:
    """The speed from which a car can slow for the bends ahead, and has time to react."""
    grip = setup.friction * GRAVITY
    speed = _TOP_SPEED * setup.max_speed
    s, _, heading = locate(site.frame, pose[0], pose[1])
    for step in range(_LOOK_STEPS):
        next_heading = place(site.frame, s + (step + 1) * _LOOK_STEP, 0.0)[2]
        curvature = abs(wrap(next_heading - heading, math.tau)) / _LOOK_STEP
        braked = 2.0 * _BRAKING * grip * step * _LOOK_STEP
        speed = min(speed, math.sqrt(_CORNERING * grip / max(curvature, 1e-6) + braked))
        heading = next_heading
    body = _body(setup, pose[0], pose[1], pose[2])
    speed *= min(_free_share(site, body, speed * _REACTION), 1.0)
    # It must be able to stop for an obstacle.
    reach = _LOOK_STEPS * _LOOK_STEP
    room = reach * obstacle_touch(site.obstacles, body, reach * body.cos, reach * body.sin)
    return min(speed, math.sqrt(2.0 * _BRAKING * grip * room))


@kernel(allocates=False)
def _free_share(site: Site, body: Box, way: float) -> float:
    """The share of `way` metres straight on after which `body` meets anything, or above 1."""
    dx = way * body.cos
    dy = way * body.sin
    return min(wall_touch(site.walls, body, dx, dy), obstacle_touch(site.obstacles, body, dx, dy))


@kernel(allocates=False, inline=True)
def _body(setup: Record, x: float, y: float, yaw: float) -> Box:
    return Box(x, y, math.cos(yaw), math.sin(yaw), setup.length / 2, setup.width / 2)
