"""Many races of many cars as plain arrays, for trainers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box

from f0_gym.agent.actions import read_actions
from f0_gym.agent.protocol import Observation, RaceInfo
from f0_gym.envs.races import Races
from f0_gym.sim.options import read_options
from f0_gym.sim.step import SKIP, STEP
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count


class RaceBatch:
    """Races that step together, as arrays that begin with the axes (races, cars).

    It never resets by itself. A car that has ended stands still, ignores its action, earns nothing
    and reads `max_range` in its scan; its flags stay set until its race is reset.

    Args:
        races: How many.
        threads: How many step them. Chosen automatically; set 1 with one process for each core.
        infos: "nested" or "flat", the form of `info()`.
        **options: Those of `parallel_env`, except for rendering, `preset` and `scaling`.

    Attributes:
        races: The number of races.
        cars: The number of cars in each.
    """

    def __init__(
        self, races: int, *, threads: int | None = None, infos: str = "nested", **options: Any
    ) -> None:
        self.races = check_count("races", races, 1)
        settings = read_options(options, self.races, ["threads", "infos"])
        self._races = Races(self.races, settings, threads, infos)
        self.cars = self._races.cars

    def reset(
        self,
        seed: int | Sequence[int] | None = None,
        options: Mapping[str, Any] | None = None,
        races: npt.ArrayLike | None = None,
    ) -> Observation:
        """Start races, and return their observations.

        Args:
            seed: One for each race that starts, or `n` for `n + i` in race `i`.
            options: `start`, or `poses` (cars, 3); and `velocities` (cars, 3). Those two may also
                have a first axis for the races that start.
            races: A mask or indices, if not all are to start.
        """
        chosen = None if races is None else self._choose(races)
        rows = self._races.start(seed, options, chosen)
        return self._races.layout.many(rows if chosen is None else rows[chosen])

    def step(
        self, actions: npt.ArrayLike, races: npt.ArrayLike | None = None
    ) -> tuple[Observation, Array, Array, Array]:
        """Apply actions, and return observations, rewards, terminations and truncations.

        Args:
            actions: (races, cars, 2): steering angles in rad and speeds in m/s.
            races: A mask or indices. The others pause, and all arrays have a row for each chosen
                race alone.
        """
        batch = self._races
        commands = np.zeros((self.races, self.cars, 2))
        chosen: Any = slice(None)
        count = self.races
        orders = None
        if races is not None:
            chosen = self._choose(races)
            orders = np.full(self.races, SKIP, np.uint8)
            count = len(chosen)
            orders[chosen] = STEP
        commands[chosen] = read_actions(actions, (count, self.cars, 2), "each car")
        rows = batch.step(commands, orders)
        scores = batch.world.scores[chosen]
        rewards = scores["reward"].copy()
        if batch.options.reward_function:
            for row, race in enumerate(np.arange(self.races)[chosen]):
                rewards[row] = [
                    batch.own_reward(race, car, rows, commands) for car in range(self.cars)
                ]
        return (
            batch.layout.many(rows[chosen]),
            rewards,
            scores["terminated"].copy(),
            scores["truncated"].copy(),
        )

    def info(self) -> dict[str, Any]:
        """The cars' infos as arrays.

        `crash` is 0, 1 (wall), 2 (car) or 3 (obstacle); `lap_times` is padded with NaN.
        """
        self._races.check_started()
        return self._races.infos(slice(None))

    def ground_truth(self) -> dict[str, Array]:
        """The true `pose`, `velocity`, `steering` and `present` of each car, and `obstacles`."""
        return self._races.ground_truth()

    @property
    def state_space(self) -> Box:
        """The bounds of one row of `state()`."""
        return self._races.state_space

    def state(self) -> Array:
        """The true state of each race as float32 (races, size), laid out as `parallel_env`'s."""
        return self._races.state()

    def configure(self, **changes: Any) -> None:
        """Change options for each race from its next reset on.

        Args:
            **changes: New values of `track_pool`, `randomize` or `start`.
        """
        self._races.adopt(self._races.read_changes(changes))

    def get_state(self) -> object:
        """A copy of all the races, for `set_state`."""
        return self._races.get_state("batch")

    def set_state(self, state: object) -> Observation:
        """Go back to a saved state, and return its observations.

        Args:
            state: What `get_state` returned, in an env made with the same options.
        """
        return self._races.layout.many(self._races.set_state("batch", state))

    def race_info(self, race: int, car: int) -> RaceInfo:
        """What to tell this car's driver after a reset.

        Args:
            race: The index of its race.
            car: Its index in that race.
        """
        return self._races.race_info(race, car)

    def driver_seed(self, race: int, car: int) -> int:
        """A seed for this car's driver that follows from the race's.

        Args:
            race: The index of its race.
            car: Its index in that race.
        """
        return self._races.driver_seed(race, car)

    def close(self) -> None:
        """End the batch's threads."""
        self._races.close()

    def _choose(self, races: npt.ArrayLike) -> Array:
        try:
            return np.arange(self.races)[np.asarray(races) if np.size(races) else []].reshape(-1)
        except IndexError as error:
            raise ValueError(
                f"races must be a mask of {self.races} booleans or indices below that ({error})"
            ) from None
