"""One car's view of one race, as a Gymnasium environment."""

from typing import Any

import gymnasium

from f0_gym.agent.protocol import Agent, Overlay, RaceInfo
from f0_gym.envs.races import read_actions
from f0_gym.envs.seat import Seat
from f0_gym.render.viewer import RENDER_MODES
from f0_gym.support.arrays import Array


class RaceEnv(gymnasium.Env):
    """`F0Race-v0` and `F0RaceRL-v0`. The episode ends with this car's race, whatever the opponents do."""

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 100}  # noqa: RUF012

    def __init__(self, *, render_mode: str | None = None, **options: Any) -> None:
        self._seat = seat = Seat(1, None, (), render_mode=render_mode, **options)
        self.observation_space, self.action_space, self.scaling = (
            seat.observation_space,
            seat.action_space,
            seat.scaling,
        )
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": 1 / seat.races.options.period}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        seat = self._seat
        rows = seat.start(seed, options)
        super().reset(seed=None if seed is None else int(seed))
        seat.viewer.refresh()
        return self._observe(rows), seat.races.report(0, seat.slot)[3]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        seat = self._seat
        rows = seat.step(read_actions(action, (2,), "your car", seat.checks_early))
        reward, terminated, truncated, info = seat.races.report(0, seat.slot)
        if seat.races.options.reward_function:
            reward = seat.races.own_reward(0, seat.slot, rows, seat.commands)
        if self.render_mode == "human":
            seat.viewer.refresh()
        return self._observe(rows), reward, terminated, truncated, info

    def race_info(self) -> RaceInfo:
        """What to tell your driver after a reset."""
        return self._seat.races.race_info(0, self._seat.slot)

    def show(self, driver: Agent | Overlay | None = None, name: str | None = None) -> None:
        """In frames, draw an overlay (or a driver's current one) in your car's colour, and call the car `name`."""
        self._seat.viewer.show(self._seat.slot, driver, name)

    def render(self) -> Any:
        return self._seat.viewer.render()

    def close(self) -> None:
        self._seat.viewer.close()

    def _observe(self, rows: Array) -> Any:
        observation = self._seat.races.layout.one(rows[0, self._seat.slot])
        return self.scaling.observe(observation) if self.scaling else observation
