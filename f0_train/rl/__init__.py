"""Reinforcement learning with Stable-Baselines3. Its names load torch when they are first used."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from f0_train.rl.export import as_agent, export_policy
    from f0_train.rl.trainer import train
    from f0_train.rl.vec_env import RaceVecEnv

__all__ = ["RaceVecEnv", "as_agent", "export_policy", "train"]
_HOMES = {
    "RaceVecEnv": "vec_env",
    "as_agent": "export",
    "export_policy": "export",
    "train": "trainer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from f0_gym.toolkit import import_extra  # `f0 train --help` need not wait for the simulator

    import_extra("stable_baselines3", "train")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
