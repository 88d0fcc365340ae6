import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import Executor

import pytest

from f0_agents.arena.parallel import workers as module
from f0_agents.arena.parallel.workers import open_workers

psutil = pytest.importorskip("psutil", reason="the cluster extra is not installed")


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def stall_once():
    """A call, sent by value, that notes its process and stalls, and answers if it is run again."""

    def call(note):
        if note.exists():
            return "second attempt"
        note.with_suffix(".new").write_text(str(os.getpid()))
        note.with_suffix(".new").rename(note)
        time.sleep(600)

    return call


@pytest.fixture(params=["local", "cluster"])
def workers(request):
    where = (
        {"workers": 2}
        if request.param == "local"
        else {"scheduler": request.getfixturevalue("cluster").address}
    )
    with open_workers(**where) as opened:
        yield opened


def test_calls_return_and_raise_in_other_processes(workers):
    assert isinstance(workers, Executor) and workers.count == 2
    assert list(workers.map(pow, range(20), [2] * 20)) == [n * n for n in range(20)]
    assert workers.submit(lambda pair, *, key: (pair, key), (len, "ab"), key=3).result() == (
        (len, "ab"),
        3,
    )
    assert workers.submit(print, "noise on standard output").result() is None
    assert workers.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
    with pytest.raises(ValueError, match="invalid literal"):
        workers.submit(int, "x").result()
    pid = workers.submit(os.getpid).result()
    assert pid != os.getpid()
    workers.shutdown()
    assert has_ended(pid)


def test_a_killed_process_costs_only_time(workers, tmp_path):
    note = tmp_path / "pid"
    future = workers.submit(stall_once(), note)
    wait_for(note.exists)
    os.kill(int(note.read_text()), signal.SIGKILL)
    assert future.result(60) == "second attempt"


def test_a_call_that_always_kills_its_process_fails_alone(workers):
    with pytest.raises(ChildProcessError, match=r"5 times.*exit status 3"):
        workers.submit(os._exit, 3).result(60)
    assert workers.submit(abs, -1).result(60) == 1


def test_an_exception_abandons_the_calls_under_way(workers, tmp_path):
    note = tmp_path / "pid"
    with pytest.raises(KeyboardInterrupt), workers:
        workers.submit(stall_once(), note)
        wait_for(note.exists)
        raise KeyboardInterrupt
    assert has_ended(int(note.read_text()))


def test_a_killed_dask_worker_costs_only_time(cluster, tmp_path):
    note = tmp_path / "pid"
    with open_workers(scheduler=cluster.address) as workers:
        future = workers.submit(stall_once(), note)
        wait_for(note.exists)
        pid = int(note.read_text())
        (victim,) = (
            worker for worker in cluster.workers if worker.pid == psutil.Process(pid).ppid()
        )
        victim.kill()
        victim.wait()
        assert future.result(60) == "second attempt"
    wait_for(lambda: has_ended(pid))


def test_the_test_cluster_listens_on_loopback_only(cluster):
    for process in (cluster.scheduler, *cluster.workers):
        sockets = psutil.Process(process.pid).net_connections()
        assert {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN} == {
            "127.0.0.1"
        }


def test_workers_end_with_a_killed_script_that_has_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os\n"
        "from f0_agents.arena.parallel.workers import open_workers\n"
        "def spin():\n"
        "    print(os.getpid())\n"
        "    while True: pass\n"
        "open_workers(workers=1).submit(spin).result()\n"
    )
    with subprocess.Popen([sys.executable, script], stderr=subprocess.PIPE) as parent:
        pid = int(parent.stderr.readline())
        parent.kill()
    wait_for(lambda: has_ended(pid))


def test_mistakes_are_named(monkeypatch):
    with pytest.raises(ValueError, match="workers must be"):
        open_workers(workers=0)
    with pytest.raises(ValueError, match="not both"):
        open_workers(workers=2, scheduler="tcp://127.0.0.1:1")
    monkeypatch.setattr(module, "_CONNECT_TIMEOUT", 0.2)
    with (
        socket.socket() as silent,
        pytest.raises(ConnectionError, match="no Dask scheduler answers"),
    ):
        silent.bind(("127.0.0.1", 0))
        open_workers(scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
