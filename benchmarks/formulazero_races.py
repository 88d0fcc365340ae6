"""How well formulazero laps, passes and keeps clear of itself.

python benchmarks/formulazero_races.py MAPS [--races N] [--only alone|passing|self-play]... [--agent
SPEC]

MAPS holds `expected.csv`, with the columns folder and yaml, and the maps that it lists. One of them
is `paper`.
"""

import argparse
import csv
import statistics
import warnings
from pathlib import Path

import f0_agents
import f0_gym

FIRST_SEED = 8000
SLOW = "pure-pursuit,pace=0.7"


def measure_alone(agent: str, tracks: dict[str, f0_gym.Track]) -> None:
    print("| Map | Two laps alone (s) | Against pure-pursuit |")
    excesses = []
    for name, track in tracks.items():
        ours, par = (
            f0_agents.race([spec], track, seed=FIRST_SEED).cars[0]
            for spec in (agent, "pure-pursuit")
        )
        if ours.time and par.time:
            excesses.append(ours.time / par.time - 1.0)
            print(f"| {name} | {ours.time:.2f} | {excesses[-1]:+.1%} |", flush=True)
        else:
            print(f"| {name} | {ours.time or ours.crash or 'out of time'} | |", flush=True)
    print(
        f"Both finished {len(excesses)} of {len(tracks)}: "
        f"median {statistics.median(excesses):+.1%}, "
        f"from {min(excesses):+.1%} to {max(excesses):+.1%}\n"
    )


def measure_duels(agents: list[str], tracks: dict[str, f0_gym.Track], races: int) -> None:
    print(f"| {agents[1]} behind {agents[0]} | Wins of {races} | Races with a crash |")
    for name, track in tracks.items():
        results = [f0_agents.race(agents, track, seed=FIRST_SEED + index) for index in range(races)]
        crashes = sum(any(car.crash for car in result.cars) for result in results)
        print(
            f"| {name} | {sum(result.winner == 1 for result in results)} | {crashes} |", flush=True
        )
    print()


def main() -> None:
    parts = ("alone", "passing", "self-play")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("maps", type=Path)
    parser.add_argument("--races", type=int, default=100)
    parser.add_argument("--only", action="append", choices=parts)
    parser.add_argument("--agent", default="formulazero")
    arguments = parser.parse_args()
    chosen = arguments.only or parts
    agent = arguments.agent
    warnings.simplefilter("ignore")  # about faults in the maps, which the loader works around
    rows = csv.DictReader((arguments.maps / "expected.csv").read_text().splitlines())
    files = {row["folder"]: arguments.maps / row["folder"] / row["yaml"] for row in rows}
    if "alone" in chosen:
        measure_alone(agent, {name: f0_gym.load_track(file) for name, file in files.items()})
    tracks = {"hall": f0_gym.load_track("hall"), "paper": f0_gym.load_track(files["paper"])}
    if "passing" in chosen:
        measure_duels([SLOW, agent], tracks, arguments.races)
    if "self-play" in chosen:
        measure_duels([agent, agent], tracks, arguments.races)


if __name__ == "__main__":
    main()
