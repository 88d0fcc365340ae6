"""`f0 car`: connect, check, emulate, drive and identify a car."""

import contextlib
import dataclasses
import json
import math
import os
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from f0_agents.car.cli import drive_command
from f0_cli.track import AsJson, Centerline, Reverse, Start
from f0_gym.hardware.check import check_car, describe
from f0_gym.hardware.emulator import Emulator, Network
from f0_gym.hardware.link import bridge
from f0_gym.hardware.link.client import CarLink
from f0_gym.hardware.link.keys import make_keys
from f0_gym.hardware.sysid import report as sysid_report
from f0_gym.hardware.sysid.drive_log import check_writable
from f0_gym.hardware.sysid.identify import identify
from f0_gym.hardware.sysid.logs import read_log
from f0_gym.support.checks import MissingExtraError, check_name, check_number
from f0_gym.support.storage import write_atomically
from f0_gym.track.io.load import load_track
from f0_gym.vehicle.file import write_vehicle_file
from f0_gym.vehicle.params import load_vehicle

app = typer.Typer(
    help="Connect, check, drive and identify a real car.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
)

Address = Annotated[str, typer.Option(help="The bridge's address.")]
Keys = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="From 'f0 car keys'; any address but loopback needs it."),
]


@app.command("bridge", add_help_option=False, context_settings={"ignore_unknown_options": True})
def run_bridge(arguments: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    """Run the ROS 2 node that serves a car, or write it out for the car's own Python."""
    parser = bridge.make_parser("f0 car bridge")
    parser.error = _refuse  # type: ignore[method-assign, assignment]
    parser.add_argument(
        "--python", default=sys.executable, help="the Python that has rclpy (this one)"
    )
    parser.add_argument(
        "--copy-to", metavar="FILE", type=Path, help="write the bridge to FILE, and do not run it"
    )
    options = vars(parser.parse_args(arguments or []))
    python = options.pop("python")
    copy = options.pop("copy_to")
    if copy is not None:
        copy = copy / "f0_bridge.py" if copy.is_dir() else copy
        write_atomically(copy, Path(bridge.__file__).read_bytes())
        print(f"Wrote {copy}. On the car, with ROS 2 sourced, run it with python3.")
        return
    given = [
        f"--{name.replace('_', '-')}={value}"
        for name, value in options.items()
        if value is not None and name != "guard"
    ]
    try:
        # so that every signal reaches the bridge itself
        os.execvp(python, [python, bridge.__file__, *given])
    except OSError as error:
        raise ValueError(
            f"--python {python} cannot be run ({error.strerror}); give ROS 2's python3"
        ) from error


@app.command()
def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write.")],
) -> None:
    """Make the keys that a link over a network needs."""
    make_keys(folder)
    print(
        f"Wrote keys to {folder}. Copy car.key_secret and driver.key to a folder on the car; "
        "give --keys at both ends."
    )


@app.command()
def emulate(
    track: Annotated[
        str, typer.Option(help="A built-in name, random:SEED, a map's YAML, or its folder.")
    ] = "hall",
    start: Start = None,
    reverse: Reverse = False,
    centerline: Centerline = None,
    cars: Annotated[int, typer.Option(help="Each further car listens on the next port.")] = 1,
    vehicle: Annotated[
        str | None, typer.Option(help="A preset or a vehicle file.", show_default="the rules'")
    ] = None,
    rules: Annotated[str, typer.Option(help="paper or roboracer.")] = "paper",
    obstacles: Annotated[
        int, typer.Option(help="Boxes on the track that are not on the map, drawn from the seed.")
    ] = 0,
    address: Annotated[
        str, typer.Option(help="Where to listen; port 0 picks a free one.")
    ] = bridge.DEFAULT_ADDRESS,
    keys: Keys = None,
    max_speed: Annotated[float, typer.Option(help="The cap on speed, in m/s.")] = bridge.SETTINGS[
        "max_speed"
    ][0],
    latency: Annotated[
        float, typer.Option(help="Seconds that each message takes.")
    ] = Network.latency,
    jitter: Annotated[float, typer.Option(help="Seconds more, on average.")] = Network.jitter,
    loss: Annotated[
        float, typer.Option(help="The share of messages that are lost.")
    ] = Network.loss,
    send_poses: Annotated[
        bool, typer.Option("--send-poses", help="Be a car that runs its own filter.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Of the obstacles and the flaws.")] = 0,
    duration: Annotated[
        float | None, typer.Option(help="Seconds to run for.", show_default="until stopped")
    ] = None,
) -> None:
    """Serve simulated cars over the link in real time, with a real car's flaws."""
    seconds = math.inf if duration is None else check_number("--duration", duration, positive=True)
    loaded = load_track(
        track, start=start, reverse=reverse, centerline=centerline, require_loop=False
    )
    network = Network(latency=latency, jitter=jitter, loss=loss)
    options: dict[str, Any] = {
        "rules": rules,
        "obstacles": obstacles,
        "max_speed": max_speed,
        "network": network,
        "send_poses": send_poses,
        "seed": seed,
    }
    with contextlib.closing(
        Emulator(loaded, cars=cars, vehicle=vehicle, address=address, keys=keys, **options)
    ) as run:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        for own in run.addresses:
            print(f"listening on {own}, at most {max_speed:g} m/s", flush=True)
        run.serve(seconds)


@app.command()
def check(
    address: Address = bridge.DEFAULT_ADDRESS,
    keys: Keys = None,
    track: Annotated[str | None, typer.Option(help="Also hold the scan against this map.")] = None,
    duration: Annotated[float, typer.Option(help="Seconds to listen for.")] = 3.0,
    move: Annotated[
        bool, typer.Option("--move", help="Drive 0.5 m ahead, to see the signs.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Report rates, latency, the odometry's sign and the scan's geometry.

    Problems give exit status 1.
    """
    seconds = check_number("--duration", duration, 0.5, 600.0)
    loaded = None if track is None else load_track(track, require_loop=False)
    with contextlib.closing(CarLink(address, keys)) as link:
        report = check_car(link, seconds, move, loaded)
    print(json.dumps(report) if as_json else describe(report))
    if report["problems"]:
        raise typer.Exit(1)


def _for_bags(meaning: str, setting: str) -> Any:
    return typer.Option(
        help=f"For a bag: {meaning[0].lower()}{meaning[1:]}",
        show_default=str(bridge.SETTINGS[setting][0]),
    )


@app.command("identify")
def identify_vehicle(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG",
            help="From 'f0 car drive --log', a CSV, a ROS 1 bag, or a ROS 2 bag's folder.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="The vehicle file to write.")] = Path("vehicle.json"),
    plot: Annotated[
        Path | None,
        typer.Option(help="The picture of the check.", show_default="beside --out, as .check.png"),
    ] = None,
    vehicle: Annotated[
        str, typer.Option(help="The preset or file to start from; it gives all that is not fitted.")
    ] = "formulazero",
    mass: Annotated[float | None, typer.Option(help="In kg, with the battery.")] = None,
    cog_to_front: Annotated[
        float | None, typer.Option(help="Metres from the centre of gravity to that axle.")
    ] = None,
    cog_to_rear: Annotated[
        float | None, typer.Option(help="Metres from the centre of gravity to that axle.")
    ] = None,
    cog_height: Annotated[
        float | None, typer.Option(help="Metres above the floor.", show_default="fitted")
    ] = None,
    friction: Annotated[
        float | None, typer.Option(help="The grip, if you know it.", show_default="fitted")
    ] = None,
    preset: Annotated[
        str, typer.Option(help="For a bag: the bridge's preset for topics.")
    ] = "stock",
    track: Annotated[
        str | None, typer.Option(help="For a bag: take poses from scans on this map.")
    ] = None,
    drive_topic: Annotated[
        str | None, _for_bags("The commands that drove the car.", "drive_topic")
    ] = None,
    odom_topic: Annotated[str | None, _for_bags("Odometry, or none.", "odom_topic")] = None,
    pose_topic: Annotated[str | None, _for_bags("Poses on the map.", "pose_topic")] = None,
    scan_topic: Annotated[str | None, _for_bags("Scans, with --track.", "scan_topic")] = None,
    pose_ahead: Annotated[
        float | None,
        typer.Option(
            help="Metres from the rear axle to the poses.",
            show_default="the preset's for a bag, 0 for a CSV",
        ),
    ] = None,
    laser_ahead: Annotated[
        float | None, _for_bags("Metres from the rear axle to the laser.", "laser_ahead")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit the vehicle model to drives, and write a file that --vehicle and vehicle= accept."""
    measured = {
        "mass": mass,
        "cog_to_front": cog_to_front,
        "cog_to_rear": cog_to_rear,
        "cog_height": cog_height,
    }
    given: dict[str, Any] = {
        name: value
        for name, value in {**measured, "friction": friction}.items()
        if value is not None
    }
    base = dataclasses.replace(load_vehicle(vehicle), **given)
    topics = {
        "drive_topic": drive_topic,
        "odom_topic": odom_topic,
        "pose_topic": pose_topic,
        "scan_topic": scan_topic,
    }
    preset = check_name("preset", preset, bridge.PRESETS)
    settings = bridge.make_settings(
        preset, pose_ahead=pose_ahead, laser_ahead=laser_ahead, **topics
    )
    check_writable(out)
    if out.exists():
        try:
            load_vehicle(out)
        except ValueError:
            raise ValueError(
                f"{out} exists and is not a vehicle file; give another --out"
            ) from None
    picture = plot or out.with_suffix(".check.png")
    if picture.suffix.lower() != ".png" or picture.resolve() == out.resolve():
        raise ValueError(f"--plot must be a .png file of its own, not {picture}")
    check_writable(picture)
    loaded = None if track is None else load_track(track, require_loop=False)
    drives = [read_log(log, settings, loaded, pose_ahead or 0.0) for log in _without_repeats(logs)]
    found = identify(drives, base, known=list(given))
    if out.exists() and not found.is_credible:
        raise ValueError(f"{out} is left as it was: {sysid_report.NOT_FOLLOWED}")
    write_vehicle_file(out, dataclasses.asdict(found.vehicle), sysid_report.file_notes(found))
    written = str(out)
    if found.check:
        try:
            write_atomically(picture, sysid_report.draw_check(found.check))
            written += f" and {picture}"
        except MissingExtraError as error:
            print(f"No picture was drawn: {error}", file=sys.stderr)
    if as_json:
        print(json.dumps(sysid_report.to_json(found)))
    else:
        print(f"{sysid_report.describe(found)}\n\nWrote {written}")


def _without_repeats(paths: list[Path]) -> list[Path]:
    """A drive that was given twice would be checked against itself."""
    return list({path.resolve(): path for path in paths}.values())


def _refuse(message: str) -> None:
    raise ValueError(message)


app.command("drive")(drive_command)
