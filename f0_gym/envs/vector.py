"""One car's view of many races, as a native Gymnasium vector environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from f0_gym.agent.actions import read_actions
from f0_gym.envs.ego import EgoRaces
from f0_gym.envs.viewer import RENDER_MODES
from f0_gym.sim.state import CRASH_KINDS
from f0_gym.sim.step import LOOK, STEP
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name

_CRASH_KINDS = np.array(CRASH_KINDS, object)
_AUTORESET_MODES = tuple(mode.value for mode in AutoresetMode)
_NO_RACES = np.zeros(0, int)


class RaceVectorEnv(VectorEnv):
    """What `gymnasium.make_vec` makes.

    Env `i` under seed `n` is, bit for bit, the single env under seed `n + i`.

    Args:
        num_envs: How many races.
        autoreset_mode: "NextStep"; "SameStep", which adds `final_obs` and `final_info` to the
            infos; or "Disabled", in which an env that has ended waits for `reset_mask`.
        max_episode_steps: Steps after which an episode is truncated.
        threads: How many step the races. Chosen automatically; set 1 with one process for each
            core.
        render_mode: "human" or "rgb_array".
        **options: Those of the single env.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": 100,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        threads: int | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        name = autoreset_mode.value if isinstance(autoreset_mode, AutoresetMode) else autoreset_mode
        self.autoreset_mode = AutoresetMode(check_name("autoreset_mode", name, _AUTORESET_MODES))
        self.num_envs = check_count("num_envs", num_envs, 1)
        self._most_steps = 0  # no limit, which `gymnasium.make` also writes as -1
        if max_episode_steps not in (None, -1):
            self._most_steps = check_count("max_episode_steps", max_episode_steps, 1)
        self._ego = ego = EgoRaces(
            self.num_envs,
            threads,
            ("autoreset_mode", "max_episode_steps", "threads"),
            render_mode=render_mode,
            **options,
        )
        self._update_spaces()
        self.scaling = ego.scaling
        self.render_mode = render_mode
        fps = 1 / ego.races.options.period
        self.metadata = {**self.metadata, "render_fps": fps, "autoreset_mode": self.autoreset_mode}
        self._kind = f"vector, {self.autoreset_mode.value}, {self._most_steps}"
        self._ended: Array | None = None  # a mask of the envs that wait for a reset, if any do
        self._steps = np.zeros(self.num_envs, int)  # in each episode, if they are limited

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Start races, and return the observations and infos of all envs.

        Args:
            seed: One for each env, or `n` for `n + i` in env `i`.
            options: Those of the single env; and `reset_mask`, booleans (num_envs,) that pick the
                envs to start while the others go on.
        """
        ego = self._ego
        mask = np.ones(self.num_envs, bool)
        if isinstance(options, Mapping) and "reset_mask" in options:
            options = dict(options)
            mask = self._read_mask(options.pop("reset_mask"))
        if mask.all():
            observations = ego.observe(ego.start(seed, options))
            super().reset(seed=int(seed) if isinstance(seed, int | np.integer) else None)
        else:
            chosen = np.flatnonzero(mask)
            own_options = options and {
                name: self._of_chosen(value, 3, chosen) for name, value in options.items()
            }
            ego.start(self._of_chosen(seed, 1, chosen), own_options, chosen)
            observations = ego.observe(ego.races.look(), chosen)
        self._steps[mask] = 0
        if self._ended is not None:
            self._ended = waiting if (waiting := self._ended & ~mask).any() else None
        ego.viewer.refresh()
        return observations, self._infos(mask)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        """Step all envs. Returns observations, rewards, terminations, truncations and infos.

        Args:
            actions: (num_envs, 2), each as for the single env.
        """
        ego = self._ego
        races = ego.races
        orders = None
        paused = self._ended if self.autoreset_mode is AutoresetMode.DISABLED else None
        if self._ended is not None:
            order = LOOK if paused is not None else races.start_order(races.options.start)
            orders = np.where(self._ended, np.uint8(order), np.uint8(STEP))
        rows = ego.step(read_actions(actions, (self.num_envs, 2), "each env", True), orders)
        scores = races.world.scores[:, ego.car]
        rewards = scores["reward"].copy()
        terminated = scores["terminated"].copy()
        truncated = scores["truncated"].copy()
        if races.options.reward_function:
            stepped = range(self.num_envs) if paused is None else np.flatnonzero(~paused).tolist()
            for race in stepped:
                rewards[race] = races.own_reward(race, ego.car, rows, ego.commands)
        if self._most_steps:
            self._steps += 1 if paused is None else ~paused
            if orders is not None:
                self._steps[orders > STEP] = 0
            truncated |= self._steps >= self._most_steps
        if paused is None:
            observations = ego.observe(rows)
            infos = self._infos()
        else:
            observations = ego.observe(rows, np.flatnonzero(~paused))
            infos = self._infos(~paused)
            rewards[paused] = 0.0
        ended = terminated | truncated
        self._ended = None
        if ended.any():
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                observations, infos = self._restart(ended, rows, observations)
            else:
                self._ended = ended
        if self.render_mode == "human":
            ego.viewer.refresh()
        return observations, rewards, terminated, truncated, infos

    def configure(self, **changes: Any) -> None:
        """Change options from each env's next episode on, as a curriculum does.

        A refused call changes nothing. The bounds of plain observations follow the tracks.

        Args:
            **changes: New values of `track_pool`, `opponent_pool`, `randomize` or `start`.
        """
        self._ego.configure(changes)
        if not self.scaling:
            self._update_spaces()

    @property
    def single_state_space(self) -> Box:
        """The bounds of one row of `state()`."""
        return self._ego.races.state_space

    @property
    def state_space(self) -> Any:
        """The bounds of `state()`."""
        return batch_space(self.single_state_space, self.num_envs)

    def state(self) -> Array:
        """The true state of each race as float32 (num_envs, size), laid out as `parallel_env`'s."""
        return self._ego.races.state()

    def ground_truth(self) -> dict[str, Array]:
        """The true `pose`, `velocity`, `steering` and `present` of each car, and `obstacles`."""
        return self._ego.races.ground_truth()

    def get_state(self) -> object:
        """A copy of all the races and their opponents, for `set_state`."""
        return self._ego.get_state(self._kind, (self._ended, self._steps.copy()))

    def set_state(self, state: object) -> Any:
        """Go back to a saved state, and return its observations.

        Args:
            state: What `get_state` returned, in an env made with the same options.
        """
        options = self._ego.races.options
        rows, (self._ended, steps) = self._ego.set_state(self._kind, state)
        self._steps = steps.copy()
        if self._ego.races.options is not options and not self.scaling:
            self._update_spaces()
        return self._ego.observe(rows, _NO_RACES)

    def render(self) -> Any:
        """A frame of each env, or in `human` mode a window on the first."""
        if self.render_mode != "rgb_array":
            return self._ego.viewer.render()
        return tuple(self._ego.viewer.frame(race) for race in range(self.num_envs))

    def close_extras(self, **_: Any) -> None:
        """End the threads, close the window, and call the opponents' `end_race`."""
        if hasattr(self, "_ego"):  # Gymnasium 1.1 also closes an env whose options were refused
            self._ego.close()
            self._ego.races.close()

    def _update_spaces(self) -> None:
        self.single_observation_space, self.single_action_space = self._ego.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def _read_mask(self, given: Any) -> Array:
        mask = np.asarray(given)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, one for each env; not {given!r}"
            )
        return mask

    def _of_chosen(self, given: Any, axes: int, chosen: Array) -> Any:
        """The `chosen` envs' part of what is `given`, if that has `axes` and a row for each env."""
        is_list = isinstance(given, list | tuple | range | np.ndarray)
        shape = np.array(given, object).shape if is_list else ()
        is_of_each = len(shape) == axes and shape[0] == self.num_envs
        return [given[race] for race in chosen] if is_of_each else given

    def _restart(self, ended: Array, rows: Array, last: Any) -> tuple[Any, dict[str, Any]]:
        """Start the `ended` races now. Returns the step's observations and infos."""
        ego = self._ego
        chosen = np.flatnonzero(ended)
        final = {
            "final_obs": self._final_observations(last, chosen),
            "_final_obs": ended,
            "final_info": self._infos(ended),
            "_final_info": ended.copy(),
        }
        rows[chosen] = ego.start(None, None, chosen)[chosen]
        self._steps[chosen] = 0
        return ego.observe(rows, chosen), self._infos() | final

    def _final_observations(self, last: Any, chosen: Array) -> Any:
        """With flat infos, a batch like any other; else one object for each env, or None."""
        is_plain = isinstance(last, dict)
        if self._ego.races.flat_infos:
            return {key: part.copy() for key, part in last.items()} if is_plain else last
        final = np.full(self.num_envs, None, object)
        for race in chosen:
            final[race] = (
                {key: part[race].copy() for key, part in last.items()} if is_plain else last[race]
            )
        return final

    def _infos(self, valid: Array | bool = True) -> dict[str, Any]:
        """Infos in Gymnasium's vector form: beside each key, `_key` says in which envs it holds."""
        races = self._ego.races
        infos: dict[str, Any] = races.infos(self._ego.car) | self._ego.draws()
        levels = [infos]
        if not races.flat_infos:
            levels.insert(0, infos["rewards"])
            for name in infos.keys() & {"crash", "touch"}:
                infos[name] = _CRASH_KINDS[infos[name]]
        for level in levels:
            masks = np.full((len(level), self.num_envs), valid)
            level.update(zip(["_" + key for key in level], masks, strict=True))
        return infos
