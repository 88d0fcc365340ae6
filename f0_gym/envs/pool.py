"""Read `opponent_pool`: the drivers from which each episode draws, and their weights."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from f0_gym.agent.protocol import Agent
from f0_gym.agent.specs import is_registered, read_spec
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_number

_CHECKPOINT_SPEC = "ppo,policy={}"


def read_pool(pool: Any) -> tuple[list[str | Agent], Array]:
    """A pool's specs or drivers, and the share of episodes for each.

    Args:
        pool: A list of members or of (member, weight) pairs, or a dict from member to weight.
            A member is a spec, a driver, or the path of a trained policy's file or folder.
    """
    if isinstance(pool, Mapping):
        pool = list(pool.items())
    if not isinstance(pool, list | tuple) or not pool:
        raise ValueError(
            "opponent_pool must be a list of drivers, or a dict of weights such as "
            f"{{'pure-pursuit': 3, 'runs/old': 1}}; not {pool!r}"
        )
    pairs = [
        entry if isinstance(entry, list | tuple) and len(entry) == 2 else (entry, 1.0)
        for entry in pool
    ]
    weights = np.array(
        [check_number(f"the weight of {member}", weight, 0.0, 1e100) for member, weight in pairs]
    )
    if not weights.any():
        raise ValueError("every weight in opponent_pool is 0; give at least one a positive weight")
    return [_as_spec(member) for member, _ in pairs], weights / weights.sum()


def _as_spec(member: Any) -> str | Agent:
    """A checkpoint's path becomes the spec that races it. A driver's name comes before a path."""
    if isinstance(member, os.PathLike):
        return _checkpoint_spec(os.fspath(member))
    if not isinstance(member, str):
        return member
    name = read_spec(member)[0]
    if is_registered(name) or name.endswith(".py"):
        return member
    is_path = Path(name).expanduser().exists() or (":" not in name and Path(name).name != name)
    return _checkpoint_spec(member) if is_path else member


def _checkpoint_spec(checkpoint: str) -> str:
    path = Path(read_spec(checkpoint)[0]).expanduser()
    if not path.exists():
        raise ValueError(
            f"opponent_pool names the checkpoint {path}, which does not exist; "
            "give a training run's folder or an exported policy"
        )
    # A bare name such as 007 would be read as a number.
    is_bare = not checkpoint.startswith("~") and not path.is_absolute()
    return _CHECKPOINT_SPEC.format(os.path.join(os.curdir, checkpoint) if is_bare else checkpoint)
