"""One car's view of one race, as a Gymnasium environment."""

from typing import Any

import gymnasium

from f0_gym.agent.actions import read_actions
from f0_gym.agent.protocol import Agent, Overlay, RaceInfo
from f0_gym.envs.ego import EgoRaces
from f0_gym.envs.viewer import RENDER_MODES
from f0_gym.support.arrays import Array


class RaceEnv(gymnasium.Env):
    """`F0Race-v0` and `F0RaceRL-v0`.

    The episode ends with this car's race, whatever the opponents do.
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 100}  # noqa: RUF012

    def __init__(self, *, render_mode: str | None = None, **options: Any) -> None:
        self._ego = ego = EgoRaces(1, None, (), render_mode=render_mode, **options)
        self.observation_space = ego.observation_space
        self.action_space = ego.action_space
        self.scaling = ego.scaling
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": 1 / ego.races.options.period}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        ego = self._ego
        rows = ego.start(seed, options)
        super().reset(seed=None if seed is None else int(seed))
        ego.viewer.refresh()
        return self._observe(rows), ego.races.report(0, ego.slot)[3]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        ego = self._ego
        rows = ego.step(read_actions(action, (2,), "your car", ego.checks_early))
        reward, terminated, truncated, info = ego.races.report(0, ego.slot)
        if ego.races.options.reward_function:
            reward = ego.races.own_reward(0, ego.slot, rows, ego.commands)
        if self.render_mode == "human":
            ego.viewer.refresh()
        return self._observe(rows), reward, terminated, truncated, info

    def ground_truth(self) -> dict[str, Array]:
        """The true `pose`, `velocity`, `steering` and `present` of each car, and `obstacles`."""
        return self._ego.races.ground_truth(0)

    def get_state(self) -> object:
        """A copy of the race and its opponents, for `set_state`."""
        return self._ego.get_state("single")

    def set_state(self, state: object) -> Any:
        """Go back to a `state` from `get_state`, and return its observation."""
        return self._observe(self._ego.set_state("single", state)[0])

    def race_info(self) -> RaceInfo:
        """What to tell your driver after a reset."""
        return self._ego.races.race_info(0, self._ego.slot)

    def show(self, driver: Agent | Overlay | None = None, name: str | None = None) -> None:
        """In frames, draw an overlay (or a driver's current one) in your car's colour, and call the
        car `name`.
        """
        self._ego.viewer.show(self._ego.slot, driver, name)

    def render(self) -> Any:
        return self._ego.viewer.render()

    def close(self) -> None:
        self._ego.close()

    def _observe(self, rows: Array) -> Any:
        observation = self._ego.races.layout.one(rows[0, self._ego.slot], self._ego.slot)
        return self.scaling.observe(observation) if self.scaling else observation
