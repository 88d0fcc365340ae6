"""What the simulator's benchmarks share: recorded drives to replay, and a fair clock."""

import statistics
import time
from collections.abc import Callable, Mapping

import numpy as np

import f0_agents
import f0_gym

Round = Callable[[], int]  # does some work, and returns how many units of it


def record_drive(
    track: f0_gym.Track, cars: int, steps: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Starting poses (cars, 3) somewhere on `track`, and the actions (steps, cars, 2) of pure
    pursuit from there.
    """
    env = f0_gym.parallel_env(
        track=track, cars=cars, laps=None, lidar=None, vehicle="f1tenth", start="random"
    )
    observations, _ = env.reset(seed=seed)
    poses = np.array([observation["pose"] for observation in observations.values()], float)
    drivers = {car: f0_agents.make("pure-pursuit,max_speed=3") for car in env.agents}
    for car, driver in drivers.items():
        driver.reset(env.race_info(car), seed)
    actions = []
    while len(actions) < steps and len(env.agents) == cars:
        actions.append([driver.act(observations[car]) for car, driver in drivers.items()])
        observations = env.step(dict(zip(drivers, actions[-1], strict=True)))[0]
    return (
        (poses, np.array(actions))
        if len(env.agents) == cars
        else record_drive(track, cars, steps, seed + 1000)
    )


def microseconds(rounds: Mapping[str, Round], repeats: int) -> dict[str, float]:
    """The median CPU time for a unit of each kind of work.

    Kinds take turns, so a busy spell hits all alike.
    """
    samples: dict[str, list[float]] = {name: [] for name in rounds}
    for _ in range(repeats + 1):
        for name, work in rounds.items():
            began = time.process_time()
            units = work()
            samples[name].append((time.process_time() - began) / units * 1e6)
    # The first round compiles.
    return {name: statistics.median(times[1:]) for name, times in samples.items()}
