"""How the simulator's cost grows, and what it needs in memory.

python benchmarks/growth.py
"""

import resource
from typing import Any

import gymnasium
import numpy as np
from timing import Round, microseconds

import f0_gym

STEPS = 100
SLOW = (0.0, 0.5)  # moving, but not so far in a round that a car crashes


def parallel_steps(**options: Any) -> Round:
    env = f0_gym.parallel_env(**{"cars": 1, "start": "random", **options})
    actions = dict.fromkeys(env.possible_agents, np.array(SLOW))

    def work() -> int:
        for seed in range(5):
            env.reset(seed=seed)
            for _ in range(STEPS):
                env.step(actions)
        return 5 * STEPS

    return work


def vector_steps(count: int, **options: Any) -> Round:
    envs = gymnasium.make_vec(
        "F0Race-v0", count, lidar={"beams": 108}, start="random", threads=1, **options
    )
    actions = np.tile(SLOW, (count, 1))

    def work() -> int:
        envs.reset(seed=0)
        for _ in range(STEPS):
            envs.step(actions)
        return STEPS

    return work


def frames(camera: str) -> Round:
    env = f0_gym.parallel_env(render_mode="rgb_array", camera=camera)
    env.reset()
    return lambda: len([env.render().shape for _ in range(20)])


def finer(track: f0_gym.Track, times: float) -> f0_gym.Track:
    """The same track on a map with `times` as many cells."""
    grid = track.grid
    scale = times**0.5
    rows, columns = (
        (np.arange(int(length * scale)) / scale).astype(int) for length in grid.free.shape
    )
    cells = f0_gym.OccupancyGrid(
        grid.free[np.ix_(rows, columns)], grid.resolution / scale, grid.origin
    )
    return f0_gym.Track(cells, track.centerline)


def main() -> None:
    vector_steps(4096, track="circuit")()
    print(
        "4,096 envs, 108 beams: "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB at the peak"
    )
    envs = gymnasium.make_vec("F0Race-v0", 4096, track="circuit")
    envs.reset()
    envs.step(envs.action_space.sample())
    print(
        "4,096 envs, 1080 beams: "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB at the peak"
    )
    short = f0_gym.generate_track(0, length=60)
    long = f0_gym.generate_track(0, length=300)
    area = long.grid.free.size / short.grid.free.size
    pairs = {
        "Envs: 256 to 2,560": (vector_steps(256), vector_steps(2560)),
        "Cars: 1 to 10": (parallel_steps(), parallel_steps(cars=10)),
        "Cars: 1 to 30": (parallel_steps(), parallel_steps(cars=30, start="grid")),
        "Beams: 108 to 1,080": (parallel_steps(lidar={"beams": 108}), parallel_steps()),
        f"Map area: {area:.1f} times, 256 envs": (
            vector_steps(256, track=short),
            vector_steps(256, track=long),
        ),
        "Cells: 10 times, 256 envs": (
            vector_steps(256, track=short),
            vector_steps(256, track=finer(short, 10)),
        ),
    }
    print("| Growth | Step before (µs) | Step after (µs) | Ratio |\n|---|---|---|---|")
    for label, (before, after) in pairs.items():
        cost = microseconds({"before": before, "after": after}, 7)
        print(
            f"| {label} | {cost['before']:.0f} | {cost['after']:.0f} | "
            f"{cost['after'] / cost['before']:.1f} |"
        )
    for camera, cost_of_frame in microseconds(
        {camera: frames(camera) for camera in ("map", "follow")}, 5
    ).items():
        print(f"A frame through the {camera} camera: {cost_of_frame / 1000:.1f} ms")


if __name__ == "__main__":
    main()
