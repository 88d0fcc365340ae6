"""Race with whatever versions are installed. `make oldest` runs this with the lowest allowed."""

import importlib
import json
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium

HALL = Path(__file__).resolve().parents[1] / "tracks/hall/hall.yaml"
# Modules that need what no extra of `make oldest` installs.
OPTIONAL = ("gym", "rclpy", "dask", "distributed", "torch")


def f0(folder, *arguments):
    command = [Path(sys.executable).with_name("f0"), *arguments]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout


def import_everything():
    for package in map(importlib.import_module, ("f0_gym", "f0_agents", "f0_cli")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            try:
                importlib.import_module(module.name)
            except ModuleNotFoundError as error:
                if error.name not in OPTIONAL:
                    raise


def main():
    import_everything()
    with tempfile.TemporaryDirectory() as folder:
        race = ["race", "formulazero", "follow-gap", "--track", HALL, "--laps", "1", "--json"]
        cars = json.loads(f0(folder, *race, "--replay", "race.html"))["cars"]
        assert all(car["finished"] for car in cars), cars
        f0(folder, "race", "pure-pursuit", "--max-time", "0.5", "--video", "race.mp4")
        drivers = ["pure-pursuit", "follow-gap"]
        f0(folder, "tournament", *drivers, "--races", "2", "--laps", "1", "--out", "cup")
    env = gymnasium.make("f0_gym:f1tenth-v0", config={"map": "hall"})
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[0] in env.observation_space
    print(f"Raced on Python {sys.version.split()[0]}.")


if __name__ == "__main__":
    main()
