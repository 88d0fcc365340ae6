import os
import subprocess
import sys

import psutil
import pytest

from f0_gym.jit import claims

pytestmark = pytest.mark.skipif(not claims.fcntl, reason="this system has no file locks")

SOURCE = """
import numpy as np
from f0_gym.toolkit import kernel

@kernel
def first(x):
    return x + 1

@kernel
def second(x):
    return np.full(2, 2 * x)

@kernel
def both(x):
    return first(x) * second(x)
"""
# It takes the claim on `first`, and gives it up only once another process has translated `second`.
HOLDER = """
import time, numba
from f0_gym.jit import claims
from pair import first, second
with claims.claim(first._file((numba.int64,), ".part")):
    print("held", flush=True)
    for _ in range(1000):
        if second._file((numba.int64,), ".part").exists():
            print("passed over", flush=True)
            break
        time.sleep(0.05)
"""
# A worker gets a rehearsal when the first kernel is missed. This process then only loads its code.
REHEARSER = """
import functools, time, numba, numpy as np
from f0_gym.jit import workers
from f0_gym.jit.trigonometry import sine
import pair
with workers.rehearsing([functools.partial(pair.call, 3)]):
    sine(0.0)
for _ in range(1000):
    if pair.both._file((numba.int64,), ".code").exists():
        break
    time.sleep(0.05)
pair.both.part((numba.int64,))
print(*pair.both(3), len(pair.both.stats.cache_hits), workers._workers[0].pid, flush=True)
input()
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "pair.py").write_text(SOURCE + "def call(x): both(x)")

    def start(script, workers=0):
        cache = {"F0_CACHE_DIR": str(tmp_path / "cache"), "F0_COMPILE_WORKERS": str(workers)}
        return subprocess.Popen(
            [sys.executable, "-c", script],
            cwd=tmp_path,
            env={**os.environ, **cache},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    return start


def test_a_process_passes_over_a_callee_that_another_has_claimed(start):
    with start(HOLDER) as holder:
        assert holder.stdout.readline() == "held\n"
        with start("from pair import both; print(*both(3))") as other:
            assert other.stdout.read() == "24 24\n"
        assert holder.stdout.read() == "passed over\n"


def test_a_worker_fills_the_cache_and_ends_when_its_parent_is_killed(start):
    with start(REHEARSER, workers=1) as parent:
        *result, hits, pid = parent.stdout.readline().split()
        worker = psutil.Process(int(pid))
        parent.kill()
    assert (result, hits) == (["24", "24"], "1")
    if psutil.wait_procs([worker], timeout=3)[1]:
        assert worker.status() == psutil.STATUS_ZOMBIE  # a container may have no reaper
