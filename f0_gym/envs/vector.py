"""One car's view of many races, as a native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from f0_gym.agent.actions import read_actions
from f0_gym.envs.ego import EgoRaces
from f0_gym.envs.races import START_ORDERS
from f0_gym.envs.viewer import RENDER_MODES
from f0_gym.sim.state import CRASH_KINDS
from f0_gym.sim.step import STEP
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name

_CRASH_KINDS = np.array(CRASH_KINDS, object)
_AUTORESET_MODES = (AutoresetMode.NEXT_STEP.value, AutoresetMode.SAME_STEP.value)


class RaceVectorEnv(VectorEnv):
    """What `gymnasium.make_vec` makes.

    Env `i` under seed `n` is, bit for bit, the single env under seed `n + i`.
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
        threads: int | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        name = autoreset_mode.value if isinstance(autoreset_mode, AutoresetMode) else autoreset_mode
        self.autoreset_mode = AutoresetMode(check_name("autoreset_mode", name, _AUTORESET_MODES))
        self.num_envs = check_count("num_envs", num_envs, 1)
        self._ego = ego = EgoRaces(
            self.num_envs,
            threads,
            ("autoreset_mode", "threads"),
            render_mode=render_mode,
            **options,
        )
        self.single_observation_space = ego.observation_space
        self.single_action_space = ego.action_space
        self.observation_space = batch_space(ego.observation_space, self.num_envs)
        self.action_space = batch_space(ego.action_space, self.num_envs)
        self.scaling = ego.scaling
        self.render_mode = render_mode
        fps = 1 / ego.races.options.period
        self.metadata = {**self.metadata, "render_fps": fps, "autoreset_mode": self.autoreset_mode}
        self._orders: Array | None = None  # for the next step, if it must start some races anew

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        rows = self._ego.start(seed, options)
        super().reset(seed=int(seed) if isinstance(seed, int | np.integer) else None)
        self._orders = None
        self._ego.viewer.refresh()
        return self._observe(rows[:, self._ego.slot]), self._infos()

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        ego = self._ego
        races = self._ego.races
        rows = ego.step(read_actions(actions, (self.num_envs, 2), "each env", True), self._orders)
        scores = races.world.scores[:, ego.slot]
        own_rows = rows[:, ego.slot]
        infos = self._infos()
        rewards = scores["reward"].copy()
        terminated = scores["terminated"].copy()
        truncated = scores["truncated"].copy()
        if races.options.reward_function:
            rewards[:] = [
                races.own_reward(race, ego.slot, rows, ego.commands)
                for race in range(self.num_envs)
            ]
        ended = terminated | truncated
        self._orders = None
        if ended.any():
            if self.autoreset_mode is AutoresetMode.NEXT_STEP:
                self._orders = np.where(
                    ended, np.uint8(START_ORDERS[races.options.start]), np.uint8(STEP)
                )
            else:
                infos = self._restart(ended, own_rows)
        if self.render_mode == "human":
            ego.viewer.refresh()
        return self._observe(own_rows), rewards, terminated, truncated, infos

    def ground_truth(self) -> dict[str, Array]:
        """The true `pose`, `velocity`, `steering` and `present` of each car, and `obstacles`."""
        return self._ego.races.ground_truth()

    def get_state(self) -> object:
        """A copy of all the races and their opponents, for `set_state`."""
        return self._ego.get_state(f"vector, {self.autoreset_mode.value}", self._orders)

    def set_state(self, state: object) -> Any:
        """Go back to a `state` from `get_state`, and return its observations."""
        rows, self._orders = self._ego.set_state(f"vector, {self.autoreset_mode.value}", state)
        return self._observe(rows[:, self._ego.slot])

    def render(self) -> Any:
        """A frame of each env, or in `human` mode a window on the first."""
        if self.render_mode != "rgb_array":
            return self._ego.viewer.render()
        return tuple(self._ego.viewer.frame(race) for race in range(self.num_envs))

    def close_extras(self, **_: Any) -> None:
        if hasattr(self, "_ego"):  # Gymnasium 1.1 also closes an env whose options were refused
            self._ego.close()
            self._ego.races.close()

    def _restart(self, ended: Array, own_rows: Array) -> dict[str, Any]:
        """Start the `ended` races now, put their new observations in `own_rows`, and return the
        step's infos.
        """
        ego = self._ego
        chosen = np.flatnonzero(ended)
        last_observations = np.full(self.num_envs, None, object)
        last_infos = self._infos(ended)
        for race in chosen:
            observation = ego.races.layout.one(own_rows[race].copy(), ego.slot)
            last_observations[race] = (
                self.scaling.observe(observation) if self.scaling else observation
            )
        own_rows[chosen] = ego.start(None, None, chosen)[chosen, ego.slot]
        final = {"final_obs": last_observations, "_final_obs": ended, "final_info": last_infos}
        return {**self._infos(), **final, "_final_info": ended.copy()}

    def _observe(self, own_rows: Array) -> Any:
        observations = self._ego.races.layout.many(own_rows, self._ego.slot)
        return self.scaling.observe(observations) if self.scaling else observations

    def _infos(self, valid: Array | bool = True) -> dict[str, Any]:
        """Infos in Gymnasium's vector form: beside each key, `_key` says in which envs it holds."""
        infos = self._ego.races.infos(self._ego.slot)
        for name in infos.keys() & {"crash", "touch"}:
            infos[name] = _CRASH_KINDS[infos[name]]
        for level in (infos["rewards"], infos):
            masks = np.full((len(level), self.num_envs), valid)
            level.update(zip(["_" + key for key in level], masks, strict=True))
        return infos
