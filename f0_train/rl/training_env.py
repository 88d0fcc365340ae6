"""What a model saw and did in training, read from its env; or a refusal, if that is in doubt."""

import importlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize

from f0_agents.learned.policy import TrainingConditions
from f0_gym import RaceBatch
from f0_gym.toolkit import apply_preset
from f0_train.rl.learners import Metered
from f0_train.rl.vec_env import BatchVecEnv, RaceVecEnv

Env = gymnasium.Env | VecEnv | None
_CAR_OPTIONS = ("rules", "vehicle", "lidar", "timestep", "substeps")
_REMEDY = "pass the env that it was trained on as env="
# These pass observations and actions on as they are, and so do subclasses that keep their methods.
_HARMLESS = (
    gymnasium.Wrapper,
    gymnasium.RewardWrapper,
    Monitor,
    wrappers.NormalizeReward,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.TimeLimit,
    Metered,
    vec_env.VecCheckNan,
    vec_env.VecMonitor,
    vec_env.VecVideoRecorder,
    VecEnvWrapper,
    VecNormalize,
)
_METHODS = ("reset", "step", "step_async", "step_wait", "normalize_obs")
# A model whose env is only supposed is tried in it, for so many episodes.
_TRIAL_EPISODES = 32
_RECENT_EPISODES = 20  # of its training, that those are compared with
_STANDARD_ERRORS = 3.0  # by which it may earn less, beside
_SHORTFALL = 0.1  # this share


def read_training(model: BaseAlgorithm, env: Env) -> tuple[TrainingConditions, VecNormalize | None]:
    """The conditions in which `model` was trained, and the normaliser of its observations."""
    if not isinstance(model, BaseAlgorithm):
        raise ValueError(
            f"give a Stable-Baselines3 model, such as PPO.load('model.zip'), not {model!r}"
        )
    # Loading a model with an env drops its last observation, until it learns there.
    is_supposed = env is None and (model.get_env() is None or model._last_obs is None)
    env = env or model.get_env() or RaceVecEnv(1)
    options, normalizer = _unwrap(env)
    conditions = _read_conditions(options[0])
    if any(_read_conditions(other) != conditions for other in options[1:]):
        raise ValueError(
            "the model's envs differ in their car, sensors or scaling; pass one of them as env="
        )
    _check_spaces(model, conditions)
    _check_normalizer(model, normalizer)
    normalizer = normalizer if normalizer and normalizer.norm_obs else None
    if is_supposed and model.num_timesteps:
        _check_returns(model, options[0], normalizer)
    return conditions, normalizer


def _unwrap(env: Any) -> tuple[list[dict[str, Any]], VecNormalize | None]:
    """The options of each env inside `env`, and its `VecNormalize`."""
    normalizers: list[Any] = []
    while isinstance(env, VecEnvWrapper):
        _check_wrapper(type(env))
        normalizers += [env] * isinstance(env, VecNormalize)
        env = env.venv
    normalizers.sort(key=lambda one: not one.norm_obs)
    if sum(one.norm_obs for one in normalizers) > 1:
        raise ValueError(
            "the model's env normalises observations twice; train with one VecNormalize"
        )
    specs = list(_specs(env))
    if not specs or None in specs:
        raise ValueError(
            f"the options of {type(env).__name__} are not known; "
            "make the env with gymnasium.make or RaceVecEnv"
        )
    return [spec.kwargs for spec in specs if spec], normalizers[0] if normalizers else None


def _specs(env: Any) -> Iterator[EnvSpec | None]:
    if isinstance(env, BatchVecEnv):
        yield env.spec
    elif isinstance(env, vec_env.DummyVecEnv):
        for one in env.envs:
            yield from _specs(one)
    elif isinstance(env, vec_env.SubprocVecEnv):  # its wrappers are known only by name
        for spec in env.get_attr("spec"):
            for wrapper in spec.additional_wrappers if spec else ():
                module, name = wrapper.entry_point.split(":")
                unknown = type(name, (), {"step": None})
                _check_wrapper(getattr(importlib.import_module(module), name, unknown))
            yield spec
    elif isinstance(env, gymnasium.Env):
        while isinstance(env, gymnasium.Wrapper):
            _check_wrapper(type(env))
            env = env.env
        yield env.spec


def _check_wrapper(wrapper: type) -> None:
    for name in _METHODS:
        owner = next((base for base in wrapper.__mro__ if name in vars(base)), None)
        if owner and owner not in (*_HARMLESS, VecEnv):
            raise ValueError(
                f"the wrapper {wrapper.__name__} may change observations or actions, which a "
                "driver cannot repeat; leave out wrappers that do, and use scaling= instead. "
                "If it changes neither, pass the env without it as env="
            )


def _read_conditions(given: Mapping[str, Any]) -> TrainingConditions:
    options = {name: given[name] for name in _CAR_OPTIONS if name in given}
    scaling = apply_preset(given.get("preset"), given.get("scaling"), options)
    if scaling is None:
        raise ValueError(
            "the model's env does not have scaled observations; "
            "train on F0RaceRL-v1, F0RaceRL-v0 or RaceVecEnv"
        )
    if isinstance(options.get("vehicle"), list | tuple):
        slot = given.get("slot", 0)
        options["vehicle"] = options["vehicle"][0 if slot == "random" else slot]
    undrawn = RaceBatch(1, cars=1, **options)
    undrawn.reset()
    race = undrawn.race_info(0, 0)
    spans = {
        name: (getattr(race.vehicle, name),) * 2
        for name in ("friction", "steering_delay", "steering_lag", "speed_delay")
    }
    spans |= given.get("randomize") or {}
    return TrainingConditions(
        scaling=scaling,
        lidar=race.lidar,
        period=race.period,
        delay=max(spans["steering_delay"][1] + spans["steering_lag"][1], spans["speed_delay"][1]),
        max_steering=race.vehicle.max_steering,
        friction=spans["friction"],
        saturating=race.vehicle.tyres != "linear",
    )


def _check_spaces(model: BaseAlgorithm, conditions: TrainingConditions) -> None:
    expected = [
        gymnasium.spaces.Box(-1.0, 1.0, (size,), np.float32) for size in (conditions.inputs, 2)
    ]
    if [model.observation_space, model.action_space] != expected:
        raise ValueError(
            f"the model takes {model.observation_space} to {model.action_space}, but its env has "
            f"{expected[0]} and {expected[1]}; leave out wrappers that change them, or {_REMEDY}"
        )


def _check_normalizer(model: BaseAlgorithm, normalizer: VecNormalize | None) -> None:
    """A model's file lacks its `VecNormalize`, but shows traces of it."""
    last: Any = model._last_obs
    was_normalized = (last is not None and np.abs(last).max() > 1.0) or (
        isinstance(model, OnPolicyAlgorithm) and model._last_original_obs is not None
    )
    statistics: Any = normalizer.obs_rms if normalizer and normalizer.norm_obs else None
    is_blank = statistics is not None and statistics.count < 1.0 and model.num_timesteps > 0
    if is_blank or (was_normalized and not normalizer):
        raise ValueError(
            "the model was trained under VecNormalize, whose statistics are not in its file; "
            "pass env=VecNormalize.load(PATH, env), with the file that VecNormalize.save wrote"
        )
    would_show = isinstance(model, OnPolicyAlgorithm) and model.num_timesteps > 0
    if statistics is not None and would_show and not was_normalized:
        raise ValueError(f"the model was not trained under VecNormalize; {_REMEDY}")


def _check_returns(
    model: BaseAlgorithm, options: Mapping[str, Any], normalizer: VecNormalize | None
) -> None:
    """Refuse a model that earns less in an env with these `options` than it did in training."""
    recorded = [episode["r"] for episode in model.ep_info_buffer or ()][-_RECENT_EPISODES:]
    if not recorded:
        raise ValueError(f"the model's file does not show what it was trained on; {_REMEDY}")
    env = RaceVecEnv(_TRIAL_EPISODES, threads=1, **options)
    env.seed(0)
    observations: Any = env.reset()
    returns: dict[int, float] = {}
    while len(returns) < _TRIAL_EPISODES:
        seen: Any = normalizer.normalize_obs(observations) if normalizer else observations
        observations, _, ended, infos = env.step(model.predict(seen)[0])
        for slot in np.flatnonzero(ended).tolist():
            returns.setdefault(slot, infos[slot]["episode"]["r"])
    env.close()
    earned = list(returns.values())
    error = math.sqrt(np.var(recorded) / len(recorded) + np.var(earned) / len(earned))
    before = float(np.mean(recorded))
    if np.mean(earned) < before - _STANDARD_ERRORS * error - _SHORTFALL * abs(before):
        raise ValueError(
            f"the model earned {before:.1f} an episode in training, but {np.mean(earned):.1f} "
            f"here, so it was trained with other options or wrappers; {_REMEDY}"
        )
