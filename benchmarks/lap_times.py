"""Lap times of a driver, alone, on real, built-in and generated tracks.

python benchmarks/lap_times.py MAPS [--agent SPEC] [--generated N]
"""

import argparse
import csv
import time
import warnings
from pathlib import Path

import numpy as np

import f0_agents
import f0_gym
from f0_gym.track.io.names import built_in_tracks

VEHICLES = ("formulazero", "f1tenth")
# Seconds for pure pursuit in BDEvan5/f1tenth_benchmarks: one lap from rest, at 8 m/s at most.
PUBLISHED = {"aut": 16.79, "esp": 35.92, "gbr": 31.24, "mco": 28.08}
FIRST_SEED = 1000


def drive(agent: str, track: f0_gym.Track, vehicle: str, laps: int = 2) -> str:
    """The time for all laps, or what stopped the car."""
    car = f0_agents.race([agent], track=track, vehicle=vehicle, laps=laps).cars[0]
    return f"{car.time:.2f}" if car.finished else car.crash or "stuck"


def compare_with_published(agent: str, tracks: dict[str, f0_gym.Track], maps: Path) -> None:
    print("| Map | One lap (s) | From the map's own start (s) | Published (s) |\n|---|---|---|---|")
    for name, published in PUBLISHED.items():
        theirs = f0_gym.load_track(maps / name, centerline=maps / name / f"{name}_centerline.csv")
        times = [
            drive(f"{agent},max_speed=8", track, "f1tenth", laps=1)
            for track in (tracks[name], theirs)
        ]
        print(f"| {name} | {' | '.join(times)} | {published} |")


def drive_generated(agent: str, count: int) -> None:
    finished = 0
    slowest = 0.0
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        rng = np.random.default_rng(seed)
        width = rng.uniform(1.0, 4.0)
        length = rng.uniform(35.0, 120.0)
        obstacles = int(rng.integers(5)) if width >= 1.5 else 0
        began = time.process_time()
        track = f0_gym.generate_track(
            seed, length=length, width=width, tightness=rng.random(), obstacles=obstacles
        )
        slowest = max(slowest, time.process_time() - began)
        for vehicle in VEHICLES:
            outcome = drive(agent, track, vehicle)
            finished += outcome[0].isdigit()
            if not outcome[0].isdigit():
                print(f"seed {seed}, {width:.1f} m wide, {vehicle}: {outcome}")
    print(f"Finished {finished} of {count * len(VEHICLES)} runs on generated tracks.")
    print(f"The slowest took {slowest:.2f} s to make.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, help="the folder of real maps, with its expected.csv")
    parser.add_argument("--agent", default="pure-pursuit")
    parser.add_argument(
        "--generated", type=int, default=50, help="how many generated tracks to drive"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # some maps name a stale image

    with (arguments.maps / "expected.csv").open() as file:
        rows = list(csv.DictReader(file))
    tracks = {
        row["folder"]: f0_gym.load_track(arguments.maps / row["folder"] / row["yaml"])
        for row in rows
    }
    tracks |= {name: f0_gym.load_track(name) for name in built_in_tracks()}
    compare_with_published(arguments.agent, tracks, arguments.maps)
    headings = " | ".join(f"Two laps, {vehicle} (s)" for vehicle in VEHICLES)
    print(f"\n| Track | Length (m) | {headings} |\n|---|---|---|---|")
    for name, track in tracks.items():
        times = [drive(arguments.agent, track, vehicle) for vehicle in VEHICLES]
        print(f"| {name} | {track.length:.0f} | {' | '.join(times)} |")
    print()
    drive_generated(arguments.agent, arguments.generated)


if __name__ == "__main__":
    main()
