"""How `champion` races under the `roboracer` rules, and how it bears other conditions.

python benchmarks/champion.py laps MAP...         three laps alone
python benchmarks/champion.py duels MAP...        against formulazero and spliner, from both slots
python benchmarks/champion.py conditions MAP...   other rules, cars, LIDARs and periods
python benchmarks/champion.py physics MAP...      what it asks of the tyres, and at a finer timestep
"""

import argparse
import dataclasses
import math
import warnings
from collections import Counter
from typing import Any

import numpy as np

import f0_agents
import f0_gym
from f0_gym.toolkit import GRAVITY, limit_lap, make_batch

LAPS = 3
FIRST_SEED = 7000
RIVALS = ("formulazero", "spliner")
REAL = f0_gym.load_vehicle("roboracer")
PAPER = {"rules": "paper", "contact": "restart"}  # so that touches are counted
# `untold` changes the car behind the driver's back.
CONDITIONS: dict[str, dict[str, Any]] = {
    "Three unmapped boxes": {"obstacles": 3},
    "The paper's rules": PAPER,
    "The paper's rules, `f1tenth`": {**PAPER, "vehicle": "f1tenth"},
    "Saturating tyres": {**PAPER, "vehicle": {"tyres": "saturating"}},
    "Friction 0.5": {"vehicle": {"friction": 0.5}},
    "Friction 1": {"vehicle": {"friction": 1.0}},
    "Steering delay 0.15 s": {"vehicle": {"steering_delay": 0.15}},
    "Period 0.1 s": {"substeps": 4},
    "108 beams over 180°": {"lidar": {"beams": 108, "fov": math.pi}},
    "No LIDAR": {"lidar": None},
    "5% less grip, untold": {"untold": {"friction": 0.95 * REAL.friction}},
    "13% less grip, untold": {"untold": {"friction": 0.87 * REAL.friction}},
    "50 ms more delay, untold": {"untold": {"steering_delay": REAL.steering_delay + 0.05}},
}


def drive(agent: str, tracks: list[f0_gym.Track], untold: Any = None, **options: Any) -> Any:
    """A run alone on each track. Returns the best flying lap of each over the limit lap, or NaN
    unless it finished with no touch; and the true velocities of the running cars at each step.
    """
    options = {"rules": "roboracer", "laps": LAPS, **options}
    if untold:
        options["vehicle"] = untold
    options["max_time"] = 10.0 * LAPS + LAPS * max(track.length for track in tracks) / 2.0
    batch = f0_gym.RaceBatch(len(tracks), cars=1, threads=1, track=tracks, **options)
    seen = batch.reset(FIRST_SEED)
    drivers = make_batch(agent, len(tracks))
    limits = []
    for index, track in enumerate(tracks):
        race = batch.race_info(index, 0)
        race = dataclasses.replace(race, vehicle=REAL) if untold else race
        drivers.reset(index, race, index)
        limits.append(limit_lap(track, race.vehicle))
    running = np.arange(len(tracks))
    velocities = []
    while len(running):
        commands = drivers.act({key: part[:, 0] for key, part in seen.items()}, running)
        seen, _, terminated, truncated = batch.step(commands[:, None], running)
        velocities.append(np.full((len(tracks), 3), np.nan))
        velocities[-1][running] = batch.ground_truth()["velocity"][running, 0]
        goes_on = ~(terminated | truncated)[:, 0] & (batch.info()["touches"][running, 0] == 0)
        seen = {key: part[goes_on] for key, part in seen.items()}
        running = running[goes_on]
    info = batch.info()
    is_clean = info["finished"][:, 0] & (info["touches"][:, 0] == 0)
    excess = 100.0 * (info["lap_times"][:, 0, 1:].min(axis=1) / limits - 1.0)
    return np.where(is_clean, excess, np.nan), np.array(velocities)


def print_laps(label: str, tracks: list[f0_gym.Track], excess: np.ndarray) -> None:
    clean = excess[np.isfinite(excess)]
    spread = np.percentile(clean, [50, 0, 100]) if len(clean) else [math.nan] * 3
    failed = Counter(tracks[index].name for index in np.flatnonzero(np.isnan(excess)))
    print(
        f"| {label} | {len(clean)} of {len(excess)} | {{:+.1f}}% ({{:+.1f}} to {{:+.1f}}) |".format(
            *spread
        ),
        ", ".join(f"{name} × {count}" for name, count in failed.items()),
        flush=True,
    )


def duels(agent: str, tracks: list[f0_gym.Track]) -> None:
    print("| Rival | Slot | Won | Touched | Its faults | The rival's |")
    for rival in RIVALS:
        for slot in (0, 1):
            specs = [rival, agent] if slot else [agent, rival]
            races = [
                f0_agents.race(specs, track, rules="roboracer", laps=LAPS, seed=seed).cars
                for seed, track in enumerate(tracks, FIRST_SEED)
            ]
            won = [cars[slot].finished and cars[slot].rank == 1 for cars in races]
            crashed = [one for one, cars in zip(won, races, strict=True) if cars[1 - slot].crashes]
            print(
                f"| {rival} | {slot + 1} | {sum(won)} of {len(races)}",
                sum(cars[slot].touches > 0 for cars in races),
                sum(cars[slot].faults for cars in races),
                sum(cars[1 - slot].faults for cars in races),
                f"{sum(crashed)} wins in which the rival crashed",
                sep=" | ",
                flush=True,
            )


def physics(agent: str, tracks: list[f0_gym.Track]) -> None:
    """A policy that lives on the integrator's errors, or beyond the tyres' limit, shows here."""
    for timestep, substeps in ((0.025, 1), (0.005, 5)):
        excess, velocities = drive(agent, tracks, timestep=timestep, substeps=substeps)
        print_laps(f"Timestep {timestep} s", tracks, excess)
        forward, leftward, yaw_rate = np.moveaxis((velocities[1:] + velocities[:-1]) / 2, -1, 0)
        change = np.diff(velocities, axis=0) / (timestep * substeps)
        used = np.hypot(change[..., 0] - leftward * yaw_rate, change[..., 1] + forward * yaw_rate)
        slip = np.abs(np.arctan2(leftward, forward))[forward > 1.0]
        for name, values in {
            "Share of grip": used / (REAL.friction * GRAVITY),
            "Slip": slip,
        }.items():
            print(name, "(median, 99%, most):", np.nanpercentile(values, [50, 99, 100]).round(3))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["laps", "duels", "conditions", "physics"])
    parser.add_argument("maps", nargs="+")
    parser.add_argument("--agent", default="champion")
    parser.add_argument("--runs", type=int, default=1, help="on each map")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # some maps name a stale image
    agent = arguments.agent
    tracks = [one for name in arguments.maps for one in [f0_gym.load_track(name)] * arguments.runs]
    if arguments.what == "laps":
        print_laps(agent, tracks, drive(agent, tracks)[0])
    elif arguments.what == "conditions":
        for label, options in CONDITIONS.items():
            print_laps(label, tracks, drive(agent, tracks, **options)[0])
    else:
        {"duels": duels, "physics": physics}[arguments.what](agent, tracks)


if __name__ == "__main__":
    main()
