"""From a Stable-Baselines3 model to a driver, or to a file that races without torch."""

import copy
import os
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from f0_agents.learned.driver import PolicyDriver
from f0_agents.learned.network import Network
from f0_agents.learned.policy import Policy
from f0_gym import Agent
from f0_gym.toolkit import Array
from f0_train.rl.training_env import Env, read_training

_PROBES = 32  # random observations, on which
_TOLERANCE = 0.01  # actions may differ by this much; folding a normaliser in costs digits


def as_agent(model: BaseAlgorithm, *, env: Env = None, max_speed: float | None = None) -> Agent:
    """A driver that asks `model` itself, whatever its network.

    Args:
        model: A Stable-Baselines3 model. The driver follows its further learning.
        env: As for `export_policy`.
        max_speed: In m/s, if lower than the policy's.
    """
    conditions, normalizer = read_training(model, env)
    return PolicyDriver(
        _Predictor(model.policy, normalizer), conditions, max_speed=max_speed, pace=None
    )


def export_policy(model: BaseAlgorithm, path: str | os.PathLike[str], *, env: Env = None) -> None:
    """Write a model as a file that races without torch, as `ppo,policy=PATH`.

    `VecNormalize` is folded in. Any other wrapper that may change observations or actions is
    refused.

    Args:
        model: An `MlpPolicy` of PPO, A2C, SAC, TD3 or DDPG.
        path: The file.
        env: What it was trained on; by default the model's own. A loaded model has none. It is
            then taken to be from `F0RaceRL-v0` with no options, if it earns as much there as it
            did in training.
    """
    conditions, normalizer = read_training(model, env)
    network = Network.from_torch(_actor_modules(model.policy))
    bounds = np.repeat([[-1.0], [1.0]], conditions.inputs, axis=1)
    if normalizer:  # it folds into the first layer
        statistics: Any = normalizer.obs_rms
        mean = statistics.mean
        spread = np.sqrt(statistics.var + normalizer.epsilon)
        first, *others = network.layers
        weight = first.weight / spread
        network = Network([first._replace(weight=weight, bias=first.bias - weight @ mean), *others])
        bounds = mean + bounds * normalizer.clip_obs * spread
    policy = Policy(conditions, network, bounds.astype(np.float32))
    _check_agreement(policy, _Predictor(model.policy, normalizer))
    policy.save(path)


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


def _check_agreement(policy: Policy, predict: _Predictor) -> None:
    """Refuse a copy that does not act as the model does, as that of a subclass may not."""
    low, high = policy.bounds.clip(-1.0, 1.0)
    probes = np.random.default_rng(0).uniform(low, high, (_PROBES, len(low))).astype(np.float32)
    if not np.allclose(policy(probes), predict(probes), atol=_TOLERANCE):
        raise ValueError(
            "a copy of this model's layers does not act as the model does; "
            "race it with as_agent(model)"
        )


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
