"""Stable-Baselines3's algorithms, tuned for racing on a CPU."""

import inspect
import time
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from f0_gym.toolkit import Array, check_count, check_name, check_number
from f0_train.rl.settings import Settings

_REWARD_SCALE = 0.1  # so that returns are of the order of 1
_OFF_POLICY = {
    "learning_rate": 1e-3,
    "buffer_size": 200_000,
    "learning_starts": 3000,
    "batch_size": 256,
    "gradient_steps": 1,
    "gamma": 0.98,
    "tau": 0.02,
    # The way back looks like the way on, so a U-turn shows as a loss only over a long return.
    "n_steps": 16,
    "net_arch": [128, 128],
}
_TUNED: dict[str, tuple[Any, dict[str, Any]]] = {
    "ppo": (
        PPO,
        {
            "learning_rate": 1e-3,
            "n_steps": 32,
            "batch_size": 512,
            "n_epochs": 4,
            "gamma": 0.99,
            "gae_lambda": 0.9,
            "net_arch": [128, 128],
            "log_std_init": -1.0,
        },
    ),
    "sac": (SAC, {**_OFF_POLICY, "ent_coef": "auto_0.01"}),
    "td3": (TD3, {**_OFF_POLICY, "action_noise": 0.3}),
}
_NOT_HYPER = {
    "policy",
    "env",
    "seed",
    "device",
    "verbose",
    "tensorboard_log",
    "policy_kwargs",
    "_init_setup_model",
}
# Checkpoints need these as set.
_NOT_HYPER |= {"optimize_memory_usage", "replay_buffer_class", "rollout_buffer_class"}
_LEAST_COUNTS = {"learning_starts": 0, "gradient_steps": -1, "sde_sample_freq": -1}
_LEAST_LOG_STD = -20.0
_LOGIT_PENALTY = 2e-3
_LAST_RATE = 0.02  # of the first: the learning rate falls linearly to this


class Metered(VecEnvWrapper):
    """Scales the rewards for the learner, and adds up the CPU seconds that the env takes."""

    seconds = 0.0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        began = time.process_time()
        observations, rewards, ended, infos = self.venv.step_wait()
        self.seconds += time.process_time() - began
        return observations, rewards * _REWARD_SCALE, ended, infos


def make_learner(settings: Settings, env: VecEnv) -> Any:
    """A new model. Its learning rate follows its step count, across any calls of `learn`."""
    algorithm, tuned = _TUNED[settings.algo]
    _check_hyperparameters(settings)
    hyper = tuned | settings.hyper
    first_rate = hyper.pop("learning_rate")
    network: dict[str, Any] = {
        name: hyper.pop(name) for name in ("net_arch", "log_std_init") if name in hyper
    }
    network |= {"activation_fn": torch.nn.ReLU, "optimizer_kwargs": {"fused": True, "eps": 1e-5}}
    model = None

    def rate(_: float) -> float:
        done = (model.num_timesteps if model else 0) / settings.steps
        return first_rate * max(1.0 - done, _LAST_RATE)

    try:
        if hyper.get("action_noise") is not None:
            hyper["action_noise"] = NormalActionNoise(
                np.zeros(2), np.full(2, float(hyper["action_noise"]))
            )
        model = algorithm(
            "MlpPolicy", env, rate, policy_kwargs=network, seed=settings.seed, device="cpu", **hyper
        )
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"{settings.algo} cannot use the hyperparameters {settings.hyper}: {error}"
        ) from error
    if settings.algo == "td3":
        model.actor.mu[-2].register_forward_hook(_keep_unsaturated)
    return model


def _check_hyperparameters(settings: Settings) -> None:
    algorithm, tuned = _TUNED[settings.algo]
    parameters = inspect.signature(algorithm).parameters
    defaults = {name: option.default for name, option in parameters.items()} | tuned
    for name, value in settings.hyper.items():
        check_name(f"{settings.algo} hyperparameter", name, sorted(defaults.keys() - _NOT_HYPER))
        if type(defaults[name]) is int:
            check_count(name, value, _LEAST_COUNTS.get(name, 1))
        elif type(defaults[name]) is float:
            check_number(name, value, _LEAST_LOG_STD if name == "log_std_init" else 0.0)


def _keep_unsaturated(_: Any, __: Any, logits: torch.Tensor) -> None:
    """Add the gradient of a penalty on the squares of the actor's outputs before their tanh.

    Without it the first crashes drive the speed to -1, where tanh is flat, and the car never sets
    off again.
    """
    if logits.requires_grad:
        pull = logits.detach() * (2 * _LOGIT_PENALTY / len(logits))
        logits.register_hook(lambda gradient: gradient + pull)
