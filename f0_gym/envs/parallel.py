"""One race as a PettingZoo environment."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pettingzoo
from pettingzoo.utils.conversions import parallel_to_aec_wrapper
from pettingzoo.utils.wrappers import OrderEnforcingWrapper

from f0_gym.agent.actions import read_actions
from f0_gym.agent.protocol import Agent, Overlay, RaceInfo
from f0_gym.envs import spaces
from f0_gym.envs.races import Races
from f0_gym.envs.scaling import Scaling, apply_preset, scaled_spaces
from f0_gym.envs.viewer import RENDER_MODES, Viewer
from f0_gym.sim.options import read_options
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name

VIEW_OPTIONS = ("render_mode", "camera", "preset", "scaling")
_NOT_OF_A_TURN = ("env", "metadata", "render_mode", "possible_agents", "state_space")


class ParallelRaceEnv(pettingzoo.ParallelEnv):
    """All cars act at once.

    Agents are `car_0`, `car_1`, ... in grid order, and leave as they finish or crash.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "name": "f0_race_v0",
        "render_modes": RENDER_MODES,
        "is_parallelizable": True,
    }

    def __init__(
        self,
        *,
        render_mode: str | None = None,
        camera: str = "map",
        preset: str | None = None,
        scaling: Scaling | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self.scaling = apply_preset(preset, scaling, options)
        settings = read_options(options, 1, VIEW_OPTIONS)
        self._races = Races(1, settings)
        self._viewer = Viewer(self._races, render_mode, camera)
        self._commands = np.zeros((1, self._races.cars, 2))
        self._cars = {f"car_{car}": car for car in range(self._races.cars)}
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": 1 / settings.period}
        self.possible_agents = list(self._cars)
        self.agents: list[str] = []
        self.observation_spaces: dict[str, gymnasium.Space] = {}
        self.action_spaces: dict[str, gymnasium.Space] = {}
        for agent, car in self._cars.items():
            raw = spaces.observation_space(settings, car)
            self.observation_spaces[agent], self.action_spaces[agent] = (
                scaled_spaces(self.scaling, raw)
                if self.scaling
                else (raw, spaces.action_space(settings, car))
            )

    def observation_space(self, agent: str) -> gymnasium.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict, dict]:
        # PettingZoo's checkers send this.
        if isinstance(options, Mapping) and options.get("options") == 1:
            options = None
        rows = self._races.start(seed, options)
        self.agents = list(self._cars)
        self._viewer.refresh()
        return self._observe(rows), self.standings()

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        races = self._races
        commands = self._commands
        self._take(actions)
        rows = races.step(commands)
        observations = {}
        rewards = {}
        terminations = {}
        truncations = {}
        infos = {}
        staying = []
        for agent in self.agents:
            car = self._cars[agent]
            observation = races.layout.one(rows[0, car], car)
            observations[agent] = self.scaling.observe(observation) if self.scaling else observation
            rewards[agent], terminated, truncated, infos[agent] = races.report(0, car)
            terminations[agent] = terminated
            truncations[agent] = truncated
            if races.options.reward_function:
                rewards[agent] = races.own_reward(0, car, rows, commands)
            if not (terminated or truncated):
                staying.append(agent)
        self.agents = staying
        if self.render_mode == "human":
            self._viewer.refresh()
        return observations, rewards, terminations, truncations, infos

    def retire(self, agent: str) -> None:
        """Take a running car off the track.

        From the next step on it ranks with the cars that crashed out.
        """
        car = self._car(agent)
        if agent in self.agents:
            self._races.retire(0, car)
            self.agents = [other for other in self.agents if other != agent]

    def standings(self) -> dict[str, dict[str, Any]]:
        """The info of every car as of now, also of those that have left: their ranks can still
        change.
        """
        self._races.check_started()
        return {agent: self._races.report(0, car)[3] for agent, car in self._cars.items()}

    def ground_truth(self) -> dict[str, Array]:
        """The true `pose`, `velocity`, `steering` and `present` of each car, and `obstacles`."""
        return self._races.ground_truth(0)

    def get_state(self) -> object:
        """A copy of the race, for `set_state`."""
        return self._races.get_state("parallel", tuple(self.agents))

    def set_state(self, state: Any) -> dict[str, Any]:
        """Go back to a `state` from `get_state`, and return the observations of its `agents`."""
        rows = self._races.set_state("parallel", state)
        self.agents = list(state.extra)
        return self._observe(rows)

    def race_info(self, agent: str) -> RaceInfo:
        """What to tell this car's driver after a reset."""
        return self._races.race_info(0, self._car(agent))

    def driver_seed(self, agent: str) -> int:
        """A seed for this car's driver that follows from the race's."""
        return self._races.driver_seed(0, self._car(agent))

    def show(
        self, agent: str, driver: Agent | Overlay | None = None, name: str | None = None
    ) -> None:
        """In frames, draw an overlay (or a driver's current one) in this car's colour, and call the
        car `name`.
        """
        self._viewer.show(self._car(agent), driver, name)

    def render(self) -> Array | None:
        return self._viewer.render()

    def close(self) -> None:
        self._viewer.close()

    def _observe(self, rows: Array) -> dict[str, Any]:
        observations: dict[str, Any] = {}
        for agent in self.agents:
            plain = self._races.layout.one(rows[0, self._cars[agent]], self._cars[agent])
            observations[agent] = self.scaling.observe(plain) if self.scaling else plain
        return observations

    def _car(self, agent: str) -> int:
        return self._cars[check_name("agent", agent, self._cars)]

    def _take(self, actions: Mapping[str, Any]) -> None:
        if not (type(actions) is dict or isinstance(actions, Mapping)):
            raise ValueError(
                f"actions must be a dict such as {{'car_0': [steering, speed]}}, not {actions!r}"
            )
        if len(actions) != len(self.agents):
            for agent in actions:
                self._car(agent)
        for agent in self.agents:
            if agent not in actions:
                raise ValueError(
                    f"there is no action for {agent}; give one for each of {', '.join(self.agents)}"
                )
            car = self._cars[agent]
            action = read_actions(actions[agent], (2,), agent, self.scaling is not None)
            if self.scaling:
                action = self.scaling.command(
                    action, self._races.options.vehicles[car].max_steering
                )
            self._commands[0, car] = action


class _TurnByTurn(parallel_to_aec_wrapper):
    """PettingZoo's AEC view, whose state also holds whose turn it is and what the others chose."""

    env: ParallelRaceEnv

    def get_state(self) -> object:
        turn = {name: value for name, value in vars(self).items() if name not in _NOT_OF_A_TURN}
        return _TurnState(self.env.get_state(), _copy_turn(turn))

    def set_state(self, state: Any) -> None:
        if not isinstance(state, _TurnState):
            raise ValueError("this state is from another env; give what this one's get_state gave")
        self.env.set_state(state.race)
        for name, value in _copy_turn(state.turn).items():
            setattr(self, name, value)


class _TurnState(NamedTuple):
    race: object
    turn: dict[str, Any]


def _copy_turn(turn: Mapping[str, Any]) -> dict[str, Any]:
    copied = {name: copy.copy(value) for name, value in turn.items()}
    copied["_actions"] = {agent: copy.copy(action) for agent, action in turn["_actions"].items()}
    selector = copied["_agent_selector"]
    selector.agent_order = list(selector.agent_order)
    return copied


def parallel_env(**options: Any) -> ParallelRaceEnv:
    """A race as a PettingZoo parallel environment. docs/environment.md lists the options."""
    return ParallelRaceEnv(**options)


def env(**options: Any) -> pettingzoo.AECEnv:
    """The same race as a PettingZoo AEC environment: the world moves once every car has acted."""
    return OrderEnforcingWrapper(_TurnByTurn(parallel_env(**options)))
