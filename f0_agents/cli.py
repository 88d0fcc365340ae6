"""`f0 race` and `f0 replay`."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

import f0_gym
from f0_agents.arena.pages import printable
from f0_agents.arena.race import RaceResult, check_output, race
from f0_agents.arena.recording import load_recording
from f0_agents.arena.replay import write_replay

race_app = typer.Typer(add_completion=False, rich_markup_mode=None)
replay_app = typer.Typer(add_completion=False, rich_markup_mode=None)

_TRACK_HELP = "A built-in track, random:SEED, a map's YAML or its folder."
Laps = Annotated[int, typer.Option(help="Laps to finish.")]
Vehicle = Annotated[str, typer.Option(help="The vehicle of all cars.")]
MaxTime = Annotated[float | None, typer.Option(help="Seconds after which a race is stopped.")]
PoseNoise = Annotated[float, typer.Option(help="Noise in the positions that drivers see (m).")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


@race_app.command()
def race_command(
    agents: Annotated[
        list[str],
        typer.Argument(metavar="AGENT...", help="Drivers in grid order: NAME[,key=value...] or file.py:Class."),
    ],
    track: Annotated[str, typer.Option(help=_TRACK_HELP)] = "hall",
    laps: Laps = 2,
    seed: Annotated[int, typer.Option(help="The same seed gives the same race.")] = 0,
    vehicle: Vehicle = "formulazero",
    max_time: MaxTime = None,
    pose_noise: PoseNoise = 0.0,
    start: Annotated[str | None, typer.Option(metavar="X,Y[,YAW]", help="Where the start line is.")] = None,
    reverse: Annotated[bool, typer.Option("--reverse", help="Drive the loop the other way.")] = False,
    centerline: Annotated[Path | None, typer.Option(help="A centreline file for the map.")] = None,
    raceline: Annotated[Path | None, typer.Option(help="A raceline file for the map.")] = None,
    as_json: Json = False,
    render: Annotated[bool, typer.Option("--render", help="Watch in a window.")] = False,
    video: Annotated[Path | None, typer.Option(help="Record to this .mp4 or .gif file.")] = None,
    camera: Annotated[str, typer.Option(help="map or follow.")] = "map",
    replay: Annotated[Path | None, typer.Option(help="Write a page (.html) that replays the race.")] = None,
    record: Annotated[Path | None, typer.Option(help="Keep every step in this .safetensors file.")] = None,
) -> None:
    """Race drivers against each other and print the result."""
    loaded = f0_gym.load_track(
        track, start=_read_start(start), reverse=reverse, centerline=centerline, raceline=raceline
    )
    with redirect_stdout(sys.stderr):  # what a driver prints must not spoil the result
        result = race(
            agents,
            loaded,
            laps=laps,
            seed=seed,
            vehicle=vehicle,
            max_time=max_time,
            render=render,
            video=video,
            camera=camera,
            pose_noise=pose_noise,
            replay=replay,
            record=record,
        )
    if as_json:
        print(json.dumps(result.to_dict()))
    else:
        _print_result(result, f"{loaded.name}, {laps} × {loaded.length:.1f} m")


@replay_app.command()
def replay_command(
    recording: Annotated[Path, typer.Argument(help="A recording, as `f0 race --record` writes it.")],
    out: Annotated[Path | None, typer.Option(help="The page to write; by default beside the recording.")] = None,
) -> None:
    """Turn a recording into a page that replays it."""
    loaded = load_recording(recording)
    page = check_output("--out", out or recording.with_suffix(".html"), ".html", ".htm")
    write_replay(loaded, page)
    print(printable(str(page)))


def _read_start(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--start must be X,Y or X,Y,YAW in metres and radians, not {text!r}") from None


def _print_result(result: RaceResult, title: str) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("Rank", "Driver", "Grid", "Result", "Laps (s)"):
        table.add_column(heading, overflow="fold")
    for slot, car in sorted(enumerate(result.cars, 1), key=lambda item: item[1].rank):
        outcome = f"{car.time:.2f} s" if car.finished else f"hit a {car.crash}" if car.crash else "out of time"
        laps = "  ".join(f"{lap:.2f}" for lap in car.lap_times)
        table.add_row(str(car.rank), Text(printable(car.agent)), str(slot), outcome, laps)
    winner = "No car finished." if result.winner is None else f"{result.cars[result.winner].agent} wins."
    Console(highlight=False).print(Text(printable(title)), table, Text(printable(winner)), sep="\n")
