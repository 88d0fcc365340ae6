"""The real car: its link and ROS 2 bridge, localisation, envs, emulator and identification."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from f0_gym.hardware.envs import ParallelRealEnv


def real_parallel_env(**options: Any) -> "ParallelRealEnv":
    """Real cars as a PettingZoo parallel environment.

    Args:
        **options: Those of [`ParallelRealEnv`][f0_gym.hardware.envs.ParallelRealEnv].
    """
    from f0_gym.hardware.envs import ParallelRealEnv  # simulation never pays for this import

    return ParallelRealEnv(**options)
