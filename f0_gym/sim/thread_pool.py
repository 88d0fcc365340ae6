"""Threads that share each step of a batch.

Waking a thread, and passing it the GIL, can cost as much as its half of a step. So a helper stays
in compiled code for a moment after a step, and takes the next from a board of counters. Each row of
the board is one cache line: the first counts the races done, the second says where the step's
arrays lie, and each other belongs to a thread's share.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import claim, publish
from f0_gym.support.arrays import Array

_ROW = 8  # int64s in a cache line
RACES_DONE = 0
ORDERS_AT = _ROW
ACTIONS_AT = _ROW + 1
ROWS_AT = _ROW + 2
_SHARES = 2 * _ROW
_CLAIMED = 0  # in a share's row: its races that are spoken for
_PRESENT = 1  # whether its helper is summoned
_DISMISSED = 1 << 62  # as a count of claims
_PATIENCE = 100_000  # polls, of 3 to 8 ns each, before a thread sleeps instead


class ThreadPool:
    """The board, and the helpers of the thread that steps.

    It serves only the process that made it.
    """

    def __init__(self, threads: int, races: int) -> None:
        self.process = os.getpid()
        self.board = np.zeros(_SHARES + _ROW * threads, np.int64)
        self._claimed, self._present = (
            self.board[_SHARES + field :: _ROW] for field in (_CLAIMED, _PRESENT)
        )
        self._claimed[:] = self._races = races
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "f0-races")
        self._visits: list[Future[int]] = []

    def summon(self, work: Callable[..., int], *arguments: object) -> None:
        """Have each helper that has left call `work(*arguments, thread)`."""
        for thread, present in enumerate(self._present.tolist()):
            if thread > 0 and not present:
                self._visits = [visit for visit in self._visits if not visit.done()]
                self._present[thread] = 1
                self._visits.append(self._pool.submit(work, *arguments, thread))

    def dismiss(self) -> None:
        """Wait until the helpers have finished the races that they claimed, and have left."""
        self._claimed[:] = _DISMISSED
        for visit in self._visits:
            visit.result()
        self._claimed[:] = self._races
        self._present[:] = 0

    def close(self) -> None:
        self.dismiss()
        self._pool.shutdown()


@kernel(allocates=False, inline=True)
def pool_size(board: Array) -> int:
    return (len(board) - _SHARES) // _ROW


@kernel(allocates=False, inline=True)
def post_step(board: Array, orders: Array, actions: Array, rows: Array) -> None:
    """Open a step to all threads.

    The addresses are valid for a thread only while it holds a claim.
    """
    board[ORDERS_AT] = orders.ctypes.data
    board[ACTIONS_AT] = actions.ctypes.data
    board[ROWS_AT] = rows.ctypes.data
    publish(board, RACES_DONE, 0)
    for share in range(pool_size(board)):
        publish(board, _SHARES + _ROW * share + _CLAIMED, 0)


@kernel(allocates=False, inline=True)
def claim_races(board: Array, races: int, share: int, most: int) -> tuple[int, int]:
    """The first race and the end of a run in `share` that is now this thread's.

    There is none if they are equal.
    """
    start, stop = _share_bounds(board, races, share)
    first = min(start + claim(board, _SHARES + _ROW * share + _CLAIMED, most), stop)
    return first, min(first + most, stop)


@kernel(allocates=False, inline=True)
def await_step(board: Array, races: int, thread: int) -> bool:
    """Poll until a helper's share has races to claim.

    False: it is dismissed or has waited enough, and must leave.
    """
    start, stop = _share_bounds(board, races, thread)
    for _ in range(_PATIENCE):
        claimed = claim(board, _SHARES + _ROW * thread + _CLAIMED, 0)
        if claimed < stop - start:
            return True
        if claimed >= _DISMISSED:
            break
    publish(board, _SHARES + _ROW * thread + _PRESENT, 0)
    return False


@kernel(allocates=False, inline=True)
def await_helpers(board: Array, races: int) -> bool:
    """Poll until all races are done.

    False: a helper is slow, and the caller should sleep until it ends.
    """
    polls = 0
    while polls < _PATIENCE and claim(board, RACES_DONE, 0) < races:
        polls += 1
    return polls < _PATIENCE


@kernel(allocates=False, inline=True)
def _share_bounds(board: Array, races: int, share: int) -> tuple[int, int]:
    return races * share // pool_size(board), races * (share + 1) // pool_size(board)
