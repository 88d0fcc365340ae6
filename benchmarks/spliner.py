"""How often spliner passes and touches, whether the sparring partners stay on the track, and plan
times.

python benchmarks/spliner.py MAPS [--races N] [--only ROW]...
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import f0_agents
import f0_gym
from f0_agents.spliner import Spliner
from f0_agents.spliner.driver import PLAN_PERIOD

FIRST_SEED = 9000
REAL_MAPS = ("aut", "columbia", "germany2022", "hangar16", "levine")
GENERATED = (
    "random:901,width=1.8,length=45",
    "random:902,width=2.4,length=50",
    "random:903,width=3,length=55",
)
# The drivers from the front of the grid, and the number of boxes. The last car is scored.
ROWS = {
    "passing": (["pure-pursuit,pace=0.8", "spliner"], 0),
    "boxes": (["spliner"], 3),
    "blocker": (["blocker,pace=0.6"], 0),
    "weaver": (["weaver,pace=0.6"], 0),
    "braker": (["braker,pace=0.6"], 0),
}


class Timed(Spliner):
    """Keeps the CPU seconds of each step in which it plans."""

    def __init__(self, times: list[float]) -> None:
        super().__init__()
        self._times = times

    def reset(self, race: f0_gym.RaceInfo, seed: int) -> None:
        super().reset(race, seed)
        self._every = max(round(PLAN_PERIOD / race.period), 1)
        self._calls = 0

    def act(self, observation: f0_gym.Observation) -> tuple[float, float]:
        began = time.thread_time()
        command = super().act(observation)
        if self._calls % self._every == 0:
            self._times.append(time.thread_time() - began)
        self._calls += 1
        return command


def run_row(name: str, tracks: list[f0_gym.Track], races: int) -> None:
    specs, boxes = ROWS[name]
    times: list[float] = []
    counts = []
    for track in tracks:
        cars = []
        for seed in range(FIRST_SEED, FIRST_SEED + races):
            drivers: list[Any] = [Timed(times) if spec == "spliner" else spec for spec in specs]
            result = f0_agents.race(
                drivers, track, seed=seed, rules="roboracer", laps=3, obstacles=boxes
            )
            cars.append(result.cars[-1])
        won = sum(car.finished and car.rank == 1 for car in cars)
        touched = sum(bool(car.touches or car.crashes) for car in cars)
        counts.append((won, touched))
        print(f"  {track.name}: won {won}, touched {touched}", flush=True)
    won, touched = np.sum(counts, axis=0)
    print(f"{name}: of {races * len(tracks)} races, won {won}, touched in {touched}")
    if times:
        median, slow = 1e3 * np.percentile(times, [50, 99])
        print(f"  a step with a plan: {median:.2f} ms, and {slow:.2f} at the 99th percentile")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, help="a folder with a folder for each real map")
    parser.add_argument("--races", type=int, default=5, help="on each track")
    parser.add_argument("--only", action="append", choices=ROWS)
    arguments = parser.parse_args()
    names = [*(str(arguments.maps / name) for name in REAL_MAPS), *GENERATED]
    tracks = [f0_gym.load_track(name) for name in names]
    for name in arguments.only or ROWS:
        run_row(name, tracks, arguments.races)


if __name__ == "__main__":
    main()
