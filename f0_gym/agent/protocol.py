"""All that a driver sees and does, in simulation and on the car alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, runtime_checkable

from f0_gym.sim.rules import apply_rules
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
    rules: str = "paper"
    share_poses: bool = True  # whether its observations have `opponents`, if there are any
    pose_noise: float = 0.0  # m, the standard deviation of the error in its x and y
    yaw_noise: float = 0.0  # rad
    pose_drift: float = 0.0  # s over which that error wanders; 0 if each is drawn anew
    odometry: str = "exact"  # or "wheels": leftward speed reads 0, and `steering` is the command
    car_box: float = 0.0  # m, the square over a rear axle that scans show; 0 for the whole body
    obstacles: bool = False  # whether things may stand on the track that are not on the map


@runtime_checkable
class Agent(Protocol):
    """A driver.

    It may also have `overlay() -> Overlay`, to show its thinking, and `end_race()`, to give back
    what it holds when a race is over or its env is closed. With `needs_poses = True` it is told
    the other cars' poses under any rules. With `make_batch(size) -> AgentBatch` it drives in all
    the races of a vector env in one call.
    """

    def reset(self, race: RaceInfo, seed: int) -> None:
        """Forget the last race. Seed every random generator from `seed`."""

    def act(self, observation: Observation) -> tuple[float, float]:
        """Return the steering angle (rad, positive to the left) and the speed (m/s) to aim for."""


class ForfeitError(Exception):
    """Raised by `act` to have the car taken out of the race. The message is the reason."""


def share_poses_with(drivers: Sequence[object], options: dict[str, Any]) -> None:
    """Unless `options` say who is told the others' poses, add that drivers that need them are."""
    needs = [bool(getattr(driver, "needs_poses", False)) for driver in drivers]
    if any(needs) and "share_poses" not in options:
        shared = apply_rules(options)["share_poses"]
        options["share_poses"] = [shared or need for need in needs]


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
