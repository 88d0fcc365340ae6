"""`f0 car drive`."""

import json
import signal
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import f0_gym
from f0_agents.arena.console import print_result
from f0_agents.arena.race import check_output
from f0_agents.car.drive import drive
from f0_agents.car.excite import Excited
from f0_agents.cli import Centerline, Json, KeepSpeeds, MaxTime, Raceline, Reverse, Rules, Start
from f0_gym.toolkit import make_agent, share_poses_with

_ADDRESS = "tcp://127.0.0.1:5555"


def drive_command(
    agents: Annotated[
        list[str], typer.Argument(metavar="DRIVER", help="A driver for each --address.")
    ],
    track: Annotated[str, typer.Option(help="The map that the car is on.")] = "hall",
    address: Annotated[
        list[str] | None, typer.Option(help="A car's bridge.", show_default=_ADDRESS)
    ] = None,
    opponent: Annotated[
        list[str] | None,
        typer.Option(help="The bridge of a car that another program drives, or 'onboard'."),
    ] = None,
    keys: Annotated[Path | None, typer.Option(metavar="DIR", help="From 'f0 car keys'.")] = None,
    laps: Annotated[
        int, typer.Option(help="Laps to finish; 0 drives freely, also on a map with no loop.")
    ] = 2,
    seed: Annotated[int, typer.Option(help="For the drivers and the filter.")] = 0,
    vehicle: Annotated[
        str | None,
        typer.Option(
            help="A preset, or the file from 'f0 car identify'.", show_default="the rules'"
        ),
    ] = None,
    rules: Rules = None,
    cars: Annotated[
        int | None,
        typer.Option(help="Cars on the track in all, if some are seen only by LIDAR."),
    ] = None,
    max_time: MaxTime = None,
    start: Start = None,
    reverse: Reverse = False,
    centerline: Centerline = None,
    raceline: Raceline = None,
    keep_speeds: KeepSpeeds = False,
    pose: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y,YAW", help="Roughly where each car stands, if that is unclear."),
    ] = None,
    pose_source: Annotated[
        str, typer.Option(help="filter (ours), car (its own) or auto.")
    ] = "auto",
    particles: Annotated[int, typer.Option(help="In our filter.")] = 2000,
    timeout: Annotated[
        float, typer.Option(help="Seconds without sensors that end the drive.")
    ] = 0.6,
    reset_timeout: Annotated[
        float, typer.Option(help="Seconds to wait for all cars to be ready.")
    ] = 10.0,
    excite: Annotated[
        bool, typer.Option("--excite", help="Shake the commands, for 'f0 car identify'.")
    ] = False,
    replay: Annotated[
        Path | None, typer.Option(help="The page to write.", show_default="drive-TIME.html")
    ] = None,
    log: Annotated[
        Path | None,
        typer.Option(help="The file for 'f0 car identify'.", show_default="beside the replay"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Drive a real or emulated car, and write a replay. Ctrl-C stops the car."""
    addresses = address or [_ADDRESS]
    opponents = opponent or []
    if len(addresses) != len(agents):
        raise ValueError(
            f"there are {len(agents)} drivers and {len(addresses)} cars; "
            "give an --address for each driver"
        )
    page = check_output(
        "--replay", replay or time.strftime("drive-%Y%m%d-%H%M%S.html"), ".html", ".htm"
    )
    if log or len(agents) == 1:
        log = check_output("--log", log or page.with_suffix(".log.safetensors"), ".safetensors")
    placing = {"poses": [_read_pose(text) for text in pose]} if pose else None
    loaded = f0_gym.load_track(
        track,
        start=start,
        reverse=reverse,
        require_loop=laps != 0,
        centerline=centerline,
        raceline=raceline,
        keep_speeds=keep_speeds,
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with redirect_stdout(sys.stderr):  # what a driver prints must not spoil the result
        drivers = {f"car_{car}": make_agent(spec) for car, spec in enumerate(agents)}
        given = {"rules": rules, "vehicle": vehicle, "cars": cars}
        options: dict[str, Any] = {name: it for name, it in given.items() if it is not None}
        share_poses_with([*drivers.values(), *opponents], options)
        if cars and cars > len(agents) + len(opponents):
            options.setdefault("share_poses", False)
        if excite:
            drivers = {car: Excited(driver) for car, driver in drivers.items()}
        env = f0_gym.real_parallel_env(
            address=addresses,
            opponents=opponents,
            keys=keys,
            track=loaded,
            laps=laps or None,
            max_time=max_time,
            pose_source=pose_source,
            particles=particles,
            timeout=timeout,
            reset_timeout=reset_timeout,
            log=log,
            **options,
        )
        result = drive(env, drivers, [*agents, *opponents], seed, placing, page)
    if log:
        print(f"Wrote {log}", file=sys.stderr)
    if as_json:
        print(json.dumps(result.to_dict()))
    else:
        print_result(
            result, f"{loaded.name}, {laps} × {loaded.length:.1f} m" if laps else loaded.name
        )


def _read_pose(text: str) -> list[float]:
    try:
        x, y, yaw = map(float, text.split(","))
    except ValueError:
        raise ValueError(f"--pose must be X,Y,YAW in metres and radians, not {text!r}") from None
    return [x, y, yaw]
