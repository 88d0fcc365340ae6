import os
import select
import subprocess
import sys
import time

import pytest

from f0_agents.ros.process import SupervisedProcess

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux adopts orphans")

# One in the background, one in a session of its own, and one whose parent has ended.
SCATTERED = "sleep 1000 & setsid sleep 1000 & (setsid sleep 1000 &); echo >&{0}; wait"


def run_to_end(command):
    process = SupervisedProcess(["bash", "-c", command], os.environ, False)
    while not (ending := process.ending()):
        time.sleep(0.01)
    process.begin_stop()
    return ending


def is_closed_by_all(pipe, timeout):
    """Every process holds the other end, so it closes when the last has ended."""
    return bool(select.select([pipe], [], [], timeout)[0]) and not pipe.read(1)


@pytest.mark.parametrize(
    ("command", "ending"),
    [
        ("echo a; echo b; echo c >&2; exit 3", "exit status 3; its last output: b | c"),
        ("kill -9 $$", "signal 9"),
        ("(sleep 0.2; echo late) &", "exit status 0; its last output: late"),
    ],
)
def test_the_ending_says_how_and_gives_the_last_output(command, ending):
    assert run_to_end(command) == f"ended with {ending}"


def test_a_stop_interrupts_first(tmp_path):
    reading, writing = os.pipe()
    command = f"trap 'touch {tmp_path}/tidied; exit' INT; echo >&{writing}; "
    process = SupervisedProcess(
        ["bash", "-c", command + "while :; do sleep 0.05; done"], os.environ, False, writing
    )
    os.close(writing)
    with open(reading, "rb", 0) as pipe:
        pipe.read(1)
        process.begin_stop()
        process.wait()
        assert is_closed_by_all(pipe, 0)
    assert (tmp_path / "tidied").exists()


def test_a_kill_of_the_owner_ends_even_the_processes_that_left_its_group():
    reading, writing = os.pipe()
    owner = (
        "import os, time; from f0_agents.ros.process import SupervisedProcess; "
        f"kept = SupervisedProcess(['bash', '-c', {SCATTERED.format(writing)!r}], os.environ, "
        f"False, {writing}); time.sleep(1000)"
    )
    with (
        subprocess.Popen([sys.executable, "-c", owner], pass_fds=[writing]) as process,
        open(reading, "rb", 0) as pipe,
    ):
        os.close(writing)
        started = pipe.read(1)
        process.kill()
        assert started and is_closed_by_all(pipe, 60)
