import copy
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import f0_gym

NOISY = {"lidar": {"beams": 200, "noise": 0.01}, "start": "random"}


def roll(env, steps=40):
    return [env.step(np.resize([0.05, 1.0], env.action_space.shape))[:4] for _ in range(steps)]


def started(seed, **options):
    env = gymnasium.make("f0_gym:F0Race-v0", **{**NOISY, **options})
    env.reset(seed=seed)
    return env


def test_the_seed_decides_everything_and_numpys_generator_nothing():
    before = np.random.get_state()[1].copy()
    first = roll(started(1))
    assert np.array_equal(before, np.random.get_state()[1])
    env = started(1)
    roll(started(2, track="oval", lidar={"beams": 50, "fov": 1.0}))
    assert data_equivalence(roll(env), first, exact=True)
    assert not data_equivalence(roll(started(2)), first)
    env.reset()
    assert not data_equivalence(roll(env), first)
    env.reset(seed=1)
    assert data_equivalence(roll(env), first, exact=True)


def scribble(value):
    for part in (
        value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else ()
    ):
        scribble(part)
    if isinstance(value, np.ndarray):
        value[...] = 1


@pytest.mark.parametrize("count", [None, 3])
def test_returned_arrays_belong_to_the_caller(count):
    def make():
        options = {"opponents": ["follow-gap"], **NOISY}
        return (
            gymnasium.make_vec("F0Race-v0", count, **options)
            if count
            else gymnasium.make("F0Race-v0", **options)
        )

    kept, spoilt = make(), make()
    first = kept.reset(seed=0)
    frozen = pickle.dumps(first)
    scribble(spoilt.reset(seed=0))
    for _ in range(10):
        action = np.resize([0.0, 1.0], kept.action_space.shape)
        outcome = spoilt.step(action)
        assert pickle.dumps(outcome[:4]) == pickle.dumps(kept.step(action)[:4])
        scribble(outcome)
    assert pickle.dumps(first) == frozen


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_race_continues_identically(clone):
    vector = gymnasium.make_vec("F0Race-v0", 4, threads=2, max_time=0.5, **NOISY)
    vector.reset(seed=0)
    for env in (
        started(0, opponents=["pure-pursuit", "follow-gap"], render_mode="rgb_array"),
        vector,
    ):
        roll(env)
        twin = clone(env)
        assert data_equivalence(roll(twin), roll(env), exact=True)
    env = f0_gym.parallel_env(**NOISY)
    env.reset(seed=0)
    actions = dict.fromkeys(env.agents, (0.1, 2.0))
    env.step(actions)
    assert data_equivalence(clone(env).step(actions), env.step(actions), exact=True)


def roll_into(queue, env):
    queue.put(roll(env))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_an_env_with_live_threads_goes_on_in_another_process(method):
    envs = gymnasium.make_vec("F0Race-v0", 4, threads=2, **NOISY)
    envs.reset(seed=0)
    context = multiprocessing.get_context(method)
    if method == "fork":
        queue = context.Queue()
        worker = context.Process(target=roll_into, args=(queue, envs))
        worker.start()
        outcome = queue.get(timeout=120)[0]
        worker.join()
    else:  # a spawned process cannot import this file
        with context.Pool(1) as pool:
            outcome = pool.apply(envs.step, (np.resize([0.05, 1.0], (4, 2)),))[:4]
    assert data_equivalence(outcome, roll(envs)[0], exact=True)


def test_envs_step_from_two_threads_at_once():
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda seed: roll(started(seed), 300), range(2)))
    assert data_equivalence(together, [roll(started(seed), 300) for seed in range(2)], exact=True)
