"""`f0 race`."""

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
from f0_agents.arena.race import RaceResult, race

race_app = typer.Typer(add_completion=False, rich_markup_mode=None)


@race_app.command()
def race_command(
    agents: Annotated[
        list[str],
        typer.Argument(metavar="AGENT...", help="Drivers in grid order: NAME[,key=value...] or file.py:Class."),
    ],
    track: Annotated[str, typer.Option(help="A built-in track, random:SEED, a map's YAML or its folder.")] = "hall",
    laps: Annotated[int, typer.Option(help="Laps to finish.")] = 2,
    seed: Annotated[int, typer.Option(help="The same seed gives the same race.")] = 0,
    vehicle: Annotated[str, typer.Option(help="The vehicle of all cars.")] = "formulazero",
    max_time: Annotated[float | None, typer.Option(help="Seconds after which the race is stopped.")] = None,
    start: Annotated[str | None, typer.Option(metavar="X,Y[,YAW]", help="Where the start line is.")] = None,
    reverse: Annotated[bool, typer.Option("--reverse", help="Drive the loop the other way.")] = False,
    centerline: Annotated[Path | None, typer.Option(help="A centreline file for the map.")] = None,
    raceline: Annotated[Path | None, typer.Option(help="A raceline file for the map.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
    render: Annotated[bool, typer.Option("--render", help="Watch in a window.")] = False,
    video: Annotated[Path | None, typer.Option(help="Record to this .mp4 or .gif file.")] = None,
    camera: Annotated[str, typer.Option(help="map or follow.")] = "map",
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
        )
    if as_json:
        print(json.dumps(result.to_dict()))
    else:
        _print_result(result, f"{loaded.name}, {laps} × {loaded.length:.1f} m")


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
        table.add_row(str(car.rank), Text(car.agent), str(slot), outcome, laps)
    winner = "No car finished." if result.winner is None else f"{result.cars[result.winner].agent} wins."
    Console(highlight=False).print(Text(title), table, Text(winner), sep="\n")
