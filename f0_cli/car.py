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
from f0_gym.hardware.sysid.identify import Identification, identify
from f0_gym.hardware.sysid.logs import check_writable, read_log
from f0_gym.support.checks import check_name, check_number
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
_CALIBRATION = {  # name: its value on a true car, and what another one means
    "steering_gain": (1.0, "the wheels turn {:.2f} of the command; correct the servo's gain"),
    "steering_offset": (
        0.0,
        "the wheels point {:+.3f} rad off the command; take that from the bridge's --steering-trim",
    ),
    "speed_gain": (1.0, "the car reaches {:.2f} of the commanded speed; correct the motor's gain"),
    "laser_yaw": (
        0.0,
        "the laser points {:+.3f} rad off the car's heading; add that to the bridge's --laser-yaw",
    ),
}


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
def keys(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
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
    vehicle: Annotated[str, typer.Option(help="A preset or a vehicle file.")] = "formulazero",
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
    seed: int = 0,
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
    log: Annotated[
        Path,
        typer.Argument(metavar="LOG", help="From 'f0 car drive --log', or a ROS 2 bag's folder."),
    ],
    out: Annotated[Path, typer.Option(help="The vehicle file to write.")] = Path("vehicle.json"),
    vehicle: Annotated[
        str, typer.Option(help="The preset or file that gives all other values.")
    ] = "formulazero",
    mass: Annotated[float | None, typer.Option(help="In kg, with the battery.")] = None,
    cog_to_front: Annotated[
        float | None, typer.Option(help="Metres from the centre of gravity to that axle.")
    ] = None,
    cog_to_rear: Annotated[
        float | None, typer.Option(help="Metres from the centre of gravity to that axle.")
    ] = None,
    cog_height: Annotated[float | None, typer.Option(help="Metres above the floor.")] = None,
    friction: Annotated[
        float | None, typer.Option(help="The grip that drivers may plan with.")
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
    odom_topic: Annotated[str | None, _for_bags("Odometry.", "odom_topic")] = None,
    pose_topic: Annotated[str | None, _for_bags("Poses on the map.", "pose_topic")] = None,
    scan_topic: Annotated[str | None, _for_bags("Scans, with --track.", "scan_topic")] = None,
    pose_ahead: Annotated[
        float | None, _for_bags("Metres from the rear axle to the poses.", "pose_ahead")
    ] = None,
    laser_ahead: Annotated[
        float | None, _for_bags("Metres from the rear axle to the laser.", "laser_ahead")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit the vehicle model to a drive, and write a file that --vehicle and vehicle= accept."""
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
    found = identify(
        read_log(log, settings, None if track is None else load_track(track, require_loop=False)),
        base,
    )
    undetermined = [name for name, estimate in found.parameters.items() if not estimate.determined]
    write_vehicle_file(out, dataclasses.asdict(found.vehicle), {"undetermined": undetermined})
    if as_json:
        print(json.dumps({**dataclasses.asdict(found), "undetermined": undetermined}))
    else:
        print(f"{_describe(found)}\n\nWrote {out}")


def _refuse(message: str) -> None:
    raise ValueError(message)


def _describe(found: Identification) -> str:
    car = found.vehicle
    explained = found.explained
    lines = [
        f"Given: mass {car.mass:g} kg; "
        f"centre of gravity {car.cog_to_front:g} m from the front axle, "
        f"{car.cog_to_rear:g} m from the rear, {car.cog_height:g} m high.",
        f"Over {found.seconds:.0f} s of driving, "
        f"the model explains {explained['turning']:.1%} of the turning "
        f"and {explained['speed']:.1%} of the speed.\n",
    ]
    for name, it in found.parameters.items():
        if not it.determined:
            lines.append(
                f"{name:<19}not determined, kept at {getattr(car, name):g}; it needs {it.needs}"
            )
            continue
        product = (
            f"  (times friction {car.friction:g}: {it.value * car.friction:.3g})"
            * name.startswith("stiffness")
        )
        lines.append(f"{name:<19}{it.value:.4g} ± {it.error:.2g}{product}")
    for name, (true, meaning) in _CALIBRATION.items():
        it = found.calibration[name]
        if it.determined and abs(it.value - true) > max(it.error, 0.03 if true else 0.005):
            lines.append(f"Calibration: {meaning.format(it.value)}.")
    return "\n".join(lines)


app.command("drive")(drive_command)
