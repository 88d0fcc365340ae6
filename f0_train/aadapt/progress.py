"""Show how far a run is and how long it will take: a bar on a terminal, plain lines in a log."""

import datetime
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from f0_train.aadapt.champion import RACES_IN_A_JOB, VARIANTS, shared_polish
from f0_train.aadapt.checkpoint import Run

_STEPS_IN_A_RACE = {"iaf": 5, "maf": 8}  # steps of Adam that take about as long as a race
_OBSERVED_RACE_COST = 0.6  # races; most are a single lap


class Meter:
    """Runs jobs on `workers` and keeps count of the work, in races. Use it in a `with` block."""

    def __init__(self, workers: Executor, run: Run, *, show: bool) -> None:
        self._workers = workers
        self._show = show
        settings = run.settings
        tracks = len(run.tracks)
        training = settings.iaf_steps / _STEPS_IN_A_RACE["iaf"]
        self._costs = {  # of a job, by its function's name
            "first_particle": tracks,
            "visit": settings.rounds * (settings.proposals * tracks + training),
            "race_trials": settings.trials * tracks,
            "race_variants": RACES_IN_A_JOB,
            "observe": _OBSERVED_RACE_COST * settings.prototypes,
            "fit_maf": settings.maf_steps / _STEPS_IN_A_RACE["maf"],
        }
        start = settings.levels * settings.members * self._costs["first_particle"]
        iteration = settings.levels * settings.visits * self._costs["visit"]
        finish = (
            settings.members * self._costs["race_trials"]
            + (settings.prototypes + 1) * self._costs["fit_maf"]
        )
        finish += (settings.maf_races + settings.maf_tracks) * self._costs["observe"]
        generations = settings.polish + settings.prototypes * shared_polish(settings)
        finish += generations * (VARIANTS + 2 * RACES_IN_A_JOB)
        self._total = start + settings.iterations * iteration + finish
        self._done = start + run.iteration * iteration if run.members() else 0.0
        self._timed_from: tuple[float, float] | None = None
        self._console = Console(
            stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True
        )
        columns = (
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[left]}"),
        )
        has_bar = show and self._console.is_terminal
        self._bar = Progress(*columns, console=self._console, transient=True, disable=not has_bar)
        self._task = self._bar.add_task("", total=self._total, completed=int(self._done), left="")

    def __enter__(self) -> "Meter":
        self._bar.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def run_jobs(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        futures = [self._workers.submit(function, *arguments) for arguments in jobs]
        for future in as_completed(futures):
            future.result()  # a failure ends the run at once
            self._done += self._costs.get(function.__name__, 0.0)
            # The first job may compile.
            self._timed_from = self._timed_from or (time.monotonic(), self._done)
            self._bar.update(self._task, completed=self._done, left=self._time_left())
        return [future.result() for future in futures]

    def begin(self, stage: str) -> None:
        self._bar.update(self._task, description=stage)

    def say(self, line: str) -> None:
        if self._show:
            self._console.print(line)

    def report(self, run: Run) -> None:
        """One line on the iteration just done."""
        scores = run.history["scores"][-1]
        count = run.settings.iterations
        parts = [f"iteration {run.iteration:{len(str(count))}}/{count}"]
        for name, level in (("coldest", scores[0]), ("hottest", scores[-1])):
            times = level[level < run.crash_score]
            parts.append(f"{name} {times.mean():.2f} s" if len(times) else f"{name} never finishes")
        parts += [f"{(scores >= run.crash_score).mean():3.0%} crash", self._time_left()]
        self.say("   ".join(parts).rstrip())

    def _time_left(self) -> str:
        if not self._timed_from or self._done <= self._timed_from[1]:
            return ""
        pace = (time.monotonic() - self._timed_from[0]) / (self._done - self._timed_from[1])
        return (
            f"{datetime.timedelta(seconds=round(pace * max(self._total - self._done, 0.0)))} left"
        )
