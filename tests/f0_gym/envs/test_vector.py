import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics

import f0_gym

OPTIONS = {
    "track_pool": ["hall", "oval"],
    "lidar": {"beams": 30, "noise": 0.01},
    "start": "random",
    "substeps": 4,
    "max_time": 1.0,
    "randomize": {"friction": (0.5, 1.0)},
}


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    ("name", "opponents"), [("F0Race-v0", ["follow-gap"]), ("F0RaceRL-v0", [])]
)
def test_the_native_batch_equals_gymnasiums_own_vector_of_single_envs(name, opponents, mode):
    options = {"num_envs": 5, "opponents": opponents, **OPTIONS}
    native = gymnasium.make_vec(f"f0_gym:{name}", autoreset_mode=mode, threads=2, **options)
    plain = gymnasium.make_vec(
        f"f0_gym:{name}",
        vectorization_mode="sync",
        vector_kwargs={"autoreset_mode": mode},
        **options,
    )
    assert (
        native.metadata["autoreset_mode"] is mode
        and native.observation_space == plain.observation_space
    )
    assert data_equivalence(native.reset(seed=3)[0], plain.reset(seed=3)[0], exact=True)
    native.action_space.seed(0)
    endings = np.zeros(2)
    for step in range(120):
        actions = native.action_space.sample() if step % 20 == 0 else actions  # noqa: F821
        (*ours, our_infos), (*theirs, their_infos) = native.step(actions), plain.step(actions)
        assert data_equivalence(ours, theirs, exact=True)
        assert all(
            np.array_equal(our_infos[key], their_infos[key])
            for key in ("progress", "rank", "_rank")
        )
        ended = ours[2] | ours[3]
        endings += ours[2].sum(), ours[3].sum()
        if mode is AutoresetMode.SAME_STEP and ended.any():
            assert np.array_equal(our_infos["_final_obs"], ended)
            assert data_equivalence(
                list(our_infos["final_obs"]), list(their_infos["final_obs"]), exact=True
            )
            assert np.array_equal(
                our_infos["final_info"]["time"][ended], their_infos["final_info"]["time"][ended]
            )
    assert endings.all()


def test_gymnasiums_vector_wrappers_read_the_infos():
    envs = DictInfoToList(
        RecordEpisodeStatistics(gymnasium.make_vec("f0_gym:F0RaceRL-v0", num_envs=2))
    )
    envs.reset(seed=0)
    total, terminated = 0.0, [False]
    while not terminated[0]:
        _, rewards, terminated, _, infos = envs.step(np.array([[0.0, 1.0], [0.0, -1.0]]))
        total += rewards[0]
    assert [info["crash"] for info in infos] == ["wall", None]
    assert infos[0]["episode"]["r"] == pytest.approx(total) and infos[0]["rewards"]["crash"] == 1


@pytest.mark.parametrize("threads", [2, 5])
def test_batch_size_and_thread_count_change_no_bit(threads):
    options = {**OPTIONS, "cars": 3, "pose_noise": 0.01}
    many, one = f0_gym.RaceBatch(41, threads=threads, **options), f0_gym.RaceBatch(1, **options)
    many.reset(seed=100)
    one.reset(seed=137)
    for actions in np.random.default_rng(0).uniform((-0.4, 0), (0.4, 9), (30, 41, 3, 2)):
        (observations, *rest), (observation, *own) = many.step(actions), one.step(actions[37:38])
        assert all(
            np.array_equal(observations[key][37:38], observation[key]) for key in observation
        )
        assert all(
            np.array_equal(whole[37:38], part) for whole, part in zip(rest, own, strict=True)
        )
    many.close()


def test_a_ready_made_opponent_is_copied_for_each_env():
    class Counter:
        def reset(self, race, seed):
            self.steps = 0

        def act(self, observation):
            self.steps += 1
            return 0.0, 0.0

    counter = Counter()
    envs = gymnasium.make_vec("f0_gym:F0RaceRL-v0", num_envs=3, opponents=[counter, counter])
    envs.reset()
    envs.step(np.zeros((3, 2)))
    assert counter.steps == 1
