import gymnasium
import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_gym import LidarParams, Scaler, Scaling
from f0_gym.envs.sectors import Sectors

V1 = "f0_gym:F0RaceRL-v1"


@pytest.mark.parametrize("beams", [1081, 720, 200])
def test_a_sector_is_the_least_valid_range_in_it(beams):
    lidar, rng = LidarParams(beams=beams, fov=5.5), np.random.default_rng(beams)
    scans = rng.uniform(0.1, 10.0, (3, beams)).astype(np.float32)
    scans[:, ::3] = rng.choice([np.nan, 0.0, -np.inf], scans[:, ::3].shape)
    sector = np.floor((lidar.angles + 2.0) / 4.0 * 19)
    expected = [[scan[(sector == i) & (scan > 0)].min() for i in range(19)] for scan in scans]
    np.testing.assert_array_equal(Sectors(lidar, 19, 4.0)(scans), expected)


def test_sectors_with_no_range_take_their_neighbours():
    scans = np.array([[np.nan, 2.0, np.nan, 3.0], [np.nan] * 4])
    least = Sectors(LidarParams(beams=4, fov=3.0), 4, 3.0)(scans)
    np.testing.assert_array_equal(least, [[2.0, 2.0, 2.0, 3.0], [np.nan] * 4])


def test_v1_never_loses_a_cars_box_and_108_beams_do():
    quiet = {"track": "oval", "opponents": ["follow-gap"], "lidar": {"noise": 0.0, "dropout": 0.0}}
    track = f0_gym.load_track("oval")
    seen = {}
    for name in (V1, "f0_gym:F0RaceRL-v0"):
        env, seen[name] = gymnasium.make(name, rules="roboracer", **quiet), 0
        for offset in np.linspace(-0.4, 0.4, 17):
            own, other = track.to_world([(0.0, 0.0), (4.5, offset)])
            yaw = np.arctan2(*(track.centerline[1] - track.centerline[0])[::-1])
            scan = env.reset(options={"poses": [(*own, yaw), (*other, yaw)]})[0][50:58]
            seen[name] += (((scan + 1) / 2) ** 2 * 10).min() < 4.5
    assert seen[V1] == 17 > seen["f0_gym:F0RaceRL-v0"]


def test_history_holds_the_earlier_steps_and_starts_afresh():
    env = gymnasium.make(V1, scaling={"features": ["speed", "yaw_rate"], "history": 2})
    for seed in range(2):
        now, _ = env.reset(seed=seed)
        steps = [[*now[:2], 0.0, 0.0]] * 2
        for action in np.random.default_rng(seed).uniform(-1.5, 1.5, (6, 2)):
            np.testing.assert_allclose(now[2:], steps[-1] + steps[-2], rtol=1e-6)
            steps.append([*now[:2], *action.clip(-1, 1)])
            now = env.step(action)[0]


def test_a_change_of_speed_is_from_the_cars_own():
    scaler = Scaler(Scaling(features=("speed",), speed_change=2.0, min_speed=-1, max_speed=5), 3)
    scaler.observe({"velocity": np.array([[0.0, 0, 0], [2.0, 0, 0], [4.5, 0, 0]])})
    commands = scaler.command([[1.0, -1.0], [0.0, 0.25], [-0.5, 1.0]], 0.4)
    np.testing.assert_allclose(commands, [[0.4, -1.0], [0.0, 2.5], [-0.2, 5.0]])


@pytest.mark.parametrize("action", [(0.0, 0.0), (0.2, -0.5)])
def test_a_residual_action_is_added_to_the_drivers_command(action):
    scaling = {"residual": "follow-gap", "residual_range": (0.1, 0.4), "max_speed": 10.0}
    env = gymnasium.make(V1, scaling=scaling)
    plain, driver = gymnasium.make("F0Race-v0", rules="roboracer"), f0_agents.make("follow-gap")
    flat, seen = env.reset(seed=0)[0], plain.reset(seed=0)[0]
    driver.reset(plain.unwrapped.race_info(), 0)
    for _ in range(30):
        command = np.array(driver.act(seen))
        np.testing.assert_allclose(flat[-2:], command / (0.4189, 10.0), atol=1e-4)
        seen, *_, expected = plain.step(command + np.multiply(action, (0.1, 0.4)))
        flat, *_, info = env.step(action)
    assert info["progress"] == pytest.approx(expected["progress"], abs=1e-4)
    assert info["progress"] > -0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": ["trak"]}, "track"),
        ({"history": -1}, "history"),
        ({"history_features": ["drift"]}, "drift"),
        ({"scan_sectors": 0}, "scan_sectors"),
        ({"residual": object()}, "give a spec"),
        ({"residual": "ppo", "speed_change": 1}, "leave speed_change out"),
        ({"residual_range": 1}, "residual_range"),
    ],
)
def test_refuses_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Scaling(**options)


def test_a_scaling_with_memory_points_to_the_scaler():
    with pytest.raises(ValueError, match="Scaler"):
        Scaling(history=1).observe({})
