import time

import numpy as np
import pytest

import f0_gym


@pytest.mark.parametrize("threads", [2, 7])
def test_helpers_may_come_and_go_between_any_two_steps(threads):
    options = {"lidar": {"beams": 20, "noise": 0.01}, "start": "random", "laps": None}
    shared, alone = (f0_gym.RaceBatch(23, threads=count, **options) for count in (threads, 1))
    random = np.random.default_rng(threads)
    for batch in (shared, alone):
        batch.reset(seed=0)
    for actions in random.uniform((-0.2, 0), (0.2, 1), (600, 23, 2, 2)):
        match random.integers(20):
            case 0:
                time.sleep(random.uniform(0, 0.002))  # around the time for which a helper waits
            case 1:
                shared.close()
            case 2:
                with pytest.raises(ValueError, match="finite"):
                    shared.step(actions * np.nan)
        races = random.random(23) < 0.9
        ours, expected = (batch.step(actions[races], races) for batch in (shared, alone))
        assert all(np.array_equal(ours[0][key], expected[0][key]) for key in expected[0])
        assert np.array_equal(ours[1], expected[1])
    shared.close()


def test_helpers_lose_no_lap_time_when_the_table_of_them_grows(ring, circle):
    batch = f0_gym.RaceBatch(
        6, threads=2, track=ring, cars=1, laps=None, lidar=None, timestep=0.05, max_time=800
    )
    seen = batch.reset(seed=0)
    while batch.info()["laps"].min() < 70:
        steering = circle({key: value[0, 0] for key, value in seen.items()})
        seen, _, terminated, truncated = batch.step(np.tile((steering, 3.0), (6, 1, 1)))
        assert not (terminated | truncated).any()
    assert np.ptp(batch.info()["lap_times"][..., 1:70]) < 0.01
    batch.close()
