"""Count laps on a map that has no loop to measure progress along."""

import numpy as np

from f0_gym.support.arrays import Array

# The zone about each car's starting pose has the size of f1tenth_gym's.
_HALF_LENGTH = 0.32  # m
_HALF_WIDTH = 2.3  # m


class StartZones:
    """A lap is done whenever a car comes back to the strip across its starting pose."""

    def __init__(self, poses: Array) -> None:
        self._starts = poses[:, 0] + 1j * poses[:, 1]
        self._to_own_frame = np.exp(-1j * poses[:, 2])
        self._inside = np.ones(len(poses), bool)
        self._laps = np.zeros(len(poses))

    def count(self, poses: Array) -> Array:
        """Each car's laps, now that they are at `poses` (cars, 3)."""
        offsets = (poses[:, 0] + 1j * poses[:, 1] - self._starts) * self._to_own_frame
        inside = (abs(offsets.real) <= _HALF_LENGTH) & (abs(offsets.imag) <= _HALF_WIDTH)
        self._laps = self._laps + (inside & ~self._inside)
        self._inside = inside
        return self._laps
