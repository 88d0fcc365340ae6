"""A simulated car behind real ROS 2 topics, in a network namespace that holds only loopback.

Fast DDS binds every interface that it finds, so nothing here starts anywhere else.
"""

import contextlib
import fcntl
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROS_VENV = Path(os.environ.get("F0_ROS_VENV") or HERE.parents[1] / ".venv-ros").absolute()
ROS_PYTHON = str(ROS_VENV / "bin" / "python")
F0 = [sys.executable, "-m", "f0_cli"]
# A namespace of processes too, so that none outlives the command.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child"]
PATIENCE = 120.0  # s
_SET_INTERFACE_FLAGS, _UP = 0x8914, 0x1

CLIENT = """
import sys, f0_gym
env = f0_gym.real_parallel_env(
    address=sys.argv[1], track=sys.argv[2], pose_source="car", timeout=60, reset_timeout=60
)
env.reset()
while True:
    env.step({"car_0": (0.0, 0.3)})
"""


def why_not():
    """The reason that ROS cannot run here, if there is one."""
    if not (ROS_VENV / "recipe").exists():
        return f"there is no ROS 2 in {ROS_VENV}; tests/ros/install.sh builds it"
    if (
        not shutil.which("unshare")
        or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode
    ):
        return (
            "ROS 2 runs only in a network namespace of its own, and 'unshare' cannot make one here"
        )
    return None


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.005)
    return found


class Rig(contextlib.ExitStack):
    """Starts processes, and ends them all on exit."""

    def __init__(self, folder):
        super().__init__()
        assert [name for _, name in socket.if_nameindex()] == ["lo"], (
            "this must run in a new network namespace"
        )
        with socket.socket() as handle:
            fcntl.ioctl(handle, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
        # Shared memory would reach beyond the namespace.
        ros = {
            "AMENT_PREFIX_PATH": str(ROS_VENV),
            "ROS_HOME": str(folder),
            "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",
        }
        self._environment = {**os.environ, **ros, "OPENBLAS_NUM_THREADS": "1"}

    def start(self, *command):
        """A process, whose `lines` fill with what it prints."""
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=self._environment
        )
        process.lines = []
        threading.Thread(target=process.lines.extend, args=[process.stdout], daemon=True).start()
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def serve(self, *arguments):
        """An `f0 car` server on a free port, which is its `address`."""
        process = self.start(*F0, "car", *arguments, "--address", "tcp://127.0.0.1:0")
        wait_for(lambda: process.lines or process.poll() is not None, arguments[0])
        process.address = process.lines[0].split()[2].rstrip(",")
        return process

    def node(self, *arguments):
        return self.start(ROS_PYTHON, str(HERE / "nodes.py"), *arguments)

    def start_car(self, track):
        perfect = ["--latency=0", "--jitter=0", "--loss=0", "--max-speed=20", "--send-poses"]
        self.track, self.body = track, self.serve("emulate", "--track", track, *perfect).address
        self.sensors, self.motors = self.node("sensors", self.body), self.node("motors", self.body)
        self.joystick = self.node("joystick")

    def start_bridge(self, *settings):
        """The bridge, set up for the car's quirks."""
        return self.serve(
            "bridge", "--python", ROS_PYTHON, "--scan-sign=-1", "--odom-sign=-1", *settings
        )

    def start_client(self, address):
        """A program that creeps straight ahead."""
        return self.start(sys.executable, "-c", CLIENT, address, self.track)

    def commands(self):
        """Each change that the motors have heard."""
        return [json.loads(line) for line in list(self.motors.lines)]

    def is_moving(self):
        return bool(self.motors.lines) and json.loads(self.motors.lines[-1])["speed"] != 0.0

    def time_to_stop(self, fault):
        """Seconds from a fault on the moving car to the stop at its motors."""
        wait_for(self.is_moving, "the car to move")
        began = time.monotonic()
        fault()
        wait_for(lambda: not self.is_moving(), "the car to stop")
        return json.loads(self.motors.lines[-1])["time"] - began
