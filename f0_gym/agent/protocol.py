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
    """What a driver is told before the start.

    Attributes:
        track: The track.
        vehicle: Its own car, with any values that were drawn for this race.
        lidar: Its own LIDAR, or None.
        period: Seconds between calls of `act`.
        cars: In the race, its own included.
        laps: None for free driving.
        rules: "paper" or "roboracer".
        share_poses: Whether its observations have `opponents`, if there are any.
        pose_noise: The standard deviation of the error in its x and y, in m.
        yaw_noise: The same for its yaw, in rad.
        pose_drift: Seconds over which that error wanders; 0 if each is drawn anew.
        odometry: "exact"; or "wheels", where leftward speed reads 0 and `steering` is the command.
        car_box: The side in m of the square over a rear axle that scans show of another car; 0 for
            its whole body.
        obstacles: Whether things may stand on the track that are not on the map.
    """

    track: Track
    vehicle: VehicleParams
    lidar: LidarParams | None
    period: float
    cars: int
    laps: int | None = None
    rules: str = "paper"
    share_poses: bool = True
    pose_noise: float = 0.0
    yaw_noise: float = 0.0
    pose_drift: float = 0.0
    odometry: str = "exact"
    car_box: float = 0.0
    obstacles: bool = False


@runtime_checkable
class Agent(Protocol):
    """A driver.

    It may also have `overlay() -> Overlay`, to show its thinking, and `end_race()`, to give back
    what it holds when a race is over or its env is closed. With `needs_poses = True` it is told
    the other cars' poses under any rules. With `make_batch(size) -> AgentBatch` it drives in all
    the races of a vector env in one call.
    """

    def reset(self, race: RaceInfo, seed: int) -> None:
        """Forget the last race.

        Args:
            race: What it is told about the next.
            seed: Seed every random generator from it.
        """

    def act(self, observation: Observation) -> tuple[float, float]:
        """Return the steering angle (rad, positive to the left) and the speed (m/s) to aim for.

        Args:
            observation: What its car senses now: float32 arrays by name, in SI units and radians.
        """


class ForfeitError(Exception):
    """Raised by `act` to have the car taken out of the race. The message is the reason.

    The car then ranks last, and a Gymnasium env gives the reason as a warning.
    """


def share_poses_with(drivers: Sequence[object], options: dict[str, Any]) -> None:
    """Unless `options` say who is told the others' poses, add that drivers that need them are.

    Args:
        drivers: One for each car.
        options: An env's, which are changed in place.
    """
    needs = [bool(getattr(driver, "needs_poses", False)) for driver in drivers]
    if any(needs) and "share_poses" not in options:
        shared = apply_rules(options)["share_poses"]
        options["share_poses"] = [shared or need for need in needs]


def end_race(driver: object) -> None:
    """Call `end_race` on `driver`, if it has that method.

    Args:
        driver: A driver, or a batch of them.
    """
    if callable(end := getattr(driver, "end_race", None)):
        end()


@dataclass(frozen=True)
class Overlay:
    """What a driver shows in frames and replays.

    Attributes:
        paths: World points by name: one path (K, 2), or many (N, K, 2).
        bars: Shares (N,) in [0, 1] by name, such as a belief.
        labels: What each of the `bars` of that name stands for. They stay the same through a race.
    """

    paths: Mapping[str, Array] = field(default_factory=dict)
    bars: Mapping[str, Array] = field(default_factory=dict)
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
