import math

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

ORIGIN = {"poses": np.zeros((1, 3))}


def make(track, render_mode=None, **config):
    config = {"map": track, "num_agents": 1, **config}
    return gymnasium.make("f0_gym:f1tenth-v0", config=config, render_mode=render_mode)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "observation",
    [
        {"type": None},
        {"type": "frenet_dynamic_state"},
        {"type": "features", "features": ["scan", "collision", "lap_time", "lap_count"]},
    ],
)
def test_each_observation_type_passes_gymnasiums_checker(ring, observation):
    check_env(make(ring, num_agents=2, observation_config=observation), skip_render_check=True)


def test_following_the_tracks_line_ends_after_two_laps(ring):
    env = make(ring, timestep=0.02, observation_config={"type": "kinematic_state"})
    car = env.reset(seed=1)[0]["agent_0"]
    assert list(car) == ["pose_x", "pose_y", "delta", "linear_vel_x", "pose_theta"]
    terminated = False
    while not terminated:
        _, offset, error = env.track.cartesian_to_frenet(
            car["pose_x"], car["pose_y"], car["pose_theta"]
        )
        action = [[0.066 - 0.5 * offset - error, 3.0]]
        observation, reward, terminated, truncated, info = env.step(action)
        car = observation["agent_0"]
    assert (reward, truncated, info["checkpoint_done"].tolist()) == (0.02, False, [True])
    assert env.lap_times[0] == pytest.approx(2 * math.tau * 5.0 / 3.0, rel=0.04)


def test_accelerations_and_steering_speeds_add_up(field):
    env = make(field, control_input=["accl", "steering_speed"])
    assert env.action_space.high == pytest.approx(np.array([[3.2, 9.51]]))
    env.reset(options=ORIGIN)
    rng = np.random.default_rng(0)
    actions = rng.uniform((-1.0, -4.0), (1.0, 8.0), (100, 2))
    for action in actions:
        env.step(action[None])
    _, _, steering, speed, *_ = env.sim.agents[0].state
    assert steering == pytest.approx(actions[:-2, 0].sum() * 0.01)  # delayed by two steps
    assert speed == pytest.approx(actions[:, 1].sum() * 0.01, rel=1e-4)
    for _ in range(30):
        env.step([[50.0, 50.0]])
    assert env.sim.agents[0].state[2:4] == pytest.approx([0.4189, speed + 0.3 * 9.51], rel=1e-4)


def test_one_control_input_brings_its_partner(field):
    assert make(field, control_input="accl").action_type.type == ("steering_speed", "accl")
    assert make(field, control_input="speed").action_type.type == ("steering_angle", "speed")


def test_the_kinematic_model_turns_by_its_geometry_at_any_speed(field):
    env = make(field, model="ks", params={"mu": 0.3})
    env.reset(options=ORIGIN)
    yaws = []
    for _ in range(200):
        env.step([[0.1, 7.0]])
        yaws.append(env.sim.agents[0].state[4])
    assert env.sim.agents[0].state.shape == (5,)
    rate = np.diff(np.unwrap(yaws))[-1] / 0.01
    assert rate == pytest.approx(7.0 * math.tan(0.1) / 0.3302, rel=0.01)


@pytest.mark.parametrize("kind", ["cl_grid_static", "cl_random_static", "cl_random_random"])
def test_resets_space_the_cars_along_the_line(ring, kind):
    env = make(ring, num_agents=3, reset_config={"type": kind, "min_dist": 2.0, "max_dist": 3.0})
    firsts = []
    in_order = []
    for seed in range(20):
        observation = env.reset(seed=seed)[0]
        places = observation["poses_x"] + 1j * observation["poses_y"]
        assert abs(abs(places) - 5.0) == pytest.approx([1 / 3] * 3, abs=0.01)
        assert np.exp(1j * observation["poses_theta"]) == pytest.approx(
            1j * places / abs(places), abs=0.01
        )
        along = 5.0 * np.angle(places / places[0])
        assert np.diff(np.sort(along)) == pytest.approx([2.5, 2.5], abs=0.51)
        firsts.append(5.0 * np.angle(places[0]))
        in_order.append((np.diff(along) > 0).all())
    assert all(-0.01 < first < 1.01 for first in firsts) == ("grid" in kind)
    assert all(in_order) == kind.endswith("static")


@pytest.mark.filterwarnings("error")
def test_resets_keep_wide_cars_off_the_walls(ring):
    env = make(ring, num_agents=2, params={"width": 2.2}, reset_config={"type": "cl_random_static"})
    for seed in range(5):
        env.reset(seed=seed)
        assert not env.step([[0.0, 0.1]] * 2)[2]


def test_configure_changes_the_car_at_once_and_the_rest_by_the_next_reset(field):
    env = make(field)
    env.reset(options=ORIGIN)
    env.configure({"params": {"v_max": 0.5}})
    assert env.action_space.high[0, 1] == env.sim.agents[0].params["v_max"] == 0.5
    for _ in range(100):
        observation = env.step([[0.0, 5.0]])[0]
    assert observation["linear_vels_x"] == pytest.approx([0.5], abs=1e-3)
    with pytest.raises(ValueError, match="unknown observation type"):
        env.configure({"num_agents": 3, "observation_config": {"type": "best"}})
    assert env.step([[0.0, 5.0]])[0] in env.observation_space
    env.configure({"num_agents": 2, "map": "hall"})
    assert env.reset()[0]["scans"].shape == (2, 1080)
    assert env.params["v_max"] == 0.5


def test_callbacks_draw_in_world_coordinates(field):
    env = make(field, "rgb_array")
    corners = [(11.0, 1.0), (13.0, 1.0), (13.0, 3.0)]
    env.add_render_callback(lambda e: e.render_closed_lines(corners, (0, 255, 0), size=3))
    env.add_render_callback(lambda e: e.render_points([(8.0, -1.0), (math.nan, 0.0)], size=2))
    env.add_render_callback(lambda e: e.render_lines([]))
    env.reset(options={"poses": np.array([[10.0, 0.0, 1.0]])})
    frame = env.render()  # 64 pixels to the metre, about (480, 304)
    assert frame[304 - 128, 480 + 128].tolist() == [0, 255, 0]
    assert frame[304 + 64, 480 - 128].tolist() == [0, 0, 255]


def test_vector_envs_start_apart_and_restart(ring):
    config = {"map": ring, "num_agents": 1, "reset_config": {"type": "cl_random_static"}}
    envs = gymnasium.make_vec("f0_gym:f1tenth-v0", 2, config=config)
    assert len(set(envs.reset(seed=0)[0]["poses_x"].ravel())) == 2
    ends = sum(envs.step(np.full((2, 1, 2), (0.0, 8.0)))[2] for _ in range(250))
    assert (ends >= 2).all()


def test_without_the_default_map_it_races_on_a_built_in_one(monkeypatch):
    monkeypatch.delenv("F0_MAPS", raising=False)
    with pytest.warns(UserWarning, match="racing on 'hall'.*Spielberg"):
        assert gymnasium.make("f0_gym:f1tenth-v0").reset()[0]["scans"].shape == (2, 1080)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"map": "Nowhere"}, "unknown track"),
        ({"model": "mb"}, "st, ks"),
        ({"control_input": ["steering_angle", "speed"]}, "speed, accl"),
        ({"observation_config": {"type": "features"}}, "features must be a list"),
        ({"observation_config": "original"}, "must be a dict"),
        ({"reset_config": {"type": "grid"}}, "rl_grid_static"),
        ({"params": {"mu": "1"}}, "mu must be"),
    ],
)
def test_a_config_that_cannot_be_honoured_is_refused(field, config, message):
    with pytest.raises(ValueError, match=message):
        make(field, **config)


def test_a_map_with_no_loop_needs_poses(field):
    with pytest.raises(ValueError, match="no loop to start on"):
        make(field).reset()
