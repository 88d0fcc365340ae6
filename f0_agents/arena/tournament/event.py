"""A competition's three stages: qualification, the time trial, and a seeded knock-out."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from f0_agents.arena.tournament.records import QUALIFICATION, CarRecord, RaceRecord
from f0_agents.arena.tournament.schedule import Fixture, race_seed

SLOW_CAR = "moving obstacle"  # the name of the car that has to be passed in qualification
SLOW_CAR_SPEC = "pure-pursuit,max_speed=1"
DEFAULT_OBSTACLES = 3
_TIME_TRIAL = "time trial"
_ATTEMPTS = 3  # at each half of the qualification
_RACES_IN_A_HEAT = 3
_STILL, _MOVING, _TRIAL, _KNOCK_OUT = range(4)  # the stages' parts of a race's seed

RunRaces = Callable[[Sequence[Fixture]], list[RaceRecord]]


@dataclass(kw_only=True)
class Entry:
    """One driver's event. What it has not yet done is None."""

    agent: str
    place: int | None = None  # from 1; those who go out in the same round follow by seed
    passed_still: bool | None = None  # whether it drove a lap past still obstacles with no touch
    passed_moving: bool | None = None  # and one in which it passed a slow car
    best_lap: float | None = None  # s, in the time trial
    clean_laps: int | None = None  # the longest run of laps without a crash there
    points: int | None = None  # the sum of its ranks by those two
    seed: int | None = None  # from 1; None if it is not in the knock-out

    @property
    def qualified(self) -> bool:
        return bool(self.passed_still and self.passed_moving)


@dataclass(kw_only=True)
class Heat:
    """Drivers that race each other up to three times. One that all advance from has no races."""

    agents: list[str]  # by seed
    advancing: int
    races: list[int] = field(default_factory=list)  # their numbers
    ranks: dict[str, list[int]] = field(default_factory=dict)  # by driver, in each race

    @property
    def order(self) -> list[str]:
        """The drivers by the sum of their ranks, and then by seed."""
        return sorted(self.agents, key=lambda agent: sum(self.ranks.get(agent, ())))

    @property
    def is_decided(self) -> bool:
        if len(self.agents) <= self.advancing or len(self.races) == _RACES_IN_A_HEAT:
            return True
        most_wins = max(self.ranks.get(agent, []).count(1) for agent in self.agents)
        return len(self.agents) == 2 and most_wins > _RACES_IN_A_HEAT / 2


@dataclass(kw_only=True)
class EventResult:
    """An event as far as it has been run."""

    entries: list[Entry]  # by place, once it is over
    rounds: dict[str, list[Heat]] = field(default_factory=dict)  # by name, the final last

    @property
    def winner(self) -> str | None:
        return self.entries[0].agent if self.entries[0].place else None

    def to_dict(self) -> dict[str, Any]:
        document = dataclasses.asdict(self)
        for entry, row in zip(self.entries, document["entries"], strict=True):
            row["qualified"] = entry.qualified
        return {"winner": self.winner, **document}


def run_event(
    event: EventResult, run: RunRaces, *, cars: int, trial_runs: int, obstacles: Any, seed: int
) -> None:
    """Fill in `event` stage by stage. `run` returns the records of the races that it is given."""
    _qualify(event.entries, run, obstacles, seed)
    _time_trial(event.entries, run, trial_runs, seed)
    event.entries.sort(key=lambda one: (not one.qualified, one.points, one.best_lap or math.inf))
    # If too few qualify for a final, the best of the others fill its grid.
    seeded = event.entries[: max(sum(entry.qualified for entry in event.entries), cars)]
    for number, entry in enumerate(seeded, 1):
        entry.seed = number
    placed = _knock_out([entry.agent for entry in seeded], event.rounds, run, cars, seed)
    event.entries[: len(seeded)] = sorted(seeded, key=lambda entry: placed.index(entry.agent))
    for place, entry in enumerate(event.entries, 1):
        entry.place = place


def race_options(options: Mapping[str, Any], fixture: Fixture) -> dict[str, Any]:
    """The environment's options for one race.

    An event's obstacles stand only where it puts them.
    """
    shared = {name: value for name, value in options.items() if name != "obstacles"}
    return {**(shared if fixture.stage else options), **fixture.options}


def first_round(seeded: Sequence[str], cars: int) -> list[list[str]]:
    """Heats in which neighbours meet next, so that the best seeds meet last and get any byes."""
    tops = [0]  # each heat's best seed, from 0
    while len(tops) * cars < len(seeded):
        tops = [top for one in tops for top in (one, 2 * len(tops) - 1 - one)]
    lap = 2 * len(tops)  # seeds are dealt to the heats forwards, then backwards
    return [
        [agent for seed, agent in enumerate(seeded) if top in (seed % lap, lap - 1 - seed % lap)]
        for top in tops
    ]


def longest_clean_run(runs: Sequence[CarRecord]) -> int:
    """The most laps in a row without a crash. A run that does not finish breaks the row."""
    laps = []
    for car in runs:
        laps += [lap not in (car.crash_laps or ()) for lap in range(len(car.lap_times))]
        laps += [False] * (not car.finished)
    return max((len(list(row)) for is_clean, row in itertools.groupby(laps) if is_clean), default=0)


def _qualify(entries: Sequence[Entry], run: RunRaces, obstacles: Any, seed: int) -> None:
    def passers(ahead: tuple[str, ...], part: int, options: dict[str, Any]) -> set[str]:
        passed: set[str] = set()
        for attempt in range(_ATTEMPTS):
            shared = race_seed(seed, part, attempt)
            grids = [(*ahead, entry.agent) for entry in entries if entry.agent not in passed]
            fixtures = [Fixture(grid, 0, shared, attempt, QUALIFICATION, options) for grid in grids]
            for *_, car in (race.cars for race in run(fixtures)):
                if car.finished and car.rank == 1 and not car.made_contact:
                    passed.add(car.agent)
        return passed

    still = passers((), _STILL, {"laps": 1, "obstacles": obstacles})
    moving = passers((SLOW_CAR,), _MOVING, {"laps": 1})
    for entry in entries:
        entry.passed_still = entry.agent in still
        entry.passed_moving = entry.agent in moving


def _time_trial(entries: Sequence[Entry], run: RunRaces, runs: int, seed: int) -> None:
    fixtures = [
        Fixture((entry.agent,), 0, race_seed(seed, _TRIAL, number), number, _TIME_TRIAL)
        for number in range(runs)
        for entry in entries
    ]
    cars = [race.cars[0] for race in run(fixtures)]
    scores = []  # less is better
    for entry in entries:
        own = [car for car in cars if car.agent == entry.agent]
        entry.best_lap = min((lap for car in own for lap in car.lap_times), default=None)
        entry.clean_laps = longest_clean_run(own)
        scores.append((entry.best_lap or math.inf, -entry.clean_laps))
    for entry, score in zip(entries, scores, strict=True):
        entry.points = sum(1 + sum(other[i] < score[i] for other in scores) for i in (0, 1))


def _knock_out(
    seeded: list[str], rounds: dict[str, list[Heat]], run: RunRaces, cars: int, seed: int
) -> list[str]:
    """Add each round to `rounds` as it begins, and return the drivers by their final places."""
    groups = first_round(seeded, cars)
    eliminated: list[str] = []
    while True:
        is_final = len(groups) == 1
        heats = [Heat(agents=group, advancing=1 if is_final else cars // 2) for group in groups]
        name = {1: "final", 2: "semi-finals", 4: "quarter-finals"}.get(len(groups))
        name = name or f"round {len(rounds) + 1}"
        rounds[name] = heats
        _race_heats(heats, run, name, race_seed(seed, _KNOCK_OUT, len(rounds)))
        if is_final:
            return heats[0].order + eliminated
        losers = [agent for heat in heats for agent in heat.order[heat.advancing :]]
        eliminated = sorted(losers, key=seeded.index) + eliminated
        through = [heat.order[: heat.advancing] for heat in heats]
        groups = [
            sorted(one + other, key=seeded.index)
            for one, other in zip(through[::2], through[1::2], strict=True)
        ]


def _race_heats(heats: Sequence[Heat], run: RunRaces, stage: str, seed: int) -> None:
    """The best seed starts first in front. The second race reverses the grid."""
    for number in range(_RACES_IN_A_HEAT):
        undecided = [heat for heat in heats if not heat.is_decided]
        grids = [tuple(heat.agents[:: -1 if number % 2 else 1]) for heat in undecided]
        fixtures = [Fixture(grid, 0, race_seed(seed, number), number, stage) for grid in grids]
        for heat, race in zip(undecided, run(fixtures), strict=True):
            heat.races.append(race.race)
            for car in race.cars:
                heat.ranks.setdefault(car.agent, []).append(car.rank)
