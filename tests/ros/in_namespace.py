"""The bridge under real rclpy. test_ros.py runs this; benchmarks/car.py times the same faults."""

import contextlib
import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest
from rig import Rig, wait_for
from typer.testing import CliRunner

import f0_agents
import f0_gym
from f0_cli.car import app

# s; the machine may be loaded, and without the bridge's stop this car would never halt
_SLOW_STOP = 5.0


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("ros")) as rig:
        rig.start_car("oval")
        rig.bridge = rig.start_bridge("--max-speed=1")
        yield rig


def make_env(rig, **options):
    options = {
        "track": rig.track,
        "timeout": 4.0,
        "reset_timeout": 60.0,
        "particles": 300,
        **options,
    }
    return contextlib.closing(
        gymnasium.make("f0_gym:F0RealCar-v0", address=rig.bridge.address, **options)
    )


@contextlib.contextmanager
def creeping(rig):
    """An env that steps in a thread until the block ends.

    It gives the future that holds any error.
    """
    with make_env(rig) as env, ThreadPoolExecutor(1) as pool:
        env.reset()
        ended = []

        def creep():
            while not ended:
                env.step((0.0, 0.3))

        try:
            yield pool.submit(creep)
        finally:
            ended.append(True)


def assert_stops(rig, fault):
    assert rig.time_to_stop(fault) < _SLOW_STOP
    time.sleep(0.6)
    assert not rig.is_moving()


@pytest.mark.parametrize("pose_source", ["filter", "car"])
def test_a_driver_goes_down_the_track(rig, pose_source):
    with make_env(rig, pose_source=pose_source) as env:
        observation, info = env.reset(seed=0)
        if pose_source == "filter":
            expected, _ = gymnasium.make("f0_gym:F0Race-v0", track=rig.track).reset(seed=0)
            assert observation["pose"] == pytest.approx(expected["pose"], abs=0.05)
            assert np.median(np.abs(observation["scan"] - expected["scan"])) < 0.03
        driver, goal = f0_agents.make("pure-pursuit"), info["progress"] + 1.5
        driver.reset(env.unwrapped.race_info(), 0)
        while info["progress"] < goal:
            steering, _ = driver.act(observation)
            observation, _, terminated, truncated, info = env.step(np.float32([steering, 5.0]))
            assert not terminated and not truncated
    assert max(command["speed"] for command in rig.commands()) == 1.0
    wait_for(lambda: not rig.is_moving(), "the stop at close")


def test_check_sees_the_car(rig):
    report = json.loads(
        CliRunner().invoke(app, ["check", "--address", rig.bridge.address, "--json"]).stdout
    )
    assert report["scan"]["beams"] == 1081 and report["rates"]["pose"]["hz"] > 0


def test_the_car_stops_when_the_client_is_killed(rig):
    assert_stops(rig, rig.start_client(rig.bridge.address).kill)


def test_the_car_stops_when_the_deadman_is_let_go_or_falls_silent(rig):
    with creeping(rig) as driving:
        assert_stops(rig, lambda: rig.joystick.send_signal(signal.SIGUSR1))
        rig.joystick.send_signal(signal.SIGUSR1)
        assert_stops(rig, rig.joystick.kill)
        assert not driving.done()
    rig.joystick = rig.node("joystick")


def test_the_car_stops_when_the_sensors_are_killed(rig):
    with creeping(rig) as driving:
        assert_stops(rig, rig.sensors.kill)
        with pytest.raises(f0_gym.CarError, match="no fresh scan"):
            driving.result(60)
    rig.sensors = rig.node("sensors", rig.body)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_the_car_stops_when_the_bridge_ends(rig, number):
    if rig.bridge.poll() is not None:
        rig.bridge = rig.start_bridge()
    with creeping(rig) as driving:
        assert_stops(rig, lambda: rig.bridge.send_signal(number))
        with pytest.raises(f0_gym.CarError, match="gone silent"):
            driving.result(60)
    assert rig.bridge.wait(60) == (0 if number == signal.SIGTERM else -number)
