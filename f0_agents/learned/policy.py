"""A trained policy, the conditions that it was trained in, and its file."""

import dataclasses
import os
from dataclasses import dataclass

import numpy as np

from f0_agents.learned.network import Network
from f0_gym import LidarParams, Scaling
from f0_gym.toolkit import Array, check_number, load_arrays, save_arrays

_KIND = "policy"
_VERSION = 2  # 1 had fewer fields in its scaling
_CONDITIONS = "habitat"  # the key of the training conditions in a file


@dataclass(frozen=True, kw_only=True)
class TrainingConditions:
    """What a policy saw and did in training. A driver makes any race look like this."""

    scaling: Scaling
    lidar: LidarParams | None
    period: float  # s between decisions
    delay: float  # s, the longest of the steering's delay and lag together, or the speed's
    max_steering: float  # rad at action ±1
    friction: tuple[float, float]  # the least and the most
    saturating: bool  # whether its tyres' side force had a limit

    def __post_init__(self) -> None:
        check_number("a policy's period", self.period, positive=True)
        check_number("a policy's delay", self.delay, 0.0)
        check_number("a policy's max_steering", self.max_steering, positive=True)
        low, high = (
            check_number("a policy's friction", end, positive=True) for end in self.friction
        )
        object.__setattr__(self, "friction", (low, high))
        if self.lidar is None and "scan" in self.scaling.features:
            raise ValueError("a policy that reads a scan needs a LIDAR")

    @property
    def inputs(self) -> int:
        """The length of a scaled observation."""
        return self.scaling.size(self.lidar.beams if self.lidar else 0)


@dataclass(frozen=True)
class Policy:
    """From scaled observations (..., inputs) to actions (..., 2) in [-1, 1]."""

    conditions: TrainingConditions
    network: Network
    # (2, inputs): observations are clipped to these, as an observation normaliser did in training.
    bounds: Array

    def __post_init__(self) -> None:
        inputs = self.conditions.inputs
        network = self.network
        if (network.inputs, network.outputs, self.bounds.shape) != (inputs, 2, (2, inputs)):
            raise ValueError(
                f"the network takes {network.inputs} numbers to {network.outputs}, "
                f"not {inputs} to 2"
            )

    def __call__(self, observation: Array) -> Array:
        action = self.network(np.minimum(np.maximum(observation, self.bounds[0]), self.bounds[1]))
        return np.minimum(np.maximum(action, -1.0), 1.0)

    def save(self, path: str | os.PathLike[str]) -> None:
        details = {
            _CONDITIONS: dataclasses.asdict(self.conditions),
            "activations": self.network.activations,
        }
        save_arrays(
            path, _KIND, _VERSION, {**self.network.to_arrays(), "bounds": self.bounds}, details
        )


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read what `Policy.save` wrote."""
    arrays, details = load_arrays(path, _KIND, _VERSION)
    try:
        stored = details[_CONDITIONS]
        parts = {
            "scaling": Scaling(**stored["scaling"]),
            "lidar": stored["lidar"] and LidarParams(**stored["lidar"]),
        }
        return Policy(
            TrainingConditions(**stored | parts),
            Network.from_arrays(arrays, details["activations"]),
            arrays["bounds"],
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged policy file ({error}); export it again") from error
