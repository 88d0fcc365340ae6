"""One moment of a race, as plain values for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass

from f0_gym.agent.protocol import Overlay
from f0_gym.support.arrays import Array
from f0_gym.track.track import Track


@dataclass(frozen=True, kw_only=True)
class CarView:
    name: str
    pose: tuple[float, float, float]
    size: tuple[float, float]  # m: length and width
    speed: float  # m/s
    rank: int
    status: str  # such as "lap 1/2"
    present: bool  # if not, it is a ghost where its race ended
    overlay: Overlay | None = None
    contact: str | None = None  # "touch", "crash" or "restart", if it has just had one


@dataclass(frozen=True, kw_only=True)
class Scene:
    track: Track
    time: float  # s
    cars: Sequence[CarView]
    followed: int  # the car whose scan shows, and that the follow camera keeps in the middle
    scan: Array | None = None  # world points (1 + beams, 2): the sensor, then where each beam ends
    obstacles: Sequence[Sequence[float]] = ()  # m: x, y and side
