import gymnasium
import numpy as np
import pytest

import f0_gym

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.env_checker import check_env  # noqa: E402
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402

from f0_train.rl import RaceVecEnv  # noqa: E402

CREEP, SWERVE = (0.0, -0.9), (1.0, 0.0)


@pytest.mark.filterwarnings("error", "ignore:.*F0RaceRL-v0 is out of date")
@pytest.mark.parametrize("opponents", [[], ["follow-gap"]])
def test_the_checker_has_nothing_to_say(opponents):
    assert check_env(gymnasium.make("f0_gym:F0RaceRL-v0", opponents=opponents)) is None


@pytest.mark.parametrize("opponents", [[], ["follow-gap"]])
def test_equals_sb3s_own_vec_env_over_single_envs(opponents):
    options = {
        "opponents": opponents,
        "max_time": 1.0,
        "start": "random",
        "randomize": {"friction": (0.5, 1.0)},
    }
    ours, theirs = (
        RaceVecEnv(4, **options),
        make_vec_env(lambda: gymnasium.make("F0RaceRL-v0", **options), 4),
    )
    ours.seed(3)
    theirs.seed(3)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    kinds = set()
    for actions in np.random.default_rng(0).uniform(-1, 1, (80, 4, 2)):
        (*got, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_array_equal(got[0], expected[0])
        np.testing.assert_array_equal(got[1], expected[1])
        np.testing.assert_array_equal(got[2], expected[2])
        for slot in np.flatnonzero(got[2]):
            info, their_info = infos[slot], their_infos[slot]
            for name in (
                "terminal_observation",
                "TimeLimit.truncated",
                "crash",
                "progress",
                "lap_times",
            ):
                np.testing.assert_array_equal(info[name], their_info[name])
            assert info["episode"]["l"] == their_info["episode"]["l"]
            assert info["episode"]["r"] == pytest.approx(their_info["episode"]["r"], abs=1e-5)
            kinds.add(info["TimeLimit.truncated"])
    assert kinds == {True, False}


def test_in_self_play_each_car_races_as_in_the_parallel_env_though_one_retires_early():
    env, peer = RaceVecEnv(2, cars=2, max_time=3.0), f0_gym.parallel_env(preset="rl", max_time=3.0)
    first, _ = env.reset(), peer.reset()
    actions, ends = np.array([SWERVE, CREEP]), []
    while peer.agents:
        observations, rewards, ended, infos = env.step(actions)
        seen, earned, terminated, truncated, _ = peer.step(
            {car: actions[int(car[-1])] for car in peer.agents}
        )
        for car in seen:
            slot = int(car[-1])
            np.testing.assert_allclose(
                infos[slot].get("terminal_observation", observations[slot]), seen[car]
            )
            assert rewards[slot] == pytest.approx(earned[car])
            assert ended[slot] == (terminated[car] or truncated[car])
        ends += [(slot, infos[slot]) for slot in np.flatnonzero(ended)]
        if "car_0" not in seen and not ended[0]:
            assert observations[0, -1] > 0.0  # it is driving, not padding
    outcomes = [
        (slot, info["practice"], info["crash"], info["TimeLimit.truncated"]) for slot, info in ends
    ]
    assert outcomes[:2] == [(0, False, "wall", False), (0, True, "wall", False)]
    assert outcomes[-2:] == [(0, True, None, True), (1, False, None, True)]
    np.testing.assert_array_equal(observations, first)  # both are back on the grid


def test_self_play_is_seeded_and_counts_every_step_in_an_episode():
    def run():
        env = RaceVecEnv(
            6, cars=3, start="random", laps=None, max_time=2.0, track_pool=["hall", "oval"]
        )
        env.seed(1)
        env.reset()
        lengths, last_end, trace = np.zeros(6), np.zeros(6), []
        for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (120, 6, 2)), 1):
            observations, _, ended, infos = env.step(actions)
            trace.append(observations)
            for slot in np.flatnonzero(ended):
                assert infos[slot]["episode"]["l"] == pytest.approx(
                    infos[slot]["time"] / 0.04, abs=0.99
                )
                lengths[slot] += infos[slot]["episode"]["l"]
                last_end[slot] = step
        assert lengths.min() > 0
        np.testing.assert_array_equal(lengths, last_end)
        return np.array(trace)

    np.testing.assert_array_equal(run(), run())


@pytest.mark.filterwarnings("error", "ignore:.*F0RaceRL-v0 is out of date")
def test_sb3_trains_and_evaluates_through_retirements_with_a_reward_that_reads_opponents():
    env = RaceVecEnv(
        4, cars=2, max_time=2.0, reward=lambda seen, action, info: 1.0 + 0 * seen["opponents"][0, 4]
    )
    model = sb3.PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(256)
    assert len(model.ep_info_buffer) >= 4
    returns, lengths = evaluate_policy(model, env, 4, return_episode_rewards=True)
    assert returns == lengths


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"cars": 3}, "multiple of 3"),
        ({"cars": 2, "trak": "hall"}, "did you mean 'track'"),
        ({"cars": 2, "lidar": None}, "needs a LIDAR"),
        ({"cars": 4, "opponents": ["follow-gap"]}, "does not match"),
    ],
)
def test_refuses_bad_options(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        RaceVecEnv(4, **options)
