"""What the control layer knows of a car: fixed facts, and a record of what it has learned."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from f0_agents.control.caching import cached_by_track
from f0_gym import RaceInfo, VehicleParams
from f0_gym.toolkit import GRAVITY, Array, SpeedLimits, kernel, speed_limits
from f0_gym.vehicle.model import VEHICLE, side_force, vehicle_values
from f0_gym.vehicle.params import cornering_stiffness, peak_friction

# What is estimated. First the motion, which the vehicle model predicts.
X, Y, YAW, FORWARD, LEFTWARD, YAW_RATE, WHEELS = range(7)
# Then how the car differs from what it was told: logarithms of factors, and delays in seconds.
GRIP, INERTIA, STEERING_GAIN, STEERING_OFFSET, DRIVING, BRAKING = range(7, 13)
STEERING_DELAY, SPEED_DELAY = range(13, 15)
POSE_ERROR = 15  # and the next two: the wandering error in the measured x, y and yaw
MOTION_SIZE = 7
SIZE = 18

COMMAND_SLOTS = 256
SLIP_POINTS = 33
_SLIP_STEP = 1e-3  # rad, of the walk up a tyre's curve
_LINEAR_GRIP = 1.15  # of a raceline's, as linear tyres never let go
_WHEEL_NOISE = 0.02  # m/s and rad/s, at least
_LINEAR_SHARES = 2.0  # times their friction, up to which the slip of linear tyres is tabled
_USEFUL_SHARE = 0.985  # of the peak force; more slip gains nothing, and takes longer to unwind

# One car's record. Kernels take one, so an array of them serves a batch.
CONTROL = np.dtype(
    [
        ("told", VEHICLE),
        ("model", VEHICLE),  # the same with the estimates put in
        ("slips", "f8", (2, SLIP_POINTS)),  # rad at which each axle gives even steps of force
        ("most_share", "f8"),  # of friction times load, at the last of those steps
        ("mean", "f8", SIZE),
        ("covariance", "f8", (SIZE, SIZE)),
        ("noise", "f8", 6),  # the variance of each reading, from x to yaw rate, as found so far
        ("commands", "f8", (COMMAND_SLOTS, 2)),  # a ring of those sent
        ("sent", "i8"),  # their number
        ("started", "?"),
        ("ahead", "f8", MOTION_SIZE),  # the motion when the next steering command takes hold
        ("speed_ahead", "f8"),  # m/s when the next speed command does
        ("caution", "f8"),  # the share of grip given up for recent tracking errors
        ("grip", "f8"),  # m/s² that it now corners with
        ("error", "f8"),  # m off its path, while it corners hard
    ],
    align=True,
)
Record: TypeAlias = Any  # one element of a structured array, such as CONTROL


class CarState(NamedTuple):
    """A car's pose and its velocity in its own frame."""

    x: float  # m
    y: float
    yaw: float  # rad
    forward: float  # m/s
    leftward: float
    yaw_rate: float  # rad/s


class Tracker(NamedTuple):
    """What a driver is told of its car, for kernels. Make one with `make_tracker`."""

    period: float  # s
    to_front: float  # m, from the centre of gravity to the axle
    to_rear: float
    length: float  # m; other cars are taken to be the same size
    width: float
    friction: float  # m/s², the friction coefficient times g
    stiffness_rear: float  # 1/rad
    max_steering: float  # rad
    max_curvature: float  # 1/m
    steering_lag: float  # s from an observation to its command's mean effect
    speed_lag: float  # s
    speed_response: float  # s
    grip: float  # m/s² that a plan may use
    acceleration: float  # m/s²
    braking: float  # m/s²
    top_speed: float  # m/s
    pose_noise: float  # m
    yaw_noise: float  # rad
    pose_memory: float  # the share of a pose error that outlasts a step
    odometry_noise: float  # m/s and rad/s


def driving_limits(
    vehicle: VehicleParams, max_speed: float | None = None, pace: float = 1.0
) -> SpeedLimits:
    """The limits that every planner is given. Speeds planned to them are `pace` times as high."""
    limits = speed_limits(vehicle, max_speed)
    return SpeedLimits(
        grip=limits.grip * (_LINEAR_GRIP if vehicle.tyres == "linear" else 1.0) * pace**2,
        acceleration=limits.acceleration * pace**2,
        switching_speed=limits.switching_speed * pace,
        braking=limits.braking * pace**2,
        top_speed=limits.top_speed * min(pace, 1.0),
    )


def max_curvature(car: VehicleParams) -> float:
    """The tightest turn, in 1/m, that a slow car can make to both sides."""
    lock = min(car.steering_gain * car.max_steering - abs(car.steering_offset), car.max_steering)
    return math.tan(max(lock, 1e-3)) / car.wheelbase


@cached_by_track
def make_tracker(race: RaceInfo, max_speed: float | None = None, pace: float = 1.0) -> Tracker:
    """A `pace` above 1 raises its limits. One below leaves them, for the car to save itself."""
    car = race.vehicle
    limits = driving_limits(car, max_speed, max(pace, 1.0))
    return Tracker(
        period=float(race.period),
        to_front=car.cog_to_front,
        to_rear=car.cog_to_rear,
        length=car.length,
        width=car.width,
        friction=peak_friction(car) * GRAVITY,
        stiffness_rear=cornering_stiffness(car)[1] * car.friction / peak_friction(car),
        max_steering=car.max_steering,
        max_curvature=max_curvature(car),
        steering_lag=car.steering_delay + car.steering_lag + race.period / 2,
        speed_lag=car.speed_delay + race.period / 2,
        speed_response=max(car.speed_response, race.period),
        grip=limits.grip,
        acceleration=min(car.max_acceleration, math.inf if car.tyres == "linear" else limits.grip),
        braking=limits.braking,
        top_speed=limits.top_speed,
        pose_noise=float(race.pose_noise),
        yaw_noise=float(race.yaw_noise),
        pose_memory=math.exp(-race.period / race.pose_drift) if race.pose_drift else 0.0,
        odometry_noise=_WHEEL_NOISE if race.odometry == "wheels" else 0.0,
    )


def make_controls(race: RaceInfo, shape: int | tuple[int, ...] = 1) -> Array:
    """CONTROL records for cars that have not yet moved."""
    controls = np.empty(shape, CONTROL)
    controls.view(np.uint8).reshape(-1, CONTROL.itemsize)[:] = _first_control(race.vehicle)
    return controls


@functools.lru_cache(16)
def _first_control(vehicle: VehicleParams) -> Array:
    """As bytes, which copy many times as fast as a record does."""
    controls = np.zeros(1, CONTROL)
    controls["told"] = controls["model"] = vehicle_values(vehicle)
    controls["most_share"] = _LINEAR_SHARES if vehicle.tyres == "linear" else _USEFUL_SHARE
    _table_slips(controls, 2, SLIP_POINTS, _SLIP_STEP)
    controls["grip"] = driving_limits(vehicle).grip
    return controls.view(np.uint8)


@kernel(allocates=False)
def _table_slips(controls: Array, axles: int, points: int, step: float) -> None:
    """Invert each tyre curve, as shares of its own peak, by a walk up it.

    The loops' bounds are arguments: LLVM would unroll constant ones, which takes it seconds.
    """
    control = controls[0]
    for axle in range(axles):
        peak = 1.0
        if control.told.pacejka:
            peak = 0.0
            for i in range(int(1.0 / step)):
                peak = max(peak, side_force(control.told, axle == 0, i * step))
        slip = 0.0
        for point in range(1, points):
            wanted = peak * control.most_share * point / (SLIP_POINTS - 1)
            while slip < 1.0 and side_force(control.told, axle == 0, slip + step) < wanted:
                slip += step
            low = side_force(control.told, axle == 0, slip)
            rise = side_force(control.told, axle == 0, slip + step) - low
            control.slips[axle, point] = slip + step * min((wanted - low) / max(rise, 1e-12), 1.0)


@kernel(allocates=False, inline=True)
def car_state(motion: Array) -> CarState:
    """From a record's `mean` or `ahead`."""
    return CarState(
        motion[X], motion[Y], motion[YAW], motion[FORWARD], motion[LEFTWARD], motion[YAW_RATE]
    )
