"""What a tournament keeps of each race."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from f0_agents.arena.race import COUNTS, CarResult, without_none

LOW_ITTC = 0.5  # s, as in the paper
QUALIFICATION = "qualification"  # the stage of an event that is left out of the standings


@dataclass(frozen=True, kw_only=True)
class CarRecord(CarResult):
    """How one car fared in a tournament's race, beyond its `CarResult`.

    Attributes:
        crash_time: Of its first crash, in s.
        behind: If that was with a car, whether it was the one behind.
        ittc_steps: Steps driven together with another car.
        low_ittc_share: Of those, the share with an iTTC under 0.5 s.
        min_ittc: In s; None if it was never on course to touch.
        crash_laps: In an event, the laps in which it crashed, from 0.
    """

    crash_time: float | None = None
    behind: bool | None = None
    ittc_steps: int = 0
    low_ittc_share: float | None = None
    min_ittc: float | None = None
    crash_laps: list[int] | None = None

    @property
    def made_contact(self) -> bool:
        return bool(self.crash or self.touches)


class Thinking(NamedTuple):
    """Wall time in a driver's `act`, compiling aside."""

    calls: int
    mean: float  # s
    p99: float  # s


@dataclass(frozen=True, kw_only=True)
class RaceRecord:
    """One race of a tournament: a line of `races.jsonl`.

    Attributes:
        race: Its number, from 0.
        track: The track's name.
        seed: For `f0 race --seed`.
        winner: The index of the first car to finish, or None.
        cars: In grid order.
        stage: Of an event.
        thinking: For each car, the `calls` to `act`, and their `mean` and `p99` in s. No seed
            decides these, so they are kept in `thinking.jsonl`.
    """

    race: int
    track: str
    seed: int
    winner: int | None
    cars: list[CarRecord]
    stage: str | None = None
    thinking: list[Thinking] = field(default_factory=list, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """What `f0 race --json` prints, and more; without `thinking`."""
        document = without_none(asdict(self), "stage")
        del document["thinking"]
        document["cars"] = [without_none(car, "crash_laps", *COUNTS) for car in document["cars"]]
        return document

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "RaceRecord":
        plain = {name: document[name] for name in ("race", "track", "seed", "winner")}
        cars = [CarRecord(**car) for car in document["cars"]]
        return cls(**plain, cars=cars, stage=document.get("stage"))
