"""The cost of a vector env's opponents, as a multiple of a two-car step that nobody drives.

    python benchmarks/opponents.py [DRIVER ...]

Both have 128 races, 108 beams and one thread. The step that nobody drives is a `RaceBatch`'s, whose
cars keep to the centreline by commands that are worked out off the clock. So does the env's
learner. They take turns, and the figure is the median ratio of their CPU times. It includes the
env's infos, and the resets of episodes that end.
"""

import argparse
import statistics
import time

import gymnasium
import numpy as np

import f0_gym

RACES = 128
DRIVERS = ("pure-pursuit", "follow-gap", "ppo", "ood2", "formulazero,arms=0", "formulazero")
RULES = {
    "paper": {"rules": "paper"},
    "paper, 4 substeps": {"rules": "paper", "substeps": 4},
    "roboracer": {"rules": "roboracer"},
}
SPEED = 2.5  # m/s on the centreline
ROUND_STEPS = 20  # a whole number of every driver's plans


def keep_to_centreline(frenet: np.ndarray) -> np.ndarray:
    steering = np.clip(-0.6 * frenet[..., 1] - frenet[..., 2], -0.4, 0.4)
    return np.stack([steering, np.full_like(steering, SPEED)], axis=-1)


def measure(driver: str, options: dict, rounds: int) -> tuple[float, float]:
    """The ratio, and the microseconds of one race's step that nobody drives."""
    options = {"track": "hall", "start": "random", "lidar": {"beams": 108}, "threads": 1} | options
    batch = f0_gym.RaceBatch(RACES, cars=2, **options)
    envs = gymnasium.make_vec("f0_gym:F0Race-v0", RACES, opponents=[driver], **options)
    plain = batch.reset(seed=0)
    driven = envs.reset(seed=0)[0]
    ratios = []
    baselines = []
    for _ in range(rounds + 1):
        baseline = cost = 0.0
        for _ in range(ROUND_STEPS):
            actions = keep_to_centreline(plain["frenet"])
            began = time.process_time()
            plain, _, terminated, truncated = batch.step(actions)
            baseline += time.process_time() - began
            if (ended := (terminated | truncated).any(axis=1)).any():
                plain["frenet"][ended] = batch.reset(races=ended)["frenet"]
        for _ in range(ROUND_STEPS):
            actions = keep_to_centreline(driven["frenet"])
            began = time.process_time()
            driven = envs.step(actions)[0]
            cost += time.process_time() - began
        ratios.append(cost / baseline)
        baselines.append(baseline / ROUND_STEPS / RACES * 1e6)
    return statistics.median(ratios[1:]), statistics.median(baselines[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drivers", nargs="*", default=DRIVERS)
    parser.add_argument("--rounds", type=int, default=15)
    arguments = parser.parse_args()
    print(f"{'':24}" + "".join(f"{name:>22}" for name in RULES))
    for driver in arguments.drivers:
        cells = [measure(driver, options, arguments.rounds) for options in RULES.values()]
        print(f"{driver:24}" + "".join(f"{ratio:10.2f} × {step:6.2f} µs" for ratio, step in cells))


if __name__ == "__main__":
    main()
