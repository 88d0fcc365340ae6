"""The `formulazero` driver: it plans ten times a second against a belief about its opponents, and
tracks the plan.
"""

import math
import os
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.tracker import make_tracker
from f0_agents.formulazero.planning_loop import (
    FAR,
    SETPOINT,
    PlanningLoop,
    Settings,
    follow_setpoint,
    steps_per_plan,
)
from f0_agents.formulazero.population import Population
from f0_agents.formulazero.warmup import warm_up
from f0_gym import Observation, Overlay, RaceInfo
from f0_gym.jit.dispatch import fix_types
from f0_gym.toolkit import Array, check_count, check_name, check_number

_STALE = 0.5  # s: the car brakes along a plan that is older than this


class _BackgroundPlan(NamedTuple):
    """What a plan in the background hands over."""

    step: int  # at which it was begun
    setpoint: Array
    overlay: Overlay


class FormulaZero:
    """The paper's online agent. docs/formulazero.md describes each option.

    `robustness` runs from 0 (plan for the mean cost over the drawn prototypes) to 1 (for the
    worst). If `adaptive`, the belief learns by the rule `update`, "exp3" or "mirror". Each plan
    draws `samples` goals and `arms` prototypes; with no arms, opponents are only extrapolated.
    `member` indexes the `population`, and defaults to its best. With `background`, a thread plans
    while `act` follows the last path; races are then no longer repeatable.
    """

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
    ) -> None:
        if not isinstance(population, Population | str | os.PathLike | None):
            raise ValueError(
                f"population must be the path of a population file, not {population!r}"
            )
        self.robustness = check_number("robustness", robustness, 0.0)
        self.adaptive = _check_switch("adaptive", adaptive)
        self.update = check_name("belief update", update, ("exp3", "mirror"))
        self.arms = check_count("arms", arms, 0, 1000)
        self.samples = check_count("samples", samples, 1, 10_000)
        self.max_speed = (
            None if max_speed is None else check_number("max_speed", max_speed, positive=True)
        )
        self.background = _check_switch("background", background)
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

    def reset(self, race: RaceInfo, seed: int) -> None:
        members = self.population.members
        update = self.update if self.adaptive else None
        prototypes = tuple(members[index] for index in self.population.prototypes)
        settings = Settings(
            members[self.member],
            self.samples,
            prototypes,
            self.arms,
            self.robustness,
            update,
            self.max_speed,
        )
        warm_up(race, settings)
        self._loop = PlanningLoop(race, settings, np.random.default_rng(seed))
        self._tracker = make_tracker(race, self.max_speed)
        self._follow_setpoint = fix_types(follow_setpoint)
        self._period = race.period
        self._steps_per_plan = steps_per_plan(race.period)
        self._setpoint = np.zeros(1, SETPOINT)
        self._step = 0
        self._begun = -self._steps_per_plan
        self._followed = 0
        self._pending = self._overlay = None
        self._begun_at = 0.0  # s on the clock

    def act(self, observation: Observation) -> tuple[float, float]:
        if self._loop is None:
            raise ValueError("call reset(race, seed) before act")
        step = self._step
        self._step += 1
        pose = _triple(observation, "pose")
        velocity = _triple(observation, "velocity")
        if not math.hypot(*pose.tolist(), *velocity.tolist()) < FAR:
            return 0.0, 0.0  # with no idea where it is, it can only stop
        if self._pending:
            self._collect_if_due(self._pending, step)
        if step - self._begun >= self._steps_per_plan and not self._pending:
            self._begin_plan(self._loop, observation, step)
        is_stale = (step - self._followed) * self._period > _STALE + self._period
        return self._follow_setpoint(
            self._tracker, self._setpoint, pose, velocity, 0.0 if is_stale else math.inf
        )

    def _begin_plan(self, loop: PlanningLoop, observation: Observation, step: int) -> None:
        elapsed = (step - self._begun) * self._period
        self._begun = step
        if self.background:
            self._worker = self._worker or ThreadPoolExecutor(1, "formulazero")
            self._begun_at = time.monotonic()
            copied = {name: np.array(values) for name, values in observation.items()}
            self._pending = self._worker.submit(_plan_in_background, loop, copied, elapsed, step)
        else:
            loop.plan(observation, elapsed, self._setpoint)
            self._followed = step
            self._overlay = None

    def _collect_if_due(self, pending: Future[_BackgroundPlan], step: int) -> None:
        """Wait for as long as a simulation has outrun the clock. A real car never waits."""
        early = (step - self._begun - 1) * self._period - (time.monotonic() - self._begun_at)
        if wait([pending], max(early, 0.0)).done:
            self._collect(pending)

    def _collect(self, pending: Future[_BackgroundPlan]) -> None:
        self._pending = None
        self._followed, self._setpoint, self._overlay = pending.result()

    @property
    def beliefs(self) -> Array:
        """For each row of `opponents`, the probability of each of `population.prototypes`."""
        beliefs = (
            [opponent.bandit.belief for opponent in self._loop.opponents] if self._loop else []
        )
        return np.array(beliefs).reshape(len(beliefs), len(self.population.prototypes))

    @property
    def losses(self) -> Array:
        """Like `beliefs`, every prototype's loss at the latest plan; zeros while there is nothing
        to score.
        """
        if self._pending:
            self._collect(self._pending)
        losses = np.zeros_like(self.beliefs)
        for row, opponent in zip(losses, self._loop.opponents if self._loop else (), strict=True):
            row[:] = opponent.losses(list(range(len(row)))) or 0.0
        return losses

    def overlay(self) -> Overlay:
        """The paths `candidates`, `chosen` and `predicted`, and the bars of the `belief` about the
        nearest car.
        """
        if self._overlay is None and self._loop and not self.background:
            self._overlay = self._loop.overlay()
        return self._overlay or Overlay()


def _plan_in_background(
    loop: PlanningLoop, observation: Observation, elapsed: float, step: int
) -> _BackgroundPlan:
    setpoint = np.zeros(1, SETPOINT)
    loop.plan(observation, elapsed, setpoint)
    return _BackgroundPlan(step, setpoint, loop.overlay())


def _triple(observation: Observation, name: str) -> Array:
    values = np.array(observation[name], np.float32)
    if values.shape != (3,):
        raise ValueError(
            f"an observation's {name} must be three numbers, not {observation[name]!r}"
        )
    return values


def _check_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)
