import copy
import math
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from PIL import Image

from f0_gym.compat import GL_LINES, GL_POINTS, F110Env, Integrator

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
        map=str(Path(__file__).parents[3] / "tracks/hall/hall"), map_ext=".png", num_agents=1
    )
    assert len(env.reset([[7.0, 0.0, 0.0]])[0]["scans"][0]) == 1080
    env.render(mode="human_fast")
    env.close()


def test_gymnasium_makes_it_with_what_wrappers_read():
    with pytest.warns(UserWarning, match="'fov' is ignored"):
        env = gymnasium.make(
            "f0_gym:f110-v0", map="hall", params={"s_max": 0.3}, integrator=Integrator.RK4, fov=4.7
        )
    assert (env.map_name, env.params["mu"], env.params["s_min"]) == ("hall", 1.0489, -0.3)
    assert "human_fast" in env.metadata["render.modes"]
    assert env.action_space.low == pytest.approx(np.array([[-0.3, -5.0]] * 2))
    env.reset(poses=np.array([[7.0, 0.0, 0.0], [6.0, 0.0, 0.0]]))
    observation = env.step(env.action_space.sample())[0]
    assert {key: np.array(value) for key, value in observation.items()} in env.observation_space


def test_the_old_gym_is_given_the_env_in_place_of_the_original(tmp_path):
    (tmp_path / "gym/envs").mkdir(parents=True)
    (tmp_path / "gym/envs/registration.py").write_text(
        "registry = {'f110-v0': 'the original'}\n"
        "def EnvSpec(id, entry_point, kwargs, order_enforce=True): "
        "return entry_point, order_enforce\n"
        "def register(id, **options): registry.setdefault(id, EnvSpec(id, **options))\n"
    )
    script = "import f0_gym.compat.old_gym as module; print(module.registration.registry)"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed == "{'f110-v0': ('f0_gym.compat:F110Env', False)}\n"


def test_envs_made_by_id_take_grey_pixels_as_free_as_the_original_does(tmp_path):
    pixels = np.full((40, 100), 255, np.uint8)
    pixels[:, 60:63] = 129, 128, 0
    Image.fromarray(pixels).save(tmp_path / "soft.png")
    (tmp_path / "soft.yaml").write_text(
        "{image: soft.png, resolution: 0.1, origin: [0, -2, 0], free_thresh: 0.196}"
    )
    path = str(tmp_path / "soft")
    envs = [
        F110Env(map=path),
        gymnasium.make("f0_gym:f110-v0", map=path),
        gymnasium.make("f0_gym:f1tenth-v0", config={"map": path}),
    ]
    ahead = [env.sim.agents[0].scan_simulator.scan([1.0, 0.0, 0.0], None)[540] for env in envs]
    assert ahead == pytest.approx([5.0, 5.1, 5.1], abs=1e-3)


def test_states_under_sim_follow_the_car_and_may_be_kept(field):
    env = F110Env(map=field, num_agents=1)
    env.reset([[1.0, 2.0, -1.0]])
    states = []
    for _ in range(200):
        observation = env.step([[0.2, 3.0]])[0]
        states.append(env.sim.agents[0].state)
    x, y, steering, speed, yaw, yaw_rate, slip = np.array(states).T
    assert (steering[-1], speed[-1]) == pytest.approx((0.2, 3.0), abs=1e-3)
    assert (x[-1], yaw[-1]) == (observation["poses_x"][0], observation["poses_theta"][0])
    assert np.diff(np.unwrap(yaw))[-1] / 0.01 == pytest.approx(yaw_rate[-1], rel=1e-3)
    course = math.atan2(y[-1] - y[-3], x[-1] - x[-3])
    assert math.remainder(course - yaw[-2], math.tau) == pytest.approx(slip[-2], abs=1e-4)
    assert env.current_time == pytest.approx(2.0)
    twin = copy.deepcopy(env)
    assert twin.step([[0.0, 1.0]])[0]["poses_x"] == env.step([[0.0, 1.0]])[0]["poses_x"]


def test_what_a_script_writes_to_a_car_holds_from_the_next_step(lane):
    env = F110Env(map=lane, num_agents=1)
    env.reset([[5.0, 0.0, 0.0]])
    car = env.sim.agents[0]
    car.state[[0, 3]] = 20.0, 4.0
    assert env.step([[0.0, 4.0]])[0]["poses_x"] == pytest.approx([20.04])
    car.params["a_max"] = 1.0
    assert env.step([[0.0, 0.0]])[0]["linear_vels_x"] == pytest.approx([3.99])
    env.update_params({"a_max": 2.0})
    assert env.step([[0.0, 0.0]])[0]["linear_vels_x"] == pytest.approx([3.97])
    assert car.scan_simulator.scan([45.0, 0.0, 0.0], None)[540] == pytest.approx(5.0, abs=1e-3)
    car.state[3] = math.nan
    with pytest.raises(ValueError, match="state of agent 0"):
        env.step([[0.0, 0.0]])


def test_a_car_that_starts_in_a_wall_collides_when_it_moves(lane):
    env = F110Env(map=lane, num_agents=1)
    with pytest.warns(UserWarning, match="starts in contact"):
        assert env.reset([[50.1, 0.0, 0.0]])[0]["poses_x"] == [50.1]
    assert env.step([[0.0, 1.0]])[2]


def test_with_no_loop_a_lap_is_a_return_to_the_start(field):
    env = F110Env(map=field, num_agents=1, timestep=0.02)
    observation, _, done, _ = env.reset([[0.0, 0.0, 0.0]])
    turned = 0.0
    while not done and env.current_time < 60.0:
        observation, _, done, _ = env.step([[0.1, 2.0]])
        turned += observation["ang_vels_z"][0] * 0.02
    assert observation["lap_counts"] == [2]
    assert turned == pytest.approx(2 * math.tau, abs=0.15)


def test_callbacks_written_for_pyglet_draw_or_are_dropped_with_a_warning(field, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    shapes = []

    def draw(e):
        centre = np.reshape(e.cars[0].vertices, (4, 2)).mean(axis=0)
        assert centre == pytest.approx([500.0, 0.0])
        e.left = e.score_label.x = centre[0]
        if not shapes:
            dot = ("v3f/stream", [600.0, 50.0, 0.0]), ("c3B/stream", [255, 0, 255])
            line = ("v2f", [400.0, -50.0, 400.0, -100.0]), ("c3B", [0, 255, 0] * 2)
            shapes.append(e.batch.add(1, GL_POINTS, None, *dot))
            shapes.append(e.batch.add(2, GL_LINES, None, *line))

    env = F110Env(map=field, num_agents=1)
    env.add_render_callback(lambda e: e.set_fullscreen())
    env.add_render_callback(draw)
    env.reset([[10.0, 0.0, 0.0]])
    with pytest.warns(UserWarning, match="set_fullscreen.*not called again"):
        env.render()
    frame = env.renderer.frame()  # 64 pixels to the metre, about (480, 304)
    assert frame[304 - 64, 480 + 128].tolist() == [255, 0, 255]
    assert frame[304 + 96, 480 - 128].tolist() == [0, 255, 0]
    shapes[0].delete()
    assert env.renderer.frame()[304 - 64, 480 + 128].tolist() != [255, 0, 255]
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
