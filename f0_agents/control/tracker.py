"""Pure pursuit of any path with speeds: the tracker that the drivers share.

Pure pursuit (Coulter, 1992) drives the arc that joins the car to a point ahead on the path. At
racing speed the car slides by several degrees and answers late, so the arc leaves from where the
car will be when the command takes hold, in its direction of travel, and the single-track model
turns the arc's curvature into a steering angle. The arc is drawn as if the path ran straight, and
the path's own curvature is added to it, so that corners are not cut.

A path is an array (K, 3) of x, y and speed, with K ≥ 2 and any spacing.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_gym import Observation, RaceInfo
from f0_gym.toolkit import GRAVITY, Array, ClearanceField, clearance_at, kernel, speed_limits, wrap

X, Y, SPEED = range(3)  # a path's columns

_LOOKAHEAD = 0.35  # m, at rest
_LOOKAHEAD_PHASE = 2.2  # rad of the slide's own swing that the lookahead spans
_PREVIEW = 0.15  # m ahead at which the path's curvature is read, at rest
_PREVIEW_TIME = 0.07  # s, about what the car takes to build up a turn
_AIM = 1.6  # lookaheads to the point aimed at
_RETURN_GRIP = 0.6  # the share of grip that the way back to the path may take
_OVERSHOOT = 0.12  # m that a car may stray past its path
_SLIDE_DAMPING = 0.8
_PLAN_EXCESS = 1.3  # corrections may ask this much more of linear tyres than a plan does
_FOLLOWING_GAP = 0.35  # m from nose to tail behind a standing car
_FORESIGHT = 0.6  # s for which another car is taken to hold its course
_PASSING_GAP = 0.25  # m between two cars' sides, below which one is in the other's way
_ALONE = np.zeros((0, 5), np.float32)


class CarState(NamedTuple):
    """A car's pose and its velocity in its own frame."""

    x: float  # m
    y: float
    yaw: float  # rad
    forward: float  # m/s
    leftward: float
    yaw_rate: float  # rad/s


class Tracker(NamedTuple):
    """What the tracker knows of the car. Make one with `make_tracker`."""

    to_front: float  # m, from the centre of gravity to the axle
    to_rear: float
    cog_height: float  # m
    yaw_gain: float  # 1/m², mass over inertia
    friction: float  # m/s², the friction coefficient times g
    stiffness_front: float  # 1/rad
    stiffness_rear: float
    saturating: float  # 1 if side force stops at the friction limit, else 0
    max_steering: float  # rad
    steering_lag: float  # s from an observation to its command's mean effect
    frequency: float  # rad/s at which slip is made to settle
    speed_lag: float  # s
    speed_response: float  # s
    grip: float  # m/s² that a plan may use
    acceleration: float  # m/s²
    braking: float  # m/s²
    top_speed: float  # m/s
    length: float  # m; other cars are taken to be the same size
    width: float


def make_tracker(race: RaceInfo, max_speed: float | None = None) -> Tracker:
    car = race.vehicle
    limits = speed_limits(race.vehicle, max_speed)
    lag = car.steering_delay + race.period / 2
    front_grip = car.friction * GRAVITY * car.stiffness_front * car.cog_to_rear / car.wheelbase
    if car.tyres == "saturating":
        front_grip *= 0.5  # what is left of it in a bend
    # rad/s² of yaw for a radian of steering
    authority = car.mass / car.inertia * front_grip * car.cog_to_front
    return Tracker(
        to_front=car.cog_to_front,
        to_rear=car.cog_to_rear,
        cog_height=car.cog_height,
        yaw_gain=car.mass / car.inertia,
        friction=car.friction * GRAVITY,
        stiffness_front=car.stiffness_front,
        stiffness_rear=car.stiffness_rear,
        saturating=float(car.tyres == "saturating"),
        max_steering=car.max_steering,
        steering_lag=lag,
        # Any quicker, and the delay or the servo's rate limit makes the car weave.
        frequency=min(
            0.5 / lag, 0.9 * math.sqrt(authority * min(car.max_steering_rate / 3.2, 1.0))
        ),
        speed_lag=car.speed_delay + race.period / 2,
        speed_response=max(car.speed_response, race.period),
        grip=limits.grip,
        acceleration=min(
            limits.acceleration, limits.grip if car.tyres == "saturating" else math.inf
        ),
        braking=limits.braking,
        top_speed=limits.top_speed,
        length=car.length,
        width=car.width,
    )


def read_opponents(observation: Observation) -> Array:
    """An observation's `opponents`, with no rows for a lone car."""
    return observation.get("opponents", _ALONE)


@kernel(allocates=False, inline=True)
def read_motion(pose: Array, velocity: Array) -> CarState:
    """From an observation's `pose` and `velocity`."""
    x, y, yaw = pose
    forward, leftward, yaw_rate = velocity
    return CarState(x + 0.0, y + 0.0, yaw + 0.0, forward + 0.0, leftward + 0.0, yaw_rate + 0.0)


@kernel(allocates=False)
def follow_path(
    tracker: Tracker, motion: CarState, path: Array, closed: bool, near: int, speed_cap: float
) -> tuple[float, float]:
    """The steering and speed that follow `path`, from its point `near` or one that is nearer by a
    walk along it.
    """
    speed = max(motion.forward, 0.0)
    course = motion.yaw + math.atan2(motion.leftward, max(speed, 0.5))
    x = motion.x + speed * tracker.steering_lag * math.cos(course)
    y = motion.y + speed * tracker.steering_lag * math.sin(course)
    course += motion.yaw_rate * tracker.steering_lag
    at, astray = project(path, closed, near, x, y)

    path_x, path_y, heading, bend = _fit_arc(path, closed, at, _PREVIEW + _PREVIEW_TIME * speed)
    offset = (y - path_y) * math.cos(heading) - (x - path_x) * math.sin(heading)

    # Aiming past the arc's end keeps the car from overshooting, and the way back within a share of
    # the grip.
    lookahead = (
        _LOOKAHEAD + (_LOOKAHEAD_PHASE / tracker.frequency + 2.0 * tracker.steering_lag) * speed
    )
    aim = max(
        _AIM * lookahead, 0.8 * astray, speed * math.sqrt(astray / (_RETURN_GRIP * tracker.grip))
    )
    cos, sin = math.cos(course - heading), math.sin(course - heading)
    ahead = aim * cos - offset * sin
    left = -offset * cos - aim * sin
    curvature = (
        2.0
        / lookahead
        * (left / math.hypot(aim, offset) if ahead > 0.0 else math.copysign(1.0, left))
    )
    curvature += bend * max(cos, 0.0) / max(1.0 - bend * offset, 1.0)

    _, _, wanted = look_ahead(
        path, closed, at, speed * (tracker.speed_response + tracker.speed_lag)
    )
    # A car that points across the path must be slow enough to straighten up in the room that it
    # has.
    room = _OVERSHOOT + (astray if offset * sin < 0.0 else 0.0)
    wanted = min(wanted, max(math.sqrt(0.5 * tracker.grip * room / max(1.0 - cos, 1e-6)), 1.0))
    return drive_arc(tracker, motion, curvature, min(wanted, speed_cap))


@kernel(allocates=False)
def keep_distance(
    tracker: Tracker, motion: CarState, path: Array, closed: bool, near: int, opponents: Array
) -> float:
    """The most speed from which the car can still stop behind each car that is on `path` ahead, or
    about to be.
    """
    cap = math.inf
    speed = max(motion.forward, 0.0)
    for other in range(len(opponents)):
        x, y, yaw, pace, racing = opponents[other]
        dx, dy = x - motion.x, y - motion.y
        distance = math.hypot(dx, dy)
        if not (racing > 0.5 and trailing_speed(tracker, speed, distance, 0.0) < speed + 1.0):
            continue
        here, _ = project(path, closed, near, motion.x, motion.y)
        own_side, own_cos, own_sin = _beside(path, closed, here, motion.x, motion.y)
        there, _ = project(path, closed, int(here), x + 0.0, y + 0.0)
        side, cos, sin = _beside(path, closed, there, x + 0.0, y + 0.0)
        if dx * (own_cos + cos) + dy * (own_sin + sin) <= 0.0:
            continue
        along = math.cos(yaw) * cos + math.sin(yaw) * sin
        across = math.sin(yaw) * cos - math.cos(yaw) * sin
        travel = pace * min(distance / max(speed - pace * along, 0.5), _FORESIGHT)
        soon_x, soon_y = x + travel * math.cos(yaw), y + travel * math.sin(yaw)
        soon, _, _ = _beside(
            path, closed, project(path, closed, int(there), soon_x, soon_y)[0], soon_x, soon_y
        )
        apart = max(min(side, soon) - max(own_side, 0.0), min(own_side, 0.0) - max(side, soon))
        if apart < tracker.width + _PASSING_GAP + 0.5 * tracker.length * abs(across):
            cap = min(cap, trailing_speed(tracker, speed, distance, pace * along))
    return cap


@kernel(allocates=False)
def trailing_speed(tracker: Tracker, speed: float, distance: float, leader_speed: float) -> float:
    """The most speed at which to trail a car whose centre is `distance` metres ahead, should it
    brake harder.
    """
    braking = 0.6 * min(tracker.braking, tracker.grip)  # some grip goes to turning
    headway = tracker.length + _FOLLOWING_GAP + speed * (tracker.speed_lag + tracker.speed_response)
    return math.sqrt(
        max(0.75 * max(leader_speed, 0.0) ** 2 + 2.0 * braking * (distance - headway), 0.0)
    )


@kernel(allocates=False)
def keep_off_walls(
    tracker: Tracker,
    motion: CarState,
    path: Array,
    closed: bool,
    near: int,
    clearance: ClearanceField,
) -> float:
    """The most speed at which a car that is off `path` is back on it before a wall closes in."""
    at, astray = project(path, closed, near, motion.x, motion.y)
    if astray < _OVERSHOOT:
        return math.inf
    offset = _beside(path, closed, at, motion.x, motion.y)[0]
    speed = max(motion.forward, 0.0)
    braking = 0.5 * min(tracker.braking, tracker.grip)
    x, y, _ = look_ahead(path, closed, at, 0.0)
    for step in range(1, int((2.0 + speed * speed / (2.0 * braking)) / 0.25)):
        next_x, next_y, _ = look_ahead(path, closed, at, 0.25 * step)
        aside = offset * math.exp(-0.25 * step / (1.5 + 0.8 * speed))
        if abs(aside) < 0.5 * _OVERSHOOT:
            break
        room = clearance_at(
            clearance, next_x - (next_y - y) * aside / 0.25, next_y + (next_x - x) * aside / 0.25
        )
        if room < 0.5 * tracker.width + 0.08:
            return math.sqrt(1.0 + 2.0 * braking * max(0.25 * step - 1.5, 0.0))
        x, y = next_x, next_y
    return math.inf


@kernel(allocates=False)
def _fit_arc(
    path: Array, closed: bool, at: float, step: float
) -> tuple[float, float, float, float]:
    """The x, y, heading and curvature at index `at` of the circle through it and points one and two
    `step`s on.
    """
    x0, y0, _ = look_ahead(path, closed, at, 0.0)
    x1, y1, _ = look_ahead(path, closed, at, step)
    x2, y2, _ = look_ahead(path, closed, at, 2.0 * step)
    heading = math.atan2(y1 - y0, x1 - x0)
    turn = wrap(math.atan2(y2 - y1, x2 - x1) - heading, math.tau)
    return x0, y0, heading - turn / 2, turn / step


@kernel(allocates=False)
def _beside(path: Array, closed: bool, at: float, x: float, y: float) -> tuple[float, float, float]:
    """How far a point lies to the left of the path at fractional index `at`, and the path's
    direction there.
    """
    path_x, path_y, heading, _ = _fit_arc(path, closed, at, _PREVIEW)
    cos, sin = math.cos(heading), math.sin(heading)
    return (y - path_y) * cos - (x - path_x) * sin, cos, sin


@kernel(allocates=False)
def drive_arc(
    tracker: Tracker, motion: CarState, curvature: float, wanted: float
) -> tuple[float, float]:
    """The steering and speed that put the car on an arc (1/m, positive to the left), at `wanted`
    m/s if grip allows.
    """
    speed = max(motion.forward, 0.5)
    most = 0.85 * tracker.friction if tracker.saturating else _PLAN_EXCESS * tracker.grip
    wanted = min(wanted, tracker.top_speed, math.sqrt(most / max(abs(curvature), 1e-6)))
    sideways = min(max(speed * speed * curvature, -most), most)

    spare = math.sqrt(max(1.0 - (sideways / most) ** 2, 0.05))
    acceleration = (wanted - motion.forward) / tracker.speed_response
    # Too fast is worse than sliding.
    braking = 1.15 * tracker.braking * max(spare, 0.3 if tracker.saturating else 0.6)
    acceleration = min(max(acceleration, -braking), tracker.acceleration * spare)
    steering = _steer(tracker, motion, sideways, acceleration)
    command = min(
        max(motion.forward + acceleration * tracker.speed_response, 0.0), tracker.top_speed
    )
    return min(max(steering, -tracker.max_steering), tracker.max_steering), command


@kernel(allocates=False)
def _steer(tracker: Tracker, motion: CarState, sideways: float, acceleration: float) -> float:
    """The steady-state steering for `sideways` m/s², plus feedback that hastens and damps the slide
    into it.
    """
    speed = max(motion.forward, 0.5)
    to_front = tracker.to_front
    to_rear = tracker.to_rear
    wheelbase = to_front + to_rear
    shift = acceleration * tracker.cog_height / GRAVITY
    # Each axle's side force for a radian of slip, over the car's mass.
    front = (
        tracker.friction * tracker.stiffness_front * max(to_rear - shift, 0.1 * to_rear) / wheelbase
    )
    rear = (
        tracker.friction
        * tracker.stiffness_rear
        * max(to_front + shift, 0.1 * to_front)
        / wheelbase
    )
    front_slip = sideways * to_rear / wheelbase / front
    rear_slip = sideways * to_front / wheelbase / rear
    if tracker.saturating:
        front_slip, front = _saturate(front_slip, front, tracker.stiffness_front)
        rear_slip, rear = _saturate(rear_slip, rear, tracker.stiffness_rear)
    curvature = sideways / speed**2
    steering = math.atan(wheelbase * curvature) + front_slip - rear_slip

    # Add what the car's own yaw damping and stiffness lack. At low speed they lack nothing.
    frequency = tracker.frequency
    authority = tracker.yaw_gain * front * to_front
    damping = (front + rear + tracker.yaw_gain * (front * to_front**2 + rear * to_rear**2)) / speed
    yaw_gain = max(2.0 * _SLIDE_DAMPING * frequency - damping, 0.0) / authority
    coupling = front * rear * wheelbase / speed * (wheelbase / speed + yaw_gain)
    stiffness = tracker.yaw_gain * (coupling + rear * to_rear - front * to_front)
    slip_gain = max(frequency**2 - stiffness, 0.0) / authority
    slip_error = math.atan2(motion.leftward, speed) - (to_rear * curvature - rear_slip)
    steering += slip_gain * slip_error - yaw_gain * (motion.yaw_rate - speed * curvature)
    if tracker.saturating:  # more lock than the front tyres can use only takes longer to unwind
        rolling = math.atan2(motion.leftward + to_front * motion.yaw_rate, speed)
        most = 1.6 / tracker.stiffness_front
        steering = min(max(steering, rolling - most), rolling + most)
    return steering


@kernel(allocates=False, inline=True)
def _saturate(slip: float, force_per_slip: float, stiffness: float) -> tuple[float, float]:
    """The slip at which a tanh tyre gives a linear one's force, and its own force for a radian
    there.
    """
    used = min(max(stiffness * slip, -0.9), 0.9)
    return math.atanh(used) / stiffness, force_per_slip * max(1.0 - used * used, 0.4)


@kernel(allocates=False)
def project(path: Array, closed: bool, near: int, x: float, y: float) -> tuple[float, float]:
    """The fractional index of the path's nearest point, by a walk from point `near`, and the
    distance to it.
    """
    count = len(path)
    segments = count if closed else count - 1
    index = min(max(near, 0), segments - 1)
    direction = 0
    share = 0.0
    distance = 0.0
    for _ in range(segments):
        after = (index + 1) % count
        dx, dy = path[after, X] - path[index, X], path[after, Y] - path[index, Y]
        squared = dx * dx + dy * dy
        along = (
            ((x - path[index, X]) * dx + (y - path[index, Y]) * dy) / squared
            if squared > 1e-12
            else 2.0
        )
        share = min(max(along, 0.0), 1.0)
        distance = math.hypot(path[index, X] + share * dx - x, path[index, Y] + share * dy - y)
        step = 1 if along > 1.0 else -1 if along < 0.0 else 0
        if step == 0 or step == -direction or not (closed or 0 <= index + step < segments):
            break
        index = (index + step) % segments
        direction = step
    return index + share, distance


@kernel(allocates=False)
def look_ahead(path: Array, closed: bool, at: float, distance: float) -> tuple[float, float, float]:
    """The x, y and speed `distance` metres on from fractional index `at`.

    An open path runs straight on at its end.
    """
    count = len(path)
    index = int(at) % count if closed else min(int(at), count - 2)
    share = at % 1.0 if closed else at - index
    for _ in range(count):
        after = (index + 1) % count
        length = max(
            math.hypot(path[after, X] - path[index, X], path[after, Y] - path[index, Y]), 1e-9
        )
        share += distance / length
        if share <= 1.0 or (not closed and after == count - 1):
            break
        index, share, distance = after, 0.0, (share - 1.0) * length
    after = (index + 1) % count
    return (
        path[index, X] + share * (path[after, X] - path[index, X]),
        path[index, Y] + share * (path[after, Y] - path[index, Y]),
        path[index, SPEED] + min(share, 1.0) * (path[after, SPEED] - path[index, SPEED]),
    )
