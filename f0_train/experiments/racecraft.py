"""One driver against unmapped boxes, slower cars, sparring partners, `spliner` and a field."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_agents.arena.pages import printable
from f0_agents.arena.tournament.records import CarRecord, RaceRecord
from f0_agents.arena.tournament.report import describe_contacts, describe_outcome
from f0_agents.arena.tournament.results_store import replay_link
from f0_gym import load_track
from f0_gym.toolkit import check_name
from f0_train.experiments.estimates import mean, rate
from f0_train.experiments.findings import Column, Findings, Link, Panel, Series, Table
from f0_train.experiments.study import Study

_DRIVER = "driver"  # its name in the tournaments
_LAPS = 3
_FIELD_LAPS = 10
_FIELD_RACES_SHARE = 0.2  # of the other rows' races, as each costs several times as much
_BOXES = 3
_NARROW_TRACKS = tuple(
    f"random:{seed},length=40,width={width}" for seed, width in enumerate((1.2, 1.3, 1.45), 1)
)


class _Row(NamedTuple):
    situation: str
    rivals: Sequence[str]  # the specs of the cars ahead on the grid
    target: str
    rotate: bool = False  # whether the driver takes each slot in turn


_SPARRING_TARGET = "75% won, 5% touched"
ROWS = {
    "boxes": _Row("Unmapped boxes, alone", [], "95% clean, 10% slower"),
    "slower": _Row("pure-pursuit at pace 0.8", ["pure-pursuit,pace=0.8"], "90% won, 3% touched"),
    "close": _Row("pure-pursuit at pace 0.9", ["pure-pursuit,pace=0.9"], "95% won, 1% touched"),
    "narrow": _Row(
        "pure-pursuit at pace 0.7, narrow tracks", ["pure-pursuit,pace=0.7"], "60% won, 5% touched"
    ),
    "blocker": _Row("blocker at pace 0.6", ["blocker,pace=0.6"], _SPARRING_TARGET),
    "weaver": _Row("weaver at pace 0.6", ["weaver,pace=0.6"], _SPARRING_TARGET),
    "braker": _Row("braker at pace 0.6", ["braker,pace=0.6"], _SPARRING_TARGET),
    "spliner": _Row("spliner, from both slots", ["spliner"], "60% won", rotate=True),
    "field": _Row(
        "A field of four planners", ["spliner", "ood1", "ood2"], "0.3 faults a car", rotate=True
    ),
}
_COLUMNS = [
    Column("row", "Row"),
    Column("situation", "Situation"),
    Column("races", "Races"),
    Column("won", "Won (%)", ".0f"),
    Column("clean", "Clean (%)", ".0f"),
    Column("touched", "Touched (%)", ".0f"),
    Column("faults", "Faults a race", ".2f"),
    Column("slower", "Slower (%)", ".1f"),
    Column("target", "Target"),
]
_FAILURE_COLUMNS = [
    Column("row", "Row"),
    Column("track", "Track"),
    Column("seed", "Seed"),
    Column("slot", "Slot"),
    Column("what", "What happened"),
    Column("replay", "Replay"),
]


def racecraft(
    study: Study,
    driver: str | None = None,
    narrow_track: Sequence[str] | None = None,
    row: Sequence[str] | None = None,
) -> Findings:
    """Run the rows named in `row`, or all, for the spec `driver`."""
    chosen = {check_name("row", name, ROWS) for name in row or ROWS}
    spec = driver or study.driver()
    narrow = list(narrow_track or _NARROW_TRACKS[: 1 if study.quick else None])
    narrow_tracks = [load_track(source) for source in narrow] if "narrow" in chosen else []
    open_track = dataclasses.replace(study, obstacles=None)
    studies = {
        "boxes": dataclasses.replace(study, obstacles=study.obstacles or _BOXES),
        "narrow": dataclasses.replace(open_track, sources=narrow, tracks=narrow_tracks),
        "field": dataclasses.replace(open_track, races=_field_races(study)),
    }
    races = {
        name: _race(studies.get(name, open_track), name, ROWS[name], spec)
        for name in ROWS
        if name in chosen
    }
    summaries = {name: _summarise(name, own) for name, own in races.items()}
    if "boxes" in races:
        unhindered = _race(open_track, "no-boxes", ROWS["boxes"], spec)
        summaries["boxes"]["slower"] = _slowdown(races["boxes"], unhindered)
    rows = [[summary.get(column.key) for column in _COLUMNS] for summary in summaries.values()]
    tables = [Table("racecraft", "Results", _COLUMNS, rows)]
    if "field" in races:
        tables.append(_field_table(races["field"]))
    tables.append(Table("failures", "Failures", _FAILURE_COLUMNS, _failures(study, races)))
    notes = [
        f"Driver: {printable(spec)}. {open_track.describe_place()}",
        "A race is clean if the driver finished it with no touch or crash, and touched if it had "
        "either, whoever was at fault.",
    ]
    if narrow_tracks:
        notes.append(f"Narrow tracks: {', '.join(printable(one.name) for one in narrow_tracks)}.")
    return Findings("Racecraft", notes, tables, _panels(summaries))


def _field_races(study: Study) -> int:
    return max(round(_FIELD_RACES_SHARE * study.races), 1)


def _race(study: Study, name: str, row: _Row, spec: str) -> list[RaceRecord]:
    drivers = {**{rival: rival for rival in row.rivals}, _DRIVER: spec}
    laps = 1 if study.quick else _FIELD_LAPS if name == "field" else _LAPS
    result = study.tournament(
        f"racecraft-{name}",
        drivers,
        [tuple(drivers)],
        laps=laps,
        rotate=row.rotate,
        replays=lambda race: name in ROWS and _has_failed(name, race),
    )
    return result.races


def _own_car(race: RaceRecord) -> CarRecord:
    return next(car for car in race.cars if car.agent == _DRIVER)


def _has_won(car: CarRecord) -> bool:
    return car.finished and car.rank == 1


def _faults(car: CarRecord) -> int:
    """Without a referee, a crash is the car's fault unless it was hit from behind."""
    return int(bool(car.crash) and car.behind is not False) if car.faults is None else car.faults


def _has_failed(name: str, race: RaceRecord) -> bool:
    car = _own_car(race)
    if name == "field":
        return not car.finished or _faults(car) > 0
    return not _has_won(car) or car.made_contact


def _summarise(name: str, races: Sequence[RaceRecord]) -> dict[str, Any]:
    """The cells of one row, by the keys of `_COLUMNS`."""
    row = ROWS[name]
    cars = [_own_car(race) for race in races]
    return {
        "row": name,
        "situation": row.situation,
        "races": len(cars),
        "won": rate([_has_won(car) for car in cars]).times(100) if row.rivals else None,
        "clean": rate([car.finished and not car.made_contact for car in cars]).times(100),
        "touched": rate([car.made_contact for car in cars]).times(100),
        "faults": float(np.mean([_faults(car) for car in cars])),
        "target": row.target,
    }


def _slowdown(races: Sequence[RaceRecord], unhindered: Sequence[RaceRecord]) -> Any:
    """By how many percent the races took longer, over the seeds on which both were finished."""
    times = [
        (one.cars[0].time, other.cars[0].time) for one, other in zip(races, unhindered, strict=True)
    ]
    return mean([100 * (time / base - 1) for time, base in times if time and base])


def _field_table(races: Sequence[RaceRecord]) -> Table:
    columns = [
        Column("agent", "Driver"),
        Column("won", "Won (%)", ".0f"),
        Column("finished", "Finished (%)", ".0f"),
        Column("faults", "Faults a race", ".2f"),
    ]
    rows = []
    for agent in (_DRIVER, *ROWS["field"].rivals):
        cars = [car for race in races for car in race.cars if car.agent == agent]
        shares = np.mean([(_has_won(car), car.finished) for car in cars], axis=0)
        rows.append([agent, *(100 * shares), np.mean([_faults(car) for car in cars])])
    return Table("field", "Each car of the field", columns, rows)


def _failures(study: Study, races: Mapping[str, Sequence[RaceRecord]]) -> list[list[Any]]:
    rows = []
    for name, own in races.items():
        for race in own:
            if _has_failed(name, race):
                car = _own_car(race)
                slot = race.cars.index(car)
                path = f"races/racecraft-{name}/{replay_link(race.race)}"
                link = Link(f"race {race.race}", f"{path}#follow={slot}")
                replay = link if (study.out / path).exists() else None
                rows.append([name, race.track, race.seed, slot + 1, _what_happened(car), replay])
    return rows


def _what_happened(car: CarRecord) -> str:
    outcome = f"finished in place {car.rank}" if car.finished else describe_outcome(car)
    return "; ".join(filter(None, (outcome, describe_contacts(car))))


def _panels(summaries: Mapping[str, Mapping[str, Any]]) -> list[Panel]:
    panels = []
    for key, title in (("won", "Races won (%)"), ("touched", "Races with a touch or crash (%)")):
        if points := {name: one[key] for name, one in summaries.items() if one[key] is not None}:
            panels.append(Panel(title, "", [Series(title, list(points), list(points.values()))]))
    return panels
