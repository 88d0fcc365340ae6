"""From a Stable-Baselines3 model to a driver, or to a file that races without torch."""

import copy
import os
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from f0_agents.learned.driver import PolicyDriver
from f0_agents.learned.network import Network
from f0_agents.learned.policy import Policy, TrainingConditions
from f0_gym import Agent, RaceBatch
from f0_gym.toolkit import Array, apply_preset

Env = gymnasium.Env | VecEnv | None
_CAR_OPTIONS = ("rules", "vehicle", "lidar", "timestep", "substeps")
_REMEDY = (
    "train on F0RaceRL-v0 or RaceVecEnv, "
    "and for a loaded model pass the env that it was trained on as env="
)


def as_agent(model: BaseAlgorithm, *, env: Env = None, max_speed: float | None = None) -> Agent:
    """A driver that asks `model` itself, whatever its network.

    `env` is what it was trained on: by default the model's own, or else `F0RaceRL-v0` with no
    options.
    """
    env = _training_env(model, env)
    conditions = _read_conditions(model, env)
    return PolicyDriver(
        _Predictor(model.policy, _normalizer(env)), conditions, max_speed=max_speed, pace=None
    )


def export_policy(model: BaseAlgorithm, path: str | os.PathLike[str], *, env: Env = None) -> None:
    """Write an `MlpPolicy` of PPO, A2C, SAC, TD3 or DDPG as a file for `ppo,policy=PATH`.

    `env` is as in `as_agent`.
    """
    env = _training_env(model, env)
    conditions = _read_conditions(model, env)
    network = Network.from_torch(_actor_modules(model.policy))
    bounds = np.repeat([[-1.0], [1.0]], conditions.inputs, axis=1)
    if normalizer := _normalizer(env):  # it folds into the first layer
        statistics: Any = normalizer.obs_rms
        mean = statistics.mean
        spread = np.sqrt(statistics.var + normalizer.epsilon)
        first, *others = network.layers
        weight = first.weight / spread
        network = Network([first._replace(weight=weight, bias=first.bias - weight @ mean), *others])
        bounds = mean + bounds * normalizer.clip_obs * spread
    Policy(conditions, network, bounds.astype(np.float32)).save(path)


class _Predictor:
    """A copy follows the same live policy, so that a model can race many copies of itself while it
    learns.
    """

    def __init__(self, policy: Any, normalizer: VecNormalize | None) -> None:
        self._policy = policy
        self._normalizer = normalizer

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Predictor":
        return copy.copy(self)

    def __call__(self, observation: Array) -> Array:
        seen = self._normalizer.normalize_obs(observation) if self._normalizer else observation
        return self._policy.predict(seen, deterministic=True)[0]


def _training_env(model: BaseAlgorithm, env: Env) -> gymnasium.Env | VecEnv:
    if not isinstance(model, BaseAlgorithm):
        raise ValueError(
            f"give a Stable-Baselines3 model, such as PPO.load('model.zip'), not {model!r}"
        )
    return env or model.get_env() or gymnasium.make("f0_gym:F0RaceRL-v0")


def _normalizer(env: Env) -> VecNormalize | None:
    normalizer = unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None
    return normalizer if normalizer and normalizer.norm_obs else None


def _read_conditions(model: BaseAlgorithm, env: gymnasium.Env | VecEnv) -> TrainingConditions:
    spec = env.get_attr("spec", 0)[0] if isinstance(env, VecEnv) else env.unwrapped.spec
    given = spec.kwargs if spec else {}
    options = {name: given[name] for name in _CAR_OPTIONS if name in given}
    scaling = apply_preset(given.get("preset"), given.get("scaling"), options)
    if scaling is None:
        raise ValueError(f"the model's env does not have scaled observations; {_REMEDY}")
    if isinstance(options.get("vehicle"), list | tuple):
        options["vehicle"] = options["vehicle"][given.get("slot", 0)]
    undrawn = RaceBatch(1, cars=1, **options)
    undrawn.reset()
    race = undrawn.race_info(0, 0)
    spans = {
        name: (getattr(race.vehicle, name),) * 2
        for name in ("friction", "steering_delay", "steering_lag", "speed_delay")
    }
    spans |= given.get("randomize") or {}
    conditions = TrainingConditions(
        scaling=scaling,
        lidar=race.lidar,
        period=race.period,
        delay=max(spans["steering_delay"][1] + spans["steering_lag"][1], spans["speed_delay"][1]),
        max_steering=race.vehicle.max_steering,
        friction=spans["friction"],
        saturating=race.vehicle.tyres != "linear",
    )
    actions = gymnasium.spaces.Box(-1.0, 1.0, (2,), np.float32)
    if model.observation_space.shape != (conditions.inputs,) or model.action_space != actions:
        raise ValueError(
            f"the model takes observations of shape {model.observation_space.shape} to "
            f"{model.action_space}, but its "
            f"env has ({conditions.inputs},) and {actions}; "
            f"leave out wrappers that change them, {_REMEDY}"
        )
    return conditions


def _actor_modules(policy: Any) -> list[nn.Module]:
    """The modules from an observation to the deterministic action."""
    if isinstance(policy, ActorCriticPolicy) and not hasattr(policy, "lstm_actor"):
        extractor = policy.pi_features_extractor
        parts = [
            policy.mlp_extractor.policy_net,
            policy.action_net,
            *[nn.Tanh()] * policy.squash_output,
        ]
    elif isinstance(policy, SACPolicy):
        extractor = policy.actor.features_extractor
        parts = [policy.actor.latent_pi, policy.actor.mu, nn.Tanh()]
    elif isinstance(policy, TD3Policy):
        extractor = policy.actor.features_extractor
        parts = [policy.actor.mu]
    else:
        extractor = None
        parts = []
    if type(extractor) is not FlattenExtractor:
        raise ValueError(
            "only a plain MlpPolicy runs without torch; race this model with as_agent(model)"
        )
    return [
        module for part in parts for module in (part if isinstance(part, nn.Sequential) else [part])
    ]
