"""What the manual promises of every built-in driver."""

import copy
import importlib.metadata
import pickle

import gymnasium
import numpy as np
import pytest

import f0_agents
import f0_gym

# The driver ros needs a node; tests/ros gives it one.
pytestmark = pytest.mark.parametrize(
    "name", sorted(importlib.metadata.entry_points(group="f0.agents").names - {"ros"})
)


def opponents_path(env, steps):
    return np.array([env.step((0.0, 1.0))[0]["opponents"][0] for _ in range(steps)])


def test_a_seed_and_a_copy_made_mid_race_both_give_the_same_race(name):
    env = gymnasium.make("F0Race-v0", opponents=[name], contact="continue")
    env.reset(seed=1)
    opponents_path(env, 57)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    path = opponents_path(env, 60)
    assert path[-1, 3] > 0.5
    assert all(np.array_equal(opponents_path(twin, 60), path) for twin in twins)
    env.reset(seed=1)
    assert np.array_equal(opponents_path(env, 117)[57:], path)


def test_max_speed_holds_and_bad_beams_give_finite_commands(name):
    env, driver = f0_gym.parallel_env(), f0_agents.make(name, max_speed=1.5)
    observations, rng, commands = env.reset(seed=0)[0], np.random.default_rng(0), []
    driver.reset(env.race_info("car_1"), 0)
    for step in range(120):
        scan = observations["car_1"]["scan"]
        scan[rng.random(len(scan)) < (0.05 if step < 100 else 1.0)] = rng.choice(
            [np.nan, np.inf, -np.inf]
        )
        commands.append(driver.act(observations["car_1"]))
        observations = env.step({"car_0": (0.0, 1.0), "car_1": commands[-1]})[0]
    assert np.isfinite(commands).all()
    assert 0.5 < np.array(commands)[:, 1].max() <= 1.5 + 1e-6
