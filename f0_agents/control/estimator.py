"""An extended Kalman filter for a car's motion, its grip, its delays and its actuators.

It predicts with the simulator's own vehicle model, under the commands that were sent, and corrects
by the pose, the forward speed and the yaw rate. The sideways speed follows from those.
"""

import math

import numpy as np

from f0_agents.control.state import (
    BRAKING,
    COMMAND_SLOTS,
    DRIVING,
    FORWARD,
    GRIP,
    INERTIA,
    LEFTWARD,
    MOTION_SIZE,
    POSE_ERROR,
    SIZE,
    SPEED_DELAY,
    STEERING_DELAY,
    STEERING_GAIN,
    STEERING_OFFSET,
    WHEELS,
    YAW,
    YAW_RATE,
    Record,
    Tracker,
    X,
    Y,
)
from f0_gym.jit.memory import on_stack
from f0_gym.jit.rows import add_scaled
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import Array, kernel, wrap
from f0_gym.vehicle.model import Motion, advance, speed_and_slip
from f0_gym.vehicle.params import MAX_YAW_RATE

# For each parameter from GRIP on: its standard deviation at the start, how far it wanders in a
# second, and how far it may go from what the driver was told.
_PARAMETERS = np.array(
    [
        (0.15, 0.008, 1.2),  # grip
        (0.3, 0.005, 1.2),  # inertia
        (0.06, 0.002, 0.6),  # steering gain
        (0.01, 0.0005, 0.1),  # rad, steering offset
        (0.5, 0.02, 1.6),  # sharpness of the throttle
        (0.5, 0.02, 1.6),  # sharpness of the brakes
        (0.03, 0.001, 0.25),  # s, steering delay
        (0.02, 0.001, 0.25),  # s, speed delay
    ]
)
# How far the model may be wrong in a second, from x to the wheels' angle.
_MODEL_ERROR = np.array([0.01, 0.01, 0.004, 0.2, 0.3, 4.0, 0.02])
# Standard deviations of the motion at the start, and after a bump.
_UNKNOWN_MOTION = np.array([0.01, 0.01, 0.02, 1.0, 0.5, 2.0, 0.02])
_LEAST_NOISE = np.array([0.002, 0.002, 0.001, 0.005, 0.01, 0.01])  # of each reading
_NOISE_RATE = 0.02  # the share by which a step's surprise moves the estimate of that noise
_NUDGE = 1e-3  # of each state, for derivatives
_LEARNING_SPEED = 0.8  # m/s; a slower car shows little, and may be leaning on something
_BUMP = 6.0  # standard deviations of speed or yaw rate, beyond which the car has hit something
_JUMP = 0.35  # m or rad of surprise in the pose, beyond which the car has been put elsewhere
_STANDING = 0.15  # m/s
_LONGEST_STEP = 0.03  # s, of the prediction over the delay
_SLOPES_SIZE = MOTION_SIZE * SIZE


@kernel(allocates=False)
def estimate(tracker: Tracker, control: Record, readings: Array) -> None:
    """Move on by one period, and correct by `readings` (6,), from x to yaw rate; NaN is none."""
    if control.started:
        _predict(tracker, control)
    if not control.started or _has_jumped(tracker, control.mean, readings):
        _start_over(tracker, control, readings)
    _correct(tracker, control, readings)
    _look_past_delay(tracker, control)


@kernel(allocates=False, inline=True)
def estimate_from(tracker: Tracker, control: Record, pose: Array, velocity: Array) -> None:
    """`estimate`, from an observation's `pose` and `velocity`."""
    readings = on_stack(6, np.float64)
    for axis in range(3):
        readings[axis], readings[3 + axis] = pose[axis], velocity[axis]
    estimate(tracker, control, readings)


@kernel(allocates=False, inline=True)
def note_command(control: Record, steering: float, speed: float) -> tuple[float, float]:
    """Tell the filter the command that is sent in this step, and return it."""
    slot = control.sent % COMMAND_SLOTS
    control.commands[slot, 0], control.commands[slot, 1] = steering, speed
    control.sent += 1
    return steering, speed


@kernel(allocates=False, inline=True)
def _has_jumped(tracker: Tracker, mean: Array, readings: Array) -> bool:
    moved = math.hypot(readings[X] - mean[X], readings[Y] - mean[Y])
    turned = abs(wrap(readings[YAW] - mean[YAW], math.tau))
    stopped = abs(readings[FORWARD]) < _STANDING and mean[FORWARD] > _LEARNING_SPEED
    slack = _BUMP * tracker.pose_noise + abs(mean[FORWARD]) * tracker.period
    return moved > _JUMP + slack or turned > _JUMP + _BUMP * tracker.yaw_noise or stopped


@kernel(allocates=False, inline=True)
def _start_over(tracker: Tracker, control: Record, readings: Array) -> None:
    """Take the motion from the readings, and keep what was learned about the car."""
    mean = control.mean
    covariance = control.covariance
    for i in range(MOTION_SIZE):
        mean[i] = readings[i] if i < WHEELS and math.isfinite(readings[i]) else 0.0
        _forget(covariance, i, _UNKNOWN_MOTION[i] ** 2)
    for axis in range(3):
        variance = (tracker.yaw_noise if axis == YAW else tracker.pose_noise) ** 2
        mean[POSE_ERROR + axis] = 0.0
        _forget(covariance, POSE_ERROR + axis, variance)
        covariance[axis, axis] += 100.0 * variance  # so that the first correction shares it out
    for i in range(0 if control.started else len(_PARAMETERS)):
        covariance[GRIP + i, GRIP + i] = _PARAMETERS[i, 0] ** 2
    if not control.started or abs(mean[FORWARD]) < _STANDING:  # a restart clears the commands
        for slot in range(COMMAND_SLOTS):
            control.commands[slot, 0], control.commands[slot, 1] = 0.0, mean[FORWARD]
    control.started = True


@kernel(allocates=False)
def _forget(covariance: Array, index: int, variance: float) -> None:
    for other in range(SIZE):
        covariance[index, other] = covariance[other, index] = 0.0
    covariance[index, index] = variance


@kernel(allocates=False, inline=True)
def _predict(tracker: Tracker, control: Record) -> None:
    mean = control.mean
    covariance = control.covariance
    after = on_stack(MOTION_SIZE, np.float64)
    nudged = on_stack(MOTION_SIZE, np.float64)
    slopes = on_stack(_SLOPES_SIZE, np.float64).reshape((MOTION_SIZE, SIZE))
    is_braking = _drive_model(control, tracker.period, mean, -tracker.period, 0.0, after)
    idle = DRIVING if is_braking else BRAKING  # it has no effect in this step
    for column in range(SIZE):
        is_learned = column < MOTION_SIZE or mean[FORWARD] > _LEARNING_SPEED
        if FORWARD <= column < POSE_ERROR and is_learned and column != idle:
            value = mean[column]
            mean[column] += _NUDGE
            _drive_model(control, tracker.period, mean, -tracker.period, 0.0, nudged)
            mean[column] = value
            for row in range(MOTION_SIZE):
                slopes[row, column] = (nudged[row] - after[row]) * (1.0 / _NUDGE)
        else:
            for row in range(MOTION_SIZE):
                slopes[row, column] = row == column
    slopes[X, YAW] = mean[Y] - after[Y]
    slopes[Y, YAW] = after[X] - mean[X]
    _propagate(slopes, covariance)
    for i in range(MOTION_SIZE):
        mean[i] = after[i]
        covariance[i, i] += _MODEL_ERROR[i] ** 2 * tracker.period
    for i in range(len(_PARAMETERS)):
        if covariance[GRIP + i, GRIP + i] < _PARAMETERS[i, 0] ** 2:
            covariance[GRIP + i, GRIP + i] += _PARAMETERS[i, 1] ** 2 * tracker.period
    for axis in range(3):
        index = POSE_ERROR + axis
        mean[index] *= tracker.pose_memory
        for other in range(SIZE):
            covariance[index, other] *= tracker.pose_memory
            covariance[other, index] *= tracker.pose_memory
        noise = tracker.yaw_noise if axis == YAW else tracker.pose_noise
        covariance[index, index] += noise**2 * (1.0 - tracker.pose_memory**2)


@kernel(allocates=False, inline=True)
def _propagate(slopes: Array, covariance: Array) -> None:
    """P ← F P Fᵀ, where F is the identity below its first rows, `slopes`."""
    product = on_stack(_SLOPES_SIZE, np.float64).reshape((MOTION_SIZE, SIZE))
    for row in range(MOTION_SIZE):
        for column in range(SIZE):
            product[row, column] = 0.0
        for k in range(POSE_ERROR):
            add_scaled(product[row], slopes[row, k], covariance[k], SIZE)
    for row in range(MOTION_SIZE):
        for column in range(row + 1):
            total = 0.0
            for k in range(POSE_ERROR):
                total += product[row, k] * slopes[column, k]
            covariance[row, column] = covariance[column, row] = total
        for column in range(MOTION_SIZE, SIZE):
            covariance[row, column] = covariance[column, row] = product[row, column]


@kernel(allocates=False, inline=True)
def _correct(tracker: Tracker, control: Record, readings: Array) -> None:
    mean = control.mean
    covariance = control.covariance
    for i in (FORWARD, YAW_RATE):
        variance = covariance[i, i] + _reading_noise(tracker, control, i)
        if (readings[i] - mean[i]) ** 2 > _BUMP**2 * variance:  # it says nothing about the grip
            for j in range(FORWARD, WHEELS):
                _forget(covariance, j, _UNKNOWN_MOTION[j] ** 2)
    gain = on_stack(SIZE, np.float64)
    for i in range(WHEELS):
        # A stock car cannot measure its sideways speed, and reports exactly 0.
        if not math.isfinite(readings[i]) or (i == LEFTWARD and readings[i] == 0.0):
            continue
        is_pose = i <= YAW
        surprise = readings[i] - mean[i] - (mean[POSE_ERROR + i] if is_pose else 0.0)
        surprise = wrap(surprise, math.tau) if i == YAW else surprise
        for k in range(SIZE):
            gain[k] = covariance[i, k] + (covariance[POSE_ERROR + i, k] if is_pose else 0.0)
        expected = gain[i] + (gain[POSE_ERROR + i] if is_pose else 0.0)
        variance = expected + _reading_noise(tracker, control, i)
        # A sensor may be worse than the driver was told. The limit keeps a bump from counting.
        excess = min(surprise**2, _BUMP * variance) - expected
        control.noise[i] += _NOISE_RATE * (excess - control.noise[i])
        for row in range(SIZE):
            weight = gain[row] * (1.0 / variance)
            mean[row] += weight * surprise
            add_scaled(covariance[row], -weight, gain, SIZE)
    mean[YAW] = wrap(mean[YAW], math.tau)
    mean[YAW_RATE] = clip(mean[YAW_RATE], MAX_YAW_RATE)
    mean[WHEELS] = clip(mean[WHEELS], control.told.max_steering)
    for i in range(len(_PARAMETERS)):
        mean[GRIP + i] = clip(mean[GRIP + i], _PARAMETERS[i, 2])
    mean[STEERING_DELAY] = max(mean[STEERING_DELAY], -control.told.steering_delay)
    mean[SPEED_DELAY] = max(mean[SPEED_DELAY], -control.told.speed_delay)


@kernel(allocates=False, inline=True)
def _reading_noise(tracker: Tracker, control: Record, i: int) -> float:
    told = _LEAST_NOISE[i] ** 2 + (tracker.odometry_noise**2 if i >= FORWARD else 0.0)
    return max(told, control.noise[i])


@kernel(allocates=False, inline=True)
def _look_past_delay(tracker: Tracker, control: Record) -> None:
    """Run the model on through the commands that are still on their way."""
    mean = control.mean
    state = on_stack(SIZE, np.float64)
    for i in range(SIZE):
        state[i] = mean[i]
    steering_delay = control.told.steering_delay + mean[STEERING_DELAY]
    speed_delay = control.told.speed_delay + mean[SPEED_DELAY]
    now = 0.0
    for until in (min(steering_delay, speed_delay), max(steering_delay, speed_delay)):
        steps = math.ceil((until - now) / _LONGEST_STEP - 1e-6)
        for step in range(steps):
            end = now + (until - now) / (steps - step)
            _drive_model(control, tracker.period, state, now, end, state)
            now = end
        if until == speed_delay:
            control.speed_ahead = state[FORWARD]
        if until == steering_delay:
            for i in range(MOTION_SIZE):
                control.ahead[i] = state[i]
    _put_estimates(control, mean, False)


@kernel(allocates=False)
def _drive_model(
    control: Record, period: float, state: Array, start: float, end: float, after: Array
) -> bool:
    """Fill `after` with the motion at `end` of a car in `state` at `start`, in s from now.

    Returns whether the car is told to slow down.
    """
    delay = control.told.steering_delay + state[STEERING_DELAY]
    steering = _mean_command(control, 0, (start - delay) / period, (end - delay) / period)
    delay = control.told.speed_delay + state[SPEED_DELAY]
    speed_goal = _mean_command(control, 1, (start - delay) / period, (end - delay) / period)
    is_braking = speed_goal < state[FORWARD]
    _put_estimates(control, state, is_braking)
    speed, slip = speed_and_slip(state[FORWARD], state[LEFTWARD])
    motion = Motion(state[X], state[Y], state[YAW], speed, state[YAW_RATE], slip)
    motion, wheels = advance(
        control.model, motion, state[WHEELS], steering, speed_goal, end - start
    )
    after[X], after[Y], after[YAW] = motion.x, motion.y, motion.yaw
    after[FORWARD] = motion.speed * math.cos(motion.slip)
    after[LEFTWARD] = motion.speed * math.sin(motion.slip)
    after[YAW_RATE] = motion.yaw_rate
    after[WHEELS] = wheels
    return is_braking


@kernel(allocates=False, inline=True)
def _put_estimates(control: Record, state: Array, is_braking: bool) -> None:
    told = control.told
    model = control.model
    model.friction = told.friction * math.exp(state[GRIP])
    model.inertia = told.inertia * math.exp(state[INERTIA])
    model.steering_gain = told.steering_gain * math.exp(state[STEERING_GAIN])
    model.steering_offset = told.steering_offset + state[STEERING_OFFSET]
    model.speed_response = speed_response(control, state, is_braking)


@kernel(allocates=False, inline=True)
def speed_response(control: Record, state: Array, is_braking: bool) -> float:
    """The time constant of the car's own speed controller, in s."""
    return control.told.speed_response * math.exp(-state[BRAKING if is_braking else DRIVING])


@kernel(allocates=False, inline=True)
def _mean_command(control: Record, channel: int, start: float, end: float) -> float:
    """The mean of the commands from `start` to `end`, in periods from now. The last one stays."""
    total = 0.0
    for step in range(math.floor(start), math.ceil(end)):
        slot = (control.sent + min(max(step, 1 - COMMAND_SLOTS), -1)) % COMMAND_SLOTS
        total += control.commands[slot, channel] * (min(step + 1.0, end) - max(float(step), start))
    return total / (end - start)
