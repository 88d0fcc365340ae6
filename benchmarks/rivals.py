"""How well ood1 and ood2 lap, pass and plan, and what ood2's network adds.

python benchmarks/rivals.py MAPS [--races N] [--only alone|passing|planning|lanes]... [--policy
FILE]
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import f0_agents
import f0_gym
from f0_agents.ood2.lanes import LANES
from f0_agents.planning.racer import PLAN_PERIOD
from f0_gym.track.io.names import built_in_tracks

FIRST_SEED = 5000
UNSEEN = (
    "random:101,width=3.2,length=45",
    "random:102,width=2.6,length=50",
    "random:103,width=4,length=55",
)
Standing = dict[str, Any]


def chase(
    specs: Sequence[str], track: f0_gym.Track, index: int, vehicle: str = "formulazero"
) -> list[Standing]:
    """Two laps with the drivers lined up in this order: race 0 on the grid, and the others anywhere
    on the lap.
    """
    env = f0_gym.parallel_env(track=track, cars=len(specs), vehicle=vehicle, lidar={"beams": 108})
    seen, infos = env.reset(
        seed=FIRST_SEED + index, options={"start": "random" if index else "grid"}
    )
    cars = sorted(env.agents, key=lambda car: -infos[car]["progress"])
    drivers = dict(zip(cars, map(f0_agents.make, specs), strict=True))
    for car, driver in drivers.items():
        driver.reset(env.race_info(car), env.driver_seed(car))
    while env.agents:
        seen = env.step({car: drivers[car].act(seen[car]) for car in env.agents})[0]
    return [env.standings()[car] for car in cars]


def count_wins(standings: Sequence[Standing]) -> int:
    return sum(car["finished"] and car["rank"] == 1 for car in standings)


def count_failures(standings: Sequence[Standing]) -> int:
    return sum(not car["finished"] for car in standings)


def measure_alone(rivals: Sequence[str], tracks: dict[str, f0_gym.Track], races: int) -> None:
    print(
        f"\nAlone, {races} runs a track: "
        "the mean and the worst time over pure-pursuit's, and runs not finished"
    )
    for name, track in tracks.items():
        par = [chase(["pure-pursuit"], track, index)[0]["time"] for index in range(races)]
        cells = []
        for rival in rivals:
            cars = [chase([rival], track, index)[0] for index in range(races)]
            over = [
                car["time"] / usual - 1
                for car, usual in zip(cars, par, strict=True)
                if car["finished"]
            ]
            cells.append(f"{np.mean(over):+.1%} | {max(over):+.1%} | {count_failures(cars)}")
        print(f"| {name} | {' | '.join(cells)} |")


def measure_passing(rivals: Sequence[str], tracks: dict[str, f0_gym.Track], races: int) -> None:
    print(f"\nStarting behind pure-pursuit,pace=0.7, {races} races: wins, and races not finished")
    for vehicle in ("formulazero", "f1tenth"):
        for name in ("hall", "paper"):
            cells = []
            for rival in rivals:
                cars = [
                    chase(["pure-pursuit,pace=0.7", rival], tracks[name], i, vehicle)[1]
                    for i in range(races)
                ]
                cells.append(f"{count_wins(cars)} | {count_failures(cars)}")
            print(f"| {name} | {vehicle} | {' | '.join(cells)} |")


def measure_planning(tracks: dict[str, f0_gym.Track]) -> None:
    """The CPU time of each of ood1's calls that plans, after a race that loads its kernels."""
    times: list[float] = []

    class Timed:
        def reset(self, race: f0_gym.RaceInfo, seed: int) -> None:
            self.driver = f0_agents.make("ood1")
            self.calls = 0
            self.stride = round(PLAN_PERIOD / race.period)
            self.driver.reset(race, seed)

        def act(self, observation: f0_gym.Observation) -> tuple[float, float]:
            began = time.thread_time()
            action = self.driver.act(observation)
            times.extend([time.thread_time() - began] * (self.calls % self.stride == 0))
            self.calls += 1
            return action

    f0_agents.race(["pure-pursuit,pace=0.9", "ood1"], lidar=None)
    for track in tracks.values():
        f0_agents.race(["pure-pursuit,pace=0.9", Timed()], track=track, lidar=None)
    median, rare, worst = 1e3 * np.percentile(times, [50, 99, 100])
    print(
        f"\nood1, {len(times)} plans: "
        f"median {median:.2f} ms, 99th percentile {rare:.2f} ms, worst {worst:.2f} ms"
    )


def measure_lanes(learned: str, paper: f0_gym.Track, races: int) -> None:
    print(
        f"\nOn tracks that it never trained on, {races} races each. "
        "From behind pure-pursuit at a pace of 0.65 to 0.9:"
    )
    print(
        "wins, races not finished, and the paper's return ± its standard error. "
        "Then wins of the network against it."
    )
    tracks = [paper, *map(f0_gym.load_track, UNSEEN)]
    paces = np.linspace(0.65, 0.9, races)
    for spec in (learned, *(f"ood2,lane={lane}" for lane in (*range(LANES), "random"))):
        pairs = [
            chase([f"pure-pursuit,pace={paces[i]}", spec], tracks[i % len(tracks)], i)
            for i in range(races)
        ]
        returns = [paper_return(own, other) for other, own in pairs]
        cars = [own for _, own in pairs]
        error = np.std(returns, ddof=1) / np.sqrt(races)
        duels = "" if spec == learned else duel(learned, spec, tracks, races)
        print(
            f"| {spec} | {count_wins(cars)} | {count_failures(cars)} | {np.mean(returns):.1f} ± "
            f"{error:.1f} | {duels} |"
        )


def paper_return(own: Standing, other: Standing) -> float:
    margin = other["time"] - own["time"] if own["finished"] and other["finished"] else 0.0
    return margin - own["time"] - 100.0 * bool(own["crash"])


def duel(first: str, second: str, tracks: Sequence[f0_gym.Track], races: int) -> str:
    """Wins of each, over the same starts in both orders."""
    starts = [(tracks[index % len(tracks)], index) for index in range(races // 2)]
    pairs = [chase([first, second], *start) for start in starts]
    pairs += [chase([second, first], *start)[::-1] for start in starts]
    return " to ".join(str(count_wins(cars)) for cars in zip(*pairs, strict=True))


def main() -> None:
    parts = ("alone", "passing", "planning", "lanes")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "maps", type=Path, help="the folder of real maps, which holds the paper's track"
    )
    parser.add_argument("--races", type=int, default=40)
    parser.add_argument("--only", action="append", choices=parts)
    parser.add_argument("--policy", help="an ood2 policy in place of the shipped one")
    arguments = parser.parse_args()
    chosen = arguments.only or parts
    races = max(arguments.races, 4)
    rivals = ("ood1", f"ood2,policy={arguments.policy}" if arguments.policy else "ood2")
    tracks = {name: f0_gym.load_track(name) for name in built_in_tracks()}
    tracks["paper"] = f0_gym.load_track(arguments.maps / "paper")
    if "alone" in chosen:
        measure_alone(rivals, tracks, races // 4)
    if "passing" in chosen:
        measure_passing(rivals, tracks, races)
    if "planning" in chosen:
        measure_planning(tracks)
    if "lanes" in chosen:
        measure_lanes(rivals[1], tracks["paper"], races)


if __name__ == "__main__":
    main()
