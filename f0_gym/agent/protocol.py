"""All that a driver sees and does, in simulation and on the car alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias, runtime_checkable

from f0_gym.sim.sensors import LidarParams
from f0_gym.support.arrays import Array
from f0_gym.track.track import Track
from f0_gym.vehicle.params import VehicleParams

Observation: TypeAlias = dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class RaceInfo:
    """What a driver is told before the start."""

    track: Track
    vehicle: VehicleParams  # its own car
    lidar: LidarParams | None
    period: float  # s between calls of `act`
    cars: int  # in the race, its own included
    laps: int | None = None


@runtime_checkable
class Agent(Protocol):
    """A driver.

    It may also have `overlay() -> Overlay`, to show its thinking, and `end_race()`, to give back
    what it holds when a race is over or its env is closed.
    """

    def reset(self, race: RaceInfo, seed: int) -> None:
        """Forget the last race. All chance in the coming one must flow from `seed`."""

    def act(self, observation: Observation) -> tuple[float, float]:
        """Return the steering angle (rad, positive to the left) and the speed (m/s) to aim for."""


class ForfeitError(Exception):
    """Raised by `act` to have the car taken out of the race. The message is the reason."""


def end_race(driver: object) -> None:
    """Call `end_race` on `driver`, if it has that method."""
    if callable(end := getattr(driver, "end_race", None)):
        end()


@dataclass(frozen=True)
class Overlay:
    """What a driver shows in frames and replays."""

    # World points: one path (K, 2), or many (N, K, 2).
    paths: Mapping[str, Array] = field(default_factory=dict)
    # Shares (N,) in [0, 1], such as a belief.
    bars: Mapping[str, Array] = field(default_factory=dict)
