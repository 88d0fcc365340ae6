"""Watch a race from outside its process, to catch the driver that hangs or takes the process down.

All drivers of a race share one process, so a step costs no message. When that process is lost, the
race is run again from its seed, and the failing driver's car is taken out at the call that it
failed in.
"""

import collections
import contextlib
import mmap
import os
import tempfile
import time
from collections.abc import Iterator

from f0_agents.arena.parallel.worker_process import (
    WATCH_PERIOD,
    WorkerDiedError,
    WorkerProcess,
    pack_call,
)
from f0_agents.arena.tournament import race_job
from f0_agents.arena.tournament.entrants import Entrant
from f0_agents.arena.tournament.race_job import (
    ACT,
    CALL,
    CAR,
    COMPILING,
    NO_CALL,
    OVERLAY,
    PHASE,
    PHASES,
    STATUS_BYTES,
    Job,
)
from f0_agents.arena.tournament.records import RaceRecord

_SETUP_FACTOR = 6  # times the timeout, for loading a driver and for its reset
_LEAST_SETUP_TIME = 20.0  # s, as a new process has imports to do
_LONGEST_COMPILE = 900.0  # s for compiling, and for work that is no driver's
_LONGEST_TICK = 3 * WATCH_PERIOD  # s between checks; more means that this process was suspended
_MOST_DEATHS = 5  # of a race's process, with no driver to blame


class _HungError(Exception):
    """A call took longer than it may. The message is its limit."""


def supervise_race(process: WorkerProcess, job: Job) -> tuple[RaceRecord, str | None]:
    """Run the race in `process` until it has a result."""
    forfeits: dict[int, tuple[int, str]] = {}
    deaths: collections.Counter[tuple[int, int]] = collections.Counter()  # by car and call
    while True:
        with _new_status() as (path, status):
            packed = pack_call(race_job.run_race, job, path, forfeits)
            try:
                return process.call(packed, _HangDetector(status, job.timeout))
            except _HungError as limit:
                reason = f"hung: no answer within the timeout of {limit} s"
                is_drivers_fault = True
            except WorkerDiedError as death:
                reason = f"killed its process: {death}"
                is_drivers_fault = not death.may_be_from_outside
            phase = status[PHASE]
            car = status[CAR]
            call = status[CALL]
        if phase == NO_CALL or not is_drivers_fault:
            deaths[car, call] += 1
            # A kill from outside does not strike the same call twice.
            is_repeated = deaths[car, call] > 1 or deaths.total() >= _MOST_DEATHS
            is_drivers_fault = phase != NO_CALL and is_repeated
        if is_drivers_fault:
            # A driver that fails again, earlier than before, is not repeatable. It does not start.
            forfeits[car] = 0 if car in forfeits else call, f"{reason} (in {PHASES[phase]})"
        elif deaths.total() >= _MOST_DEATHS:
            if call == 0:
                raise ChildProcessError(
                    f"a worker fails before any driver is loaded ({reason}); see its output"
                )
            lost = "the race's process was lost again and again, outside any driver's turn"
            forfeits = dict.fromkeys(range(len(job.entrants)), (0, lost))
            deaths.clear()


def check_entrant(process: WorkerProcess, entrant: Entrant, timeout: float) -> None:
    """Refuse a mistyped driver before it forfeits every race."""
    with _new_status() as (path, status), contextlib.suppress(_HungError, WorkerDiedError):
        packed = pack_call(race_job.find_mistake, entrant, path)
        if mistake := process.call(packed, _HangDetector(status, timeout)):
            names_driver = entrant.name.partition(",")[0] in mistake
            raise ValueError(mistake if names_driver else f"{entrant.name}: {mistake}")


@contextlib.contextmanager
def _new_status() -> Iterator[tuple[str, memoryview]]:
    handle, path = tempfile.mkstemp(prefix="f0-status-")
    try:
        with open(handle, "r+b", buffering=0) as file:
            file.write(bytes(STATUS_BYTES))
            status = memoryview(mmap.mmap(handle, STATUS_BYTES)).cast("q")
        yield path, status
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)


class _HangDetector:
    """Raises when the status has shown the same call for too long."""

    def __init__(self, status: memoryview, timeout: float) -> None:
        self._status = status
        self._timeout = timeout
        self._call: tuple[int, ...] = ()
        self._checked_at = time.monotonic()
        self._in_driver = 0.0  # s of the present call
        self._elsewhere = 0.0  # s of it in the compiler, or outside any driver

    def __call__(self) -> None:
        status = self._status
        now = time.monotonic()
        elapsed = min(now - self._checked_at, _LONGEST_TICK)
        self._checked_at = now
        phase = status[PHASE]
        call = phase, status[CAR], status[CALL]
        if call != self._call:
            self._call = call
            self._in_driver = 0.0
            self._elsewhere = 0.0
        elif status[COMPILING] or phase == NO_CALL:
            self._elsewhere += elapsed
        else:
            self._in_driver += elapsed
        setup_limit = max(_SETUP_FACTOR * self._timeout, _LEAST_SETUP_TIME)
        limit = self._timeout if phase in (ACT, OVERLAY) else setup_limit
        if self._in_driver > limit:
            raise _HungError(f"{limit:g}")
        if self._elsewhere > _LONGEST_COMPILE:
            raise _HungError(f"{_LONGEST_COMPILE:g}")
