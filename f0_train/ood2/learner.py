"""Clipped double Q-learning (Fujimoto, van Hoof and Meger, 2018) for a discrete choice of lane.

Two networks learn the same target, r + γⁿ·min(Q₁'(s', a'), Q₂'(s', a')), where a' is the first
one's best lane and the primes mark slowly following copies. Taking the lesser value keeps errors
from feeding on themselves.
"""

import copy
from collections.abc import Mapping

import torch
from torch import nn

from f0_agents.learned.network import Network
from f0_agents.ood2.lanes import LANES
from f0_agents.ood2.state import STATE_SIZE
from f0_gym.toolkit import Array
from f0_train.ood2.replay import Batch

_HIDDEN = 96
_FOLLOWING = 0.01  # the share of the way that the copies move in an update
_HUBER = 10.0  # errors past this, which only crashes make, pull no harder
_MOMENTS = ("step", "exp_avg", "exp_avg_sq")


class Learner:
    """The two networks, their copies and their optimiser."""

    def __init__(self, seed: int) -> None:
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.online = nn.ModuleList(_make_network() for _ in range(2))
        self.target = copy.deepcopy(self.online).requires_grad_(False)
        self._optimiser = torch.optim.Adam(self.online.parameters(), fused=True)

    def targets(self, batch: Batch) -> torch.Tensor:
        with torch.no_grad():
            after = torch.from_numpy(batch.next_states)
            best = self.online[0](after).argmax(dim=1, keepdim=True)
            values = torch.minimum(
                *(network(after).gather(1, best)[:, 0] for network in self.target)
            )
            return torch.from_numpy(batch.returns) + torch.from_numpy(batch.discounts) * values

    def update(self, batch: Batch, rate: float) -> None:
        """One step of Adam at this learning `rate`."""
        states = torch.from_numpy(batch.states)
        picks = torch.from_numpy(batch.picks)[:, None]
        values = torch.stack([network(states).gather(1, picks)[:, 0] for network in self.online])
        self._optimiser.param_groups[0]["lr"] = rate
        self._optimiser.zero_grad()
        nn.functional.huber_loss(values, self.targets(batch).expand(2, -1), delta=_HUBER).backward()
        self._optimiser.step()
        with torch.no_grad():
            for slow, fast in zip(self.target.parameters(), self.online.parameters(), strict=True):
                slow.lerp_(fast, _FOLLOWING)

    def export(self) -> Network:
        """The first network's copy, which is the steadier, to run without torch."""
        return Network.from_torch(self.target[0].children())

    def to_arrays(self) -> dict[str, Array]:
        tensors = dict(self._networks().state_dict())
        for index, moments in self._optimiser.state_dict()["state"].items():
            tensors |= {f"adam.{index}.{name}": moments[name] for name in _MOMENTS}
        return {name: tensor.numpy() for name, tensor in tensors.items()}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """The inverse of `to_arrays`."""
        networks = self._networks()
        stored = self._optimiser.state_dict()
        networks.load_state_dict(
            {name: torch.tensor(arrays[name]) for name in networks.state_dict()}
        )
        for index in stored["param_groups"][0]["params"] if "adam.0.step" in arrays else ():
            stored["state"][index] = {
                name: torch.tensor(arrays[f"adam.{index}.{name}"]) for name in _MOMENTS
            }
        self._optimiser.load_state_dict(stored)

    def _networks(self) -> nn.Module:
        return nn.ModuleDict({"online": self.online, "target": self.target})


def _make_network() -> nn.Sequential:
    layers = [nn.Linear(STATE_SIZE, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(_HIDDEN, LANES))
