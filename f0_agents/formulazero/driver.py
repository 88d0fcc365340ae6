"""The `formulazero` driver: it plans ten times a second against a belief about its opponents."""

import math
import os
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.readings import NONE, ONLY, Readings
from f0_agents.formulazero.choice import Forecast
from f0_agents.formulazero.guided import add_robust_costs
from f0_agents.formulazero.planning_loop import ROUTE_SHAPE, PlanningLoop, Settings
from f0_agents.formulazero.population import Population
from f0_agents.formulazero.trajectory.costs import LONG, POSE
from f0_agents.formulazero.warmup import warm_up
from f0_agents.planning.driver import PlanningDriver
from f0_agents.planning.racer import propose_routes, take_route
from f0_agents.planning.route_planner import Traffic
from f0_agents.prediction.routes import ROW
from f0_gym import Observation, Overlay, RaceInfo
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, check_count, check_name, check_number, kernel

_STALE = 0.5  # s: the car brakes along a plan that is older than this
_SLOW = 1.0  # m/s, below which a car with no safe goal takes a route along the track instead
_ROUTE_TIME = 1.0  # s for which it then keeps to such routes
_OBSTACLE_TIME = 2.0  # s of travel within which an obstacle also makes it take them
_NOBODY = Forecast(np.zeros((0, LONG), POSE), np.zeros(0, np.int64), np.zeros((0, 1), np.int64))


class _BackgroundPlan(NamedTuple):
    """What a plan in the background hands over."""

    step: int  # at which it was begun
    route: Array
    is_safe: bool
    overlay: Overlay


class FormulaZero(PlanningDriver):
    """The paper's online agent. docs/formulazero.md describes each option.

    Args:
        robustness: From 0, to plan for the mean cost over the drawn prototypes, to 1 for the worst.
        adaptive: Whether the belief learns.
        update: The rule by which it does, "exp3" or "mirror".
        arms: Prototypes drawn for each plan. With none, opponents are only extrapolated.
        samples: Goals drawn for each plan.
        population: A population or its file; by default the shipped one.
        member: The index of the member that drives; by default the population's best.
        max_speed: In m/s, if lower than the vehicle's.
        background: Draw goals in a thread while `act` follows the last path. Races are then no
            longer repeatable.
        pace: The share of the raceline's speeds that it drives at.
        guided: Choose among routes along the track, in place of goals drawn from the member's flow.
            By default it does unless tyres are linear and it is told where everything is.
    """

    _own_path_shape = ROUTE_SHAPE

    def __init__(
        self,
        *,
        robustness: float = 0.2,
        adaptive: bool = True,
        update: str = "exp3",
        arms: int = 8,
        samples: int = 50,
        population: Population | str | os.PathLike[str] | None = None,
        member: int | None = None,
        max_speed: float | None = None,
        background: bool = False,
        pace: float = 1.0,
        guided: bool | None = None,
    ) -> None:
        if not isinstance(population, Population | str | os.PathLike | None):
            raise ValueError(
                f"population must be the path of a population file, not {population!r}"
            )
        super().__init__(max_speed, pace)
        self.robustness = check_number("robustness", robustness, 0.0)
        self.adaptive = _check_switch("adaptive", adaptive)
        self.update = check_name("belief update", update, ("exp3", "mirror"))
        self.arms = check_count("arms", arms, 0, 1000)
        self.samples = check_count("samples", samples, 1, 10_000)
        self.background = _check_switch("background", background)
        self.guided = None if guided is None else _check_switch("guided", guided)
        self.population = (
            population if isinstance(population, Population) else Population.load(population)
        )
        last = len(self.population.members) - 1
        self.member = (
            self.population.best if member is None else check_count("member", member, 0, last)
        )
        self._loop: PlanningLoop | None = None
        self._worker: ThreadPoolExecutor | None = None
        self._pending: Future[_BackgroundPlan] | None = None
        self._overlay: Overlay | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy drives on as this one would.

        It waits for a plan in the background, and starts its own thread.
        """
        if self._pending:
            self._collect(self._pending)
        return vars(self) | {"_worker": None}

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        super()._prepare(race, seed)
        members = self.population.members
        settings = Settings(
            members[self.member],
            self.samples,
            tuple(members[index] for index in self.population.prototypes),
            self.arms,
            self.robustness,
            self.update if self.adaptive else None,
            self.max_speed,
            self.pace,
        )
        warm_up(race, settings)
        self._loop = PlanningLoop(race, settings, np.random.default_rng(seed))
        is_ideal = race.vehicle.tyres == "linear" and not self._perception
        self._is_guided = not is_ideal if self.guided is None else self.guided
        # So that they are loaded before the car moves.
        self._tables["racers"].run(_take_routes, NONE, _NOBODY, self.robustness)
        self._route = self._racer.own_path
        self._route[:] = self._racer.room.reference.rows[: ROUTE_SHAPE[0], :3]
        self._is_safe = False
        self._begun = -self._racer.steps_per_plan  # the step at which the latest plan began
        self._followed = 0  # and the one that it follows
        self._begun_at = 0.0  # s on the clock
        self._routes_until = -1  # the step up to which it takes routes in place of goals
        self._candidates = 0  # such routes at the latest plan
        self._pending = self._overlay = None

    @property
    def _steps(self) -> int:
        return int(self._status["steps"])

    def _step(
        self, tables: dict[str, Table], drivers: Sequence[Any], indices: Array, readings: Readings
    ) -> Array:
        for index in indices.tolist() if self.background else ():
            if drivers[index]._pending:
                drivers[index]._collect_if_due(drivers[index]._pending)
        return super()._step(tables, drivers, indices, readings)

    def _plan(self, scan: Array) -> None:
        assert self._loop
        traffic = self._traffic()
        car = traffic.car
        seen = {
            "pose": np.array(car[:3]),
            "velocity": np.array(car[3:]),
            "opponents": traffic.opponents,
        }
        if len(scan) and not self._race.car_box:  # the flows know cars by their bodies
            seen["scan"] = scan
        elapsed = (self._steps - self._begun) * self._race.period
        forecast = _NOBODY
        if self._is_guided:
            self._begun, self._overlay = self._steps, None
            if len(traffic.opponents):
                forecast = self._loop.watch(seen, elapsed)
        elif not self._pending:
            self._draw_goals(self._loop, seen, elapsed)
        if self._is_guided or (not self._is_stale() and self._needs_routes(traffic)):
            weighed = forecast if self.arms else _NOBODY
            racers = self._tables["racers"]
            self._candidates = racers.run(_take_routes, ONLY, weighed, self.robustness)
        else:
            self._candidates = 0
            self._racer.memory.route[0, ROW] = -1.0
            self._follow_own_path(0.0 if self._is_stale() else math.inf)
        self._status["may_recover"] = not (self._steps and self._is_stale())

    def _is_stale(self) -> bool:
        return not self._is_guided and (self._steps - self._followed) * self._race.period > _STALE

    def _needs_routes(self, traffic: Traffic) -> bool:
        """Whether goals will not do: they know of no obstacle, and can fail in a tight place."""
        car = traffic.car
        reach = _OBSTACLE_TIME * max(car.forward, _SLOW)
        is_blocked = any(math.dist(car[:2], place) < reach for place in traffic.obstacles[:, :2])
        if is_blocked or self._status["is_held"] or (car.forward < _SLOW and not self._is_safe):
            self._routes_until = self._steps + round(_ROUTE_TIME / self._race.period)
        return self._steps <= self._routes_until

    def _draw_goals(self, loop: PlanningLoop, seen: Observation, elapsed: float) -> None:
        self._begun = self._steps
        if self.background and self._steps:
            self._worker = self._worker or ThreadPoolExecutor(1, "formulazero")
            self._begun_at = time.monotonic()
            route = self._route.copy()
            self._pending = self._worker.submit(
                _plan_in_background, loop, seen, elapsed, route, self._steps
            )
        else:
            self._is_safe = loop.plan(seen, elapsed, self._route)
            self._followed = self._steps
            self._overlay = loop.overlay() if self.background else None

    def _collect_if_due(self, pending: Future[_BackgroundPlan]) -> None:
        """Wait for as long as a simulation has outrun the clock. A real car never waits."""
        simulated = (self._steps - self._begun - 1) * self._race.period
        if wait([pending], max(simulated - (time.monotonic() - self._begun_at), 0.0)).done:
            self._collect(pending)

    def _collect(self, pending: Future[_BackgroundPlan]) -> None:
        self._pending = None
        self._followed, self._route[:], self._is_safe, self._overlay = pending.result()

    @property
    def beliefs(self) -> Array:
        """For each row of `opponents`, the probability of each of `population.prototypes`."""
        beliefs = (
            [opponent.bandit.belief for opponent in self._loop.opponents] if self._loop else []
        )
        return np.array(beliefs).reshape(len(beliefs), len(self.population.prototypes))

    @property
    def losses(self) -> Array:
        """Like `beliefs`, every prototype's loss at the latest plan; zeros until it has one."""
        if self._pending:
            self._collect(self._pending)
        losses = np.zeros_like(self.beliefs)
        for row, opponent in zip(losses, self._loop.opponents if self._loop else (), strict=True):
            row[:] = opponent.losses(list(range(len(row)))) or 0.0
        return losses

    def overlay(self) -> Overlay:
        """The paths `candidates`, `chosen` and `predicted`, the `cars` and `obstacles` that it
        found in its scans, and the bars of the `belief` about the nearest car.
        """
        if self._loop is None:
            return Overlay()
        self._overlay = self._overlay or self._loop.overlay()
        paths = {**self._overlay.paths, **super().overlay().paths}
        plan = paths.pop("plan", None)
        if self._candidates and plan is not None:
            paths["candidates"] = self._racer.memory.routes[: self._candidates, :, :2].copy()
            paths["chosen"] = plan
        return Overlay(paths, self._overlay.bars)


@kernel(allocates=False)
def _take_routes(racers: Table, indices: Array, forecast: Forecast, robustness: float) -> int:
    """Follow the route of least robust cost, and return how many there were."""
    count = 0
    for index in indices:
        racer = racers[index]
        count = propose_routes(racer)
        if count > 1 and len(forecast.trajectories):
            memory = racer.memory
            car = racer.room.reference.car
            add_robust_costs(car, memory.routes, memory.choices[:count], forecast, robustness)
        take_route(racer, count)
    return count


def _plan_in_background(
    loop: PlanningLoop, seen: Observation, elapsed: float, route: Array, step: int
) -> _BackgroundPlan:
    is_safe = loop.plan(seen, elapsed, route)
    return _BackgroundPlan(step, route, is_safe, loop.overlay())


def _check_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)
