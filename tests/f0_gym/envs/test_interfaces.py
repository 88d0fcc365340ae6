import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, seed_test

import f0_gym

NOISY = {"lidar": {"noise": 0.5, "dropout": 0.1}, "pose_noise": 0.3, "yaw_noise": 0.3}


@pytest.fixture(autouse=True)
def no_screen(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")


@pytest.mark.filterwarnings("error", "ignore:.*F0RaceRL-v0 is out of date")
@pytest.mark.parametrize("version", [0, 1])
def test_gymnasiums_checker_passes_the_rl_env_without_a_warning(version):
    check_env(gymnasium.make(f"f0_gym:F0RaceRL-v{version}", opponents=["pure-pursuit"]).unwrapped)


# Its actions are in rad and m/s.
@pytest.mark.filterwarnings("error", "ignore:.*symmetric and normalized")
def test_gymnasiums_checker_passes_the_plain_env():
    check_env(gymnasium.make("f0_gym:F0Race-v0", **NOISY).unwrapped)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"preset": "rl", "cars": 3, **NOISY}])
def test_pettingzoos_checkers_pass_without_a_warning(options):
    parallel_api_test(f0_gym.parallel_env(**options), 400)
    api_test(f0_gym.env(**options), 400)
    parallel_seed_test(lambda: f0_gym.parallel_env(**options))
    seed_test(lambda: f0_gym.env(**options))


@pytest.mark.parametrize(
    "options", [{}, NOISY, {"contact": "continue", "max_time": 2, "timestep": 0.05}]
)
def test_observations_stay_in_their_space_through_crashes(options):
    env, crashes = f0_gym.parallel_env(cars=3, start="random", **options), set()
    for seed in range(8):
        env.reset(seed=seed)
        actions = dict(
            zip(
                env.agents,
                np.random.default_rng(seed).uniform((-0.1, -9), (0.1, 30), (3, 2)),
                strict=True,
            )
        )
        while env.agents and env.standings()["car_0"]["time"] < 3:
            observations, _, _, _, infos = env.step(actions)
            assert all(
                env.observation_space(car).contains(observation)
                for car, observation in observations.items()
            )
            crashes.update(info["crash"] for info in infos.values())
            actions = actions if "car_0" in env.agents else dict.fromkeys(env.agents, (0.0, 9.0))
    assert crashes == {None, "wall", "car"}


def test_an_observation_holds_what_the_manual_says(posed, hold, ring):
    env, _ = posed(ring, (5.2, 0, 1.7), (0, 5, 3.0), lidar={"beams": 7})
    own, other = hold(env, 0.5, (0.1, 1), (0.1, -1))[0].values()
    shapes = {
        "scan": (7,),
        "pose": (3,),
        "velocity": (3,),
        "steering": (1,),
        "frenet": (3,),
        "time": (1,),
    }
    assert {key: value.shape for key, value in own.items()} == {**shapes, "opponents": (1, 5)}
    x, y, yaw = own["pose"]
    assert own["frenet"] == pytest.approx(
        [5 * np.arctan2(y, x), 5 - np.hypot(x, y), yaw - np.arctan2(x, -y)], abs=2e-3
    )
    assert own["opponents"][0] == pytest.approx(
        [*other["pose"], -np.hypot(*other["velocity"][:2]), 1]
    )
    assert (own["time"][0], own["steering"][0]) == pytest.approx((0.5, 0.1))
    assert posed(ring, (5, 0, 1.5))[1]["car_0"].keys() == shapes.keys() - {"scan"}


def test_the_rl_env_is_the_plain_one_scaled():
    scaled = gymnasium.make("f0_gym:F0RaceRL-v0", scaling={"min_speed": 1.0, "max_speed": 5.0})
    plain = gymnasium.make("f0_gym:F0Race-v0", lidar={"beams": 108}, substeps=4)
    scaled.reset(seed=0)
    plain.reset(seed=0)
    for _ in range(20):
        flat, reward, *_ = scaled.step(np.array([0.25, -0.5]))
        observation, plain_reward, *_ = plain.step([0.4189 / 4, 2.0])
    assert reward == pytest.approx(plain_reward)
    assert flat == pytest.approx(scaled.unwrapped.scaling.observe(observation), abs=1e-5)


def test_opponents_race_and_the_learner_can_start_behind():
    env = gymnasium.make(
        "f0_gym:F0Race-v0", opponents=["pure-pursuit", "follow-gap,max_speed=2"], slot=2
    )
    assert env.reset(seed=0)[1]["rank"] == 3
    for _ in range(200):
        observation = env.step([0, 0])[0]
    assert observation["opponents"][0, 3] > 2.5 > observation["opponents"][1, 3] > 1


def test_a_reward_function_sees_the_learners_steps_alone():
    calls = []

    def reward(observation, action, info):
        calls.append(action.tolist())
        return observation["velocity"][0] + info["rewards"]["time"]

    env = gymnasium.make("f0_gym:F0Race-v0", opponents=["pure-pursuit"], reward=reward)
    env.reset()
    observation, earned, *_ = env.step([0.0, 5.0])
    assert earned == pytest.approx(observation["velocity"][0] + 0.01) and calls == [[0.0, 5.0]]
    env = f0_gym.parallel_env(cars=1, reward=lambda *_: None)
    env.reset()
    with pytest.raises(ValueError, match="must return one finite number"):
        env.step({"car_0": (0, 0)})


def test_a_batch_holds_ended_cars_still_and_resets_chosen_races():
    batch = f0_gym.RaceBatch(3, cars=1, lidar={"beams": 8}, substeps=100)
    first = batch.reset(seed=0)
    actions = np.array([[[0, 9]], [[0, 0.5]], [[0, 9]]])
    for _ in range(3):
        before = batch.step(actions)[0]
    after, rewards, terminated, _ = batch.step(actions)
    assert terminated[:, 0].tolist() == [True, False, True] and batch.info()["crash"][
        :, 0
    ].tolist() == [1, 0, 1]
    assert np.array_equal(before["pose"][0], after["pose"][0]) and rewards[0, 0] == 0
    assert np.array_equal(batch.reset(races=terminated[:, 0])["pose"], first["pose"][[0, 2]])
    assert batch.info()["time"][:, 0].tolist() == [0, 4, 0]
    assert len(batch.reset(races=[])["pose"]) == 0


def test_a_batch_steps_chosen_races_alone():
    batch = f0_gym.RaceBatch(3, cars=1, lidar=None, substeps=100)
    batch.reset()
    observations, rewards, _, _ = batch.step([[(0, 1)], [(0, 2)]], races=[2, 0])
    assert (
        observations["velocity"][:, 0, 0] == pytest.approx([1, 2], abs=0.01)
        and rewards[0] < rewards[1]
    )
    assert batch.info()["time"][:, 0].tolist() == [1, 0, 1]


def test_a_car_retired_by_the_caller_leaves_and_ranks_last():
    env = f0_gym.parallel_env()
    env.reset()
    env.retire("car_0")
    observations, _, _, _, infos = env.step({"car_1": (0, 0)})
    assert (
        env.agents == ["car_1"]
        and infos["car_1"]["rank"] == 1
        and observations["car_1"]["opponents"][0, 4] == 0
    )
