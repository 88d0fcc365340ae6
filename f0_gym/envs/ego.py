"""One learner's car in each race of a batch, with drivers in all the other cars."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space

from f0_gym.agent.protocol import Agent
from f0_gym.envs.learners import Learners
from f0_gym.envs.opponents import Opponents, make_lineups
from f0_gym.envs.parallel import VIEW_OPTIONS
from f0_gym.envs.pool import read_pool
from f0_gym.envs.races import Races
from f0_gym.envs.scaling import Scaling, apply_preset
from f0_gym.envs.viewer import Viewer
from f0_gym.sim.options import read_options
from f0_gym.sim.rules import apply_rules
from f0_gym.sim.state import MAX_CARS
from f0_gym.sim.step import STEP
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name

_OWN_OPTIONS = ("opponents", "opponent_pool", "slot")


class EgoRaces:
    """All that the Gymnasium environment and its vector form share.

    With `slot="random"` the learner drives car 0, and the grid is shuffled.
    """

    def __init__(
        self,
        count: int,
        threads: int | None,
        also_valid: Sequence[str],
        /,
        *,
        opponents: Sequence[str | Agent] | str | None = None,
        opponent_pool: Any = None,
        slot: int | str = 0,
        infos: str = "nested",
        render_mode: str | None = None,
        camera: str = "map",
        preset: str | None = None,
        scaling: Scaling | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        specs, shares = _read_opponents(opponents, opponent_pool, options)
        self.scaling = apply_preset(preset, scaling, options)
        self._has_pool = opponent_pool is not None
        is_random = isinstance(slot, str) and bool(check_name("slot", slot, ["random"]))
        self.car = 0 if is_random else check_count("slot", slot, 0, len(specs[0]))
        others = [car for car in range(options["cars"]) if car != self.car]
        lineups = make_lineups(specs, count)
        # Unless the options say who is told the other cars' poses, drivers that need them are.
        hides_poses = "share_poses" not in options and not apply_rules(options)["share_poses"]
        if hides_poses and (self._has_pool or any(lineups[0].needs_poses)):
            options["share_poses"] = [car != self.car for car in range(options["cars"])]
        settings = read_options(options, count, (*VIEW_OPTIONS, *_OWN_OPTIONS, *also_valid))
        if is_random and len({(one.length, one.width) for one in settings.vehicles}) > 1:
            raise ValueError("slot='random' needs cars of one size; give a number as the slot")
        self.races = Races(count, settings, threads, infos)
        self.races.shuffles_grid = is_random
        self.viewer = Viewer(self.races, render_mode, camera, self.car)
        self.commands = np.zeros((count, self.races.cars, 2))
        # Else the kernel is the first to read an action.
        self.checks_early = bool(others or self.scaling)
        self._opponents = Opponents(others, count, lineups, shares, hides_poses) if others else None
        self._learners = Learners(self.scaling, count)
        self._slots = np.zeros(count, int)  # where the learner started, counted from the front
        self._rows = np.empty(0)  # what the opponents saw last
        self._kind = f"slot {slot} against {[lineup.names for lineup in lineups]}, {shares}"
        self._show_opponents()

    def spaces(self) -> tuple[Space, Space]:
        """The learner's observation space and action space."""
        return self._learners.spaces(self.races.options, self.car)

    def start(self, seed: Any, options: Any, chosen: Array | None = None) -> Array:
        """Start all races, or those at the indices `chosen`. Only their rows are filled."""
        rows = self.races.start(seed, options, chosen)
        if chosen is None:
            self._rows = rows
        elif self._opponents:
            others = np.ix_(chosen, np.arange(self.races.cars) != self.car)
            self._rows[others] = rows[others]
        self._begin(list(range(len(rows))) if chosen is None else chosen.tolist())
        return rows

    def step(self, actions: Array, orders: Array | None = None) -> Array:
        """Step with the learner's checked `actions`. `orders` may pause or restart some races."""
        races = self.races
        if self.scaling:
            races.check_started()
            actions = self._learners.command(actions, races.options.vehicles[self.car].max_steering)
        self.commands[:, self.car] = actions
        if self._opponents:
            races.check_started()
            running = races.world.cars["running"]
            if orders is not None:
                running = running & (orders == STEP)[:, None]
            self._opponents.act(races, self._rows, running, self.commands)
        self._rows = races.step(self.commands, orders)
        if orders is not None:
            self._begin(np.flatnonzero(orders > STEP).tolist())
        return self._rows

    def observe(self, rows: Array, fresh: Array | None = None) -> Any:
        """The learner's observations in all races. Only the races `fresh` have moved, if given."""
        observations = self.races.layout.many(rows[:, self.car], self.car)
        return self._learners.observe(observations, fresh)

    def observe_first(self, rows: Array, is_fresh: bool = True) -> Any:
        """The learner's observation in the first race, which has moved if `is_fresh`."""
        observation = self.races.layout.one(rows[0, self.car], self.car)
        return self._learners.observe_one(observation, 0, is_fresh)

    def draws(self) -> dict[str, Array]:
        """The infos that tell what was drawn for each race's episode."""
        draws = {}
        if self._has_pool and self._opponents:
            draws["opponent"] = self._opponents.drawn.copy()
        if self.races.shuffles_grid:
            draws["slot"] = self._slots.copy()
        return draws

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change options for each race's next episode. A refused call changes nothing."""
        options = self.races.read_changes(changes, ["opponent_pool"])
        if "opponent_pool" not in changes:
            self.races.adopt(options)
            return
        if not (self._has_pool and self._opponents):
            raise ValueError("this env has no pool to change; make it with opponent_pool=[...]")
        members, shares = read_pool(changes["opponent_pool"])
        lineups = self._opponents.make_pool([[one] * (self.races.cars - 1) for one in members])
        self.races.adopt(options)
        self._opponents.change_pool(lineups, shares)

    def get_state(self, kind: str, extra: Any = None) -> object:
        """A copy of the races and of their drivers."""
        opponents = self._opponents and self._opponents.copy()
        own = (opponents, self._learners.copy(), self._slots.copy(), extra)
        return self.races.get_state(f"{kind}, {self._kind}", own)

    def set_state(self, kind: str, state: Any) -> tuple[Array, Any]:
        """Go back to what `get_state` copied. Returns the rows, and that call's `extra`."""
        self._rows = self.races.set_state(f"{kind}, {self._kind}", state)
        opponents, learners, slots, extra = state.extra
        self._opponents = opponents and opponents.copy()
        self._learners = learners.copy()
        self._slots = slots.copy()
        self._show_opponents()
        return self._rows, extra

    def close(self) -> None:
        """Close the window, and have all drivers give back what they hold."""
        self.viewer.close()
        self._learners.close()
        if self._opponents:
            self._opponents.close()

    def _begin(self, started: list[int]) -> None:
        races = self.races
        if races.shuffles_grid:
            self._slots[started] = races.world.scores["rank"][started, self.car] - 1
        self._learners.begin(races, ((race, race, self.car) for race in started))
        if self._opponents and started:
            self.commands[started] = 0.0
            self._opponents.start(races, started)
            if 0 in started:
                self._show_opponents()

    def _show_opponents(self) -> None:
        for car, source, name in self._opponents.shown() if self._opponents else ():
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
