import math
from pathlib import Path

import numpy as np
import pytest

from f0_gym.compat import F110Env

KEYS = {
    "ego_idx",
    "scans",
    "poses_x",
    "poses_y",
    "poses_theta",
    "linear_vels_x",
    "linear_vels_y",
    "ang_vels_z",
}


@pytest.mark.parametrize("turn", [1, -1])
def test_an_old_style_loop_ends_after_two_laps_either_way_round(ring, turn):
    env = F110Env(map=ring, num_agents=1, timestep=0.02)
    observation, reward, done, info = env.reset(np.array([[5.0, 0.0, turn * math.pi / 2]]))
    assert observation.keys() == KEYS | {"collisions", "lap_times", "lap_counts"}
    elapsed = 0.0
    while not done:
        x, y, yaw = (observation[key][0] for key in ("poses_x", "poses_y", "poses_theta"))
        assert 0 <= yaw <= math.tau
        error = math.remainder(yaw - math.atan2(y, x) - turn * math.pi / 2, math.tau)
        observation, reward, done, info = env.step(
            np.array([[turn * (0.066 + math.hypot(x, y) - 5) - 1.2 * error, 2]])
        )
        elapsed += reward
    assert (
        observation["lap_counts"][0],
        observation["collisions"][0],
        info["checkpoint_done"][0],
    ) == (2, 0, True)
    assert observation["lap_times"][0] == pytest.approx(elapsed, abs=0.02)
    assert elapsed == pytest.approx(2 * 15.71, rel=0.01)


def test_only_the_ego_cars_collision_ends_the_episode(lane):
    env = F110Env(
        map=lane, ego_idx=1, params={"v_max": 2.0, "s_min": -0.3, "s_max": 0.3}, lidar_dist=0.2
    )
    env.update_params({"v_max": 4.0}, index=0)
    observation, _, done, _ = env.reset([[48, 1, 0], [45, -1, 0]])
    assert observation["scans"][1][539:541] == pytest.approx(4.8, abs=0.04)
    others_collided, top_speeds = False, np.zeros(2)
    while not done:
        observation, _, done, _ = env.step([[0, 9], [0, 9]])
        others_collided |= bool(observation["collisions"][0]) and not done
        top_speeds = np.maximum(top_speeds, observation["linear_vels_x"])
    assert others_collided and observation["collisions"][1] == 1
    assert top_speeds == pytest.approx([4, 2], abs=0.1)


def test_a_map_is_named_without_its_suffix_and_can_be_watched(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env = F110Env(
        map=str(Path(__file__).parents[2] / "tracks/hall/hall"), map_ext=".png", num_agents=1
    )
    with pytest.warns(UserWarning, match="not called"):
        env.add_render_callback(print)
    assert len(env.reset([[7.0, 0.0, 0.0]])[0]["scans"][0]) == 1080
    env.render(mode="human_fast")
    env.close()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"map": "vegas"}, "unknown track"),
        ({"params": {"muu": 1}}, "'mu'"),
        ({"params": {"s_min": -0.1}}, "symmetric"),
    ],
)
def test_what_cannot_be_honoured_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        F110Env(**arguments)
