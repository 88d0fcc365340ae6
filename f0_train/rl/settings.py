"""What a training run is. It is plain JSON, so that a run can store it and be resumed."""

import dataclasses
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from f0_gym import load_vehicle
from f0_gym.toolkit import apply_rules, check_count, check_name, check_number
from f0_train.rl.league.recipe import LEAGUE, LEARNER

# algo: (steps, envs)
ALGOS = {"ppo": (768_000, 128), "sac": (96_000, 16), "td3": (96_000, 16)}
ALL_RANGES = {
    "friction": [0.5, 1.1],
    "mass": [3.2, 4.3],
    "steering_delay": [0.0, 0.06],
    "speed_delay": [0.0, 0.04],
    "lidar_noise": [0.0, 0.04],
    "lidar_dropout": [0.0, 0.005],
}
# 4 cm all round, so that the true body has a margin.
_PADDED = {"preset": "f1tenth", "length": 0.66, "width": 0.39}
PRESETS: dict[str, dict[str, Any]] = {
    "general": {  # the shipped driver
        "steps": 16_000_000,
        "envs": 384,
        "track": ["hall", "oval", "circuit", "serpent", "corridor", "slalom"],
        "random_tracks": 150,
        "cars": 3,
        "vehicle": [_PADDED, _PADDED, {**_PADDED, "max_speed": 3.5}],  # a slow one, to be passed
        "randomize": {
            **ALL_RANGES,
            "friction": [0.75, 1.15],  # with less, the driver lowers its pace
            "max_steering_rate": [3.0, 4.5],
            "speed_response": [0.07, 0.15],
        },
        "reward": {"crash": -60.0},
        # A policy that may stop learns to stand before what looks risky.
        "env": {"scaling": {"min_speed": 1.0}},
        "hyper": {"n_steps": 64, "batch_size": 2048, "n_epochs": 3, "learning_rate": 7e-4},
    },
    "league": LEAGUE,
}
_REWARD = {"progress": 1.0, "crash": -30.0, "steering": -0.2}
_EPISODE = 20.0  # s
# Off policy, long episodes fill the replay buffer with circling, which a large crash penalty
# rewards.
_OFF_POLICY_EPISODE = 6.0  # s
_OFF_POLICY_REWARD = _REWARD | {"crash": -10.0}
# Under other rules than the paper's, the steering answers 0.14 s late. A policy then needs to feel
# its yaw rate and its last command, and explores better at 20 actions a second than at 40.
_REAL_CAR_SUBSTEPS = 2
_REAL_CAR_SCALING = {"features": ["scan", "speed", "yaw_rate", "steering"], "min_speed": 1.0}
_TOUCH_REWARD = {"touch": -5.0}  # the rules make a touch free, but it fails an evaluation lap
_SET_BY_A_LEAGUE = {"cars", "laps", "max_time", "start", "track", "track_pool"}
_OTHER_ENV_OPTIONS = (
    "lidar",
    "scaling",
    "timestep",
    "substeps",
    "max_time",
    "laps",
    "start",
    "contact",
    "slot",
    "opponent_pool",
    "grid",
    "car_contact",
    "car_box",
    "odometry",
    "share_poses",
    "pose_noise",
    "yaw_noise",
    "pose_drift",
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `f0 train rl`, whose help describes each."""

    algo: str = "ppo"
    steps: int
    envs: int
    seed: int = 0
    rules: str = "paper"
    obstacles: int = 0
    track: list[str] = field(default_factory=list)
    random_tracks: int = 0
    opponents: list[str] = field(default_factory=list)
    cars: int = 1
    vehicle: list[Any] = field(default_factory=lambda: ["formulazero"])
    max_speed: float = 8.0
    randomize: dict[str, Any] = field(default_factory=dict)
    reward: dict[str, float] = field(default_factory=dict)
    env: dict[str, Any] = field(default_factory=dict)
    hyper: dict[str, Any] = field(default_factory=dict)
    league: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_name("algo", self.algo, ALGOS)
        check_count("steps", self.steps, 1)
        check_count("envs", self.envs, 1, 65_536)
        check_count("seed", self.seed, 0, 2**32 - 1)
        check_count("random_tracks", self.random_tracks, 0, 10_000)
        check_count("cars", self.cars, 1)
        check_count("obstacles", self.obstacles, 0)
        check_number("max_speed", self.max_speed, positive=True)
        for name in ("randomize", "reward", "env", "hyper", "league"):
            if not isinstance(getattr(self, name), dict):
                raise ValueError(
                    f"{name} must be a dict of names and values, not {getattr(self, name)!r}"
                )
        for name in self.env:
            check_name("env option", name, _OTHER_ENV_OPTIONS)
        if not isinstance(self.env.get("scaling", {}), dict):
            raise ValueError(
                f'scaling must be a dict such as {{"min_speed": 1}}, not {self.env["scaling"]!r}'
            )
        for name, group in self.league.items():
            _check_group(name, group)
        if self.league and (self.opponents or self.cars > 1 or len(self.vehicle) > 1):
            raise ValueError(
                "a league chooses its own opponents; leave out cars and opponents, "
                "and give one vehicle"
            )
        if self.opponents and self.cars > 1:
            raise ValueError("cars is for self-play; give either cars or opponents")

    def env_options(self) -> dict[str, Any]:
        """All but the tracks.

        Episodes have a fixed time and no finish line, as a policy cannot see one coming.
        """
        is_on_policy = self.algo == "ppo"
        is_paper = self.rules == "paper"
        reward = _REWARD if is_on_policy else _OFF_POLICY_REWARD
        if apply_rules({"rules": self.rules, **self.env})["contact"] == "restart":
            reward = reward | _TOUCH_REWARD
        scaling = {"max_speed": self.max_speed, **({} if is_paper else _REAL_CAR_SCALING)}
        return {
            "rules": self.rules,
            "obstacles": self.obstacles,
            "laps": None,
            "max_time": _EPISODE if is_on_policy else _OFF_POLICY_EPISODE,
            "start": "random",
            **self._other_cars(),
            "vehicle": self.vehicle[0] if len(self.vehicle) == 1 else self.vehicle,
            "randomize": self.randomize,
            "reward": reward | self.reward,
            **({} if is_paper else {"substeps": _REAL_CAR_SUBSTEPS}),
            **self.env,
            "scaling": scaling | self.env.get("scaling", {}),
        }

    def _other_cars(self) -> dict[str, Any]:
        if self.opponents:
            return {"opponents": self.opponents}
        return {"cars": max(self.cars, 2 if "opponent_pool" in self.env else 1)}


def _check_group(name: str, group: Any) -> None:
    seats = group.get("seats") if isinstance(group, dict) else None
    seats = seats if isinstance(seats, list) else []
    learners = seats.count(LEARNER)
    are_specs = (
        isinstance(seat, list) and seat and all(isinstance(spec, str) for spec in seat)
        for seat in seats[learners:]
    )
    if not (learners and all(are_specs) and isinstance(group.get("options", {}), dict)):
        raise ValueError(
            f"the league's group {name!r} must be like {{'share': 1, 'seats': ['learner', "
            f"['past', 'spliner']], 'options': {{}}}}, with its learners first; not {group!r}"
        )
    for key in group:
        check_name(f"key of the group {name!r}", key, ("share", "seats", "options"))
    for option in group.get("options", {}).keys() & _SET_BY_A_LEAGUE:
        raise ValueError(f"the league sets {option} itself; leave it out of the group {name!r}")
    share = group.get("share")
    for end in share if isinstance(share, list) and len(share) == 2 else [share]:
        check_number(f"the share of the group {name!r}", end, positive=True)


def read_settings(options: Mapping[str, Any], stored: Settings | None) -> Settings:
    """A new run's settings; or a `stored` run's, of which only `steps` may change."""
    given = _read_options(options)
    if stored is None:
        steps, envs = ALGOS[check_name("algo", given.get("algo", "ppo"), ALGOS)]
        cars = check_count("cars", given.get("cars", 1), 1)
        track = [] if given.get("random_tracks") else ["hall"]
        vehicle = [apply_rules({"rules": given.get("rules", "paper")})["vehicle"]]
        envs = max(envs // cars, 1) * cars
        return Settings(
            **{"steps": steps, "envs": envs, "track": track, "vehicle": vehicle, **given}
        )
    if "vehicle" in given and _are_same_vehicles(given["vehicle"], stored):
        del given["vehicle"]
    for name, value in given.items():
        if name != "steps" and value != getattr(stored, name):
            raise ValueError(
                f"the folder holds a run with {name}={getattr(stored, name)!r}, not {value!r}; "
                "leave that option out to resume it, or choose another folder"
            )
    return dataclasses.replace(stored, **given)


def _are_same_vehicles(given: list[Any], stored: Settings) -> bool:
    """Whether the vehicles are equal, although an earlier release stored fewer parameters."""
    new, old = (
        list(map(load_vehicle, apply_rules({"rules": stored.rules, "vehicle": one})["vehicle"]))
        for one in (given, stored.vehicle)
    )
    return new == old


def _read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    names = ["preset", *(field.name for field in dataclasses.fields(Settings))]
    given = {
        check_name("option", name, names): value
        for name, value in options.items()
        if value is not None
    }
    if given.get("randomize") == "all":
        given["randomize"] = ALL_RANGES
    if "preset" in given:
        preset = PRESETS[check_name("preset", given.pop("preset"), PRESETS)]
        if given.get("algo", "ppo") != "ppo":  # its sizes are tuned for PPO
            preset = {
                name: value
                for name, value in preset.items()
                if name not in ("steps", "envs", "hyper")
            }
        for name, value in preset.items():
            merges = isinstance(value, dict) and isinstance(given.get(name), dict)
            given[name] = value | given[name] if merges else given.get(name, value)
    if isinstance(given.get("league"), dict):  # None takes a group out of a preset
        given["league"] = {name: one for name, one in given["league"].items() if one is not None}
    for name in ("track", "opponents", "vehicle"):
        if name in given and not isinstance(given[name], list | tuple):
            given[name] = [given[name]]
    return json.loads(json.dumps(given, default=_as_json))


def _as_json(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    raise ValueError(
        f"a run stores its options, so give names, paths and numbers, not {value!r}; "
        "or use RaceVecEnv"
    )
