"""Progress and results on a terminal."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    TaskProgressColumn,
    TimeRemainingColumn,
)
from rich.table import Table
from rich.text import Text

from f0_agents.arena.pages import printable, with_article
from f0_agents.arena.race import COUNTS, CarResult, RaceResult
from f0_agents.arena.tournament.event import EventResult
from f0_agents.arena.tournament.standings import TournamentResult

_LOG_PERIOD = 10.0  # s between lines of progress, where there is no terminal
_SHORT_RACE = 2.0  # s of wall time, within which a race shows no progress
_SPEED_WINDOW = 600.0  # s over which the time left is estimated
_LONGEST_NOTE = 2000  # characters
_PIPE_WIDTH = 1000  # columns, so that a table in a file is not folded


@contextmanager
def showing_progress() -> Iterator[Callable[[int, int], None]]:
    """Gives a function that shows the races done and their total."""
    with _progress_display(MofNCompleteColumn(), "{} of {} races done") as show:
        yield show


@contextmanager
def showing_race_progress() -> Iterator[Callable[[float], None]]:
    """Gives a function that shows the share of one race that is done, once it proves long."""
    delay = _SHORT_RACE if sys.stderr.isatty() else _LOG_PERIOD
    shown_from = math.inf

    def show_share(share: float) -> None:
        nonlocal shown_from
        if share > 0.0:  # not before, as the first steps may compile
            shown_from = min(shown_from, time.monotonic() + delay)
        if time.monotonic() >= shown_from:
            show(min(int(100 * share), 99), 100)

    with _progress_display(TaskProgressColumn(), "{}% of the race done") as show:
        yield show_share


@contextmanager
def _progress_display(count: ProgressColumn, line: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and otherwise `line` now and then."""
    console = Console(stderr=True)
    columns = "Racing", BarColumn(), count, TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True, speed_estimate_period=_SPEED_WINDOW)
    task = bar.add_task("", total=None)
    next_line = 0.0
    last_logged = None

    def show(done: int, total: int) -> None:
        nonlocal next_line, last_logged
        if console.is_terminal:
            if not bar.live.is_started:
                bar.reset(task, total=total, completed=done)
                bar.start()
            bar.update(task, total=total, completed=done)
        elif (done == total and done != last_logged) or time.monotonic() >= next_line:
            next_line = time.monotonic() + _LOG_PERIOD
            last_logged = done
            print(line.format(done, total), file=sys.stderr)

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


def print_standings(result: TournamentResult) -> None:
    is_refereed = result.standings[0].crashes is not None
    contact = ("Touches", "Crashes", "Faults") if is_refereed else ("Crashes",)
    table = _ranking("Rating (95%)", "Wins", "Win % (95%)", *contact, "Forfeits")
    for row in result.standings:
        crashed_out = row.wall_crashes + row.car_crashes_behind + row.car_crashes_ahead
        counts = (row.touches, row.crashes, row.faults) if is_refereed else (crashed_out,)
        table.add_row(
            str(row.rank),
            Text(row.agent),
            f"{row.rating:.0f} ({row.rating_low:.0f}–{row.rating_high:.0f})",
            f"{row.wins}/{row.races}",
            f"{100 * row.win_rate:.0f} "
            f"({100 * row.win_rate_low:.0f}–{100 * row.win_rate_high:.0f})",
            *map(str, (*counts, row.forfeits)),
        )
    _print(table)


def print_event(event: EventResult) -> None:
    table = _ranking("Qualified", "Best lap (s)", "Clean laps", "Seed")
    for entry in event.entries:
        table.add_row(
            str(entry.place),
            Text(entry.agent),
            "yes" if entry.qualified else "no",
            "–" if entry.best_lap is None else f"{entry.best_lap:.2f}",
            str(entry.clean_laps),
            str(entry.seed or "–"),
        )
    lines = []
    for name, heats in event.rounds.items():
        for heat in filter(lambda heat: heat.races, heats):
            places = [f"{agent} ({' '.join(map(str, heat.ranks[agent]))})" for agent in heat.order]
            lines.append(f"{name.capitalize()}: {' ahead of '.join(places)}")
    _print(table, *map(_note, [*lines, f"{event.winner} wins the event."]))


def print_result(result: RaceResult, title: str) -> None:
    counts = COUNTS if result.cars[0].crashes is not None else ()
    table = Table(box=None, pad_edge=False)
    for heading in ("Rank", "Driver", "Grid", "Result", *map(str.capitalize, counts), "Laps (s)"):
        table.add_column(heading, overflow="fold")
    for slot, car in sorted(enumerate(result.cars, 1), key=lambda item: item[1].rank):
        table.add_row(
            str(car.rank),
            Text(printable(car.agent)),
            str(slot),
            _outcome(car),
            *(str(getattr(car, name)) for name in counts),
            "  ".join(f"{lap:.2f}" for lap in car.lap_times),
        )
    notes = [f"{car.agent} forfeits: {car.forfeit}" for car in result.cars if car.forfeit]
    if result.winner is None:
        notes.append("No car finished.")
    else:
        notes.append(f"{result.cars[result.winner].agent} wins.")
    _print(_note(title), table, *map(_note, notes))


def _outcome(car: CarResult) -> str:
    if car.finished:
        return f"{car.time:.2f} s"
    if car.forfeit is not None:
        return "forfeit"
    return f"hit {with_article(car.crash)}" if car.crash and car.crashes is None else "out of time"


def _ranking(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False)
    table.add_column("#")
    table.add_column("Driver", overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _note(text: str) -> Text:
    return Text(printable(text, _LONGEST_NOTE))


def _print(*parts: Table | Text) -> None:
    width = None if sys.stdout.isatty() else _PIPE_WIDTH
    Console(highlight=False, width=width).print(*parts, sep="\n")
