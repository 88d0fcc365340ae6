"""What every driver that plans does at each step: estimate, perceive, plan, follow, recover."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from f0_agents.control.batch import CompiledDriver
from f0_agents.control.readings import NONE, ONLY, Readings, no_readings
from f0_agents.control.state import CarState
from f0_agents.perception.perception import Perception, make_memory, perceive_all, table_of
from f0_agents.planning import racer
from f0_agents.planning.route_planner import Traffic
from f0_gym import Overlay, RaceInfo
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, check_number


class PlanningDriver(CompiledDriver):
    """A driver whose subclass decides only its route, ten times a second.

    It does that for one car in `_plan`, or for many at once in `_plan_all`. By itself it takes the
    quickest route past whatever is in its way.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        pace: The share of the raceline's speeds that it drives at.
    """

    _passes = True  # else it stays behind what is on its line
    _plan_interval = racer.PLAN_PERIOD  # s
    _own_path_shape = (0, 3)

    def __init__(self, max_speed: float | None = None, pace: float = 1.0) -> None:
        self.max_speed = (
            None if max_speed is None else check_number("max_speed", max_speed, positive=True)
        )
        self.pace = check_number("pace", pace, high=2.0, positive=True)

    def overlay(self) -> Overlay:
        """The `plan`, and the `cars` and `obstacles` that it found in its scans."""
        if not self._is_reset or not self._status["steps"]:
            return Overlay()
        path = self._racer.own_path if self._status["is_on_own_path"] else self._racer.memory.route
        paths = {"plan": path[:, :2].copy()}
        if self._perception:
            paths |= self._perception.overlay_paths()
        return Overlay(paths={name: path for name, path in paths.items() if len(path)})

    @property
    def _status(self) -> Any:
        return self._racer.status[0]

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        self._race = race
        must_look = race.obstacles or (race.cars > 1 and not race.share_poses)
        self._perception = Perception(race) if must_look and race.lidar else None
        perceivers = table_of(self._perception) if self._perception else Table(1)
        self._racer = racer.make_racer(
            race,
            self.max_speed,
            self.pace,
            perceivers[0].memory if self._perception else make_memory(0, race.cars - 1),
            np.full(self._own_path_shape, -1.0),
            self._plan_interval,
            self._passes,
            seed,
        )
        racers = Table.of(self._racer)
        self._tables |= {"racers": racers, "perceivers": perceivers}
        # A first call of each, so that nothing is compiled or loaded while the car moves.
        racers.run(racer.sense, NONE, no_readings(), NONE)
        if not self._passes:
            racers.run(racer.keep_lines, NONE)
        elif self._expects_routes:
            racer.take_quickest(racers, NONE)
        racers.run(racer.drive, NONE, np.zeros((0, 2)))

    @property
    def _expects_routes(self) -> bool:
        """False for a driver with paths of its own in the paper's world, where it seldom needs the
        route search. That is a fifth of the compiling, and a simulation can wait for it.
        """
        race = self._race
        is_ideal = race.vehicle.tyres == "linear" and race.odometry == "exact"
        return bool(self._perception) or not (is_ideal and len(self._racer.own_path))

    def _step(
        self, tables: dict[str, Table], drivers: Sequence[Any], indices: Array, readings: Readings
    ) -> Array:
        racers = tables["racers"]
        perceivers = tables["perceivers"]
        if readings.scans.size and not readings.opponents.size:
            for index in indices[~perceivers.is_set[indices]].tolist():
                drivers[index]._look_for_cars(tables, index)
        if perceivers.kind:
            perceive_all(perceivers, indices, readings)
        due = np.empty(len(indices), np.int64)
        count = racers.run(racer.sense, indices, readings, due)
        if count < 0:
            raise ValueError(
                f"opponents has the shape {readings.opponents.shape[1:]}, which does not fit this "
                "race; give the RaceInfo of the race that the observation is from"
            )
        if count:
            self._plan_all(tables, drivers, indices[due[:count]], due[:count], readings)
        commands = np.empty((len(indices), 2))
        racers.run(racer.drive, indices, commands)
        return commands

    def _plan_all(
        self,
        tables: dict[str, Table],
        drivers: Sequence[Any],
        indices: Array,
        rows: Array,
        readings: Readings,
    ) -> None:
        """Plan for the drivers at `indices`, which have these `rows` of the `readings`."""
        for index, row in zip(indices.tolist(), rows.tolist(), strict=True):
            drivers[index]._plan(readings.scans[row])

    def _plan(self, scan: Array) -> None:
        """Choose this car's path and its speed cap."""
        racer.take_quickest(self._tables["racers"], ONLY)

    def _traffic(self) -> Traffic:
        """A copy of what is around the car now."""
        seen = self._racer.seen
        car = CarState(*self._racer.controls["mean"][0, :6].tolist())
        obstacles = seen.obstacles[: seen.status["obstacles"][0]].copy()
        elapsed = float(self._status["since_look"])
        return Traffic(car, seen.opponents.copy(), obstacles, elapsed, seen.errors.copy())

    def _follow_own_path(self, speed_cap: float) -> None:
        status = self._status
        status["is_on_own_path"] = True
        status["speed_cap"] = speed_cap

    def _look_for_cars(self, tables: dict[str, Table], index: int) -> None:
        """Begin to perceive, if there are other cars and their poses do not come as promised."""
        if self._race.cars > 1 and self._race.lidar:
            self._perception = Perception(self._race)
            perceivers = table_of(self._perception)
            self._racer = self._racer._replace(seen=perceivers[0].memory)
            self._status["perceives"] = True
            for name, single in (("racers", Table.of(self._racer)), ("perceivers", perceivers)):
                self._tables[name].share(0, single)
                tables[name].share(index, single)
