"""Notice odometry that counts against the commands, as an unpatched stock car's does."""

import numpy as np

from f0_gym.support.arrays import Array

# Net travel since the car stood. At full throttle it takes another 0.3 m to stop.
_REVERSED = -0.04  # m
_CONFIRMED = 0.3  # m
_STANDING = 0.05  # m/s


class DirectionCheck:
    """Holds the wheels' travel against the commands, from a standstill until the sign is known."""

    def __init__(self) -> None:
        self._travel = 0.0  # m in the commanded direction
        self._direction = 0.0  # of the commands since the car stood; NaN once they have turned
        self._time: float | None = None  # of the last reading that was counted

    @property
    def is_reversed(self) -> bool:
        return self._travel < _REVERSED

    def update(self, odometry: Array, commands: Array) -> None:
        """Count the new rows of (time, speed, ...), under rows of (time, steering, speed)."""
        if self._time is None:
            self._time = odometry[-1, 0]
        if self._travel > _CONFIRMED or self.is_reversed or not len(commands):
            return
        for time, speed, _ in odometry[odometry[:, 0] > self._time]:
            row = max(int(np.searchsorted(commands[:, 0], time)) - 1, 0)
            direction = np.sign(commands[row, 2])
            if abs(speed) < _STANDING:
                self._direction = direction
            elif direction * self._direction < 0.0 or not (direction or self._direction):
                # A car that is told to turn back, or was pushed, rightly moves the other way.
                self._direction = np.nan
            elif direction and not np.isnan(self._direction):
                self._direction = direction
                self._travel += direction * speed * (time - self._time)
            self._time = time
