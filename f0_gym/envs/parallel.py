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
from f0_gym.envs.learners import Learners
from f0_gym.envs.races import Races
from f0_gym.envs.scaling import Scaling, apply_preset
from f0_gym.envs.viewer import RENDER_MODES, Viewer
from f0_gym.sim.options import read_options
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name

VIEW_OPTIONS = ("render_mode", "camera", "preset", "scaling", "infos")
_NOT_OF_A_TURN = ("env", "metadata", "render_mode", "possible_agents", "state_space")


class ParallelRaceEnv(pettingzoo.ParallelEnv):
    """All cars act at once.

    Agents are `car_0`, `car_1`, ... in grid order, and leave as they finish or crash.

    Args:
        render_mode: "human" or "rgb_array".
        camera: What frames show.
        preset: Defaults for learners.
        scaling: A `Scaling` or its fields, for flat observations and actions in [-1, 1].
        infos: "nested", or "flat" for one finite number under each key.
        **options: The track, the cars and the rules, as the manual's page on environments lists.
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
        infos: str = "nested",
        **options: Any,
    ) -> None:
        self.scaling = apply_preset(preset, scaling, options)
        settings = read_options(options, 1, VIEW_OPTIONS)
        self._races = Races(1, settings, infos=infos)
        self._learners = Learners(self.scaling, self._races.cars)
        self._viewer = Viewer(self._races, render_mode, camera)
        self._commands = np.zeros((1, self._races.cars, 2))
        self._cars = {f"car_{car}": car for car in range(self._races.cars)}
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": 1 / settings.period}
        self.possible_agents = list(self._cars)
        self.agents: list[str] = []
        self.observation_spaces: dict[str, gymnasium.Space] = {}
        self.action_spaces: dict[str, gymnasium.Space] = {}
        self._update_spaces()

    def observation_space(self, agent: str) -> gymnasium.Space:
        """The bounds of a car's observations.

        Args:
            agent: The car.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space:
        """The bounds of a car's actions. Those beyond are clipped.

        Args:
            agent: The car.
        """
        return self.action_spaces[agent]

    @property
    def state_space(self) -> gymnasium.spaces.Box:
        """The bounds of `state()`."""
        return self._races.state_space

    def state(self) -> Array:
        """The true state of the race as one float32 array, for a critic.

        Each car in turn has twelve values: its `pose`, `velocity`, `steering` and `frenet` as in an
        observation but free of noise, its progress in m, and 1 if it is still on the track. Each
        obstacle's x, y and side follow, and last the time in s.
        """
        return self._races.state()[0]

    def configure(self, **changes: Any) -> None:
        """Change options from the next reset on, as a curriculum does.

        Args:
            **changes: New values of `track_pool`, `randomize` or `start`.
        """
        self._races.adopt(self._races.read_changes(changes))
        if not self.scaling:
            self._update_spaces()

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict, dict]:
        """Start a race, and return every car's observation and info.

        Args:
            seed: Without one, it goes on from the last.
            options: `start`, or `poses` (cars, 3); and `velocities` (cars, 3).
        """
        # PettingZoo's checkers send this.
        if isinstance(options, Mapping) and options.get("options") == 1:
            options = None
        rows = self._races.start(seed, options)
        self.agents = list(self._cars)
        self._learners.begin(self._races, ((car, 0, car) for car in self._cars.values()))
        self._viewer.refresh()
        return self._observe(rows, is_fresh=True), self.standings()

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        """Drive for one period. Returns observations, rewards, terminations, truncations, infos.

        Args:
            actions: One for each car in `agents`.
        """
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
            if self.scaling:
                observation = self._learners.observe_one(observation, car)
            observations[agent] = observation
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

        Args:
            agent: The car.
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
        return self._races.get_state("parallel", (tuple(self.agents), self._learners.copy()))

    def set_state(self, state: Any) -> dict[str, Any]:
        """Go back to a saved state, and return its `agents`' observations.

        Args:
            state: What `get_state` returned, in an env made with the same options.
        """
        options = self._races.options
        rows = self._races.set_state("parallel", state)
        agents, learners = state.extra
        self.agents = list(agents)
        self._learners = learners.copy()
        if self._races.options is not options and not self.scaling:
            self._update_spaces()
        return self._observe(rows, is_fresh=False)

    def race_info(self, agent: str) -> RaceInfo:
        """What to tell this car's driver after a reset.

        Args:
            agent: The car.
        """
        return self._races.race_info(0, self._car(agent))

    def driver_seed(self, agent: str) -> int:
        """A seed for this car's driver that follows from the race's.

        Args:
            agent: The car.
        """
        return self._races.driver_seed(0, self._car(agent))

    def show(
        self, agent: str, driver: Agent | Overlay | None = None, name: str | None = None
    ) -> None:
        """In frames, draw an overlay in a car's colour.

        Args:
            agent: The car.
            driver: An overlay, or a driver whose current one is drawn.
            name: What to call the car.
        """
        self._viewer.show(self._car(agent), driver, name)

    def render(self) -> Array | None:
        """A frame in `rgb_array` mode. In `human` mode it brings the window up to date."""
        return self._viewer.render()

    def close(self) -> None:
        """Close the window."""
        self._viewer.close()
        self._learners.close()

    def _update_spaces(self) -> None:
        for agent, car in self._cars.items():
            both = self._learners.spaces(self._races.options, car)
            self.observation_spaces[agent], self.action_spaces[agent] = both

    def _observe(self, rows: Array, is_fresh: bool) -> dict[str, Any]:
        observations: dict[str, Any] = {}
        for agent in self.agents:
            car = self._cars[agent]
            plain = self._races.layout.one(rows[0, car], car)
            observations[agent] = self._learners.observe_one(plain, car, is_fresh)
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
                lock = self._races.options.vehicles[car].max_steering
                action = self._learners.command(action, lock, car)
            self._commands[0, car] = action


class _TurnByTurn(parallel_to_aec_wrapper):
    """PettingZoo's AEC view, whose state also holds whose turn it is and what the others chose."""

    env: ParallelRaceEnv

    def configure(self, **changes: Any) -> None:
        self.env.configure(**changes)
        self.state_space = self.env.state_space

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
    """A race as a PettingZoo parallel environment.

    Agents are `car_0`, `car_1`, ... in grid order, and leave `agents` as they end.

    Args:
        **options: The track, the cars and the rules, as the manual's page on environments lists.
    """
    return ParallelRaceEnv(**options)


def env(**options: Any) -> pettingzoo.AECEnv:
    """The same race as a PettingZoo AEC environment: the world moves once every car has acted.

    Args:
        **options: Those of `parallel_env`.
    """
    return OrderEnforcingWrapper(_TurnByTurn(parallel_env(**options)))
