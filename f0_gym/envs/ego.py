"""One learner's car in each race of a batch, with drivers in all the other cars."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space

from f0_gym.agent.protocol import Agent, ForfeitError, end_race, share_poses_with
from f0_gym.agent.specs import make_agent
from f0_gym.envs import spaces
from f0_gym.envs.parallel import VIEW_OPTIONS
from f0_gym.envs.races import Races, read_actions
from f0_gym.envs.scaling import Scaling, apply_preset, scaled_spaces
from f0_gym.envs.viewer import Viewer
from f0_gym.sim.options import read_options
from f0_gym.sim.step import STEP
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count


class EgoRaces:
    """All that the Gymnasium environment and its vector form share."""

    def __init__(
        self,
        count: int,
        threads: int | None,
        also_valid: Sequence[str],
        /,
        *,
        opponents: Sequence[str | Agent] | str | None = None,
        slot: int = 0,
        render_mode: str | None = None,
        camera: str = "map",
        preset: str | None = None,
        scaling: Scaling | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        specs = (
            list(opponents)
            if isinstance(opponents, list | tuple)
            else []
            if opponents is None
            else [opponents]
        )
        if options.setdefault("cars", len(specs) + 1) != len(specs) + 1:
            raise ValueError(
                f"cars={options['cars']!r} does not match {len(specs)} opponents and your car; "
                "leave cars out, and name a driver for each other car in opponents"
            )
        self.scaling = apply_preset(preset, scaling, options)
        self.slot = check_count("slot", slot, 0, len(specs))
        drivers = _make_drivers(specs, copies=False)
        share_poses_with([*drivers[:slot], None, *drivers[slot:]], options)
        settings = read_options(options, count, (*VIEW_OPTIONS, "opponents", "slot", *also_valid))
        self.races = Races(count, settings, threads)
        self.viewer = Viewer(self.races, render_mode, camera, self.slot)
        self.observation_space: Space
        raw = spaces.observation_space(settings, self.slot)
        self.observation_space, self.action_space = (
            scaled_spaces(self.scaling, raw)
            if self.scaling
            else (raw, spaces.action_space(settings, self.slot))
        )
        self.commands = np.zeros((count, self.races.cars, 2))
        # Else the kernel is the first to read an action.
        self.checks_early = bool(specs or self.scaling)
        others = [car for car in range(self.races.cars) if car != self.slot]
        self._drivers = [
            dict(zip(others, _make_drivers(specs, copies=True) if race else drivers, strict=True))
            for race in range(count)
        ]
        self._rows = np.empty(0) if specs else None  # what the drivers saw last
        self._names = [spec if isinstance(spec, str) else type(spec).__name__ for spec in specs]
        self._kind = f"slot {slot} against {self._names}"
        self._show_drivers()

    def start(self, seed: Any, options: Any, chosen: Array | None = None) -> Array:
        rows = self.races.start(seed, options, chosen)
        if self._rows is not None:
            if chosen is None:
                self._rows = rows
            else:
                others = np.ix_(chosen, np.array(list(self._drivers[0])))
                self._rows[others] = rows[others]
            self._brief(range(self.races.count) if chosen is None else chosen.tolist())
        return rows

    def step(self, actions: Array, orders: Array | None = None) -> Array:
        """Step with the learner's checked `actions`. `orders` may start some races anew instead."""
        races = self.races
        if self.scaling:
            actions = self.scaling.command(actions, races.options.vehicles[self.slot].max_steering)
        self.commands[:, self.slot] = actions
        if self._rows is None:
            return races.step(self.commands, orders)
        races.check_started()
        running = (
            races.world.cars["running"]
            if orders is None
            else races.world.cars["running"] & (orders == STEP)[:, None]
        )
        for race, (drivers, is_running) in enumerate(
            zip(self._drivers, running.tolist(), strict=True)
        ):
            for car, driver in drivers.items():
                if is_running[car]:
                    try:
                        action = driver.act(races.layout.one(self._rows[race, car], car))
                    except ForfeitError as reason:
                        warnings.warn(f"the opponent in car_{car} forfeits: {reason}", stacklevel=2)
                        races.retire(race, car)
                        continue
                    self.commands[race, car] = read_actions(
                        action, (2,), f"the opponent in car_{car}"
                    )
        self._rows = races.step(self.commands, orders)
        if orders is not None:
            self._brief(np.flatnonzero(orders > STEP).tolist())
        return self._rows

    def get_state(self, kind: str, extra: Any = None) -> object:
        """A copy of the races and of their drivers."""
        drivers = None if self._rows is None else _copy_drivers(self._drivers)
        return self.races.get_state(f"{kind}, {self._kind}", (drivers, extra))

    def set_state(self, kind: str, state: Any) -> tuple[Array, Any]:
        """Go back to what `get_state` copied. Returns the rows, and that call's `extra`."""
        rows = self.races.set_state(f"{kind}, {self._kind}", state)
        drivers, extra = state.extra
        if drivers is not None:
            self._drivers = _copy_drivers(drivers)
            self._rows = rows
            self._show_drivers()
        return rows, extra

    def _show_drivers(self) -> None:
        for (car, driver), name in zip(self._drivers[0].items(), self._names, strict=True):
            self.viewer.show(car, driver, name)

    def close(self) -> None:
        self.viewer.close()
        for drivers in self._drivers:
            for driver in drivers.values():
                end_race(driver)

    def _brief(self, started: Iterable[int]) -> None:
        for race in started:
            self.commands[race] = 0.0
            for car, driver in self._drivers[race].items():
                driver.reset(self.races.race_info(race, car), self.races.driver_seed(race, car))


def _copy_drivers(drivers: list[dict[int, Agent]]) -> list[dict[int, Agent]]:
    try:
        return [{car: copy.deepcopy(driver) for car, driver in race.items()} for race in drivers]
    except Exception as error:  # copying runs the driver's own code
        raise ValueError(
            f"a state holds a copy of each opponent, and one cannot be copied ({error}); "
            "drive it yourself in f0_gym.parallel_env, whose state holds only the cars"
        ) from error


def _make_drivers(specs: Sequence[Any], copies: bool) -> list[Agent]:
    """A driver for each spec.

    One that is given ready-made drives one car only; other cars get copies.
    """
    drivers: list[Agent] = []
    for spec in specs:
        driver = make_agent(spec)
        in_use = not isinstance(spec, str) and (copies or any(driver is other for other in drivers))
        drivers.append(copy.deepcopy(driver) if in_use else driver)
    return drivers
