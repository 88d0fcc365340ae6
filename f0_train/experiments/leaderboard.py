"""Every built-in driver against every other."""

import importlib.metadata

from f0_agents.arena.tournament.standings import Standing
from f0_train.experiments.duels import forfeit_notes
from f0_train.experiments.estimates import Estimate
from f0_train.experiments.findings import Column, Findings, Panel, Series, Table
from f0_train.experiments.study import Study

_POSE_NOISE = 0.01  # m; without it, deterministic drivers would repeat one race
# Sparring partners, and the driver that needs a ROS node.
_NOT_RACERS = {"blocker", "braker", "weaver", "ros"}
_COLUMNS = [
    Column("rank", "#"),
    Column("agent", "Driver"),
    Column("rating", "Rating", ".0f"),
    Column("races", "Races"),
    Column("wins", "Win rate", ".3f"),
]
_CRASH_COLUMNS = [
    Column("wall_crashes", "Hit a wall"),
    Column("car_crashes_behind", "Hit a car from behind"),
    Column("car_crashes_ahead", "Was hit"),
]
_REFEREE_COLUMNS = [Column(name, name.capitalize()) for name in ("touches", "crashes", "faults")]


def leaderboard(study: Study) -> Findings:
    installed = importlib.metadata.distribution("formulazero").entry_points
    names = sorted(installed.select(group="f0.agents").names - _NOT_RACERS)
    drivers = {name: study.driver() if name == "formulazero" else name for name in names}
    is_paper = study.rules == "paper"  # other rules bring their own noise and referee
    noise = {"pose_noise": _POSE_NOISE} if is_paper else {}
    result = study.tournament("leaderboard", drivers, None, **noise)
    contact = _CRASH_COLUMNS if is_paper else _REFEREE_COLUMNS
    columns = [*_COLUMNS, *contact, Column("thinking_mean_ms", "Thinking (ms a step)", ".3f")]
    order = [row.agent for row in result.standings]
    rows = [
        [
            *(row.rank, row.agent, _rating(row), row.races, _win_rate(row)),
            *(getattr(row, column.key) for column in columns[len(_COLUMNS) :]),
        ]
        for row in result.standings
    ]
    duels = [
        [name, *(None if other == name else result.outcomes(name, other).mean() for other in order)]
        for name in order
    ]
    laps = [
        [track, *(row.laps[track].best if track in row.laps else None for row in result.standings)]
        for track in dict.fromkeys(race.track for race in result.races)
    ]
    by_driver = [Column(name, name, ".2f") for name in order]
    tables = [
        Table("standings", "Standings", columns, rows),
        Table(
            "head_to_head",
            "Each row's win rate against each column",
            [_COLUMNS[1], *by_driver],
            duels,
        ),
        Table("laps", "Best lap (s)", [Column("track", "Track"), *by_driver], laps),
    ]
    panels = [
        Panel(title, "", [Series(title, order, [measure(row) for row in result.standings])])
        for title, measure in (("Bradley-Terry rating", _rating), ("Win rate", _win_rate))
    ]
    races = f"{study.races} races for each pair on each track"
    races += f", with {_POSE_NOISE:g} m of noise in the poses." if is_paper else "."
    return Findings(
        "The built-in drivers", [study.describe(races), *forfeit_notes([result])], tables, panels
    )


def _rating(row: Standing) -> Estimate:
    return Estimate(row.rating, row.rating_low, row.rating_high)


def _win_rate(row: Standing) -> Estimate:
    return Estimate(row.win_rate, row.win_rate_low, row.win_rate_high)
