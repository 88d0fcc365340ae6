"""The step of a driver that plans, as kernels over a table of such drivers.

`sense` estimates each car's state and looks around. A planner then sets a path for those that are
due a plan, and `drive` follows the paths.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.estimator import estimate, note_command
from f0_agents.control.readings import TIME, Readings
from f0_agents.control.state import Tracker, car_state, make_controls, make_tracker
from f0_agents.control.tracker import follow_path
from f0_agents.perception.perception import Memory as Seen
from f0_agents.planning import route_planner
from f0_agents.planning.recovery import SHUNTING_SPEED
from f0_agents.planning.room import Room, measure_room
from f0_agents.planning.route_planner import Memory, Traffic, make_memory
from f0_gym import RaceInfo
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, SpeedLimits, kernel

PLAN_PERIOD = 0.1  # s
_CHECK_PERIOD = 0.025  # s between checks of the distance to the car ahead
_TRUSTED_GRIP = 0.96  # of the line's, about what the tracker uses on tyres that let go
_HELD_UP = 0.3  # m/s, a cap below which the car is waiting for something
# s for which an unsafe planner's route stays unused, so that the car does not waver
_REJECTED_TIME = 0.6
_FAR = 1e6  # a pose or a speed beyond this is a fault
_STATUS = np.dtype(
    [
        ("steps", "i8"),  # so far
        ("planned", "i8"),  # the step at which it last planned
        ("looked", "i8"),  # and looked around
        ("rejected", "f8"),  # and found its planner's own path unsafe
        ("routes", "i8"),  # how many it last proposed
        ("since_plan", "f8"),  # s between its last two plans
        ("since_look", "f8"),  # s between its last two looks
        ("speed_cap", "f8"),  # m/s
        ("held_steering", "f8"),  # rad; the recovery's command
        ("held_speed", "f8"),  # m/s
        ("is_held", "?"),  # whether the recovery has taken over
        ("may_recover", "?"),
        ("is_on_own_path", "?"),  # else it follows the route planner's route
        ("is_sound", "?"),  # whether this step's pose and velocity are numbers
        ("perceives", "?"),  # else `seen` holds only the poses that it is told
    ],
    align=True,
)


class Racer(NamedTuple):
    """One car with a driver that plans, as a row of a table."""

    tracker: Tracker
    controls: Array  # CONTROL (1,)
    room: Room
    limits: SpeedLimits  # of its routes
    memory: Memory  # the route planner's
    seen: Seen  # perception's memory
    own_path: Array  # (K, 3 or more), for a planner of its own to fill
    status: Array  # _STATUS (1,)
    steps_per_plan: int
    steps_per_check: int
    passes: bool  # else it stays behind what is on its line


def make_racer(
    race: RaceInfo,
    max_speed: float | None,
    pace: float,
    seen: Seen,
    own_path: Array,
    plan_period: float,
    passes: bool,
    seed: int,
) -> Racer:
    """A car on the grid, which plans every `plan_period` seconds."""
    room = measure_room(race.track, race.vehicle, max_speed, pace)
    limits = room.reference.limits
    if race.vehicle.tyres != "linear" and pace >= 1.0:
        limits = limits._replace(grip=_TRUSTED_GRIP * limits.grip)
    status = np.zeros(1, _STATUS)
    status["planned"] = status["looked"] = -max(round(PLAN_PERIOD / race.period), 1)
    status["rejected"] = -math.inf
    status["speed_cap"] = math.inf
    status["may_recover"] = True
    status["perceives"] = len(seen.points) > 0
    return Racer(
        tracker=make_tracker(race, max_speed, pace),
        controls=make_controls(race),
        room=room,
        limits=limits,
        memory=make_memory(race.cars - 1, len(room.reference.rows), passes, seed),
        seen=seen,
        own_path=own_path,
        status=status,
        steps_per_plan=max(round(plan_period / race.period), 1),
        steps_per_check=max(round(_CHECK_PERIOD / race.period), 1),
        passes=passes,
    )


@kernel(allocates=False)
def sense(racers: Table, indices: Array, readings: Readings, due: Array) -> int:
    """Take in the readings. List the rows that are `due` a plan, and return how many there are.

    Returns -1 if the readings hold another number of opponents than a car has.
    """
    count = 0
    for row in range(len(indices)):
        racer = racers[indices[row]]
        status = racer.status[0]
        told = readings.opponents[row]
        if len(told) and len(told) != len(racer.seen.opponents):
            return -1
        own = readings.own[row][:TIME]
        status.is_sound = True
        for reading in own:
            status.is_sound &= abs(reading) < _FAR
        if not status.is_sound:
            continue
        estimate(racer.tracker, racer.controls[0], own)
        since_plan = status.steps - status.planned
        is_due = since_plan >= racer.steps_per_plan
        is_following = not status.is_on_own_path and status.speed_cap < math.inf
        if is_due or (is_following and since_plan % racer.steps_per_check == 0):
            _look(racer, told)
            if is_due:
                status.planned = status.steps
                status.since_plan = since_plan * racer.tracker.period
                due[count] = row
                count += 1
            else:
                _keep_distance(racer)
    return count


@kernel(allocates=False, inline=True)
def _look(racer: Racer, told: Array) -> None:
    status = racer.status[0]
    status.since_look = (status.steps - status.looked) * racer.tracker.period
    status.looked = status.steps
    opponents = racer.seen.opponents
    for other in range(0 if status.perceives else len(opponents)):
        for column in range(5):
            opponents[other, column] = told[other, column] if len(told) else 0.0
    route_planner.look(
        racer.tracker, racer.room, racer.memory, traffic_of(racer, status.since_look)
    )


@kernel(allocates=False, inline=True)
def traffic_of(racer: Racer, elapsed: float) -> Traffic:
    """What was around the car at its latest look."""
    seen = racer.seen
    obstacles = seen.obstacles[: seen.status[0].obstacles]
    return Traffic(
        car_state(racer.controls[0].mean), seen.opponents, obstacles, elapsed, seen.errors
    )


@kernel(allocates=False, inline=True)
def _keep_distance(racer: Racer) -> None:
    reference = racer.room.reference
    racer.status[0].speed_cap = route_planner.speed_cap(
        racer.tracker, reference.spacing, len(reference.rows), racer.memory, racer.passes
    )


@kernel(allocates=False)
def propose_routes(racers: Table, indices: Array) -> None:
    """Fill these cars' memories with candidate routes.

    Only Python calls this. Each kernel that did would compile the whole search again.
    """
    for index in indices:
        racer = racers[index]
        reference, walls = racer.room
        grip = racer.controls[0].grip
        racer.status[0].routes = route_planner.propose(
            racer.tracker, walls, reference.spacing, racer.limits, grip, racer.memory
        )


@kernel(allocates=False)
def take_routes(racers: Table, indices: Array) -> None:
    """Have these cars follow the cheapest of the routes just proposed."""
    for index in indices:
        racer = racers[index]
        route_planner.take(racer.memory, racer.status[0].routes)
        racer.status[0].is_on_own_path = False
        _keep_distance(racer)


def take_quickest(racers: Table, indices: Array) -> None:
    """Have these cars follow the quickest route past whatever is in their way."""
    racers.run(propose_routes, indices)
    racers.run(take_routes, indices)


@kernel(allocates=False)
def keep_lines(racers: Table, indices: Array) -> None:
    """Have these cars keep to their line, and stay behind whatever is on it."""
    for index in indices:
        racer = racers[index]
        reference, walls = racer.room
        route_planner.take_line(racer.tracker, walls, reference.spacing, racer.limits, racer.memory)
        _keep_distance(racer)


def follow_if_clear(racers: Table, indices: Array) -> None:
    """Follow each `own_path` at its `speed_cap`, unless it meets a wall or an obstacle, or stalls.

    Such a path has a route's columns. One that is refused becomes the route taken in its place.
    """
    refused = np.empty(len(indices), np.int64)
    if count := racers.run(_check_own_paths, indices, refused):
        take_quickest(racers, refused[:count])
    racers.run(_copy_paths, indices)


@kernel(allocates=False)
def _check_own_paths(racers: Table, indices: Array, refused: Array) -> int:
    """List the cars whose own path is `refused`, and return how many there are."""
    count = 0
    for index in indices:
        racer = racers[index]
        status = racer.status[0]
        traffic = traffic_of(racer, status.since_look)
        own = racer.own_path
        is_stalled = status.is_held or max(status.speed_cap, traffic.car.forward) < _HELD_UP
        if is_stalled or not route_planner.is_clear(racer.tracker, racer.room.walls, own, traffic):
            status.rejected = status.steps
        status.is_on_own_path = True
        if (status.steps - status.rejected) * racer.tracker.period <= _REJECTED_TIME:
            refused[count] = index
            count += 1
    return count


@kernel(allocates=False)
def _copy_paths(racers: Table, indices: Array) -> None:
    """Make each car's own path and its route the same, as the one that it follows."""
    for index in indices:
        racer = racers[index]
        source = racer.own_path.reshape(-1)
        target = racer.memory.route.reshape(-1)
        if not racer.status[0].is_on_own_path:
            source, target = target, source
        for i in range(racer.own_path.size):
            target[i] = source[i]


@kernel(allocates=False)
def drive(racers: Table, indices: Array, commands: Array) -> None:
    """Fill `commands` (N, 2) by following each car's path, or by getting it unstuck."""
    for row in range(len(indices)):
        racer = racers[indices[row]]
        status = racer.status[0]
        control = racer.controls[0]
        path = racer.own_path if status.is_on_own_path else racer.memory.route
        if status.is_sound:
            if status.planned == status.steps:
                _recover(racer, path)
            status.steps += 1
        if not status.is_sound:  # with no idea where it is, it can only stop
            command = note_command(control, 0.0, 0.0)
        elif status.is_held:
            command = note_command(control, status.held_steering, status.held_speed)
        else:
            command = follow_path(racer.tracker, control, path, False, 0, status.speed_cap)
        commands[row, 0], commands[row, 1] = command


@kernel(allocates=False, inline=True)
def _recover(racer: Racer, path: Array) -> None:
    status = racer.status[0]
    status.is_held = False
    if status.may_recover:
        status.is_held, lock, direction = route_planner.get_unstuck(
            racer.tracker,
            racer.room.reference.walls,
            racer.memory,
            traffic_of(racer, status.since_plan),
            racer.controls,
            path,
            status.speed_cap < _HELD_UP,
            racer.passes,
        )
        status.held_steering = lock * racer.tracker.max_steering
        status.held_speed = direction * min(SHUNTING_SPEED, racer.tracker.top_speed)
