"""`f0 track`: list, inspect, draw, generate and import tracks."""

import io
import json
import math
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from PIL import Image

from f0_gym.support.checks import check_count
from f0_gym.support.storage import write_atomically
from f0_gym.track.extract.smoothing import area_of
from f0_gym.track.io.load import load_track
from f0_gym.track.io.map_yaml import PLOT_ENDING, find_image, find_yaml, read_settings
from f0_gym.track.io.names import RANDOM, built_in_tracks
from f0_gym.track.io.save import file_name, save_track
from f0_gym.track.io.search import find_map
from f0_gym.track.plot import draw_track
from f0_gym.track.raceline.plan import Raceline, plan_raceline
from f0_gym.track.track import Track, TrackError
from f0_gym.vehicle.params import load_vehicle

app = typer.Typer(
    help="List, inspect, draw, generate and import tracks.",
    no_args_is_help=True,
    add_completion=False,
)

_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".pdf")

TrackName = Annotated[
    str,
    typer.Argument(
        metavar="TRACK",
        help="A built-in name, random:SEED, a map's YAML or folder, or a name in F0_MAPS.",
    ),
]
Start = Annotated[
    str | None,
    typer.Option(
        metavar="X,Y[,YAW]", help="A point on the loop where the lap begins, and its direction."
    ),
]
Reverse = Annotated[bool, typer.Option("--reverse", help="Drive the other way.")]
Centerline = Annotated[
    Path | None, typer.Option(help="A line file to use instead of the loop in the image.")
]
GivenRaceline = Annotated[
    Path | None, typer.Option(help="A line file to use instead of the planned raceline.")
]
KeepSpeeds = Annotated[
    bool, typer.Option("--keep-speeds", help="Use the speeds in the raceline's file.")
]
Objective = Annotated[str, typer.Option(help="What the raceline minimises: curvature or time.")]
Vehicle = Annotated[
    str, typer.Option(help="The vehicle preset or file that the raceline is planned for.")
]
MaxSpeed = Annotated[float | None, typer.Option(help="The raceline's top speed, in m/s.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


@app.command("list")
def list_tracks(as_json: AsJson = False) -> None:
    """List the built-in tracks."""
    tracks = [_measure(load_track(name)) for name in built_in_tracks()]
    if as_json:
        print(json.dumps(tracks))
        return
    print(f"{'name':<14}{'length':>9}{'width':>9}  direction")
    for track in tracks:
        print(
            f"{track['name']:<14}{track['length']:>7.1f} m{track['width']['median']:>7.1f} m  "
            f"{track['direction']}"
        )
    print("\nAlso: random:SEED, the YAML of any ROS map, or the name of a map in F0_MAPS.")


@app.command()
def info(
    track: TrackName,
    start: Start = None,
    reverse: Reverse = False,
    centerline: Centerline = None,
    raceline: GivenRaceline = None,
    keep_speeds: KeepSpeeds = False,
    vehicle: Vehicle = "formulazero",
    max_speed: MaxSpeed = None,
    objective: Objective = "curvature",
    as_json: AsJson = False,
) -> None:
    """Print a track's size, start line and raceline."""
    loaded = load_track(
        track,
        start=start,
        reverse=reverse,
        centerline=centerline,
        raceline=raceline,
        keep_speeds=keep_speeds,
    )
    facts = _measure(loaded) | {
        "raceline": _measure_raceline(
            loaded, plan_raceline(loaded, vehicle, max_speed, objective=objective)
        )
    }
    print(json.dumps(facts) if as_json else _describe(facts))


@app.command()
def plot(
    track: TrackName,
    out: Annotated[
        Path | None, typer.Option(help="The picture to write.", show_default="NAME_plot.png")
    ] = None,
    start: Start = None,
    reverse: Reverse = False,
    centerline: Centerline = None,
    raceline: GivenRaceline = None,
    keep_speeds: KeepSpeeds = False,
    vehicle: Vehicle = "formulazero",
    max_speed: MaxSpeed = None,
    objective: Objective = "curvature",
    cars: Annotated[int, typer.Option(help="Cars on the starting grid.")] = 2,
) -> None:
    """Draw the map, the centreline, the raceline coloured by speed, and the starting grid."""
    from f0_gym.sim.start.grid import grid_poses

    if out is not None and out.suffix.lower() not in _PICTURE_SUFFIXES:
        raise ValueError(f"--out {out} must end in one of: {', '.join(_PICTURE_SUFFIXES)}")
    car = load_vehicle(vehicle)
    cars = check_count("cars", cars, 1, 1000)
    options: dict[str, Any] = {"start": start, "reverse": reverse}
    options |= {"centerline": centerline, "raceline": raceline, "keep_speeds": keep_speeds}
    loaded = load_track(track, **options, require_loop=False)
    out = out or Path(file_name(loaded.name) + PLOT_ENDING)
    _check_not_the_map(out, track)
    if loaded.has_loop:
        picture = draw_track(
            loaded,
            plan_raceline(loaded, car, max_speed, objective=objective),
            grid_poses(loaded, [car] * cars),
            car,
        )
    else:  # the picture is how a user finds a point to give as --start
        warnings.warn(_why_no_loop(track, options), stacklevel=1)
        picture = draw_track(loaded, None, np.empty((0, 3)), car)
    content = io.BytesIO()
    picture.save(content, Image.registered_extensions()[out.suffix.lower()])
    write_atomically(out, content.getvalue())
    print(f"Wrote {out}")


@app.command()
def generate(
    seed: Annotated[int, typer.Option(help="The same seed and options give the same track.")] = 0,
    length: Annotated[float | None, typer.Option(help="Metres in a lap.")] = None,
    width: Annotated[float | None, typer.Option(help="Metres from wall to wall.")] = None,
    tightness: Annotated[
        float | None, typer.Option(help="From 0, flowing, to 1, all hairpins.")
    ] = None,
    obstacles: Annotated[int | None, typer.Option(help="Obstacles on the track.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write.", show_default="random_SEED")
    ] = None,
    vehicle: Vehicle = "formulazero",
    max_speed: MaxSpeed = None,
    objective: Objective = "curvature",
) -> None:
    """Write a random track as a folder in the usual F1TENTH formats."""
    options = {"length": length, "width": width, "tightness": tightness, "obstacles": obstacles}
    spec = ",".join(
        [
            f"{RANDOM}{seed}",
            *(f"{key}={value}" for key, value in options.items() if value is not None),
        ]
    )
    _save(load_track(spec), out or Path(f"random_{seed}"), vehicle, max_speed, objective)


@app.command("import")
def import_map(
    track: Annotated[
        str, typer.Argument(metavar="MAP", help="A map's YAML or its folder, or any other track.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder to write.", show_default="NAME_track")
    ] = None,
    start: Start = None,
    reverse: Reverse = False,
    centerline: Centerline = None,
    raceline: GivenRaceline = None,
    keep_speeds: KeepSpeeds = False,
    vehicle: Vehicle = "formulazero",
    max_speed: MaxSpeed = None,
    objective: Objective = "curvature",
) -> None:
    """Write a clean copy of a map, with its centreline and raceline. No file is ever replaced."""
    loaded = load_track(
        track,
        start=start,
        reverse=reverse,
        centerline=centerline,
        raceline=raceline,
        keep_speeds=keep_speeds,
    )
    _save(loaded, out or Path(f"{file_name(loaded.name)}_track"), vehicle, max_speed, objective)


def _save(
    track: Track, folder: Path, vehicle: str, max_speed: float | None, objective: str
) -> None:
    files = save_track(track, plan_raceline(track, vehicle, max_speed, objective=objective), folder)
    print(f"Wrote a track of {track.length:.1f} m:", *files, sep="\n  ")


def _check_not_the_map(out: Path, track: str) -> None:
    if out.exists() and track not in built_in_tracks() and not track.startswith(RANDOM):
        path = find_yaml(find_map(track))
        if out.samefile(find_image(path, read_settings(path).image)[0]):
            raise TrackError(f"{out} is the map's own image; give another file with --out")


def _why_no_loop(track: str, options: dict[str, Any]) -> str:
    try:
        with warnings.catch_warnings():  # they have been shown
            warnings.simplefilter("ignore")
            return repr(load_track(track, **options))
    except TrackError as error:
        return str(error)


def _measure(track: Track) -> dict[str, Any]:
    widths = track.widths.sum(axis=1)
    grid = track.grid
    dx, dy = track.centerline[1] - track.centerline[-1]
    return {
        "name": track.name,
        "length": round(track.length, 3),
        "width": {
            "min": round(widths.min(), 3),
            "median": round(np.median(widths), 3),
            "max": round(widths.max(), 3),
        },
        "direction": "counter-clockwise" if area_of(track.centerline) > 0 else "clockwise",
        "start": [round(value, 3) for value in (*track.centerline[0], math.atan2(dy, dx))],
        "map": {
            "size": grid.free.shape[::-1],
            "resolution": grid.resolution,
            "origin": grid.origin,
        },
    }


def _measure_raceline(track: Track, line: Raceline) -> dict[str, Any]:
    return {
        "given": track.given_raceline is not None,
        "given_speeds": line.has_given_speeds,
        "length": round(line.length, 3),
        "lap_time": round(line.lap_time, 3),
        "speed": {"min": round(line.speeds.min(), 3), "max": round(line.speeds.max(), 3)},
    }


def _describe(facts: dict[str, Any]) -> str:
    line = facts["raceline"]
    whose = "file's" if line["given_speeds"] else "planned"
    rows = {
        "track": "".join(letter if letter.isprintable() else "?" for letter in facts["name"]),
        "length": f"{facts['length']:.1f} m, {facts['direction']}",
        "width": "{median:.2f} m, from {min:.2f} to {max:.2f}".format(**facts["width"]),
        "start": "x {:.2f} m, y {:.2f} m, yaw {:.2f} rad".format(*facts["start"]),
        "map": "{size[0]} x {size[1]} cells of {resolution:g} m".format(**facts["map"]),
        "raceline": f"{line['length']:.1f} m, {'from a file' if line['given'] else 'planned'}",
        "speed": "{min:.1f} to {max:.1f} m/s".format(**line["speed"]),
        "lap time": f"{line['lap_time']:.2f} s, flying, at the {whose} speeds",
    }
    return "\n".join(f"{label:<10}{text}" for label, text in rows.items())
