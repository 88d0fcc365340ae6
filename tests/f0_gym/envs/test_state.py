import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import f0_gym

OPTIONS = {
    "rules": "roboracer",
    "obstacles": 2,
    "lidar": {"beams": 64},
    "max_time": 1.5,
    "randomize": {"friction": (0.6, 0.8)},
}
ACTION = np.array([0.15, 4.0])


def take_turn(env):
    observation, reward, terminated, truncated, info = env.last()
    env.step(None if terminated or truncated else ACTION)
    return env.agent_selection, observation, reward, info


ENVS = {
    "parallel": (
        lambda: f0_gym.parallel_env(**OPTIONS),
        lambda env: env.step(dict.fromkeys(env.agents, ACTION)),
    ),
    "aec": (lambda: f0_gym.env(**OPTIONS), take_turn),
    "batch": (
        lambda: f0_gym.RaceBatch(3, **OPTIONS),
        lambda env: (env.step(np.tile(ACTION, (3, 2, 1))), env.info()["touches"]),
    ),
    "single": (
        lambda: gymnasium.make("F0Race-v0", opponents=["follow-gap"], **OPTIONS).unwrapped,
        lambda env: env.step(ACTION),
    ),
    "vector": (
        lambda: gymnasium.make_vec("F0Race-v0", 2, opponents=["follow-gap"], **OPTIONS),
        lambda env: env.step(np.tile(ACTION, (2, 1)))[:4],
    ),
}


@pytest.mark.parametrize("kind", ENVS)
def test_a_state_replays_to_the_same_bits_also_in_a_twin(kind):
    make, step = ENVS[kind]
    env, twin = make(), make()
    env.reset(seed=1)
    twin.reset(seed=2)
    for _ in range(15):
        step(env)
    saved = env.get_state()
    expected = [step(env) for _ in range(70)]
    for other, state in [(env, saved), (env, saved), (twin, pickle.loads(pickle.dumps(saved)))]:
        other.set_state(state)
        assert data_equivalence([step(other) for _ in range(70)], expected, exact=True)


def test_set_state_returns_the_observations_of_that_moment():
    env = f0_gym.parallel_env(**OPTIONS)
    env.reset(seed=0)
    seen = env.step(dict.fromkeys(env.agents, ACTION))[0]
    saved = env.get_state()
    env.reset()
    assert data_equivalence(env.set_state(saved), seen, exact=True)


@pytest.mark.parametrize("other", [{"track": "oval"}, {"cars": 3}, {"vehicle": {"mass": 4}}, None])
def test_a_state_from_another_env_is_refused_and_changes_nothing(other):
    env = f0_gym.parallel_env(**OPTIONS)
    stranger = f0_gym.parallel_env(**OPTIONS, **other) if other else f0_gym.RaceBatch(1, **OPTIONS)
    env.reset(seed=0), stranger.reset(seed=0)
    before = env.get_state()
    with pytest.raises(ValueError, match="from another env"):
        env.set_state(stranger.get_state())
    assert env.get_state() == before


def test_a_start_at_speed_is_not_braked_by_the_delay():
    env = f0_gym.parallel_env(rules="roboracer", track="oval", cars=1)
    env.reset(options={"velocities": [[5, 0, 0]]})
    env.step({"car_0": (0, 5)})
    assert env.ground_truth()["velocity"][0] == pytest.approx([5, 0, 0])
    with pytest.raises(ValueError, match="within 10 m/s"):
        env.reset(options={"velocities": [[11, 0, 0]]})
    env.reset()
    assert not env.ground_truth()["velocity"].any()
