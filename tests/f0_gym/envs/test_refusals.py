import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import f0_gym

MAKERS = [
    f0_gym.parallel_env,
    lambda **options: f0_gym.RaceBatch(2, **options),
    lambda **options: gymnasium.make("F0RaceRL-v0", **options),
    lambda **options: gymnasium.make_vec("F0Race-v0", 2, **options),
]
BAD_ACTIONS = [
    (np.nan, 1),
    (0, np.inf),
    (0,),
    (0, 1, 2),
    1.0,
    None,
    "12",
    ("0", "1"),
    (0, None),
    [[0, 1]],
    (0, (1, 2)),
]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timestpe": 0.02}, "did you mean 'timestep'"),
        ({"timestep": 0}, "timestep"),
        ({"cars": 65}, "cars"),
        ({"laps": 0}, "laps"),
        ({"substeps": 1.5}, "whole number"),
        ({"max_time": -1}, "max_time"),
        ({"lidar": {"beams": 8193}}, "1 to 8192"),
        ({"lidar": {"beam": 10}}, "did you mean 'beams'"),
        ({"lidar": {"fov": 270}}, "rad"),
        ({"vehicle": "f1"}, "f1tenth"),
        ({"vehicle": {"mass": -1}}, "mass"),
        ({"vehicle": ["f1tenth"] * 3}, "one for each"),
        ({"contact": "bounce"}, "retire, obstacle, continue"),
        ({"reward": {"progres": 1}}, "did you mean 'progress'"),
        ({"reward": {"time": np.nan}}, "finite"),
        ({"randomize": {"friction": (1, 0.5)}}, "low, high"),
        ({"randomize": {"friction": (-1, 0.5)}}, "friction"),
        ({"track": 3}, "built-in name"),
        ({"track": ["hall"] * 3}, "track_pool"),
        ({"track": "hall", "track_pool": ["oval"]}, "not both"),
    ],
)
def test_bad_options_are_refused_with_the_remedy(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


def test_a_refused_step_or_reset_changes_nothing_in_the_parallel_env():
    env = f0_gym.parallel_env(lidar={"noise": 0.1})
    env.reset(seed=0)
    twin, good = copy.deepcopy(env), {"car_0": (0.1, 1.0), "car_1": (0.0, 2.0)}
    for actions in [*({**good, "car_1": bad} for bad in BAD_ACTIONS), {"car_0": (0, 1)}]:
        with pytest.raises(ValueError, match="car_1"):
            env.step(actions)
    with pytest.raises(ValueError, match="car_7"):
        env.step({**good, "car_7": (0, 1)})
    for arguments in (
        {"seed": -1},
        {"seed": 5, "options": {"pose": []}},
        {"seed": 5, "options": {"poses": [(0, 0, 0)] * 2}},
    ):
        with pytest.raises(ValueError):
            env.reset(**arguments)
    assert data_equivalence(env.step(good), twin.step(good), exact=True)
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


@pytest.mark.parametrize("name", ["F0Race-v0", "F0RaceRL-v0"])
@pytest.mark.parametrize("opponents", [[], ["pure-pursuit"]])
def test_a_refused_step_changes_nothing_in_the_gymnasium_envs(name, opponents):
    for env in (
        gymnasium.make(name, opponents=opponents),
        gymnasium.make_vec(name, 2, opponents=opponents, threads=2),
    ):
        env.reset(seed=0)
        good = np.full(env.action_space.shape, 0.2)
        env.step(good)
        twin = copy.deepcopy(env)
        for bad in BAD_ACTIONS:
            with pytest.raises(ValueError, match="steering, speed"):
                env.step(bad if good.ndim == 1 else [(0, 1), bad])
        assert data_equivalence(env.step(good)[:4], twin.step(good)[:4], exact=True)


def test_a_batch_names_the_race_and_car_of_a_bad_action():
    batch, actions = f0_gym.RaceBatch(9, threads=2), np.ones((9, 2, 2))
    with pytest.raises(gymnasium.error.ResetNeeded):
        batch.step(actions)
    batch.reset()
    actions[7, 1, 0] = np.nan
    with pytest.raises(ValueError, match="car_1 in race 7"):
        batch.step(actions)
    assert not batch.info()["time"].any()
