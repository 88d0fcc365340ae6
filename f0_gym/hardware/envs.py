"""Real cars as PettingZoo and Gymnasium environments."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from f0_gym.agent.protocol import Agent, Overlay, RaceInfo
from f0_gym.envs.parallel import VIEW_OPTIONS, ParallelRaceEnv
from f0_gym.envs.viewer import RENDER_MODES, Viewer
from f0_gym.hardware.car import POSE_SOURCES
from f0_gym.hardware.link.bridge import DEFAULT_ADDRESS
from f0_gym.hardware.races import ONBOARD, Connection, RealRaces
from f0_gym.hardware.sysid.drive_log import check_writable
from f0_gym.sim.options import DEFAULTS
from f0_gym.sim.rules import apply_rules
from f0_gym.sim.state import MAX_CARS
from f0_gym.support.checks import check_count, check_name, check_number

_SIMULATED_ONLY = ("track_pool", "start", "pose_noise", "yaw_noise", "pose_drift", "randomize")
_OWN = (
    "address",
    "opponents",
    "keys",
    "pose_source",
    "particles",
    "timeout",
    "reset_timeout",
    "log",
)
_YOU = "car_0"


class ParallelRealEnv(ParallelRaceEnv):
    """An agent for each address. Opponents come after them, and are driven by other programs.

    Args:
        address: The bridge of each car to drive.
        opponents: The bridges of cars that other programs drive, or "onboard" for the bridge's
            `--opponent-topic`.
        keys: The folder from `f0 car keys`.
        pose_source: "filter" for our localisation, or "car" for its own. "auto" takes the car's
            poses if they fit the map.
        particles: In our filter.
        timeout: Seconds without fresh readings, after which `step` raises `CarError`.
        reset_timeout: Seconds for each thing that `reset` waits for.
        log: A file for `f0 car identify`, written when a race ends and at `close`.
        **options: The simulator's, `rules` and `preset` included, except `track_pool`, `start`,
            `randomize`, the pose's noise and drift, and a number of `obstacles` to draw.
    """

    metadata = {**ParallelRaceEnv.metadata, "name": "f0_real_car_v0"}  # noqa: RUF012

    def __init__(
        self,
        *,
        address: str | Sequence[str] = DEFAULT_ADDRESS,
        opponents: str | Sequence[str] | None = None,
        keys: str | os.PathLike[str] | None = None,
        pose_source: str = "auto",
        particles: int = 2000,
        timeout: float = 0.6,
        reset_timeout: float = 10.0,
        log: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        connection = Connection(
            addresses=_listed(address),
            opponents=_listed(opponents),
            unconnected_cars=_unconnected(options, len(_listed(address) + _listed(opponents))),
            keys=keys and Path(keys).expanduser(),
            pose_source=check_name("pose_source", pose_source, POSE_SOURCES),
            particles=check_count("particles", particles, 10, 1_000_000),
            timeout=check_number("timeout (s)", timeout, positive=True),
            reset_timeout=check_number("reset_timeout (s)", reset_timeout, positive=True),
            log=None if log is None else Path(log).expanduser(),
        )
        _check(connection, options)
        options["cars"] = len(connection.addresses + connection.opponents)
        super().__init__(**options)
        self._races = self._real = RealRaces(self._races.options, connection)
        self._real.flat_infos = options.get("infos") == "flat"
        self._viewer = Viewer(self._races, self.render_mode, options.get("camera", "map"))
        for agent in self.possible_agents[len(connection.addresses) :]:
            del self._cars[agent], self.observation_spaces[agent], self.action_spaces[agent]
        self.possible_agents = list(self._cars)

    def standings(self) -> dict[str, dict[str, Any]]:
        """The info of every car as of now, the opponents' included."""
        self._races.check_started()
        return {f"car_{car}": self._races.report(0, car)[3] for car in range(self._races.cars)}

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        """Stop the cars, and wait until they stand still and their poses are known."""
        observations, infos = super().reset(seed, options)
        return observations, {agent: infos[agent] for agent in observations}

    def status(self, agent: str) -> dict[str, Any]:
        """What only a real car has: a speed cap, a deadman, and how sure its pose is."""
        self._races.check_started()
        car = self._real.driven[self._car(agent)]
        return {
            "max_speed": car.status["max_speed"],
            "deadman": car.status["blocked"] != "deadman",
            "pose_source": "filter" if car.estimator.has_filter else "car",
            "covariance": car.estimator.fix.covariance.copy(),
            "fit": car.estimator.fix.fit,
        }

    def close(self) -> None:
        """Stop the cars and let go of them."""
        self._races.close()
        super().close()


class RealCarEnv(gymnasium.Env):
    """`F0RealCar-v0`: one real car as a Gymnasium env.

    Args:
        address: The car's bridge.
        render_mode: "human", "rgb_array" or None.
        **options: The others of `ParallelRealEnv`.
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 40}  # noqa: RUF012

    def __init__(
        self, *, address: str = DEFAULT_ADDRESS, render_mode: str | None = None, **options: Any
    ) -> None:
        if len(_listed(address)) != 1:
            raise ValueError(
                f"address must be one car's, not {address!r}; real_parallel_env drives several"
            )
        self._env = env = ParallelRealEnv(address=address, render_mode=render_mode, **options)
        self.observation_space = env.observation_space(_YOU)
        self.action_space = env.action_space(_YOU)
        self.render_mode = render_mode
        self.scaling = env.scaling

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observations, infos = self._env.reset(seed, options)
        super().reset(seed=None if seed is None else int(seed))
        return observations[_YOU], infos[_YOU]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._env.agents:
            raise gymnasium.error.ResetNeeded("the car is not in a race; call reset() first")
        observation, reward, terminated, truncated, info = (
            part[_YOU] for part in self._env.step({_YOU: action})
        )
        return observation, reward, terminated, truncated, info

    def race_info(self) -> RaceInfo:
        """What to tell your driver after a reset."""
        return self._env.race_info(_YOU)

    def status(self) -> dict[str, Any]:
        """What only a real car has.

        That is `max_speed`, `deadman`, `pose_source`, the `covariance` of (x, y, yaw), and `fit`:
        the share of the scan that the map explains.
        """
        return self._env.status(_YOU)

    def get_state(self) -> object:
        """Refused: a real car cannot go back."""
        return self._env.get_state()

    def set_state(self, state: Any) -> Any:
        """Refused: a real car cannot go back."""
        return self._env.set_state(state)

    def show(self, driver: Agent | Overlay | None = None, name: str | None = None) -> None:
        """In frames, draw an overlay (or a driver's current one) in your car's colour, and call the
        car `name`.
        """
        self._env.show(_YOU, driver, name)

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()


def _listed(addresses: Any) -> tuple[str, ...]:
    return (
        tuple(addresses)
        if isinstance(addresses, list | tuple)
        else ()
        if addresses is None
        else (addresses,)
    )


def _unconnected(options: dict[str, Any], connected: int) -> int:
    """How many of the `cars` have no address, which they need only to share a pose."""
    cars = check_count("cars", options.get("cars", max(connected, 1)), 1, MAX_CARS)
    shared = np.any(apply_rules(options)["share_poses"])
    if connected and (cars < connected or (cars > connected and shared)):
        raise ValueError(
            f"cars={cars} does not match the {connected} addresses; leave cars out, "
            "or add share_poses=False if the others are to be seen by LIDAR"
        )
    return cars - connected


def _check(connection: Connection, options: dict[str, Any]) -> None:
    """Refuse what cannot hold for real cars."""
    for name in options:
        if name in _SIMULATED_ONLY and options[name] != DEFAULTS[name]:
            raise ValueError(f"only a simulator can honour {name}; leave it out for a real car")
        check_name("option", name, (*_OWN, *DEFAULTS, *VIEW_OPTIONS))
    everyone = connection.addresses + connection.opponents
    if not connection.addresses or len(set(map(str, everyone))) < len(everyone):
        raise ValueError(f"each car needs an address of its own, not {list(everyone)}")
    for opponent in connection.opponents:
        if opponent != ONBOARD and "://" not in str(opponent):
            raise ValueError(
                f"a real opponent is the address of its bridge, or {ONBOARD!r}; not {opponent!r}"
            )
    if np.isscalar(options.get("obstacles")) and options["obstacles"]:
        raise ValueError(
            "only a simulator can draw obstacles; leave them out, as drivers find real ones by "
            "LIDAR, or list them as [(x, y, side), ...] to have touches counted"
        )
    if connection.log is not None:
        if len(connection.addresses) > 1:
            raise ValueError("a log holds one car's drive; drive that car alone, or leave out log")
        check_writable(connection.log)
