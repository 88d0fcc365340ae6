"""How many steps a second does this machine give, in one env and in a batch?"""

import time

import gymnasium
import numpy as np

single = gymnasium.make("f0_gym:F0Race-v0")
single.reset(seed=0)  # the first reset compiles the simulator, or loads it from the cache
began = time.perf_counter()
for _ in range(20_000):
    _, _, terminated, truncated, _ = single.step((0.0, 2.0))
    if terminated or truncated:
        single.reset()
print(f"One env, 1080 beams: {20_000 / (time.perf_counter() - began):,.0f} steps a second")

batch = gymnasium.make_vec("f0_gym:F0RaceRL-v0", num_envs=256, start="random")
batch.reset(seed=0)
actions = np.random.default_rng(0).uniform(-1, 1, (500, 256, 2))
began = time.perf_counter()
for action in actions:
    batch.step(action)
print(
    "256 envs, 108 beams, 4 physics steps each: "
    f"{500 * 256 / (time.perf_counter() - began):,.0f} steps a second"
)
batch.close()
