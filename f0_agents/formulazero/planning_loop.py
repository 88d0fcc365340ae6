"""The paper's plan, which one car makes ten times a second.

The `formulazero` driver and the trainer's self-play both drive through this.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.caching import cached_by_track
from f0_agents.control.paths import SPEED
from f0_agents.control.state import CarState, car_state
from f0_agents.formulazero.belief.observer import planning_state
from f0_agents.formulazero.choice import IGNORED, SAFE_GAP
from f0_agents.formulazero.flows.context import BEAM_TOLERANCE, FLOW_LIDAR, cast_context, merge_scan
from f0_agents.formulazero.flows.flow import CONTEXT
from f0_agents.formulazero.forecaster import (
    Forecaster,
    find_losses,
    forecast_cars,
    latest_forecast,
    make_forecaster,
    nearest_fight,
)
from f0_agents.formulazero.planner import Planner, make_planner, plan_path
from f0_agents.formulazero.population import Member
from f0_agents.formulazero.state import PlanningState, planning_line
from f0_agents.formulazero.trajectory.spiral import POINTS
from f0_agents.prediction.beams import match_beams
from f0_gym import Overlay, RaceInfo
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, Scanner, kernel, make_scanner

PLAN_INTERVAL = 0.1  # s
_SPLIT = 3  # the tracker reads curvature from its route, which must therefore be finer than a path
ROUTE_SHAPE = (_SPLIT * (POINTS - 1) + 1, 3)  # x, y and speed, as the tracker takes them
_FAR = 1e6  # a pose or a speed beyond this is a fault
_STOPPED = 0.1  # m/s at a path's end, below which the car counts as stuck
_STOPPED_SHARE = 0.1  # of its top speed, if that is less
_ROLLING = 0.5  # m/s; at less, slip and curvature cannot be read from the velocity


class Settings(NamedTuple):
    """The driver's options, checked. The defaults leave out the robust step."""

    member: Member
    samples: int = 50
    prototypes: tuple[Member, ...] = ()
    arms: int = 0
    robustness: float = 0.0
    update: str | None = None  # how beliefs learn, if they do
    max_speed: float | None = None
    pace: float = 1.0
    guard: float = SAFE_GAP


def steps_per_plan(period: float) -> int:
    return max(round(PLAN_INTERVAL / period), 1)


class Loop(NamedTuple):
    """All that one car plans with through one race, as a row of a table."""

    planner: Planner
    forecaster: Forecaster
    rng: np.random.Generator
    beams: Array  # the LIDAR's for each of the flow's, or -1
    full_range: float  # m, of the LIDAR
    cars: Array  # (cars, 5): rows as in `opponents`, and our own last
    context: Array  # float32 (CONTEXT,): our own, at the latest plan
    has_planned: Array  # bool (1,): whether a plan followed the latest forecast


class PlanningLoop:
    """A `Loop` for callers in Python.

    Attributes:
        loop: Its arrays.
        table: The same as a table of one.
    """

    def __init__(self, race: RaceInfo, settings: Settings, rng: np.random.Generator) -> None:
        reference = planning_line(race.track, race.vehicle, settings.max_speed, settings.pace)
        planner = make_planner(
            reference, settings.member, settings.samples, settings.robustness, settings.guard
        )
        scanner, beams = _flow_senses(race)
        forecaster = make_forecaster(
            planning_line(race.track, race.vehicle),  # a limit on our speed does not bind them
            scanner,
            race.cars - 1,
            settings.prototypes,
            settings.arms,
            settings.update,
            planner.fresh,
        )
        self.loop = Loop(
            planner=planner,
            forecaster=forecaster,
            rng=rng,
            beams=beams,
            full_range=race.lidar.max_range if race.lidar else 0.0,
            cars=np.zeros((race.cars, 5)),
            context=np.zeros(CONTEXT, np.float32),
            has_planned=np.zeros(1, bool),
        )
        self.table = Table.of(self.loop)

    def plan(self, car: Array, opponents: Array, scan: Array, elapsed: float, route: Array) -> bool:
        """`plan_route` from a finite pose and velocity, `car` (6,). The `scan` may be empty."""
        return self.table.run(
            _plan_first,
            np.array(car, float),
            np.array(opponents, float, order="C"),
            np.array(scan, np.float32),
            float(elapsed),
            route,
        )

    def losses(self) -> Array:
        """Each prototype's loss (others, prototypes) at the latest plan; zeros until it has one."""
        losses = np.zeros_like(self.loop.forecaster.beliefs)
        self.table.run(_find_all_losses, losses)
        return losses

    def overlay(self) -> Overlay:
        """The latest plan's paths, and the belief about the nearest opponent.

        It shares no array with the planner.
        """
        planner = self.loop.planner
        forecaster = self.loop.forecaster
        latest = planner.latest[0]
        paths = {}
        if self.loop.has_planned[0]:
            candidates = planner.cautious if latest["is_cautious"] else planner.proposed
            exists = np.isfinite(candidates.hazards)
            paths["candidates"] = _points(candidates.paths).swapaxes(1, 2)[exists]
        trajectories, kinds, _ = forecaster.forecast
        paths["predicted"] = _points(trajectories)[kinds != IGNORED]
        if self.loop.has_planned[0] and latest["has_path"]:
            paths["chosen"] = _points(planner.path)
        nearest = forecaster.status["nearest"][0]
        has_belief = nearest >= 0 and forecaster.arms
        bars = {"belief": forecaster.beliefs[nearest].copy()} if has_belief else {}
        return Overlay({name: points for name, points in paths.items() if len(points)}, bars)


@cached_by_track
def _flow_senses(race: RaceInfo) -> tuple[Scanner, Array]:
    """The flow's scanner on this track, and the `beams` of a `Loop`."""
    beams = match_beams(race.lidar, FLOW_LIDAR, BEAM_TOLERANCE) if race.lidar else ()
    return make_scanner(race.track, FLOW_LIDAR), np.array(beams, np.int64)


@kernel(allocates=False)
def watch(
    loops: Table, index: int, car: CarState, opponents: Array, elapsed: float
) -> PlanningState:
    """Update the beliefs, `elapsed` s after the last time, and forecast the other cars.

    Returns our own car's state, which must be finite.
    """
    loop = loops[index]
    cars = loop.cars
    for row in range(len(cars) - 1):
        is_sound = True
        for column in range(5):
            is_sound &= abs(opponents[row, column]) < _FAR
        for column in range(5):
            cars[row, column] = opponents[row, column] if is_sound else 0.0
    speed = math.hypot(car.forward, car.leftward) * (car.forward > 0.0)
    for column, value in enumerate((car.x, car.y, car.yaw, speed, 1.0)):
        cars[-1, column] = value
    rolling = max(car.forward, _ROLLING)
    slip = math.atan2(car.leftward, rolling)
    state = planning_state(loop.planner.reference, cars[-1], slip, car.yaw_rate / rolling)
    # Our own candidates are of no more use, so the prototypes lay theirs out in the same arrays.
    loop.has_planned[0] = False
    forecast_cars(loop.forecaster, state, cars, elapsed, loop.rng, loop.planner.proposed)
    return state


@kernel(allocates=False)
def plan_route(loops: Table, index: int, state: PlanningState, scan: Array, route: Array) -> bool:
    """After `watch`, fill `route` (ROUTE_SHAPE). False if it is unsafe or comes to a stop."""
    loop = loops[index]
    planner = loop.planner
    body = planner.reference.car
    own = len(loop.cars) - 1
    scanner = loop.forecaster.scanner
    cast_context(scanner, body.half_length, body.half_width, loop.cars, own, loop.context)
    merge_scan(scan, loop.beams, loop.full_range, loop.context)
    fight = nearest_fight(loop.forecaster, planner.reference, state)
    plan_path(planner, state, loop.context, fight, latest_forecast(loop.forecaster), loop.rng)
    loop.has_planned[0] = True
    latest = planner.latest[0]
    if not latest.has_path:
        for point in range(len(route)):
            route[point, SPEED] = 0.0
        return False
    stopped = min(_STOPPED, _STOPPED_SHARE * planner.reference.limits.top_speed)
    return _write_route(planner.path, route) >= stopped and latest.hazard == 0.0


@kernel(allocates=False)
def _plan_first(
    loops: Table, car: Array, opponents: Array, scan: Array, elapsed: float, route: Array
) -> bool:
    first = np.int64(0)
    return plan_route(
        loops, first, watch(loops, first, car_state(car), opponents, elapsed), scan, route
    )


@kernel
def _find_all_losses(loops: Table, losses: Array) -> None:
    forecaster = loops[0].forecaster
    every = np.arange(losses.shape[1])
    for row in range(len(losses) if forecaster.arms else 0):
        find_losses(forecaster, row, every, losses[row])


def _points(records: Array) -> Array:
    return np.stack([records["x"], records["y"]], axis=-1, dtype=float)


@kernel(allocates=False)
def _write_route(path: Array, route: Array) -> float:
    """Fill `route` from `path`, and return its last speed."""
    for point in range(len(route)):
        i = min(point // _SPLIT, POINTS - 2)
        a = path[i]
        b = path[i + 1]
        u = point / _SPLIT - i
        # How far the arc lies to the right of the chord, as a share of the chord.
        bow = 0.25 * (a.curvature + b.curvature) * u * (1.0 - u) * path[1].along
        route[point, 0] = a.x + u * (b.x - a.x) + bow * (b.y - a.y)
        route[point, 1] = a.y + u * (b.y - a.y) - bow * (b.x - a.x)
        route[point, 2] = a.speed + u * (b.speed - a.speed)
        if point < _SPLIT:  # or a car at rest would be told to stay so
            route[point, 2] = max(route[point, 2], b.speed)
    return float(path[-1].speed)
