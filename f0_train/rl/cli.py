"""`f0 train rl`."""

import json
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from f0_train import rl
from f0_train.hints import rules_flag


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


def rl_command(
    out: Annotated[Path, _option("The run's folder. A run that it holds is resumed.", "DIR")],
    algo: Annotated[str | None, _option("ppo (the default), sac or td3.")] = None,
    preset: Annotated[
        str | None, _option("general: the recipe of ppo. league: that of champion.")
    ] = None,
    steps: Annotated[
        int | None, _option("Env steps in all. Raise it to train a finished run further.")
    ] = None,
    envs: Annotated[int | None, _option("Cars that learn at once.")] = None,
    seed: Annotated[int | None, _option("The same seed gives the same policy.")] = None,
    rules: Annotated[str | None, _option("paper (the default) or roboracer.")] = None,
    obstacles: Annotated[int | None, _option("Unmapped boxes, drawn for each episode.")] = None,
    track: Annotated[
        list[str] | None,
        _option("hall by default. Repeat it to draw one for each episode.", "TRACK"),
    ] = None,
    random_tracks: Annotated[
        int | None, _option("Also draw from this many generated tracks.")
    ] = None,
    opponents: Annotated[
        list[str] | None, _option("A driver to race against; repeat it for more.", "AGENT")
    ] = None,
    cars: Annotated[
        int | None, _option("Self-play: the cars in a race, which share the policy.")
    ] = None,
    vehicle: Annotated[
        list[str] | None,
        _option("A preset or file for all cars; or repeat it for each.", "VEHICLE"),
    ] = None,
    max_speed: Annotated[float | None, _option("m/s at action +1; 8 by default.")] = None,
    randomize: Annotated[
        list[str] | None,
        _option(
            "Draw it for each episode. "
            "'all' sets ranges for friction, mass, delays and LIDAR flaws.",
            "NAME=LOW:HIGH",
        ),
    ] = None,
    reward: Annotated[
        list[str] | None, _option("A reward term's weight, such as crash=-50.", "TERM=WEIGHT")
    ] = None,
    env: Annotated[
        list[str] | None, _option("Another env option, such as substeps=2.", "NAME=JSON")
    ] = None,
    hyper: Annotated[
        list[str] | None, _option("A hyperparameter, such as gamma=0.98.", "NAME=JSON")
    ] = None,
    group: Annotated[
        list[str] | None,
        _option("Add or replace a group of the league; NAME=null takes one out.", "NAME=JSON"),
    ] = None,
    threads: Annotated[int, _option("For torch and the env; 1 by default.")] = 1,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the settings and the curve as JSON.")
    ] = False,
) -> None:
    """Train a LIDAR policy with Stable-Baselines3, and export it to race without torch."""
    options: dict[str, Any] = {
        "algo": algo,
        "preset": preset,
        "steps": steps,
        "envs": envs,
        "seed": seed,
        "rules": rules,
        "obstacles": obstacles,
        "track": track or None,
        "random_tracks": random_tracks,
        "opponents": opponents or None,
        "cars": cars,
        "vehicle": vehicle or None,
        "max_speed": max_speed,
        "randomize": _read_ranges(randomize) if randomize else None,
        "reward": _read_pairs("reward", reward),
        "env": _read_pairs("env", env),
        "hyper": _read_pairs("hyper", hyper),
        "league": _read_pairs("group", group),
    }
    with redirect_stdout(sys.stderr):  # what an opponent prints must not spoil the result
        summary = rl.train(out, threads=threads, **options)
    if as_json:
        print(json.dumps(summary))
    else:
        best = summary["best"]
        spec = shlex.quote(f"ppo,policy={out / 'policy.safetensors'}")
        which, did = (
            ("last", "had no touch in {:.0%} of its episodes")
            if summary["settings"]["league"]
            else ("best", "completed {:.0%} of its laps")
        )
        print(f"The {which} policy, of step {best['steps']:,}, {did.format(best['completion'])}.")
        print(f"Race it with: f0 race {spec}{rules_flag(summary['settings']['rules'])}")


def _read_ranges(texts: list[str]) -> dict[str, list[float]]:
    from f0_train.rl.settings import ALL_RANGES

    ranges = dict(ALL_RANGES) if "all" in texts else {}
    for text in texts:
        if text != "all":
            try:
                name, ends = text.split("=")
                low, high = map(float, ends.split(":"))
            except ValueError:
                raise ValueError(
                    f"--randomize takes 'all' or a range such as friction=0.5:1.1, not {text!r}"
                ) from None
            ranges[name.replace("-", "_")] = [low, high]
    return ranges


def _read_pairs(option: str, texts: list[str] | None) -> dict[str, Any] | None:
    pairs = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"--{option} takes NAME=VALUE, not {text!r}")
        try:
            pairs[name.replace("-", "_")] = json.loads(value)
        except ValueError:
            pairs[name.replace("-", "_")] = value
    return pairs or None
