"""A tournament's results as one page."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from f0_agents.arena.pages import printable, render_page, with_article
from f0_agents.arena.race import CarResult
from f0_agents.arena.tournament.event import SLOW_CAR_SPEC, race_options
from f0_agents.arena.tournament.records import LOW_ITTC, QUALIFICATION, CarRecord, RaceRecord
from f0_agents.arena.tournament.schedule import Fixture
from f0_agents.arena.tournament.standings import TournamentResult, count_duels

_MOST_LISTED = 2000  # races
_LONGEST_CONDITION = 80  # characters
# The options that `f0 race` has.
_RACE_FLAGS = {"laps", "rules", "obstacles", "vehicle", "max_time", "pose_noise"}


@dataclass(frozen=True, kw_only=True)
class ReportSettings:
    """A tournament as its user asked for it."""

    specs: Mapping[str, str | None]  # by name
    tracks: Mapping[str, Any]  # by name
    options: Mapping[str, Any]
    seed: int


def report_page(
    result: TournamentResult,
    settings: ReportSettings,
    fixtures: Mapping[int, Fixture],
    replays: Mapping[int, str],
) -> str:
    """`fixtures` and the links in `replays` are by race."""
    rows = result.standings
    names = [row.agent for row in rows]
    met, beats, _ = count_duels(names, result.races)
    by_interest = sorted(
        result.races,
        key=lambda race: (race.race not in replays, all(car.finished for car in race.cars)),
    )
    listed = sorted(by_interest[:_MOST_LISTED], key=lambda race: race.race)
    best_laps = {
        track: min((row.laps[track].best for row in rows if track in row.laps), default=None)
        for track in settings.tracks
    }
    conditions = [
        printable(f"{name.replace('_', ' ')} {value}", _LONGEST_CONDITION)
        for name, value in settings.options.items()
    ]
    return render_page(
        "report.html",
        result=result,
        settings=settings,
        total=len(fixtures),
        cars=max(len(race.cars) for race in result.races),
        names=names,
        met=met.tolist(),
        beats=beats.tolist(),
        lowest=min(row.rating_low for row in rows) - 1,
        highest=max(row.rating_high for row in rows) + 1,
        records=best_laps,
        conditions=conditions,
        repeats=describe_repeats(result.races),
        races=[(race, _command(race, fixtures[race.race], settings)) for race in listed],
        replays=replays,
        outcome=describe_outcome,
        contacts=describe_contacts,
        low_ittc=LOW_ITTC,
    )


def describe_repeats(races: Sequence[RaceRecord]) -> str | None:
    """A warning if some races are the same for two seeds: they only narrow the intervals."""
    # Lap times never agree by chance, but two early crashes can.
    driven = [race for race in races if any(car.lap_times for car in race.cars)]
    driven = [race for race in driven if race.stage != QUALIFICATION]
    driven = [race for race in driven if not any(car.forfeit for car in race.cars)]
    repeats = len(driven) - len({(race.track, repr(race.cars)) for race in driven})
    if not repeats:
        return None
    return (
        f"{repeats} of {len(races)} races repeat an earlier one exactly, as their drivers are "
        "deterministic, so the intervals are too narrow. --pose-noise 0.01 makes each race differ."
    )


def describe_outcome(car: CarRecord) -> str:
    if car.forfeit:
        return f"forfeit: {car.forfeit}"
    if car.finished:
        return f"{car.time:.2f} s"
    if not car.crash or car.crashes is not None:  # a crash that is counted ends no race
        return "out of time"
    how = f"hit {with_article(car.crash)}"
    if car.crash == "car":
        how = "ran into a car" if car.behind else "was hit by a car"
    return f"{how} at {car.crash_time:.1f} s"


def describe_contacts(car: CarResult) -> str:
    """The referee's counts, such as "2 touches, 1 crash (1 at fault)"; empty if there are none."""
    parts = []
    if car.touches:
        parts.append(f"{car.touches} touch{'es' * (car.touches > 1)}")
    if car.crashes:
        parts.append(f"{car.crashes} crash{'es' * (car.crashes > 1)} ({car.faults} at fault)")
    return ", ".join(parts)


def _command(race: RaceRecord, fixture: Fixture, settings: ReportSettings) -> str | None:
    """The `f0 race` that runs this race again, if the command line can say it."""
    specs = [settings.specs.get(car.agent, SLOW_CAR_SPEC) for car in race.cars]
    options = race_options(settings.options, fixture)
    values = {"track": settings.tracks[race.track], "seed": race.seed, **options}
    is_text = all(
        isinstance(value, str | int | float | os.PathLike) for value in (*specs, *values.values())
    )
    if not (is_text and options.keys() <= _RACE_FLAGS):
        return None
    flags = []
    for name, value in {**values, "replay": f"race-{race.race}.html"}.items():
        flags += [f"--{name.replace('_', '-')}", str(value)]
    drivers = [str(spec) for spec in specs]
    looks_like_a_flag = any(spec.startswith("-") for spec in drivers)
    words = [*flags, "--", *drivers] if looks_like_a_flag else [*drivers, *flags]
    return shlex.join(["f0", "race", *words]) if all(word.isprintable() for word in words) else None
