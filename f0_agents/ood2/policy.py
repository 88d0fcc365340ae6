"""The file that holds the network, which gives each lane's value in a state."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from f0_agents.learned.network import Network
from f0_agents.ood2.lanes import LANES
from f0_agents.ood2.state import STATE_SIZE
from f0_gym.toolkit import load_arrays, save_arrays

POLICY_FILE = "policy.safetensors"
SHIPPED_POLICY = Path(__file__).with_name(POLICY_FILE)
_KIND = "ood2 policy"
_VERSION = 1


def save_policy(
    path: str | os.PathLike[str], network: Network, training: Mapping[str, Any]
) -> None:
    """`training` records how the network was made."""
    save_arrays(
        path,
        _KIND,
        _VERSION,
        network.to_arrays(),
        {"activations": network.activations, "training": training},
    )


def load_policy(path: str | os.PathLike[str]) -> Network:
    """From a policy file, or the folder of a training run."""
    path = Path(path, POLICY_FILE) if Path(path).is_dir() else Path(path)
    arrays, details = load_arrays(path, _KIND, _VERSION)
    try:
        network = Network.from_arrays(arrays, details.get("activations", ()))
        if (network.inputs, network.outputs) != (STATE_SIZE, LANES):
            raise ValueError(
                f"it maps {network.inputs} numbers to {network.outputs}, "
                f"not {STATE_SIZE} to {LANES}"
            )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a usable policy ({error}); make one with f0 train ood2"
        ) from error
    return network
