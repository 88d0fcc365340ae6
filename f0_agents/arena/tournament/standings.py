"""From the records of races to a table of drivers."""

import collections
import csv
import dataclasses
import io
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from f0_agents.arena.race import COUNTS
from f0_agents.arena.tournament.event import EventResult
from f0_agents.arena.tournament.ratings import bradley_terry, wilson_interval
from f0_agents.arena.tournament.records import QUALIFICATION, CarRecord, RaceRecord, Thinking
from f0_gym.toolkit import Array, check_name

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


class LapTimes(NamedTuple):
    best: float  # s
    mean: float


@dataclass(frozen=True, kw_only=True)
class Standing:
    """One driver's row of the standings and of `standings.csv`. What was not measured is None.

    Attributes:
        rank: From 1: by rating, or by an event's places.
        agent: The driver's name.
        races: How many it drove.
        wins: The first to finish wins, so a race may have no winner. In time trials, the fastest
            with each track and seed wins.
        win_rate: Wins over races.
        win_rate_low: The lower end of Wilson's 95% interval.
        win_rate_high: Its upper end.
        rating: Bradley-Terry on Elo's scale: the mean is 1000, and 400 points are odds of 10 to 1.
        rating_low: The lower end of its 95% interval.
        rating_high: The upper end.
        finishes: Races that it finished.
        forfeits: Races that it forfeited.
        wall_crashes: Races whose first crash was with a wall or an obstacle.
        car_crashes_behind: Races whose first crash was with a car that was ahead of it along the
            track, after any restart.
        car_crashes_ahead: The same with a car that was behind it.
        best_lap: In s, standing starts included.
        mean_lap: In s.
        low_ittc_share: Of the steps driven with another car on the track, the share with an iTTC
            under 0.5 s.
        thinking_mean_ms: Wall time in `act`, which other load on the machine inflates.
        thinking_p99_ms: Each race's 99th percentile of it, averaged.
        laps: The best and the mean lap by track. In the CSV, `best_lap:TRACK` and `mean_lap:TRACK`.
        touches: The referee's count over all races, where contact slides.
        crashes: The same for crashes.
        faults: The same for faults.
    """

    rank: int
    agent: str
    races: int
    wins: int
    win_rate: float
    win_rate_low: float
    win_rate_high: float
    rating: float
    rating_low: float
    rating_high: float
    finishes: int
    forfeits: int
    wall_crashes: int
    car_crashes_behind: int
    car_crashes_ahead: int
    best_lap: float | None
    mean_lap: float | None
    low_ittc_share: float | None
    thinking_mean_ms: float | None
    thinking_p99_ms: float | None
    laps: dict[str, LapTimes]
    touches: int | None = None
    crashes: int | None = None
    faults: int | None = None


@dataclass(frozen=True, kw_only=True)
class TournamentResult:
    """What a tournament found.

    Attributes:
        races: In the order of the schedule.
        standings: From the best driver down.
        event: With `format="event"`, its `winner`, `entries` and `rounds`.
    """

    races: list[RaceRecord]
    standings: list[Standing]
    event: EventResult | None = None

    def outcomes(self, agent: str, opponent: str | None = None) -> Array:
        """Whether a driver won, for each of its races.

        Two such arrays from pairings of one tournament are paired: the same place has the same
        track, seed and slot.

        Args:
            agent: The driver's name.
            opponent: If given, only the races with this driver count.
        """
        names = [standing.agent for standing in self.standings]
        wanted = {
            check_name("driver", name, names) for name in (agent, opponent) if name is not None
        }
        contests = [
            cars for cars in find_contests(self.races) if wanted <= {car.agent for car in cars}
        ]
        return np.array(
            [_wins(car, cars) for cars in contests for car in cars if car.agent == agent], bool
        )

    def to_dict(self) -> dict[str, Any]:
        """The document that `f0 tournament --json` prints."""
        rows = [
            {
                **dataclasses.asdict(row),
                "laps": {track: laps._asdict() for track, laps in row.laps.items()},
            }
            for row in self.standings
        ]
        event = {"event": self.event.to_dict()} if self.event else {}
        return {"races": len(self.races), "standings": rows, **event}


def find_contests(races: Iterable[RaceRecord]) -> list[list[CarRecord]]:
    """The cars that are compared: a race's, or those of time trials with one track and seed."""
    contests: dict[Any, list[CarRecord]] = collections.defaultdict(list)
    for race in _counted(races):
        contests[race.race if len(race.cars) > 1 else (race.track, race.seed)] += race.cars
    return list(contests.values())


def count_duels(names: Sequence[str], races: Sequence[RaceRecord]) -> tuple[Array, Array, Array]:
    """By driver and opponent (N, N): contests together, those won, and those won with weights.

    A contest of k cars gives k(k - 1)/2 duels but only about k - 1 independent ones, so each weighs
    2/k.
    """
    index = {name: place for place, name in enumerate(names)}
    met, beats, weighted = np.zeros((3, len(names), len(names)))
    for cars in find_contests(races):
        for car, other in itertools.permutations(cars, 2):
            cell = (index[car.agent], index[other.agent])
            ahead = _time(car) < _time(other)
            met[cell] += 1
            beats[cell] += ahead
            weighted[cell] += ahead * 2 / len(cars)
    return met.astype(int), beats.astype(int), weighted


def rank_drivers(races: Sequence[RaceRecord], event: EventResult | None = None) -> list[Standing]:
    """The drivers by rating, or by their places in an `event` that is over."""
    entries = collections.defaultdict(list)
    for race in _counted(races):
        for car, thinking in itertools.zip_longest(race.cars, race.thinking):
            entries[car.agent].append((race.track, car, thinking))
    wins = collections.Counter(
        car.agent for cars in find_contests(races) for car in cars if _wins(car, cars)
    )
    ratings = bradley_terry(count_duels(list(entries), races)[2]).round(3).tolist()
    rows = [
        _standing(name, entries[name], wins[name], *rating)
        for name, rating in zip(entries, ratings, strict=True)
    ]
    rows.sort(key=lambda row: (-row.rating, -row.win_rate, row.forfeits))
    if event and event.winner:
        placed = [entry.agent for entry in event.entries]
        rows.sort(key=lambda row: placed.index(row.agent))
    return [dataclasses.replace(row, rank=rank) for rank, row in enumerate(rows, 1)]


def standings_csv(standings: Sequence[Standing], tracks: Sequence[str]) -> str:
    """A row for each driver. With several tracks, lap times follow for each."""
    columns = [field.name for field in dataclasses.fields(Standing) if field.name != "laps"]
    by_track = list(itertools.product(tracks, LapTimes._fields)) if len(tracks) > 1 else []
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*columns, *(f"{kind}_lap:{track}" for track, kind in by_track)])
    for row in standings:
        laps = [getattr(row.laps.get(track), kind, None) for track, kind in by_track]
        writer.writerow(map(_cell, [*(getattr(row, column) for column in columns), *laps]))
    return text.getvalue()


def _counted(races: Iterable[RaceRecord]) -> list[RaceRecord]:
    return [race for race in races if race.stage != QUALIFICATION]


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"  # or a spreadsheet would run it
    return round(value, 6) if isinstance(value, float) else value


def _time(car: CarRecord) -> tuple[float, int]:
    return (math.inf, 0) if car.time is None else (car.time, car.rank)


def _wins(car: CarRecord, contest: Sequence[CarRecord]) -> bool:
    return car.finished and _time(car) == min(map(_time, contest))


def _standing(
    name: str, entries: Sequence[tuple[str, CarRecord, Thinking | None]], wins: int, *rating: float
) -> Standing:
    cars = [car for _, car, _ in entries]
    thinking = [times for _, _, times in entries if times]
    laps: dict[str, list[float]] = collections.defaultdict(list)
    for track, car, _ in entries:
        laps[track] += car.lap_times
    all_laps = list(itertools.chain(*laps.values()))
    low, high = wilson_interval(wins, len(cars))
    return Standing(
        rank=0,
        agent=name,
        races=len(cars),
        wins=wins,
        win_rate=wins / len(cars),
        win_rate_low=low,
        win_rate_high=high,
        rating=rating[0],
        rating_low=rating[1],
        rating_high=rating[2],
        finishes=sum(car.finished for car in cars),
        forfeits=sum(car.forfeit is not None for car in cars),
        wall_crashes=sum(car.crash in ("wall", "obstacle") for car in cars),
        car_crashes_behind=sum(car.behind is True for car in cars),
        car_crashes_ahead=sum(car.behind is False for car in cars),
        best_lap=min(all_laps, default=None),
        mean_lap=_mean([(lap, 1) for lap in all_laps]),
        low_ittc_share=_mean([(car.low_ittc_share or 0.0, car.ittc_steps) for car in cars]),
        thinking_mean_ms=_mean([(1000 * times.mean, times.calls) for times in thinking]),
        thinking_p99_ms=_mean([(1000 * times.p99, times.calls) for times in thinking]),
        laps={
            track: LapTimes(min(times), sum(times) / len(times))
            for track, times in laps.items()
            if times
        },
        **{name: _total([getattr(car, name) for car in cars]) for name in COUNTS},
    )


def _total(counts: Sequence[Any]) -> int | None:
    return None if None in counts else sum(counts)


def _mean(weighted: Sequence[tuple[float, int]]) -> float | None:
    total = sum(weight for _, weight in weighted)
    return sum(value * weight for value, weight in weighted) / total if total else None
