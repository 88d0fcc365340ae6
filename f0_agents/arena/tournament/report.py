"""A tournament's results as one page."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from f0_agents.arena.pages import printable, render_page
from f0_agents.arena.tournament.records import LOW_ITTC, CarRecord, RaceRecord
from f0_agents.arena.tournament.standings import TournamentResult, count_duels

_MOST_LISTED = 2000  # races
_RACE_FLAGS = ("laps", "vehicle", "max_time", "pose_noise")  # the options that `f0 race` has


@dataclass(frozen=True, kw_only=True)
class ReportSettings:
    """A tournament as its user asked for it."""

    specs: Mapping[str, str | None]  # by name
    tracks: Mapping[str, Any]  # by name
    options: Mapping[str, Any]
    seed: int
    total: int  # races


def report_page(
    result: TournamentResult, settings: ReportSettings, replays: Mapping[int, str]
) -> str:
    """`replays` holds links by race."""
    names = [row.agent for row in result.standings]
    met, beats, _ = count_duels(names, result.races)
    by_interest = sorted(
        result.races,
        key=lambda race: (race.race not in replays, all(car.finished for car in race.cars)),
    )
    listed = sorted(by_interest[:_MOST_LISTED], key=lambda race: race.race)
    return render_page(
        "report.html",
        result=result,
        settings=settings,
        cars=len(result.races[0].cars),
        names=names,
        met=met.tolist(),
        beats=beats.tolist(),
        lowest=min(row.rating_low for row in result.standings) - 1,
        highest=max(row.rating_high for row in result.standings) + 1,
        records={
            track: min(
                (row.laps[track].best for row in result.standings if track in row.laps),
                default=None,
            )
            for track in settings.tracks
        },
        conditions=[
            printable(f"{name.replace('_', ' ')} {value}", 80)
            for name, value in settings.options.items()
        ],
        repeats=describe_repeats(result.races),
        races=[(race, replays.get(race.race), _command(race, settings)) for race in listed],
        outcome=_outcome,
        low_ittc=LOW_ITTC,
    )


def describe_repeats(races: Sequence[RaceRecord]) -> str | None:
    """A warning if some races are the same for two seeds: they only narrow the intervals."""
    # Lap times never agree by chance, but two early crashes can.
    driven = [race for race in races if any(car.lap_times for car in race.cars)]
    driven = [race for race in driven if not any(car.forfeit for car in race.cars)]
    repeats = len(driven) - len({(race.track, repr(race.cars)) for race in driven})
    if not repeats:
        return None
    return (
        f"{repeats} of {len(races)} races repeat an earlier one exactly, as their drivers are "
        "deterministic, so the intervals are too narrow. --pose-noise 0.01 makes each race differ."
    )


def _outcome(car: CarRecord) -> str:
    if car.forfeit:
        return f"forfeit: {car.forfeit}"
    if car.finished:
        return f"{car.time:.2f} s"
    if car.crash:
        how = (
            "hit a wall"
            if car.crash == "wall"
            else "ran into a car"
            if car.behind
            else "was hit by a car"
        )
        return f"{how} at {car.crash_time:.1f} s"
    return "out of time"


def _command(race: RaceRecord, settings: ReportSettings) -> str | None:
    """The `f0 race` that runs this race again, if the command line can say it."""
    specs = [settings.specs[car.agent] for car in race.cars]
    options = {
        "track": settings.tracks[race.track],
        "seed": race.seed,
        **settings.options,
    }
    is_text = all(
        isinstance(value, str | int | float | os.PathLike) for value in (*specs, *options.values())
    )
    if not (is_text and set(settings.options) <= set(_RACE_FLAGS)):
        return None
    flags = [
        word
        for name, value in options.items()
        for word in (f"--{name.replace('_', '-')}", str(value))
    ]
    flags += ["--replay", f"race-{race.race}.html"]
    drivers = [str(spec) for spec in specs]
    words = (
        [*flags, "--", *drivers]
        if any(spec.startswith("-") for spec in drivers)
        else [*drivers, *flags]
    )
    return shlex.join(["f0", "race", *words]) if all(word.isprintable() for word in words) else None
