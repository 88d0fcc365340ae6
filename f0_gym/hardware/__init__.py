"""The real car: its link and ROS 2 bridge, localisation, the envs, an emulator, and identification."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from f0_gym.hardware.envs import ParallelRealEnv


class CarError(OSError):
    """A real car cannot be reached or driven. The message names the cause and the remedy."""


def real_parallel_env(**options: Any) -> "ParallelRealEnv":
    """Real cars as a PettingZoo parallel environment. docs/real-car.md lists the options."""
    from f0_gym.hardware.envs import ParallelRealEnv  # simulation never pays for this import

    return ParallelRealEnv(**options)
