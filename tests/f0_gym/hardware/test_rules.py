"""The roboracer rules on the emulated car and in the real envs."""

import contextlib

import gymnasium
import numpy as np
import pytest

import f0_gym


@pytest.fixture
def race(emulate):
    """An emulator under the roboracer rules, and an env on its first cars that has been reset."""
    with contextlib.ExitStack() as stack:

        def make(emulated=None, driven=1, **options):
            emulator, _ = emulate("hall", rules="roboracer", **emulated or {})
            options = {"rules": "roboracer", "particles": 200, **options}
            env = f0_gym.real_parallel_env(address=emulator.addresses[:driven], **options)
            stack.callback(env.close)
            return emulator, env, env.reset(seed=0)[0]

        yield make


def test_no_pose_is_shared_and_the_senses_are_those_of_wheels(race):
    emulator, env, seen = race({"cars": 2, "obstacles": 2}, driven=2)
    simulated = f0_gym.parallel_env(rules="roboracer")
    simulated.reset()
    told, expected = env.race_info("car_1"), simulated.race_info("car_1")
    for name in ("rules", "share_poses", "odometry", "pose_noise", "car_box", "obstacles", "cars"):
        assert getattr(told, name) == getattr(expected, name), name
    assert told.vehicle.tyres == "pacejka" and len(emulator.races.world.obstacles[0]) == 2
    assert env.observation_space("car_0") == simulated.observation_space("car_0")
    assert seen["car_1"]["pose"] == pytest.approx(emulator.pose(1), abs=0.015)  # no noise is added
    for _ in range(15):
        seen, _, _, _, infos = env.step(dict.fromkeys(env.agents, (0.125, 1.0)))
    assert "opponents" not in seen["car_0"] and infos["car_0"]["touches"] == 0
    assert seen["car_0"]["velocity"][1] == 0.0 and seen["car_0"]["steering"] == 0.125
    truth = emulator.races.ground_truth(0)["velocity"][0]
    assert seen["car_0"]["velocity"][::2] == pytest.approx(truth[::2], abs=0.12)


def test_poses_are_shared_if_asked_for(race):
    emulator, env, seen = race({"cars": 2}, driven=2, share_poses=[False, True])
    assert "opponents" not in seen["car_0"] and env.race_info("car_1").share_poses
    assert seen["car_1"]["opponents"][0, :3] == pytest.approx(emulator.pose(0), abs=0.02)


def test_scans_show_an_obstacle_and_a_car_that_has_no_address(race):
    x, y, yaw = f0_gym.parallel_env(cars=1, grid="roboracer").reset()[0]["car_0"]["pose"]
    box = (x + 2.0 * np.cos(yaw), y + 2.0 * np.sin(yaw), 0.3)
    _, env, seen = race({"obstacles": [box]}, cars=2)
    assert seen["car_0"]["scan"][540] == pytest.approx(2.0 - 0.15 - 0.10355, abs=0.1)
    assert env.race_info("car_0").cars == 2 and list(env.standings()) == ["car_0"]


@pytest.mark.parametrize(
    ("contact", "command", "crashes", "ends"),
    [
        ("restart", (0.1, 0.7), 0, False),
        ("restart", (0.3, 3.0), 1, True),
        ("slide", (0.3, 3.0), 1, False),
    ],
)
def test_a_touch_is_free_and_a_crash_is_counted(race, contact, command, crashes, ends):
    emulator, env, _ = race({"max_speed": 3.0}, contact=contact)
    while env.agents and emulator.contacts[0] < 40:
        info = env.step({"car_0": command})[4]["car_0"]
    truth = emulator.races.report(0, 0)[3]
    assert info["touches"] >= 1 and info["crashes"] == truth["crashes"] == crashes
    assert (not env.agents) == ends and not info["restarted"]


def test_under_any_rules_drivers_are_told_what_a_real_car_gives(emulate):
    emulator, _ = emulate("hall")
    options = {"address": emulator.addresses[0], "particles": 200}
    with gymnasium.make("f0_gym:F0RealCar-v0", **options) as env:
        env.reset()
        told = env.unwrapped.race_info()
        assert (told.odometry, told.share_poses, told.obstacles) == ("wheels", False, True)
        assert told.pose_noise > 0.0 and told.lidar.noise > 0.0
        with pytest.raises(ValueError, match="cannot be saved or restored"):
            env.unwrapped.get_state()
        with pytest.raises(ValueError, match="cannot be saved or restored"):
            env.unwrapped.set_state(None)
        with pytest.raises(ValueError, match="starts where it stands"):
            env.reset(options={"velocities": [[1.0, 0.0, 0.0]]})
        assert env.step((0.0, 0.0))[4]["time"] > 0.0
    with pytest.raises(ValueError, match="only a simulator can draw obstacles"):
        gymnasium.make("f0_gym:F0RealCar-v0", obstacles=3, **options)
