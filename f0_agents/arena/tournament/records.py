"""What a tournament keeps of each race."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from f0_agents.arena.race import CarResult

LOW_ITTC = 0.5  # s, as in the paper


@dataclass(frozen=True, kw_only=True)
class CarRecord(CarResult):
    """How one car fared in a tournament's race."""

    crash_time: float | None = None  # s
    behind: bool | None = None  # if its crash was with a car: whether it was the one behind
    ittc_steps: int = 0  # steps driven together with another car
    low_ittc_share: float | None = None  # of those, with iTTC under LOW_ITTC
    min_ittc: float | None = None  # s; None if it was never on course to touch


class Thinking(NamedTuple):
    """Wall time in a driver's `act`, compiling aside."""

    calls: int
    mean: float  # s
    p99: float  # s


@dataclass(frozen=True, kw_only=True)
class RaceRecord:
    """One race of a tournament, with its cars in grid order."""

    race: int  # its place in the schedule, from 0
    track: str
    seed: int
    winner: int | None
    cars: list[CarRecord]
    # The one part that no seed decides.
    thinking: list[Thinking] = field(default_factory=list, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """What `f0 race --json` prints, and more; without `thinking`."""
        return {name: value for name, value in asdict(self).items() if name != "thinking"}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "RaceRecord":
        plain = {name: document[name] for name in ("race", "track", "seed", "winner")}
        return cls(**plain, cars=[CarRecord(**car) for car in document["cars"]])
