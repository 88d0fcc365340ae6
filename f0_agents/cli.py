"""`f0 race`, `f0 replay`, `f0 tournament` and `f0 drivers`."""

import importlib.metadata
import inspect
import json
import sys
import textwrap
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import f0_gym
from f0_agents.arena.console import (
    print_event,
    print_result,
    print_standings,
    showing_progress,
    showing_race_progress,
)
from f0_agents.arena.pages import printable
from f0_agents.arena.race import check_output, race
from f0_agents.arena.replay.page import write_replay
from f0_agents.arena.replay.recording import load_recording
from f0_agents.arena.tournament.report import describe_repeats
from f0_agents.arena.tournament.run import tournament
from f0_gym.toolkit import check_name

race_app = typer.Typer(add_completion=False, rich_markup_mode=None)
replay_app = typer.Typer(add_completion=False, rich_markup_mode=None)
tournament_app = typer.Typer(add_completion=False, rich_markup_mode=None)
drivers_app = typer.Typer(add_completion=False, rich_markup_mode=None)

_TRACK_HELP = "A built-in track, random:SEED, a map's YAML or folder, or a name in F0_MAPS."
Laps = Annotated[int, typer.Option(help="Laps to finish.")]
Rules = Annotated[str | None, typer.Option(help="paper (the default) or roboracer.")]
Obstacles = Annotated[
    int | None, typer.Option(help="Boxes on the track that are not on the drivers' map.")
]
Vehicle = Annotated[
    str | None,
    typer.Option(help="A preset or file, as in f1tenth,friction=0.8.  [default: the rules']"),
]
MaxTime = Annotated[float | None, typer.Option(help="Seconds after which a race is stopped.")]
PoseNoise = Annotated[
    float | None,
    typer.Option(help="Noise in the positions that drivers see (m).  [default: the rules']"),
]
Start = Annotated[str | None, typer.Option(metavar="X,Y[,YAW]", help="Where the start line is.")]
Reverse = Annotated[bool, typer.Option("--reverse", help="Drive the loop the other way.")]
Centerline = Annotated[Path | None, typer.Option(help="A centreline file for the map.")]
Raceline = Annotated[Path | None, typer.Option(help="A raceline file for the map.")]
KeepSpeeds = Annotated[bool, typer.Option("--keep-speeds", help="Use the raceline file's speeds.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


@race_app.command()
def race_command(
    agents: Annotated[
        list[str],
        typer.Argument(
            metavar="DRIVER", help="Drivers in grid order: NAME[,key=value...] or file.py:Class."
        ),
    ],
    track: Annotated[str, typer.Option(help=_TRACK_HELP)] = "hall",
    laps: Laps = 2,
    seed: Annotated[int, typer.Option(help="The same seed gives the same race.")] = 0,
    rules: Rules = None,
    obstacles: Obstacles = None,
    vehicle: Vehicle = None,
    max_time: MaxTime = None,
    pose_noise: PoseNoise = None,
    start: Start = None,
    reverse: Reverse = False,
    centerline: Centerline = None,
    raceline: Raceline = None,
    keep_speeds: KeepSpeeds = False,
    as_json: Json = False,
    render: Annotated[bool, typer.Option("--render", help="Watch in a window.")] = False,
    video: Annotated[Path | None, typer.Option(help="Record to this .mp4 or .gif file.")] = None,
    camera: Annotated[str, typer.Option(help="map or follow.")] = "map",
    replay: Annotated[
        Path | None, typer.Option(help="Write a page (.html) that replays the race.")
    ] = None,
    record: Annotated[
        Path | None, typer.Option(help="Keep every step in this .safetensors file.")
    ] = None,
) -> None:
    """Race drivers against each other and print the result."""
    loaded = f0_gym.load_track(
        track,
        start=start,
        reverse=reverse,
        centerline=centerline,
        raceline=raceline,
        keep_speeds=keep_speeds,
    )
    options = _given(
        rules=rules, obstacles=obstacles, vehicle=vehicle, max_time=max_time, pose_noise=pose_noise
    )
    # What a driver prints must not spoil the result.
    with redirect_stdout(sys.stderr), showing_race_progress() as progress:
        result = race(
            agents,
            loaded,
            laps=laps,
            seed=seed,
            render=render,
            video=video,
            camera=camera,
            replay=replay,
            record=record,
            progress=progress,
            **options,
        )
    if as_json:
        print(json.dumps(result.to_dict()))
    else:
        print_result(result, f"{loaded.name}, {laps} × {loaded.length:.1f} m")
    for path in filter(None, (video, record, replay)):
        print(printable(f"Wrote {path}"), file=sys.stderr)


@replay_app.command()
def replay_command(
    recording: Annotated[
        Path, typer.Argument(help="A recording, as `f0 race --record` writes it.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The page to write; by default beside the recording.")
    ] = None,
) -> None:
    """Turn a recording into a page that replays it."""
    loaded = load_recording(recording)
    page = check_output("--out", out or recording.with_suffix(".html"), ".html", ".htm")
    write_replay(loaded, page)
    print(printable(str(page)))


@tournament_app.command()
def tournament_command(
    agents: Annotated[
        list[str],
        typer.Argument(metavar="DRIVER", help="Drivers: NAME[,key=value...] or file.py:Class."),
    ],
    out: Annotated[
        Path, typer.Option(help="The folder for the results. The same command again resumes it.")
    ],
    track: Annotated[
        list[str] | None, typer.Option(help=f"{_TRACK_HELP} Repeat for more.  [default: hall]")
    ] = None,
    format: Annotated[
        str, typer.Option(help="round-robin, or event: qualification, time trial and knock-out.")
    ] = "round-robin",
    races: Annotated[
        int, typer.Option(help="Races for each pair on each track; in an event, time-trial runs.")
    ] = 10,
    cars: Annotated[
        int, typer.Option(help="Cars in a race: 1 for time trials; 2 or 4 in an event.")
    ] = 2,
    laps: Laps = 2,
    seed: Annotated[int, typer.Option(help="The same seed gives the same races.")] = 0,
    rules: Rules = None,
    obstacles: Obstacles = None,
    vehicle: Vehicle = None,
    max_time: MaxTime = None,
    pose_noise: PoseNoise = None,
    timeout: Annotated[
        float, typer.Option(help="Seconds for one action, after which a driver forfeits.")
    ] = 10.0,
    replays: Annotated[
        int, typer.Option(help="Races with a replay, for each pair on each track.")
    ] = 2,
    workers: Annotated[
        int | None, typer.Option(help="Local processes.  [default: one for each core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Race on this Dask cluster.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Race every driver against every other, and rate them.

    Repeat the command to resume it, or with more drivers or races to extend it.
    Drivers are code, and run with your rights.
    """
    options = _given(
        rules=rules, obstacles=obstacles, vehicle=vehicle, max_time=max_time, pose_noise=pose_noise
    )
    with showing_progress() as progress:
        result = tournament(
            agents,
            track or "hall",
            out=out,
            format=format,
            races=races,
            cars=cars,
            laps=laps,
            seed=seed,
            timeout=timeout,
            replays=replays,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **options,
        )
    if as_json:
        print(json.dumps(result.to_dict()))
    elif result.event:
        print_event(result.event)
    else:
        print_standings(result)
    forfeits = {
        car.agent: car.forfeit for one in reversed(result.races) for car in one.cars if car.forfeit
    }
    notes = [f"The first forfeit of {agent}: {reason}" for agent, reason in forfeits.items()]
    notes += filter(None, [describe_repeats(result.races), f"Report: {out / 'report.html'}"])
    for note in notes:
        print(printable(note, 2000), file=sys.stderr if as_json else sys.stdout)


@drivers_app.command()
def drivers_command(
    name: Annotated[
        str | None, typer.Argument(metavar="DRIVER", help="Say what this one's options mean.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the installed drivers, with their options and defaults."""
    points = {point.name: point for point in importlib.metadata.entry_points(group="f0.agents")}
    names = sorted(points) if name is None else [check_name("driver", name, sorted(points))]
    drivers = {one: _describe_driver(points[one]) for one in names}
    if as_json:
        print(json.dumps(drivers, default=str))
        return
    for one, driver in drivers.items():
        options = " ".join(f"{key}={value}" for key, value in driver["options"].items())
        print(printable(one))
        for line in filter(None, (driver["summary"], options)):
            print(f"    {printable(line)}")
        if name is not None and driver["details"]:
            details = "\n".join(map(printable, driver["details"].splitlines()))
            print(f"\n{textwrap.indent(details, '    ')}")
    print("\nGive options as in pure-pursuit,pace=0.8, and your own driver as file.py:Class.")
    if name is None:
        print("f0 drivers DRIVER says what its options mean.")


def _describe_driver(point: importlib.metadata.EntryPoint) -> dict[str, Any]:
    try:
        factory = point.load()
    except Exception as error:  # another package's driver must not hide the rest
        return {"summary": f"It cannot be loaded: {error}", "details": "", "options": {}}
    options = {
        name: "(required)" if one.default is one.empty else one.default
        for name, one in inspect.signature(factory).parameters.items()
        if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
    }
    summary, _, details = (inspect.getdoc(factory) or "").partition("\n\n")
    return {"summary": " ".join(summary.split()), "details": details, "options": options}


def _given(**options: Any) -> dict[str, Any]:
    """Only the options that the user gave, so that the rules decide the others."""
    return {name: value for name, value in options.items() if value is not None}
