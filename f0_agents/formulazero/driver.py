"""The `formulazero` driver: it plans ten times a second against a belief about its opponents."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.readings import Readings
from f0_agents.formulazero.choice import SAFE_GAP
from f0_agents.formulazero.planning_loop import PLAN_INTERVAL, ROUTE_SHAPE, PlanningLoop, Settings
from f0_agents.formulazero.population import Population
from f0_agents.formulazero.stepping import make_mode, plan_all, warm_up
from f0_agents.planning.driver import PlanningDriver
from f0_agents.planning.route_planner import Traffic
from f0_gym import Overlay, RaceInfo
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, check_count, check_name, check_number


class _BackgroundPlan(NamedTuple):
    """What a plan in the background hands over."""

    step: int  # at which it was begun
    route: Array
    is_safe: bool
    overlay: Overlay


class FormulaZero(PlanningDriver):
    """The paper's online agent. It plans against a belief about how each opponent drives.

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
        guard: The gap in m that its goals keep to where a car is heading, whatever the prototypes
            foresee. With 0 there is none, as in the paper.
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
        guard: float = SAFE_GAP,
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
        self.guard = check_number("guard", guard, 0.0, 1.0)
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
            self.guard,
        )
        self._loop = PlanningLoop(race, settings, np.random.default_rng(seed))
        is_ideal = race.vehicle.tyres == "linear" and not self._perception
        is_guided = not is_ideal if self.guided is None else self.guided
        reads_scan = not race.car_box  # the flows know cars by their bodies
        self._mode = make_mode(is_guided, self.background, reads_scan, self._racer.steps_per_plan)
        self._tables |= {"modes": Table.of(self._mode), "loops": self._loop.table}
        route = self._racer.own_path
        route[:] = self._racer.room.reference.rows[: len(route), :3]
        self._begun_at = 0.0  # s on the clock, when the latest plan in the background began
        self._pending = self._overlay = None
        warm_up(
            self._tables["modes"], self._tables["racers"], self._loop.table, self._expects_routes
        )
        if self.background and not is_guided:
            car = np.r_[route[0, :2], np.zeros(4)]
            spare = PlanningLoop(race, settings, np.random.default_rng(0))
            spare.plan(car, self._racer.seen.opponents, np.zeros(0), PLAN_INTERVAL, route.copy())

    def _step(
        self, tables: dict[str, Table], drivers: Sequence[Any], indices: Array, readings: Readings
    ) -> Array:
        for index in indices.tolist() if self.background else ():
            if drivers[index]._pending:
                drivers[index]._collect_if_due(drivers[index]._pending)
        return super()._step(tables, drivers, indices, readings)

    def _plan_all(
        self,
        tables: dict[str, Table],
        drivers: Sequence[Any],
        indices: Array,
        rows: Array,
        readings: Readings,
    ) -> None:
        if self.background:
            super()._plan_all(tables, drivers, indices, rows, readings)
        plan_all(tables["modes"], tables["racers"], tables["loops"], indices, rows, readings)

    def _plan(self, scan: Array) -> None:
        """Begin to draw goals in the background. The first plan of a race is waited for."""
        if self._mode.is_guided or self._pending:
            return
        assert self._loop
        status = self._mode.status[0]
        step = int(self._status["steps"])
        elapsed = (step - status["begun"]) * self._race.period
        status["begun"] = step
        self._worker = self._worker or ThreadPoolExecutor(1, "formulazero")
        self._begun_at = time.monotonic()
        self._pending = self._worker.submit(
            _plan_in_background,
            self._loop,
            self._traffic(),
            scan if self._mode.reads_scan else scan[:0],
            elapsed,
            self._racer.own_path.copy(),
            step,
        )
        if not step:
            self._collect(self._pending)

    def _collect_if_due(self, pending: Future[_BackgroundPlan]) -> None:
        """Wait for as long as a simulation has outrun the clock. A real car never waits."""
        steps = int(self._status["steps"] - self._mode.status["begun"][0])
        simulated = (steps - 1) * self._race.period
        if wait([pending], max(simulated - (time.monotonic() - self._begun_at), 0.0)).done:
            self._collect(pending)

    def _collect(self, pending: Future[_BackgroundPlan]) -> None:
        self._pending = None
        plan = pending.result()
        self._mode.status["followed"] = plan.step
        self._mode.status["is_safe"] = plan.is_safe
        self._racer.own_path[:] = plan.route
        self._overlay = plan.overlay

    @property
    def beliefs(self) -> Array:
        """For each row of `opponents`, the probability of each of `population.prototypes`."""
        if self._loop is None:
            return np.zeros((0, len(self.population.prototypes)))
        return self._loop.loop.forecaster.beliefs.copy()

    @property
    def losses(self) -> Array:
        """Like `beliefs`, every prototype's loss at the latest plan; zeros until it has one."""
        if self._pending:
            self._collect(self._pending)
        return self._loop.losses() if self._loop else self.beliefs

    def overlay(self) -> Overlay:
        """The paths `candidates`, `chosen` and `predicted`, the `cars` and `obstacles` that it
        found in its scans, and the bars of the `belief` about the nearest car.
        """
        if self._loop is None:
            return Overlay()
        own = self._overlay or self._loop.overlay()
        paths = {**own.paths, **super().overlay().paths}
        plan = paths.pop("plan", None)
        candidates = self._mode.status["candidates"][0]
        if candidates and plan is not None:
            paths["candidates"] = self._racer.memory.passes.routes[:candidates, :, :2].copy()
            paths["chosen"] = plan
        names = [self.population.members[index].name for index in self.population.prototypes]
        return Overlay(paths, own.bars, {"belief": names})


def _plan_in_background(
    loop: PlanningLoop, traffic: Traffic, scan: Array, elapsed: float, route: Array, step: int
) -> _BackgroundPlan:
    is_safe = loop.plan(np.array(traffic.car), traffic.opponents, scan, elapsed, route)
    return _BackgroundPlan(step, route, is_safe, loop.overlay())


def _check_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)
