"""Watch a race from outside its process, to catch the driver that hangs or takes the process down.

All drivers of a race share one process, so a step costs no message. When that process is lost, the
race is run again from its seed, and the culprit's car is taken out at the call that it failed in.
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
    BOARD_BYTES,
    CALL,
    CAR,
    COMPILING,
    NO_TURN,
    OVERLAY,
    PHASE,
    PHASES,
    Job,
)
from f0_agents.arena.tournament.records import RaceRecord

_SETUP_FACTOR = 6  # times the timeout, for loading a driver and for its reset
_LEAST_SETUP_TIME = 20.0  # s, as a new process has imports to do
_PATIENCE = 900.0  # s for compiling, and for work that is no driver's
_MOST_LOSSES = 5  # of a race's process, with no driver to blame


class _HungError(Exception):
    """A call took longer than it may. The message is its limit."""


def supervise_race(process: WorkerProcess, job: Job) -> tuple[RaceRecord, str | None]:
    """Run the race in `process` until it has a result."""
    verdicts: dict[int, tuple[int, str]] = {}
    kills: collections.Counter[tuple[int, int]] = collections.Counter()
    while True:
        with _new_board() as (path, board):
            try:
                return process.call(
                    pack_call(race_job.run_race, job, path, verdicts), _Watch(board, job.timeout)
                )
            except _HungError as limit:
                reason = f"hung: no answer within the timeout of {limit} s"
                is_certain = True
            except WorkerDiedError as death:
                reason = f"killed its process: {death}"
                is_certain = not death.may_be_from_outside
            phase = board[PHASE]
            car = board[CAR]
            call = board[CALL]
        # Someone else's kill does not strike the same call twice.
        if phase == NO_TURN or not is_certain:
            kills[car, call] += 1
            is_certain = phase != NO_TURN and (
                kills[car, call] > 1 or kills.total() >= _MOST_LOSSES
            )
        if is_certain:
            # One that fails anew before the call that it was to stop at does not repeat itself, and
            # does not start.
            verdicts[car] = 0 if car in verdicts else call, f"{reason} (in {PHASES[phase]})"
        elif kills.total() >= _MOST_LOSSES:
            if call == 0:
                raise ChildProcessError(
                    f"a worker fails before any driver is loaded ({reason}); see its output"
                )
            lost = "the race's process was lost again and again, outside any driver's turn"
            verdicts = dict.fromkeys(range(len(job.entrants)), (0, lost))
            kills = collections.Counter()


def check_entrant(process: WorkerProcess, entrant: Entrant, timeout: float) -> None:
    """Refuse a mistyped driver before it forfeits every race."""
    with _new_board() as (path, board), contextlib.suppress(_HungError, WorkerDiedError):
        if mistake := process.call(
            pack_call(race_job.find_mistake, entrant, path), _Watch(board, timeout)
        ):
            raise ValueError(
                mistake
                if entrant.name.partition(",")[0] in mistake
                else f"{entrant.name}: {mistake}"
            )


@contextlib.contextmanager
def _new_board() -> Iterator[tuple[str, memoryview]]:
    handle, path = tempfile.mkstemp(prefix="f0-board-")
    try:
        with open(handle, "r+b", buffering=0) as file:
            file.write(bytes(BOARD_BYTES))
            board = memoryview(mmap.mmap(handle, BOARD_BYTES)).cast("q")
        yield path, board
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)


class _Watch:
    """Raises when the board has shown the same turn for too long."""

    def __init__(self, board: memoryview, timeout: float) -> None:
        self._board = board
        self._timeout = timeout
        self._turn: tuple[int, ...] = ()
        self._looked = time.monotonic()
        self._waited = self._compiled = 0.0

    def __call__(self) -> None:
        board = self._board
        now = time.monotonic()
        # more means that we were suspended
        passed = min(now - self._looked, 3 * WATCH_PERIOD)
        self._looked = now
        turn = board[PHASE], board[CAR], board[CALL]
        if turn != self._turn:
            self._turn = turn
            self._waited = 0.0
            self._compiled = 0.0
        elif board[COMPILING] or turn[0] == NO_TURN:
            self._compiled += passed
        else:
            self._waited += passed
        limit = (
            self._timeout
            if turn[0] in (ACT, OVERLAY)
            else max(_SETUP_FACTOR * self._timeout, _LEAST_SETUP_TIME)
        )
        if self._waited > limit or self._compiled > _PATIENCE:
            raise _HungError(f"{limit if self._waited > limit else _PATIENCE:g}")
