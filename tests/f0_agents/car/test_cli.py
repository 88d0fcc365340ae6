"""`f0 car` as a user runs it: separate processes, TCP, keys and real time."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

from f0_gym.hardware.link import bridge
from f0_gym.hardware.sysid.logs import read_log

F0_CAR = [sys.executable, "-m", "f0_cli", "car"]
PATIENT = ["--timeout=60", "--reset-timeout=120", "--particles=200"]  # the machine may be loaded


def f0_car(*arguments, cwd):
    return subprocess.run(
        [*F0_CAR, *map(str, arguments)], capture_output=True, text=True, timeout=600, cwd=cwd
    )


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))


@contextlib.contextmanager
def emulated(*arguments):
    command = [
        *F0_CAR,
        "emulate",
        "--address=tcp://127.0.0.1:0",
        "--duration=600",
        *map(str, arguments),
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[2].rstrip(",")
        finally:
            process.terminate()
    assert process.returncode == 0


def test_a_drive_over_keys_leaves_a_replay_and_a_log_even_if_its_driver_fails(tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Mine:\n"
        "    def reset(self, race, seed): pass\n"
        "    def act(self, seen): return (0.0, 0.5) if seen['velocity'][0] < 0.3 else None\n"
    )
    assert f0_car("keys", "keys", cwd=tmp_path).returncode == 0
    with emulated("--keys", tmp_path / "keys", "--max-speed=0.5") as address:
        link = ["--address", address, "--keys=keys", *PATIENT]
        failed = f0_car(
            "drive",
            "mine.py:Mine",
            *link,
            "--replay=failed.html",
            "--log=log.safetensors",
            cwd=tmp_path,
        )
        done = f0_car("drive", "pure-pursuit", *link, "--max-time=1", "--json", cwd=tmp_path)
    assert (
        failed.returncode == 2
        and "returned None" in failed.stderr
        and "Traceback" not in failed.stderr
    )
    assert "mine.py:Mine" in (tmp_path / "failed.html").read_text()
    assert read_log(tmp_path / "log.safetensors", None, None).commands[:, 2].max() == 0.5
    assert json.loads(done.stdout)["cars"] == [
        {
            "agent": "pure-pursuit",
            "rank": 1,
            "finished": False,
            "time": None,
            "lap_times": [],
            "crash": None,
        }
    ]
    assert sorted(path.suffix for path in tmp_path.glob("drive-*")) == [".html", ".safetensors"]


def test_the_bridge_is_written_out_and_says_what_it_lacks(tmp_path):
    f0_car("bridge", "--copy-to", tmp_path, cwd=tmp_path)
    assert (tmp_path / "f0_bridge.py").read_bytes() == Path(bridge.__file__).read_bytes()
    bare = subprocess.run(
        [sys.executable, "-I", "-S", tmp_path / "f0_bridge.py"], capture_output=True, text=True
    )
    assert (
        bare.returncode == 2
        and "zmq is missing" in bare.stderr
        and len(bare.stderr.splitlines()) == 1
    )
