"""What the roboracer rules and saved states cost, beside a step of the paper's world.

    python benchmarks/rules.py

Each world replays its own recorded drive of follow-gap: first with its own defaults, as a
PettingZoo env, and then as a batch, with the same sensors and period in both.
"""

from typing import Any

import gymnasium
import numpy as np
from timing import Round, microseconds

import f0_agents
import f0_gym

RACES = 64
STEPS = 200
SENSORS = {"fov": 1.5 * np.pi, "max_range": 10.0, "noise": 0.02, "dropout": 0.005}
SHARED = {"timestep": 0.025, "pose_noise": 0.03, "yaw_noise": 0.01, "laps": None, "start": "random"}


def parallel_steps(rules: str) -> dict[str, Round]:
    """The same drive of two cars with and without a LIDAR."""
    env = f0_gym.parallel_env(rules=rules)
    seen, _ = env.reset(seed=0)
    drivers = {car: f0_agents.make("follow-gap,max_speed=3") for car in env.agents}
    for car, driver in drivers.items():
        driver.reset(env.race_info(car), 0)
    actions = []
    while len(env.agents) == len(drivers):
        actions.append({car: np.array(driver.act(seen[car])) for car, driver in drivers.items()})
        seen = env.step(actions[-1])[0]

    def replay(env: Any) -> int:
        env.reset(seed=0)
        for action in actions:
            env.step(action)
        return len(actions)

    blind = f0_gym.parallel_env(rules=rules, lidar=None)
    return {rules: lambda: replay(env), f"{rules}, no LIDAR": lambda: replay(blind)}


def batch_steps(beams: int, **options: object) -> Round:
    lidar = {**SENSORS, "beams": beams}
    batch = f0_gym.RaceBatch(RACES, threads=1, track="circuit", lidar=lidar, **SHARED, **options)
    seen = batch.reset(seed=0)
    drivers = {at: f0_agents.make("follow-gap,max_speed=3") for at in np.ndindex(RACES, 2)}
    for at, driver in drivers.items():
        driver.reset(batch.race_info(*at), 0)
    actions = np.zeros((STEPS, RACES, 2, 2))
    for action in actions:
        for at, driver in drivers.items():
            action[at] = driver.act({key: values[at] for key, values in seen.items()})
        seen = batch.step(action)[0]

    def work() -> int:
        batch.reset(seed=0)
        for action in actions:
            batch.step(action)
        return STEPS * RACES

    return work


def state_cost(env: Any, action: object) -> float:
    """`get_state` and `set_state` together, in steps."""
    env.reset(seed=0)

    def steps() -> int:
        env.reset(seed=0)
        return len([env.step(action) for _ in range(STEPS)])

    def copies() -> int:
        return len([env.set_state(env.get_state()) for _ in range(STEPS)])

    times = microseconds({"step": steps, "state": copies}, 9)
    return times["state"] / times["step"]


def main() -> None:
    times = microseconds(parallel_steps("paper") | parallel_steps("roboracer"), 15)
    for rules in ("paper", "roboracer"):
        scan = (times[rules] - times[f"{rules}, no LIDAR"]) / 2
        print(f"{rules}: {times[rules]:.1f} µs for a step, and {scan:.1f} µs for each of its scans")
    for beams in (1081, 108):
        worlds = {
            "paper": batch_steps(beams, contact="continue"),
            "roboracer": batch_steps(beams, rules="roboracer", obstacles=3),
        }
        times = microseconds(worlds, 9)
        print(
            f"{beams} beams: {times['paper']:.1f} µs for a race's step, and "
            f"{times['roboracer'] / times['paper']:.2f} times that under roboracer"
        )
    options = {"rules": "roboracer", "obstacles": 3}
    slow = np.array([0.0, 0.5])
    envs = {
        "parallel": (f0_gym.parallel_env(**options), {"car_0": slow, "car_1": slow}),
        "batch": (f0_gym.RaceBatch(RACES, threads=1, **options), np.tile(slow, (RACES, 2, 1))),
        "vector": (
            gymnasium.make_vec("F0Race-v0", RACES, threads=1, **options),
            np.tile(slow, (RACES, 1)),
        ),
    }
    for opponents in ([], ["pure-pursuit"], ["formulazero"]):
        env = gymnasium.make("F0Race-v0", opponents=opponents, slot=len(opponents), **options)
        envs[f"single against {opponents}"] = (env.unwrapped, slow)
    for name, (env, action) in envs.items():
        print(f"get_state and set_state, {name}: {state_cost(env, action):.1f} steps")


if __name__ == "__main__":
    main()
