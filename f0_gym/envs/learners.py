"""The learners' side of an env: plain observations and commands, or those behind a `Scaling`."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import Space

from f0_gym.agent.protocol import Observation
from f0_gym.envs import spaces
from f0_gym.envs.races import Races
from f0_gym.envs.scaler import Scaler
from f0_gym.envs.scaling import Scaling, scaled_spaces
from f0_gym.sim.options import Options
from f0_gym.support.arrays import Array


class Learners:
    """The cars that an env's caller drives, each with a row.

    Args:
        scaling: What they see and do, or None for plain observations and commands.
        count: How many there are.
    """

    def __init__(self, scaling: Scaling | None, count: int) -> None:
        self._scaling = scaling
        # Without memory, a scaling is a plain function, which is quicker.
        self._scaler = Scaler(scaling, count) if scaling and scaling.has_memory else None

    def spaces(self, options: Options, car: int) -> tuple[Space, Space]:
        """The observation space and the action space of `car`."""
        raw = spaces.observation_space(options, car)
        if self._scaling:
            return scaled_spaces(self._scaling, raw)
        return raw, spaces.action_space(options, car)

    def begin(self, races: Races, started: Iterable[tuple[int, int, int]]) -> None:
        """Forget the last episode of each (row, race, car) that has `started` a new one."""
        if self._scaler:
            for row, race, car in started:
                self._scaler.reset(row, races.race_info(race, car), races.driver_seed(race, car))

    def observe(self, observations: Observation, fresh: Array | None = None) -> Any:
        """What all rows see. If only the indices `fresh` have moved, the others see the same."""
        if not self._scaler:
            return self._scaling.observe(observations) if self._scaling else observations
        if fresh is None:
            return self._scaler.observe(observations)
        if len(fresh):
            self._scaler.observe({key: part[fresh] for key, part in observations.items()}, fresh)
        return self._scaler.latest.copy()

    def observe_one(self, observation: Observation, row: int, is_fresh: bool = True) -> Any:
        """What one row sees. Unless it `is_fresh`, it has not moved since it last looked."""
        if not self._scaler:
            return self._scaling.observe(observation) if self._scaling else observation
        if is_fresh:
            batch = {key: part[None] for key, part in observation.items()}
            self._scaler.observe(batch, np.array([row]))
        return self._scaler.latest[row].copy()

    def command(self, actions: Array, max_steering: float, row: int | None = None) -> Array:
        """Steering angles and speeds for the actions of all rows, or of one."""
        if not self._scaler:
            return self._scaling.command(actions, max_steering) if self._scaling else actions
        rows = None if row is None else np.array([row])
        commands = self._scaler.command(actions.reshape(-1, 2), max_steering, rows)
        return commands.reshape(actions.shape)

    def copy(self) -> "Learners":
        """A copy that remembers what these do."""
        return copy.deepcopy(self) if self._scaler else self

    def close(self) -> None:
        """Have residual drivers give back what they hold."""
        if self._scaler:
            self._scaler.close()
