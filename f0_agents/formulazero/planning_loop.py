"""The paper's plan, which one car makes ten times a second.

The `formulazero` driver and the trainer's self-play both drive through this.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.formulazero.belief.observer import Observer
from f0_agents.formulazero.choice import IGNORED, Forecast
from f0_agents.formulazero.flows.context import BEAM_TOLERANCE, FLOW_LIDAR, merge_scan
from f0_agents.formulazero.forecaster import Forecaster
from f0_agents.formulazero.planner import Plan, Planner
from f0_agents.formulazero.population import Member
from f0_agents.formulazero.state import PlanningState, planning_line
from f0_agents.formulazero.trajectory.spiral import POINTS
from f0_agents.prediction.beams import match_beams
from f0_gym import Observation, Overlay, RaceInfo
from f0_gym.toolkit import Array, kernel, make_scanner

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


def steps_per_plan(period: float) -> int:
    return max(round(PLAN_INTERVAL / period), 1)


class PlanningLoop:
    """Plans for one car through one race."""

    def __init__(self, race: RaceInfo, settings: Settings, rng: np.random.Generator) -> None:
        self._settings = settings
        self._rng = rng
        self._reference = reference = planning_line(
            race.track, race.vehicle, settings.max_speed, settings.pace
        )
        # A limit on our speed does not bind the others.
        theirs = planning_line(race.track, race.vehicle)
        scanner = make_scanner(race.track, FLOW_LIDAR)
        self._observer = Observer(reference, scanner)
        self._beams = match_beams(race.lidar, FLOW_LIDAR, BEAM_TOLERANCE) if race.lidar else None
        self._full_range = race.lidar.max_range if race.lidar else 0.0
        self._forecaster = Forecaster(
            theirs,
            scanner,
            race.cars - 1,
            settings.prototypes,
            settings.arms,
            settings.samples,
            rng,
        )
        self.opponents = self._forecaster.opponents
        self._planner = Planner(reference, settings.member, settings.samples, settings.robustness)
        self._forecast: Forecast | None = None
        self.cars = np.zeros((race.cars, 5))  # rows as in `opponents`, and our own last
        self.latest: Plan | None = None

    def watch(self, observation: Observation, elapsed: float) -> Forecast:
        """Update the beliefs, `elapsed` seconds after the last time, and forecast the other cars.

        The car's own state must be finite.
        """
        self._state = self._observe(observation)
        update = self._settings.update
        self._forecast = self._forecaster.forecast(self._state, self.cars, elapsed, update)
        self.latest = None
        return self._forecast

    def plan(self, observation: Observation, elapsed: float, route: Array) -> bool:
        """`watch`, and fill `route` (ROUTE_SHAPE). False if it is unsafe or comes to a stop."""
        forecast = self.watch(observation, elapsed)
        self.latest = plan = self._planner.plan(self._state, self.context, forecast, self._rng)
        if plan.row < 0:
            route[:, SPEED] = 0.0
            return False
        stopped = min(_STOPPED, _STOPPED_SHARE * self._reference.limits.top_speed)
        return _write_route(plan.path, route) >= stopped and plan.hazard == 0.0

    def _observe(self, observation: Observation) -> PlanningState:
        """Fill `cars` and `context`, and return our own car's state."""
        cars = self.cars
        forward, leftward, yaw_rate = observation["velocity"].tolist()
        speed = math.hypot(forward, leftward) * (forward > 0.0)
        cars[-1] = *observation["pose"].tolist(), speed, 1.0
        if self.opponents:
            cars[:-1] = observation["opponents"]
            if not math.hypot(*cars.ravel().tolist()) < _FAR:
                cars[~(np.abs(cars) < _FAR).all(axis=1)] = 0.0
        rolling = max(forward, _ROLLING)
        slip = math.atan2(leftward, rolling)
        state, self.context = self._observer.look_from(
            cars, len(cars) - 1, slip, yaw_rate / rolling
        )
        if self._beams is not None and "scan" in observation:
            scan = np.asarray(observation["scan"], np.float32)
            merge_scan(scan, self._beams, self._full_range, self.context)
        return state

    def overlay(self) -> Overlay:
        """The latest plan's paths, and the belief about the nearest opponent.

        It shares no array with the planner.
        """
        if self._forecast is None:
            return Overlay()
        nearest = self._forecaster.nearest
        paths = {}
        if self.latest:
            candidates = self.latest.candidates
            exists = np.isfinite(candidates.hazards)
            paths["candidates"] = _points(candidates.paths).swapaxes(1, 2)[exists]
        paths["predicted"] = _points(self._forecast.trajectories)[self._forecast.kinds != IGNORED]
        if self.latest and self.latest.row >= 0:
            paths["chosen"] = _points(self.latest.path)
        bars = {"belief": nearest.bandit.belief.copy()} if nearest and self._settings.arms else {}
        return Overlay({name: points for name, points in paths.items() if len(points)}, bars)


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
