"""One learner's car in each race of a batch, with drivers in all the other cars."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space

from f0_gym.agent.protocol import Agent
from f0_gym.envs import spaces
from f0_gym.envs.opponents import Opponents, make_lineups
from f0_gym.envs.parallel import VIEW_OPTIONS
from f0_gym.envs.pool import read_pool
from f0_gym.envs.races import Races
from f0_gym.envs.scaling import Scaling, apply_preset, scaled_spaces
from f0_gym.envs.viewer import Viewer
from f0_gym.sim.options import read_options
from f0_gym.sim.rules import apply_rules
from f0_gym.sim.state import MAX_CARS
from f0_gym.sim.step import STEP
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count

_OWN_OPTIONS = ("opponents", "opponent_pool", "slot")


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
        opponent_pool: Any = None,
        slot: int = 0,
        render_mode: str | None = None,
        camera: str = "map",
        preset: str | None = None,
        scaling: Scaling | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        specs, shares = _read_opponents(opponents, opponent_pool, options)
        self.scaling = apply_preset(preset, scaling, options)
        self.slot = check_count("slot", slot, 0, len(specs[0]))
        others = [car for car in range(options["cars"]) if car != self.slot]
        lineups = make_lineups(specs, count)
        # Unless the options say who is told the other cars' poses, drivers that need them are.
        hides_poses = "share_poses" not in options and not apply_rules(options)["share_poses"]
        if hides_poses and any(any(lineup.needs_poses) for lineup in lineups):
            options["share_poses"] = [car != self.slot for car in range(options["cars"])]
        settings = read_options(options, count, (*VIEW_OPTIONS, *_OWN_OPTIONS, *also_valid))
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
        self.checks_early = bool(others or self.scaling)
        self.opponents = Opponents(others, count, lineups, shares, hides_poses) if others else None
        self.has_pool = opponent_pool is not None
        self._rows = np.empty(0)  # what the opponents saw last
        self._kind = f"slot {slot} against {[lineup.names for lineup in lineups]}, {shares}"
        self._show_opponents()

    def start(self, seed: Any, options: Any, chosen: Array | None = None) -> Array:
        rows = self.races.start(seed, options, chosen)
        if self.opponents:
            if chosen is None:
                self._rows = rows
            else:
                others = np.ix_(chosen, np.arange(self.races.cars) != self.slot)
                self._rows[others] = rows[others]
            self._start_opponents(list(range(len(rows))) if chosen is None else chosen.tolist())
        return rows

    def step(self, actions: Array, orders: Array | None = None) -> Array:
        """Step with the learner's checked `actions`. `orders` may start some races anew instead."""
        races = self.races
        if self.scaling:
            actions = self.scaling.command(actions, races.options.vehicles[self.slot].max_steering)
        self.commands[:, self.slot] = actions
        if not self.opponents:
            return races.step(self.commands, orders)
        races.check_started()
        running = races.world.cars["running"]
        if orders is not None:
            running = running & (orders == STEP)[:, None]
        self.opponents.act(races, self._rows, running, self.commands)
        self._rows = races.step(self.commands, orders)
        if orders is not None:
            self._start_opponents(np.flatnonzero(orders > STEP).tolist())
        return self._rows

    def get_state(self, kind: str, extra: Any = None) -> object:
        """A copy of the races and of their drivers."""
        opponents = self.opponents and self.opponents.copy()
        return self.races.get_state(f"{kind}, {self._kind}", (opponents, extra))

    def set_state(self, kind: str, state: Any) -> tuple[Array, Any]:
        """Go back to what `get_state` copied. Returns the rows, and that call's `extra`."""
        rows = self.races.set_state(f"{kind}, {self._kind}", state)
        opponents, extra = state.extra
        if opponents:
            self.opponents = opponents.copy()
            self._rows = rows
            self._show_opponents()
        return rows, extra

    def close(self) -> None:
        self.viewer.close()
        if self.opponents:
            self.opponents.close()

    def _start_opponents(self, started: list[int]) -> None:
        assert self.opponents
        self.commands[started] = 0.0
        self.opponents.start(self.races, started)
        if 0 in started:
            self._show_opponents()

    def _show_opponents(self) -> None:
        for car, source, name in self.opponents.shown() if self.opponents else ():
            self.viewer.show(car, source, name)


def _read_opponents(
    opponents: Any, pool: Any, options: dict[str, Any]
) -> tuple[list[list[str | Agent]], Array]:
    """The drivers of each lineup, and its share of the episodes. It sets `cars` in `options`."""
    if pool is not None:
        if opponents is not None:
            raise ValueError("give opponents or opponent_pool, not both")
        cars = check_count(
            "cars, with an opponent_pool,", options.setdefault("cars", 2), 2, MAX_CARS
        )
        members, shares = read_pool(pool)
        return [[member] * (cars - 1) for member in members], shares
    if opponents is None:
        opponents = []
    specs = list(opponents) if isinstance(opponents, list | tuple) else [opponents]
    if options.setdefault("cars", len(specs) + 1) != len(specs) + 1:
        raise ValueError(
            f"cars={options['cars']!r} does not match {len(specs)} opponents and your car; "
            "leave cars out, and name a driver for each other car in opponents"
        )
    return [specs], np.ones(1)
