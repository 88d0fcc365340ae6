import gymnasium
import numpy as np
import pytest

import f0_gym
from f0_gym.agent.batch import OneByOne
from f0_gym.toolkit import make_batch

SHORT = {"track": "oval", "lidar": {"beams": 8}, "max_time": 0.3, "start": "random"}


class Drifter:
    """Its commands depend on its seed, its count of steps and what it sees."""

    def __init__(self, speed=1.0):
        self.speed = speed

    def reset(self, race, seed):
        self.bias = seed / 2**34
        self.steps = 0

    def act(self, observation):
        self.steps += 1
        return self.bias - float(observation["frenet"][1]), self.speed + self.steps / 64


class BatchedDrifter(Drifter):
    def make_batch(self, size):
        return Drifters(size, self.speed)


class Drifters:
    def __init__(self, size, speed):
        self.speed = speed
        self.bias = np.full(size, np.nan)
        self.steps = np.zeros(size)

    def reset(self, index, race, seed):
        self.bias[index] = seed / 2**34
        self.steps[index] = 0

    def act(self, observations, indices):
        self.steps[indices] += 1
        steering = self.bias[indices] - observations["frenet"][:, 1]
        return np.column_stack([steering, self.speed + self.steps[indices] / 64])


def vector(count=6, **options):
    return gymnasium.make_vec("f0_gym:F0Race-v0", count, **SHORT | options)


def run(envs, steps):
    actions = np.column_stack([np.linspace(-0.4, 0.4, envs.num_envs), np.full(envs.num_envs, 9.0)])
    return np.array([envs.step(actions)[0]["opponents"] for _ in range(steps)])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_pool_of_batches_drives_as_its_single_drivers_do(mode):
    seen = []
    for kind in (Drifter, BatchedDrifter):
        pool = [kind(1.0), Drifter(2.0), (kind(3.0), 2)]
        envs = vector(opponent_pool=pool, cars=3, slot=1, autoreset_mode=mode, max_time=0.7)
        envs.reset(seed=0)
        seen.append(run(envs, 220))
    assert np.array_equal(*seen)
    assert np.ptp(seen[0][60, :, 0, 3]) > 0.5


def test_a_state_holds_the_batches_and_who_was_drawn():
    envs = vector(opponent_pool=[BatchedDrifter(1.0), Drifter(3.0)])
    envs.reset(seed=1)
    run(envs, 20)
    saved = envs.get_state()
    first = run(envs, 50)
    for _ in range(2):
        envs.set_state(saved)
        assert np.array_equal(run(envs, 50), first)


def test_a_subclass_that_drives_differently_does_not_inherit_the_batch():
    class Slower(BatchedDrifter):
        def act(self, observation):
            return 0.0, 0.5

    assert isinstance(make_batch(BatchedDrifter(), 2), Drifters)
    assert isinstance(make_batch(Slower(), 2), OneByOne)


def test_a_faulty_batch_is_named():
    class NoBatch(Drifter):
        def make_batch(self, size):
            return None

    class Short(Drifters):
        def act(self, observations, indices):
            return np.zeros((1, 2))

    class ShortDrifter(Drifter):
        def make_batch(self, size):
            return Short(size, 1.0)

    with pytest.raises(ValueError, match=r"NoBatch\.make_batch must return"):
        vector(opponents=[NoBatch()])
    envs = vector(opponents=[ShortDrifter()])
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=r"shape \(6, 2\).*opponent in car_1"):
        run(envs, 1)


def test_only_the_members_that_need_poses_are_told_them():
    told = set()

    class Spy(Drifter):
        def reset(self, race, seed):
            self.shares = race.share_poses

        def act(self, observation):
            told.add((type(self).__name__, self.shares, "opponents" in observation))
            return 0.0, 0.0

    class Needy(Spy):
        needs_poses = True

    envs = vector(12, rules="roboracer", opponent_pool=[Spy(), Needy()])
    assert "opponents" not in envs.reset(seed=0)[0]
    envs.step(np.zeros((12, 2)))
    assert told == {("Spy", False, False), ("Needy", True, True)}
    assert isinstance(Drifters(1, 1.0), f0_gym.AgentBatch)
