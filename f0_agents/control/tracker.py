"""Follow any path at the limit of the tyres: the tracker that all drivers share.

It works from where the car will be when a command takes hold. A path's speeds are an upper bound:
the tracker slows for the bends ahead by the grip that it trusts, which begins low, grows as the
estimate firms up, and shrinks after the car has strayed from its path.
"""

import math

import numpy as np

from f0_agents.control import steering
from f0_agents.control.estimator import note_command, speed_response
from f0_agents.control.paths import SPEED, X, Y, project
from f0_agents.control.state import (
    FORWARD,
    GRIP,
    LEFTWARD,
    YAW,
    YAW_RATE,
    Record,
    Tracker,
)
from f0_agents.control.steering import HORIZON_SIZE, SLOWEST, STEP_TIMES, STEPS, steer
from f0_gym.jit.memory import on_stack
from f0_gym.jit.simd_math import clip
from f0_gym.jit.trigonometry import slope_angle
from f0_gym.toolkit import GRAVITY, Array, kernel, wrap

# The preview's columns: metres from the car, heading (rad) from the first point's, curvature (1/m),
# and the most speed (m/s).
_ALONG, _TURNED, _CURVATURE, _FASTEST = range(4)
_POINTS = 96
_PREVIEW_SIZE = 4 * _POINTS
_CLOSEST = 0.09  # m between its points; nearer ones would read rounding as bends
_FAR_OFF = 0.35  # m from a path, beyond which the car is not tracking it but joining it
_SPEED_PREVIEW = 0.12  # s in which the car is to reach the speed that its path has by then

# The grip that it trusts.
_DOUBT = 0.8  # standard deviations below the estimate
_CORNERING = 0.5  # the share of grip in use, from which straying is put down to speed
_TOLERANCE = 0.07  # m that it may stray
_BACKING_OFF = 3.0  # share of grip given up in a second, for each metre more
_REGAINING = 0.05  # share of grip taken back in a second
_MOST_CAUTION = 0.45

# How it divides that grip between turning and changing speed.
_ELLIPSE_SHARE = 0.96  # of the friction ellipse that it may use
_TRAIL_BRAKING = 0.2  # the share of braking given up at full cornering, as it unloads the rear
_LEAST_DRIVE = 0.1  # of the grip, however hard it corners
_LEAST_BRAKING = 0.25
_LEAST_LINEAR_BRAKING = 0.6  # on tyres that never let go, too fast is worse than sliding
_LINEAR_EXCESS = 1.3  # corrections may ask this much more of linear tyres than a plan does
_SATURATING_SHARE = 0.85  # and this much of the friction of saturating ones
_BRAKING_EXCESS = 1.15  # and this much more of the brakes

# Coming back to a path.
_RETURN_DISTANCE = 0.8  # m that it takes at rest
_RETURN_TIME = 0.5  # s of travel on top
_OVERSHOOT = 0.15  # m that a car may stray past its path
_CREEP = 0.7  # m/s below which it is not slowed for straying


@kernel(allocates=False)
def follow_path(
    tracker: Tracker, control: Record, path: Array, closed: bool, near: int, speed_cap: float
) -> tuple[float, float]:
    """The steering and speed that follow `path`, once `estimate` has seen this step's readings.

    The car's place on the path is found by a walk from point `near`.
    """
    motion = control.ahead
    at, _ = project(path, closed, near, motion[X], motion[Y])
    preview = on_stack(_PREVIEW_SIZE, np.float64).reshape((_POINTS, 4))
    speed = max(motion[FORWARD], SLOWEST)
    reach = speed * (STEP_TIMES.sum() + 2.0 * _SPEED_PREVIEW) + 0.5 * speed * speed / min(
        tracker.braking, control.grip
    )
    count, offset, heading = _read_path(path, closed, at, reach, motion[X], motion[Y], preview)
    slip = math.atan2(motion[LEFTWARD], speed)
    course = wrap(motion[YAW] + slip - heading, math.tau)
    _weigh_errors(tracker, control, offset, preview[1, _CURVATURE])
    return _drive(tracker, control, preview[:count], offset, course, speed_cap)


@kernel(allocates=False)
def drive_arc(
    tracker: Tracker, control: Record, curvature: float, speed: float
) -> tuple[float, float]:
    """The steering and speed that put the car on an arc (1/m, to the left), if grip allows."""
    preview = on_stack(_PREVIEW_SIZE, np.float64).reshape((_POINTS, 4))[:2]
    for i in range(2):
        preview[i, _ALONG] = 100.0 * i
        preview[i, _TURNED] = 100.0 * i * curvature
        preview[i, _CURVATURE] = curvature
        preview[i, _FASTEST] = speed
    _weigh_errors(tracker, control, 0.0, curvature)
    return _drive(tracker, control, preview, math.nan, 0.0, speed)


@kernel(allocates=False, inline=True)
def _read_path(
    path: Array, closed: bool, at: float, reach: float, x: float, y: float, preview: Array
) -> tuple[int, float, float]:
    """Fill `preview` for `reach` m from index `at`, beginning with the point before the car.

    Returns its rows, how far (x, y) lies to the left of the path, and the path's heading there.
    """
    size = len(path)
    index = min(int(at), size - (1 if closed else 2))
    share = at - index
    after = (index + 1) % size
    dx, dy = path[after, X] - path[index, X], path[after, Y] - path[index, Y]
    along = -share * math.hypot(dx, dy)
    closest = max(_CLOSEST, reach / (_POINTS - 2))
    start = index
    last_x = last_y = last_length = first_x = first_y = first_length = 0.0
    count = 0
    for step in range(1, size + 1 if closed else size - index):
        after = (start + step) % size
        dx, dy = path[after, X] - path[index, X], path[after, Y] - path[index, Y]
        length = math.sqrt(dx * dx + dy * dy)
        if length < closest and (closed or after < size - 1 or count > 0):
            continue
        length = max(length, 1e-9)
        turn = 0.0
        if count:
            turn = slope_angle(last_x * dy - last_y * dx, max(last_x * dx + last_y * dy, 1e-9))
        else:
            first_x, first_y, first_length = dx, dy, length
        preview[count, _ALONG] = along
        preview[count, _CURVATURE] = 2.0 * turn / (length + last_length)
        preview[count, _FASTEST] = path[index, SPEED]
        along += length
        count += 1
        index = after
        last_x, last_y, last_length = dx, dy, length
        if along > reach or count == _POINTS - 1:
            break
    preview[count, _ALONG] = along
    preview[count, _CURVATURE] = preview[max(count - 1, 0), _CURVATURE]
    preview[count, _FASTEST] = path[index, SPEED]
    preview[0, _CURVATURE] = preview[1, _CURVATURE]
    preview[0, _TURNED] = 0.0
    for i in range(1, count + 1):
        bend = 0.5 * (preview[i - 1, _CURVATURE] + preview[i, _CURVATURE])
        preview[i, _TURNED] = preview[i - 1, _TURNED] + bend * (
            preview[i, _ALONG] - preview[i - 1, _ALONG]
        )

    dx, dy = x - path[start, X], y - path[start, Y]
    passed = min(max((dx * first_x + dy * first_y) / first_length, 0.0), first_length)
    bend = preview[0, _CURVATURE]
    offset = (dy * first_x - dx * first_y) / first_length + 0.5 * bend * passed * (
        first_length - passed
    )
    return count + 1, offset, math.atan2(first_y, first_x) + bend * (passed - 0.5 * first_length)


@kernel(allocates=False, inline=True)
def _weigh_errors(tracker: Tracker, control: Record, offset: float, curvature: float) -> None:
    """Set the grip that the car corners with, from its estimate and from how well it tracks."""
    used = control.ahead[FORWARD] ** 2 * abs(curvature) / control.grip
    error = abs(offset) if abs(offset) < _FAR_OFF + control.error and used > _CORNERING else 0.0
    control.error = error
    change = _BACKING_OFF * max(error - _TOLERANCE, 0.0) - _REGAINING
    control.caution = min(max(control.caution + change * tracker.period, 0.0), _MOST_CAUTION)
    control.grip = tracker.grip * _trusted_share(control) * (1.0 - control.caution)


@kernel(allocates=False, inline=True)
def _trusted_share(control: Record) -> float:
    """The share of its told grip that the car can count on."""
    doubt = math.sqrt(max(control.covariance[GRIP, GRIP], 0.0))
    lets_go = control.told.pacejka or control.told.saturating
    return min(math.exp(control.mean[GRIP] - (_DOUBT if lets_go else 0.0) * doubt), 1.0)


@kernel(allocates=False)
def _drive(
    tracker: Tracker,
    control: Record,
    preview: Array,
    offset: float,
    course: float,
    speed_cap: float,
) -> tuple[float, float]:
    """With an `offset` of NaN it only holds the curvature."""
    on_arc = math.isnan(offset)
    offset = 0.0 if on_arc else offset
    _brake_for_bends(tracker, control, preview, offset, course, speed_cap)
    horizon = on_stack(HORIZON_SIZE, np.float64).reshape((STEPS, 3))
    acceleration = _plan_speed(tracker, control, preview, horizon)
    angle = steer(tracker, control, offset, course, horizon)
    response = speed_response(control, control.mean, acceleration < 0.0)
    lead = tracker.period / (1.0 - math.exp(-tracker.period / response))
    speed = min(max(control.speed_ahead + acceleration * lead, 0.0), tracker.top_speed)
    return note_command(control, angle, speed if math.isfinite(speed) else 0.0)


@kernel(allocates=False, inline=True)
def _brake_for_bends(
    tracker: Tracker,
    control: Record,
    preview: Array,
    offset: float,
    course: float,
    speed_cap: float,
) -> None:
    """Lower the preview's speeds to those from which the car can take each bend after."""
    grip = control.grip
    braking = min(tracker.braking, grip)
    # A car that is off its path or points across it needs grip to come back as well.
    speed = max(control.ahead[FORWARD], SLOWEST)
    reach = _RETURN_DISTANCE + _RETURN_TIME * speed
    correction = -2.0 * (clip(offset, _FAR_OFF) / reach + math.sin(course)) / reach
    room = _OVERSHOOT + (abs(offset) if offset * course < 0.0 else 0.0)
    straightening = math.sqrt(0.5 * grip * room / max(1.0 - math.cos(course), 1e-9))
    cap = min(speed_cap, tracker.top_speed, max(straightening, _CREEP))
    squared = math.inf
    last = len(preview) - 1
    for i in range(last, -1, -1):
        around = preview[max(i - 1, 0), _CURVATURE] + preview[min(i + 1, last), _CURVATURE]
        curvature = 0.5 * preview[i, _CURVATURE] + 0.25 * around
        fading = max(1.0 - preview[i, _ALONG] / reach, 0.0)
        curvature = max(abs(curvature), abs(curvature + fading * correction))
        squared = min(squared, grip / max(curvature, 1e-9))
        preview[i, _FASTEST] = min(preview[i, _FASTEST], cap, math.sqrt(squared))
        if i:
            used = squared * curvature / grip
            spare = math.sqrt(max(1.0 - used * used, 0.0))
            spare *= 1.0 - _TRAIL_BRAKING * used if control.told.pacejka else 1.0
            squared += 2.0 * braking * spare * (preview[i, _ALONG] - preview[i - 1, _ALONG])


@kernel(allocates=False, inline=True)
def _plan_speed(tracker: Tracker, control: Record, preview: Array, horizon: Array) -> float:
    """Fill `horizon` for the steering, and return the acceleration to ask for now."""
    motion = control.ahead
    speed = control.speed_ahead
    along = 0.0
    index, turned = _interpolate(preview, _TURNED, 0, 0.0)
    first = 0.0
    for k in range(STEPS):
        time = STEP_TIMES[k]
        response = max(_SPEED_PREVIEW, time, tracker.period)
        rolling = max(speed, SLOWEST)
        wanted = _interpolate(preview, _FASTEST, index, along + rolling * response)[1]
        sideways = (
            speed * speed * abs(_interpolate(preview, _CURVATURE, index, along + rolling * time)[1])
        )
        if k == 0:
            sideways = max(sideways, abs(motion[FORWARD] * motion[YAW_RATE]))
        most, least = _acceleration_range(tracker, control, speed, sideways)
        acceleration = min(max((wanted - speed) / response, least), most)
        first = acceleration if k == 0 else first
        rolling = max(speed + 0.5 * acceleration * time, SLOWEST)
        speed += acceleration * time
        along += rolling * time
        before = turned
        index, turned = _interpolate(preview, _TURNED, index, along)
        horizon[k, steering.SPEED] = rolling
        horizon[k, steering.ACCELERATION] = acceleration
        horizon[k, steering.CURVATURE] = (turned - before) / (rolling * time)
    return first


@kernel(allocates=False, inline=True)
def _acceleration_range(
    tracker: Tracker, control: Record, speed: float, sideways: float
) -> tuple[float, float]:
    """The most and the least acceleration that leave the tyres `sideways` m/s² to corner with."""
    model = control.model
    motor = model.max_acceleration * model.switching_speed / max(speed, model.switching_speed)
    grip = tracker.friction * _trusted_share(control)
    if not model.pacejka:  # there is no friction ellipse, but each axle's load still shifts
        most = _SATURATING_SHARE * grip if model.saturating else _LINEAR_EXCESS * tracker.grip
        spare = math.sqrt(max(1.0 - (sideways / most) ** 2, _LEAST_BRAKING**2))
        least = _LEAST_BRAKING if model.saturating else _LEAST_LINEAR_BRAKING
        braking = _BRAKING_EXCESS * tracker.braking * max(spare, least)
        return min(motor, tracker.acceleration) * spare, -braking
    grip *= _ELLIPSE_SHARE
    # The axle that loses load limits the cornering: a² + (sideways / (1 − shift · a))² = grip².
    shift = model.cog_height / (GRAVITY * min(model.cog_to_front, model.cog_to_rear))
    spare = math.sqrt(max(grip * grip - sideways * sideways, 0.0))
    for _ in range(2):
        needed = sideways / max(1.0 - shift * spare, _LEAST_BRAKING)
        spare = 0.5 * (spare + math.sqrt(max(grip * grip - needed * needed, 0.0)))
    return min(motor, max(spare, _LEAST_DRIVE * grip)), -min(
        max(spare, _LEAST_BRAKING * grip), model.max_braking
    )


@kernel(allocates=False, inline=True)
def _interpolate(preview: Array, column: int, index: int, along: float) -> tuple[int, float]:
    """The row at or before `along`, from `index` on, and a column's value there."""
    while index < len(preview) - 2 and preview[index + 1, _ALONG] < along:
        index += 1
    share = (along - preview[index, _ALONG]) / (preview[index + 1, _ALONG] - preview[index, _ALONG])
    share = share if column == _TURNED else min(share, 1.0)  # past its end, a path bends on
    return index, preview[index, column] + share * (
        preview[index + 1, column] - preview[index, column]
    )
