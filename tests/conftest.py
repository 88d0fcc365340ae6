import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from hypothesis import settings

# The tests keep every core busy by themselves.
os.environ.setdefault("F0_COMPILE_WORKERS", "0")

# No deadline: a kernel's first call compiles it.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def maps():
    """The folder of other people's maps, which are not part of this repository."""
    if not os.environ.get("F0_TEST_MAPS"):
        pytest.skip("F0_TEST_MAPS does not name a folder of real maps")
    return Path(os.environ["F0_TEST_MAPS"]).resolve()


class Cluster:
    """A real `dask scheduler` and `dask worker` processes on loopback, each in its own folder."""

    def __init__(self, folder):
        self._folder, self.workers = folder, []
        contact = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(contact))

    def wait_until_up(self):
        for _ in range(1200):
            try:
                self.address = json.loads((self._folder / "scheduler.json").read_text())["address"]
                return
            except (OSError, ValueError):
                assert self.scheduler.poll() is None, f"the scheduler ended; see {self._folder}"
                time.sleep(0.1)
        raise TimeoutError(f"the scheduler did not start; see {self._folder}")

    def fill(self):
        """Bring the living workers back to two."""
        from distributed import Client

        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < 2:
            self.workers.append(
                self._start("worker", self.address, "--nthreads", "1", "--no-nanny")
            )
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)

    def stop(self):
        for process in [*self.workers, self.scheduler]:
            process.kill()
            process.wait()

    def _start(self, role, *arguments):
        home = self._folder / f"{role}-{time.monotonic_ns()}"
        home.mkdir()
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (home / "log.txt").open("w") as log:
            return subprocess.Popen(
                [sys.executable, "-m", "dask", role, *arguments, *loopback],
                cwd=home,
                env={**os.environ, "DASK_TEMPORARY_DIRECTORY": str(home)},
                stdout=log,
                stderr=log,
            )


@pytest.fixture(scope="session")
def _shared_cluster(tmp_path_factory):
    pytest.importorskip("distributed", reason="the cluster extra is not installed")
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        started.wait_until_up()
        yield started
    finally:
        started.stop()


@pytest.fixture
def cluster(_shared_cluster):
    """A Dask cluster at `.address`.

    A test may kill and wait for one of its two `.workers`; the next gets a new one.
    """
    _shared_cluster.fill()
    return _shared_cluster
