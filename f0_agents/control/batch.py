"""Drivers whose steps are kernels over tables. A single driver is a batch of one."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from f0_agents.control.readings import ONLY, Readings, read_many, read_one
from f0_gym import AgentBatch, Observation, Overlay, RaceInfo
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, check_count


class CompiledDriver:
    """A subclass's `_prepare` makes the `_tables`, each of one row, and its `_step` drives them."""

    _tables: dict[str, Table]
    _is_reset = False

    def reset(self, race: RaceInfo, seed: int) -> None:
        """Forget the last race.

        Args:
            race: What it is told about the next.
            seed: For all of its random numbers.
        """
        self._is_reset = False
        self._tables = {}
        self._prepare(race, seed)
        self._is_reset = True

    def act(self, observation: Observation) -> tuple[float, float]:
        """Return the steering angle in rad and the speed in m/s.

        Args:
            observation: What its car senses now.
        """
        if not self._is_reset:
            raise ValueError("call reset(race, seed) before act")
        commands = self._step(self._tables, (self,), ONLY, read_one(observation))
        return commands.item(0), commands.item(1)

    def make_batch(self, size: int) -> AgentBatch:
        """Drivers like this one, which all act in one call.

        Args:
            size: How many.
        """
        return _Batch(self, check_count("size", size, 1))

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        """Make all that changes in a race anew, as the drivers of a batch share the rest."""
        raise NotImplementedError

    def _step(
        self, tables: dict[str, Table], drivers: Sequence[Any], indices: Array, readings: Readings
    ) -> Array:
        """The commands (N, 2) of the `drivers` at `indices`, which are their rows in `tables`."""
        raise NotImplementedError


class _Batch:
    def __init__(self, driver: CompiledDriver, size: int) -> None:
        self._model = copy.copy(driver)
        self._drivers: list[Any] = [None] * size
        self._tables: dict[str, Table] = {}
        self._is_reset = np.zeros(size, bool)

    def reset(self, index: int, race: RaceInfo, seed: int) -> None:
        size = len(self._drivers)
        check_count("index", index, 0, size - 1)
        self._is_reset[index] = False
        driver = self._drivers[index] = self._drivers[index] or copy.copy(self._model)
        driver.reset(race, seed)
        for name, single in driver._tables.items():
            if name not in self._tables:
                self._tables[name] = Table(size)
            self._tables[name].share(index, single)
        self._is_reset[index] = True

    def act(self, observations: Observation, indices: Array) -> Array:
        readings, indices = read_many(observations, indices, self._is_reset)
        if not len(indices):
            return np.zeros((0, 2))
        return self._model._step(self._tables, self._drivers, indices, readings)

    def overlay(self, index: int) -> Overlay | None:
        driver = self._drivers[index]
        return driver.overlay() if self._is_reset[index] and hasattr(driver, "overlay") else None
