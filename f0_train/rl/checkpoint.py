"""All that a model needs to go on learning, as plain arrays.

Stable-Baselines3's own zip holds pickles.
"""

import operator
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from f0_gym.toolkit import Array

_OPTIMIZERS = ("policy.optimizer", "actor.optimizer", "critic.optimizer", "ent_coef_optimizer")
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def model_arrays(model: Any) -> dict[str, Array]:
    """Weights, optimiser moments, counters and, off policy, the replay buffer."""
    arrays = {name: tensor.detach().numpy() for name, tensor in _weights(model).items()}
    for name, optimizer in _optimizers(model):
        for index, state in optimizer.state_dict()["state"].items():
            arrays |= {f"{name}/{index}/{key}": value.numpy() for key, value in state.items()}
    arrays["counters"] = np.array([model.num_timesteps, model._n_updates])
    if replay := getattr(model, "replay_buffer", None):
        arrays |= {f"replay/{name}": getattr(replay, name)[: replay.size()] for name in _REPLAY}
        arrays["replay/position"] = np.array([replay.pos, replay.full])
    return arrays


def restore_model(model: Any, arrays: Mapping[str, Array]) -> None:
    """Put `model_arrays` into a new model of the same settings."""
    with torch.no_grad():
        for name, tensor in _weights(model).items():
            tensor.copy_(torch.tensor(arrays[name]))
    for name, optimizer in _optimizers(model):
        states: dict[int, dict[str, torch.Tensor]] = {}
        for path, array in arrays.items():
            if path.startswith(f"{name}/"):
                _, index, key = path.split("/")
                states.setdefault(int(index), {})[key] = torch.tensor(array)
        optimizer.load_state_dict({**optimizer.state_dict(), "state": states})
    model.num_timesteps, model._n_updates = arrays["counters"].tolist()
    if replay := getattr(model, "replay_buffer", None):
        replay.pos, replay.full = arrays["replay/position"].tolist()
        for name in _REPLAY:
            getattr(replay, name)[: replay.size()] = arrays[f"replay/{name}"]


def _weights(model: Any) -> dict[str, torch.Tensor]:
    weights = {f"weights/{name}": tensor for name, tensor in model.policy.state_dict().items()}
    if getattr(model, "log_ent_coef", None) is not None:
        weights["log_ent_coef"] = model.log_ent_coef
    return weights


def _optimizers(model: Any) -> Iterator[tuple[str, torch.optim.Optimizer]]:
    for name in _OPTIMIZERS:
        try:
            optimizer = operator.attrgetter(name)(model)
        except AttributeError:
            continue
        if optimizer is not None:
            yield name, optimizer
