"""Progress and results on a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from f0_agents.arena.pages import printable
from f0_agents.arena.race import RaceResult
from f0_agents.arena.tournament.standings import TournamentResult

_LOG_PERIOD = 10.0  # s between lines of progress, where there is no terminal


@contextmanager
def showing_progress() -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    columns = "Racing", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True, speed_estimate_period=600)
    task = bar.add_task("", total=None)
    next_line = 0.0

    def show(done: int, total: int) -> None:
        nonlocal next_line
        if console.is_terminal:
            if not bar.live.is_started:
                bar.reset(task, total=total, completed=done)
                bar.start()
            bar.update(task, completed=done)
        elif done == total or time.monotonic() >= next_line:
            next_line = time.monotonic() + _LOG_PERIOD
            print(f"{done} of {total} races done", file=sys.stderr)

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


def print_standings(result: TournamentResult) -> None:
    table = Table(box=None, pad_edge=False)
    table.add_column("#")
    table.add_column("Driver", overflow="fold")
    for heading in ("Rating (95%)", "Wins", "Win % (95%)", "Crashes", "Forfeits"):
        table.add_column(heading, justify="right", no_wrap=True)
    for row in result.standings:
        table.add_row(
            str(row.rank),
            Text(row.agent),
            f"{row.rating:.0f} ({row.rating_low:.0f}–{row.rating_high:.0f})",
            f"{row.wins}/{row.races}",
            f"{100 * row.win_rate:.0f} "
            f"({100 * row.win_rate_low:.0f}–{100 * row.win_rate_high:.0f})",
            str(row.wall_crashes + row.car_crashes_behind + row.car_crashes_ahead),
            str(row.forfeits),
        )
    Console(highlight=False, width=None if sys.stdout.isatty() else 1000).print(table)


def print_result(result: RaceResult, title: str) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("Rank", "Driver", "Grid", "Result", "Laps (s)"):
        table.add_column(heading, overflow="fold")
    for slot, car in sorted(enumerate(result.cars, 1), key=lambda item: item[1].rank):
        outcome = (
            f"{car.time:.2f} s"
            if car.finished
            else "forfeit"
            if car.forfeit is not None
            else f"hit a {car.crash}"
            if car.crash
            else "out of time"
        )
        laps = "  ".join(f"{lap:.2f}" for lap in car.lap_times)
        table.add_row(str(car.rank), Text(printable(car.agent)), str(slot), outcome, laps)
    winner = (
        "No car finished." if result.winner is None else f"{result.cars[result.winner].agent} wins."
    )
    forfeits = [f"{car.agent} forfeits: {car.forfeit}" for car in result.cars if car.forfeit]
    notes = [Text(printable(note, 2000)) for note in (*forfeits, winner)]
    Console(highlight=False).print(Text(printable(title)), table, *notes, sep="\n")
