"""What the `formulazero` driver does at each plan, for many cars at once."""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.readings import NONE, Readings, no_readings
from f0_agents.control.state import Record
from f0_agents.formulazero.forecaster import latest_forecast
from f0_agents.formulazero.guided import add_robust_costs
from f0_agents.formulazero.planning_loop import plan_route, watch
from f0_agents.planning.racer import Racer, propose_routes, take_routes, traffic_of
from f0_agents.planning.route_planner import IN_SIGHT, Traffic
from f0_agents.prediction.routes import ROW
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, kernel

_STALE = 0.5  # s: the car brakes along a plan that is older than this
_SLOW = 1.0  # m/s, below which a car with no safe goal takes a route along the track instead
_ROUTE_TIME = 1.0  # s for which it then keeps to such routes
_OBSTACLE_TIME = 2.0  # s of travel within which an obstacle also makes it take them
_STATUS = np.dtype(
    [
        ("begun", "i8"),  # the step at which the latest plan began
        ("followed", "i8"),  # and the one that it follows
        ("routes_until", "i8"),  # the step up to which it takes routes in place of goals
        ("candidates", "i8"),  # such routes at the latest plan
        ("is_safe", "?"),  # whether the latest goal was
    ],
    align=True,
)


class Mode(NamedTuple):
    """How one car plans, as a row of a table."""

    is_guided: bool
    draws_goals: bool  # else they are drawn in the background, or not at all
    reads_scan: bool
    status: Array  # _STATUS (1,)


def make_mode(is_guided: bool, background: bool, reads_scan: bool, steps_per_plan: int) -> Mode:
    status = np.array([(-steps_per_plan, 0, -1, 0, False)], _STATUS)
    return Mode(is_guided, not (is_guided or background), reads_scan, status)


def plan_all(
    modes: Table, racers: Table, loops: Table, indices: Array, rows: Array, readings: Readings
) -> None:
    """Set the path of each car at `indices`, which have these `rows` of the `readings`."""
    routed = np.empty(len(indices), np.int64)
    if count := modes.run(_draw_goals, racers, loops, indices, rows, readings, routed):
        racers.run(propose_routes, routed[:count])
        modes.run(_weigh_routes, racers, loops, routed[:count])
        racers.run(take_routes, routed[:count])


def warm_up(modes: Table, racers: Table, loops: Table, expects_routes: bool) -> None:
    """A first call of this module's kernels, so that none is loaded while the car moves."""
    plan_all(modes, racers, loops, NONE, NONE, no_readings())
    if expects_routes:
        modes.run(_weigh_routes, racers, loops, NONE)


@kernel(allocates=False)
def _draw_goals(
    modes: Table,
    racers: Table,
    loops: Table,
    indices: Array,
    rows: Array,
    readings: Readings,
    routed: Array,
) -> int:
    """List the cars that are to be `routed` instead, and return how many there are."""
    count = 0
    for place in range(len(indices)):
        index = indices[place]
        mode = modes[index]
        racer = racers[index]
        status = mode.status[0]
        own = racer.status[0]
        period = racer.tracker.period
        traffic = traffic_of(racer, own.since_look)
        is_watching = mode.is_guided and len(traffic.opponents) > 0
        if is_watching or mode.draws_goals:
            elapsed = (own.steps - status.begun) * period
            status.begun = own.steps
            _note_hidden(loops[index].forecaster.opponents, traffic.errors)
            state = watch(loops, index, traffic.car, traffic.opponents, elapsed)
            if mode.draws_goals:
                scan = readings.scans[rows[place]][: readings.scans.shape[1] * mode.reads_scan]
                status.is_safe = plan_route(loops, index, state, scan, racer.own_path)
                status.followed = own.steps
        is_stale = not mode.is_guided and (own.steps - status.followed) * period > _STALE
        own.may_recover = not is_stale
        status.candidates = 0
        if mode.is_guided or (not is_stale and _needs_routes(racer, traffic, status)):
            routed[count] = index
            count += 1
        else:
            racer.memory.route[0, ROW] = -1.0
            own.is_on_own_path = True
            own.speed_cap = 0.0 if is_stale else math.inf
    return count


@kernel(allocates=False, inline=True)
def _note_hidden(opponents: Array, errors: Array) -> None:
    """A belief learns nothing from a car that perception only remembers."""
    for row in range(len(opponents)):
        if errors[row, 0] > IN_SIGHT and errors[row, 1] > 0.0:
            opponents[row].in_sight = 0


@kernel(allocates=False)
def _weigh_routes(modes: Table, racers: Table, loops: Table, indices: Array) -> None:
    """Add the robust cost to those of the routes that guided cars have proposed."""
    for index in indices:
        mode = modes[index]
        racer = racers[index]
        loop = loops[index]
        count = mode.status[0].candidates = racer.status[0].routes
        if mode.is_guided and len(racer.seen.opponents) and count > 1 and loop.forecaster.arms:
            passes = racer.memory.passes
            forecast = latest_forecast(loop.forecaster)
            car = racer.room.reference.car
            robustness = loop.planner.caution.robustness
            add_robust_costs(car, passes.routes, passes.costs[:count], forecast, robustness)


@kernel(allocates=False, inline=True)
def _needs_routes(racer: Racer, traffic: Traffic, status: Record) -> bool:
    """Whether goals will not do: they know of no obstacle, and can fail in a tight place."""
    car = traffic.car
    own = racer.status[0]
    reach = _OBSTACLE_TIME * max(car.forward, _SLOW)
    is_blocked = False
    for row in range(len(traffic.obstacles)):
        distance = math.hypot(traffic.obstacles[row, 0] - car.x, traffic.obstacles[row, 1] - car.y)
        is_blocked |= distance < reach
    if is_blocked or own.is_held or (car.forward < _SLOW and not status.is_safe):
        status.routes_until = own.steps + round(_ROUTE_TIME / racer.tracker.period)
    return own.steps <= status.routes_until
