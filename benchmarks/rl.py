"""How quickly Stable-Baselines3 learns here, and how well the shipped `ppo` drives.

python benchmarks/rl.py learn OUT     train on hall; OUT is resumed, and gets curves.png
python benchmarks/rl.py laps MAPS     single laps on other teams' maps
python benchmarks/rl.py conditions    other cars, LIDARs, periods and traffic, on generated tracks
"""

import argparse
import csv
import json
import math
import time
import warnings
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

import f0_agents
import f0_gym
from f0_gym.toolkit import write_atomically
from f0_gym.track.io.names import built_in_tracks

# Seconds for end-to-end learning in BDEvan5/f1tenth_benchmarks: one lap from rest, at 8 m/s at
# most.
PUBLISHED = {"aut": 19.94, "esp": 46.37, "gbr": 40.22, "mco": 34.93}
VEHICLES = ("f1tenth", "formulazero")
FIRST_SEED = 10_000  # of races and tracks; no training or choice of checkpoint has seen them
SEEDS = {"ppo": 3, "sac": 2, "td3": 2, "plain": 2}
PLAIN_STEPS = 40_960
CONDITIONS: dict[str, dict[str, Any]] = {
    "The default car and LIDAR": {},
    "`f1tenth`": {"vehicle": "f1tenth"},
    "Friction 0.3": {"vehicle": {"friction": 0.3}},
    "A top speed of 2 m/s": {"vehicle": {"max_speed": 2.0}},
    "Saturating tyres": {"vehicle": {"tyres": "saturating"}},
    "Steering delay 0.12 s": {"vehicle": {"steering_delay": 0.12}},
    "Period 0.025 s": {"timestep": 0.005, "substeps": 5},
    "Period 0.1 s": {"substeps": 10},
    "54 beams": {"lidar": {"beams": 54}},
    "A field of view of 180°": {"lidar": {"fov": math.pi}},
    "A range of 5 m": {"lidar": {"max_range": 5.0}},
    "Noise 0.05 m, dropout 5%": {"lidar": {"noise": 0.05, "dropout": 0.05}},
}


def lap_times(agent: Any, tracks: list[Any], **options: Any) -> list[float]:
    """The laps completed, of one from rest at a random place on each of `tracks`."""
    # The policy decides every fourth step anyway.
    options = {"laps": 1, "start": "random", "substeps": 4, **options}
    cars = [
        f0_agents.race([agent], track, seed=seed, max_time=10 + track.length / 1.5, **options).cars[
            0
        ]
        for seed, track in enumerate(tracks, FIRST_SEED)
    ]
    return [car.time for car in cars if car.finished and car.time]


def spread(values: list[float]) -> str:
    return f"{np.mean(values):.2f} ± {np.std(values):.2f}" if values else "none"


def learn_plain(seed: int) -> tuple[Any, dict[str, Any]]:
    """Stable-Baselines3 with all its defaults, on the env with all of ours."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    model = PPO("MlpPolicy", gymnasium.make("f0_gym:F0RaceRL-v0"), seed=seed, device="cpu")
    began = time.process_time()
    model.learn(PLAIN_STEPS)
    return model, {"steps": PLAIN_STEPS, "cpu_seconds": time.process_time() - began}


def learn(out: Path) -> None:
    from f0_train.rl import export_policy, train

    hall = f0_gym.load_track("hall")
    curves = {}
    print(
        "| Trainer | Seed | Steps | CPU (s) | In the env | Laps of 100 | Lap (s) "
        "|\n|---|---|---|---|---|---|---|"
    )
    for algo, seeds in SEEDS.items():
        for seed in range(seeds):
            run = out / f"{algo}-{seed}"
            if algo == "plain":
                if not (run / "cost.json").exists():
                    model, last = learn_plain(seed)
                    export_policy(model, run / "policy.safetensors")
                    write_atomically(run / "cost.json", json.dumps(last))
                last = json.loads((run / "cost.json").read_text())
                share = ""
            else:
                curves[algo, seed] = train(run, algo=algo, seed=seed, progress=False)["curve"]
                last = curves[algo, seed][-1]
                share = f"{last['env_seconds'] / last['cpu_seconds']:.0%}"
            times = lap_times(f0_agents.make("ppo", policy=run), [hall] * 100, lidar={"beams": 108})
            cells = (
                algo,
                seed,
                f"{last['steps']:,}",
                f"{last['cpu_seconds']:.0f}",
                share,
                len(times),
                spread(times),
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)
    if (out / "general" / "curve.json").exists():
        curves["general", 0] = json.loads((out / "general" / "curve.json").read_text())["curve"]
    plot(curves, out / "curves.png")


def plot(curves: dict[tuple[str, int], list[dict[str, Any]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axes = figure.subplots(
        2, 1 + (("general", 0) in curves), sharex="col", sharey="row", squeeze=False
    )
    for (name, seed), curve in curves.items():
        column = int(name == "general")
        colour = {"sac": "C1", "td3": "C2"}.get(name, "C0")
        minutes = [point["cpu_seconds"] / 60 for point in curve]
        axes[0, column].plot(
            minutes, [100 * point["completion"] for point in curve], colour, lw=1.2
        )
        axes[1, column].plot(
            minutes,
            [point["speed"] for point in curve],
            colour,
            lw=1.2,
            label=None if seed else name,
        )
        axes[0, column].set_title(
            "--preset general, on held-out and built-in tracks" if column else "Defaults, on hall"
        )
        axes[1, column].set_xlabel("Minutes of CPU, one thread")
    axes[0, 0].set_ylabel("Laps completed (%)")
    axes[1, 0].set_ylabel("Speed along the track (m/s)")
    axes[1, 0].legend(ncols=3, frameon=False, loc="lower right")
    for axis in axes.flat:
        axis.grid(alpha=0.3)
    figure.savefig(path, dpi=90)


def laps(maps: Path, agent: Any) -> None:
    with (maps / "expected.csv").open() as file:
        tracks = {
            row["folder"]: f0_gym.load_track(maps / row["folder"] / row["yaml"])
            for row in csv.DictReader(file)
        }
    print(
        "| Map | Vehicle | From its own start (s) | Laps of 100 | Lap (s) | Slowest (s) | "
        "Published (s) |"
    )
    print("|---|---|---|---|---|---|---|")
    for vehicle in VEHICLES:
        for name, published in PUBLISHED.items():
            theirs = f0_gym.load_track(
                maps / name, centerline=maps / name / f"{name}_centerline.csv"
            )
            own = lap_times(agent, [theirs], vehicle=vehicle, start="grid", substeps=1)
            times = lap_times(agent, [tracks[name]] * 100, vehicle=vehicle)
            cells = [
                f"{own[0]:.2f}" if own else "none",
                len(times),
                spread(times),
                f"{max(times, default=0):.2f}",
            ]
            print(
                "|",
                " | ".join(
                    map(str, [name, vehicle, *cells, published if vehicle == "f1tenth" else ""])
                ),
                "|",
            )
    print(
        f"\n| Track | {' | '.join(f'Laps of 10, {name} | Lap (s)' for name in VEHICLES)} "
        "|\n|---|---|---|---|---|"
    )
    for name, track in (
        tracks | {name: f0_gym.load_track(name) for name in built_in_tracks()}
    ).items():
        if name not in PUBLISHED:
            results = [lap_times(agent, [track] * 10, vehicle=vehicle) for vehicle in VEHICLES]
            print(
                f"| {name} |",
                " | ".join(f"{len(times)} | {spread(times)}" for times in results),
                "|",
            )


def conditions(agent: Any) -> None:
    tracks = [f0_gym.generate_track(seed) for seed in range(FIRST_SEED, FIRST_SEED + 40)]
    print("| Condition | Laps of 40 | Lap (s) |\n|---|---|---|")
    for name, options in CONDITIONS.items():
        times = lap_times(agent, tracks, **options)
        print(f"| {name} | {len(times)} | {spread(times)} |", flush=True)
    print(
        "\n| Two laps, starting behind | Wins of 40 | Hit the car | Hit a wall |\n|---|---|---|---|"
    )
    for rival in ("pure-pursuit,pace=0.7", "pure-pursuit", "follow-gap"):
        results = [
            f0_agents.race([rival, agent], track, seed=FIRST_SEED, substeps=2) for track in tracks
        ]
        crashes = [result.cars[1].crash for result in results]
        wins = sum(result.winner == 1 for result in results)
        print(f"| `{rival}` | {wins} | {crashes.count('car')} | {crashes.count('wall')} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["learn", "laps", "conditions"])
    parser.add_argument("folder", type=Path, nargs="?", help="OUT, or MAPS with its expected.csv")
    parser.add_argument("--agent", default="ppo")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # some maps name a stale image
    if arguments.what == "conditions":
        conditions(f0_agents.make(arguments.agent))
    elif arguments.folder is None:
        parser.error(f"{arguments.what} needs a folder")
    elif arguments.what == "learn":
        learn(arguments.folder)
    else:
        laps(arguments.folder, f0_agents.make(arguments.agent))


if __name__ == "__main__":
    main()
