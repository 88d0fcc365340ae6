"""One car's view of one race, as a Gymnasium environment."""

from typing import Any

import gymnasium

from f0_gym.agent.actions import read_actions
from f0_gym.agent.protocol import Agent, Overlay, RaceInfo
from f0_gym.envs.ego import EgoRaces
from f0_gym.envs.viewer import RENDER_MODES
from f0_gym.support.arrays import Array


class RaceEnv(gymnasium.Env):
    """`F0Race-v0`, `F0RaceRL-v0` and `F0RaceRL-v1`.

    The episode ends with this car's race, whatever the opponents do.

    Args:
        render_mode: "human" or "rgb_array".
        **options: Those of `parallel_env`, and `opponents`, `opponent_pool` and `slot`.
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 100}  # noqa: RUF012

    def __init__(self, *, render_mode: str | None = None, **options: Any) -> None:
        self._ego = ego = EgoRaces(1, None, (), render_mode=render_mode, **options)
        self.observation_space, self.action_space = ego.spaces()
        self._has_draws = bool(ego.draws())
        self.scaling = ego.scaling
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": 1 / ego.races.options.period}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a race, and return the first observation and info.

        Args:
            seed: Without one, it goes on from the last.
            options: `start`, or `poses` (cars, 3); and `velocities` (cars, 3).
        """
        ego = self._ego
        rows = ego.start(seed, options)
        super().reset(seed=None if seed is None else int(seed))
        ego.viewer.refresh()
        return ego.observe_first(rows), self._with_draws(ego.races.report(0, ego.car)[3])

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Drive for one period. Returns observation, reward, termination, truncation and info.

        Args:
            action: Steering angle in rad and speed in m/s, or under a scaling two numbers in
                [-1, 1].
        """
        ego = self._ego
        rows = ego.step(read_actions(action, (2,), "your car", ego.checks_early))
        reward, terminated, truncated, info = ego.races.report(0, ego.car)
        if ego.races.options.reward_function:
            reward = ego.races.own_reward(0, ego.car, rows, ego.commands)
        if self.render_mode == "human":
            ego.viewer.refresh()
        return ego.observe_first(rows), reward, terminated, truncated, self._with_draws(info)

    def configure(self, **changes: Any) -> None:
        """Change options from the next episode on, as a curriculum does.

        A refused call changes nothing. The bounds of plain observations follow the tracks.

        Args:
            **changes: New values of `track_pool`, `opponent_pool`, `randomize` or `start`.
        """
        self._ego.configure(changes)
        self._update_spaces()

    @property
    def state_space(self) -> gymnasium.spaces.Box:
        """The bounds of `state()`."""
        return self._ego.races.state_space

    def state(self) -> Array:
        """The true state of the race as one float32 array, laid out as `parallel_env`'s."""
        return self._ego.races.state()[0]

    def ground_truth(self) -> dict[str, Array]:
        """The true `pose`, `velocity`, `steering` and `present` of each car, and `obstacles`."""
        return self._ego.races.ground_truth(0)

    def get_state(self) -> object:
        """A copy of the race and its opponents, for `set_state`."""
        return self._ego.get_state("single")

    def set_state(self, state: object) -> Any:
        """Go back to a saved state, and return its observation.

        Args:
            state: What `get_state` returned, in an env made with the same options.
        """
        options = self._ego.races.options
        rows, _ = self._ego.set_state("single", state)
        if self._ego.races.options is not options:
            self._update_spaces()
        return self._ego.observe_first(rows, is_fresh=False)

    def race_info(self) -> RaceInfo:
        """What to tell your driver after a reset."""
        return self._ego.races.race_info(0, self._ego.car)

    def show(self, driver: Agent | Overlay | None = None, name: str | None = None) -> None:
        """In frames, draw an overlay in your car's colour.

        Args:
            driver: An overlay, or a driver whose current one is drawn.
            name: What to call the car.
        """
        self._ego.viewer.show(self._ego.car, driver, name)

    def render(self) -> Any:
        """A frame in `rgb_array` mode. In `human` mode it brings the window up to date."""
        return self._ego.viewer.render()

    def close(self) -> None:
        """Close the window, and call the opponents' `end_race`."""
        self._ego.close()

    def _with_draws(self, info: dict[str, Any]) -> dict[str, Any]:
        if self._has_draws:
            info.update((name, drawn.item()) for name, drawn in self._ego.draws().items())
        return info

    def _update_spaces(self) -> None:
        if not self.scaling:
            self.observation_space, self.action_space = self._ego.spaces()
