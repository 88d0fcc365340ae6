"""The real car's software, measured against the emulator.

python benchmarks/car.py localisation [MAPS]   error and cost of the particle filter
python benchmarks/car.py identification        errors of the fit, over random cars
python benchmarks/car.py real DRIVES           a fit on each of a real car's drives, on the others
python benchmarks/car.py laps [AGENT...]       real time, with the emulator in another process
python benchmarks/car.py delay                 real ROS 2 (tests/ros/install.sh): the link's delay
python benchmarks/car.py stops                 real ROS 2: how soon each fault stops the car

The last three need a quiet machine.
"""

import argparse
import contextlib
import json
import math
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import ndimage

import f0_agents
import f0_gym
from f0_agents.car.excite import Excited
from f0_gym.hardware.emulator import Emulator
from f0_gym.hardware.link import client
from f0_gym.hardware.link.bridge import make_settings
from f0_gym.hardware.localization.particles import ParticleFilter
from f0_gym.hardware.sysid.identify import check_vehicles, identify
from f0_gym.hardware.sysid.logs import read_log
from f0_gym.hardware.sysid.windows import cut_windows

sys.path.append(str(Path(__file__).parents[1]))
from tests.f0_gym.hardware.clock import EmulatedClock
from tests.ros import rig as ros

FIRST_SEED = 2000
DELAY_ROUNDS = 5
CAR_RANGES = {
    "friction": (0.5, 0.8),
    "tyre_b_front": (4.5, 7.0),
    "tyre_b_rear": (8.0, 11.0),
    "inertia": (0.04, 0.08),
    "steering_delay": (0.02, 0.1),
    "steering_lag": (0.02, 0.1),
    "steering_gain": (0.9, 1.15),
    "steering_offset": (-0.02, 0.02),
    "speed_delay": (0.0, 0.06),
}
REAL_CAR = {"mass": 4.0, "cog_to_front": 0.162, "cog_to_rear": 0.145}  # as its team gives it
ECHO = """
import sys
from f0_gym.hardware.link.client import CarLink, read_scan
link = CarLink(sys.argv[1])
while True:
    link.clock.wait([link], 0.1)
    for message in link.receive():
        if message["type"] == "scan":
            link.drive(0.0, read_scan(message).ranges[0], message["sent"])
"""


def emulated_drive(
    world: Any, driver: f0_gym.Agent, emulated: dict[str, Any], **options: Any
) -> dict[str, Any]:
    """Drive on the emulator's clock.

    Return the last info, with each step's speed and error in position.
    """
    with contextlib.closing(
        Emulator(world, address=f"inproc://{uuid.uuid4()}", **emulated)
    ) as emulator:
        clock = EmulatedClock(emulator)
        truth = {}
        errors = []
        speeds = []
        clock.on_tick = lambda: truth.update({round(clock.time, 3): emulator.pose(0)})
        with mock.patch.object(client, "CLOCK", clock):
            env = f0_gym.real_parallel_env(address=emulator.addresses, **options)
        with contextlib.closing(env):
            observations, _ = env.reset(seed=emulated["seed"])
            driver.reset(env.race_info("car_0"), emulated["seed"])
            while env.agents:
                observations, *_ = env.step({"car_0": driver.act(observations["car_0"])})
                scanned = round(env._real.driven[0].estimator.scan.time, 3)
                errors.append(math.dist(observations["car_0"]["pose"][:2], truth[scanned][:2]))
                speeds.append(observations["car_0"]["velocity"][0])
            return env.standings()["car_0"] | {
                "errors": np.array(errors),
                "speeds": np.array(speeds),
            }


def warp(track: f0_gym.Track, metres: float) -> f0_gym.Track:
    """The place as it is after its walls have been nudged: by `metres` RMS, alike over about a
    metre.
    """
    grid = track.grid
    random = np.random.default_rng(FIRST_SEED)
    shifts = ndimage.gaussian_filter(
        random.normal(size=(2, *grid.free.shape)), 0.5 / grid.resolution, axes=(1, 2)
    )
    cells = np.indices(grid.free.shape) + shifts * metres / grid.resolution / shifts.std()
    free = ndimage.map_coordinates(grid.free, cells, order=0)
    return f0_gym.Track(
        f0_gym.OccupancyGrid(free, grid.resolution, grid.origin), track.centerline, track.name
    )


def localisation(maps: Path | None) -> None:
    costs = []
    update = ParticleFilter.update

    def timed(*arguments: Any) -> Any:
        began = time.thread_time()
        fix = update(*arguments)
        costs.append(1e3 * (time.thread_time() - began))
        return fix

    tracks = [f0_gym.load_track(name) for name in ("hall", "circuit", f"random:{FIRST_SEED}")]
    tracks += [f0_gym.load_track(maps / name) for name in ("paper", "aut", "spielberg") if maps]
    cases = [(track.name, track, track, 20.0) for track in tracks]
    cases += [(f"{track.name}, capped", track, track, 12.0) for track in tracks[5:]]
    cases.append(("hall, walls 5 cm off", warp(tracks[0], 0.05), tracks[0], 20.0))
    print(
        "| Track | Lap | Top speed (m/s) | RMS error (cm) | Worst (cm) | Update (ms), "
        "median and 99% |"
    )
    for name, world, track, cap in cases:
        costs.clear()
        with mock.patch.object(ParticleFilter, "update", timed):
            emulated = {"max_speed": cap, "seed": FIRST_SEED}
            lap = emulated_drive(
                world, f0_agents.make("pure-pursuit"), emulated, track=track, laps=1
            )
        outcome = f"{lap['time']:.1f} s" if lap["finished"] else lap["crash"]
        errors = (
            f"{100 * np.sqrt(np.mean(lap['errors'] ** 2)):.1f} | {100 * lap['errors'].max():.1f}"
        )
        cost = f"{np.median(costs):.1f}, {np.percentile(costs, 99):.1f}"
        print(f"| {name} | {outcome} | {lap['speeds'].max():.1f} | {errors} | {cost} |", flush=True)


def identification(cars: int, folder: Path) -> None:
    """Each car is driven, and then fitted, in the belief that it is the `roboracer` preset."""
    names = [name.replace("tyre_b", "stiffness") for name in CAR_RANGES]
    errors: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    base = f0_gym.load_vehicle("roboracer")
    log = folder / "drive.safetensors"
    checks = []
    for seed in range(FIRST_SEED, FIRST_SEED + cars):
        random = np.random.default_rng(seed)
        drawn = {name: random.uniform(*ends) for name, ends in CAR_RANGES.items()}
        true = f0_gym.load_vehicle({"preset": "roboracer", **drawn})
        emulated = {"rules": "roboracer", "vehicle": true, "max_speed": 4.0, "seed": seed}
        options = {"rules": "roboracer", "contact": "slide", "laps": 3, "max_time": 45.0}
        driver = Excited(f0_agents.make("pure-pursuit"))
        drive = emulated_drive("hall", driver, emulated, log=log, particles=500, **options)
        found = identify(read_log(log, make_settings(), None), base)
        print(
            f"car {seed}: {drive['time']:.0f} s, {drive['touches']} touches, "
            f"grip limit reached: {found.reached_grip_limit}",
            file=sys.stderr,
        )
        if found.check:
            checks.append([np.median(found.check.misses[name]) for name in ("fitted", "given")])
        for axle in ("front", "rear"):  # compared as a product with friction
            slope = true.friction * drawn[f"tyre_b_{axle}"] * getattr(true, f"tyre_c_{axle}")
            drawn[f"stiffness_{axle}"] = slope / found.vehicle.friction
        for name in found.parameters.keys() & names:  # no friction, short of the grip limit
            estimate = found.parameters[name]
            is_absolute = name.endswith(("delay", "lag", "offset"))
            scale = 1e3 if is_absolute else 100 / drawn[name]
            errors[name].append((scale * abs(estimate.value - drawn[name]), scale * estimate.error))
    print("| Value | Error (%, ms or mrad): median, worst | Within the stated error |")
    for name, pairs in errors.items():
        real, stated = np.transpose(pairs)
        within = f"{np.sum(real <= stated)} of {len(pairs)}"
        print(f"| {name} | {np.median(real):.1f}, {real.max():.1f} | {within} |")
    print("Held-out cm after 1 s, fitted and before:", (100 * np.median(checks, axis=0)).round(1))


def real(folder: Path) -> None:
    logs = {
        path.stem: read_log(path, make_settings(), None) for path in sorted(folder.glob("*.csv"))
    }
    windows = [cut_windows([log]) for log in logs.values()]

    def show(name: str, vehicle: f0_gym.VehicleParams) -> None:
        misses = [check_vehicles(own, car=vehicle).misses["car"] for own in windows]
        print(f"| {name} | {' | '.join(f'{100 * np.median(m):.1f}' for m in misses)} |", flush=True)

    print(f"| Median cm after 1 s | {' | '.join(logs)} |")
    for preset in ("formulazero", "roboracer"):
        show(preset, f0_gym.load_vehicle(preset))
    for name, log in logs.items():
        began = time.process_time()
        vehicle = identify(log, f0_gym.load_vehicle(REAL_CAR)).vehicle
        show(f"fitted on {name} in {time.process_time() - began:.0f} s", vehicle)


@contextlib.contextmanager
def emulator_process(cars: int, *options: str) -> Iterator[list[str]]:
    command = [*ros.F0, "car", "emulate", "--address=tcp://127.0.0.1:0", f"--cars={cars}", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield [process.stdout.readline().split()[2].rstrip(",") for _ in range(cars)]
        finally:
            process.terminate()


def start_drive(agent: str, track: str, folder: Path, *options: str) -> subprocess.Popen[str]:
    command = [
        *ros.F0,
        "car",
        "drive",
        agent,
        "--track",
        track,
        "--json",
        "--pose-source=filter",
        *options,
    ]
    replay = f"--replay={folder / uuid.uuid4().hex}.html"
    return subprocess.Popen(
        [*command, "--reset-timeout=60", replay], stdout=subprocess.PIPE, text=True
    )


def outcome(drive: subprocess.Popen[str]) -> str:
    printed, _ = drive.communicate()
    if drive.returncode:
        return "failed"
    car = json.loads(printed)["cars"][0]
    return f"{car['time']:.2f}" if car["finished"] else car["crash"] or "stuck"


def laps(agents: list[str], track: str, max_speed: float, folder: Path) -> None:
    options = [f"--track={track}", f"--max-speed={max_speed}", f"--seed={FIRST_SEED}"]
    print("| Driver | Two laps, simulated (s) | Through the link (s) |")
    for agent in agents:
        simulated = f0_agents.race(
            [agent.replace(",background=true", "")], track, vehicle={"max_speed": max_speed}
        )
        with emulator_process(1, *options) as (address,):
            linked = outcome(start_drive(agent, track, folder, "--address", address))
        print(f"| {agent} | {simulated.cars[0].time or math.nan:.2f} | {linked} |", flush=True)
    with emulator_process(2, *options) as addresses:
        drives = [
            start_drive(agent, track, folder, "--address", ours, "--opponent", theirs)
            for agent, ours, theirs in zip(
                (agents[0], agents[-1]), addresses, addresses[::-1], strict=True
            )
        ]
        print(
            f"{agents[0]} against {agents[-1]}, a process each: {', '.join(map(outcome, drives))}"
        )


def probe(rig: ros.Rig) -> np.ndarray:
    """Milliseconds from a scan on its topic to the answer on /drive."""
    node = rig.node("probe")
    ros.wait_for(lambda: len(node.lines) >= 200, "answers")
    return 1e3 * np.array([json.loads(line)["delay"] for line in node.lines[40:200]])


def link_delay(folder: Path) -> None:
    """The two ways take turns, so a busy spell hits both alike."""
    direct = []
    linked = []
    for _ in range(DELAY_ROUNDS):
        with ros.Rig(folder) as rig:
            rig.node("echo")
            direct.append(probe(rig))
        with ros.Rig(folder) as rig:
            bridge = rig.start_bridge("--joy-topic=none", "--scan-sign=1", "--max-speed=3")
            rig.start(sys.executable, "-c", ECHO, bridge.address)
            linked.append(probe(rig))
    for name, delays in (("a ROS node", direct), ("the bridge and a client", linked)):
        print(
            f"Scan to command through {name}: "
            f"median {np.median(delays):.2f} ms, 99% {np.percentile(delays, 99):.2f}"
        )
    print(
        "Added in each round (ms):",
        np.round(np.median(linked, axis=1) - np.median(direct, axis=1), 2),
    )


def time_fault(rig: ros.Rig, address: str, fault: Any) -> str:
    """How long the stop takes, and then the env's error if one comes."""
    raised = []
    ended = threading.Event()

    def creep() -> None:
        try:
            while not ended.is_set():
                env.step({"car_0": (0.0, 0.3)})
        except f0_gym.CarError:
            raised.append(time.monotonic())

    with contextlib.closing(
        f0_gym.real_parallel_env(address=address, track=rig.track, reset_timeout=60)
    ) as env:
        env.reset()
        (thread := threading.Thread(target=creep)).start()
        ros.wait_for(rig.is_moving, "the car to move")
        time.sleep(0.5)
        began = time.monotonic()
        stop = rig.time_to_stop(fault)
        thread.join(1.5)
        ended.set()
        thread.join()
    return f"{stop:.2f} | " + (f"{raised[0] - began:.2f}" if raised else "none")


def faults(folder: Path) -> None:
    with ros.Rig(folder) as rig:
        rig.start_car("hall")
        bridge = rig.start_bridge("--max-speed=4")
        drive = start_drive("pure-pursuit", "hall", folder, "--address", bridge.address)
        print(f"pure-pursuit, two laps at 4 m/s: {outcome(drive)}")
        print("| Fault | Stop at the motors (s) | Error from the env (s) |")
        print(
            f"| client killed | {rig.time_to_stop(rig.start_client(bridge.address).kill):.2f} | |"
        )
        time.sleep(1.0)
        print(f"| joystick killed | {time_fault(rig, bridge.address, rig.joystick.kill)} |")
        rig.node("joystick")
        for number in (signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP):
            timing = time_fault(
                rig, bridge.address, lambda one=bridge, number=number: one.send_signal(number)
            )
            print(f"| bridge gets {number.name} | {timing} |", flush=True)
            bridge.kill()
            bridge = rig.start_bridge()
            time.sleep(2.0)  # for its guard to start
        print(f"| sensors killed | {time_fault(rig, bridge.address, rig.sensors.kill)} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "part", choices=["localisation", "identification", "real", "laps", "delay", "stops"]
    )
    parser.add_argument("names", nargs="*", help="the folder of real maps or drives, or drivers")
    parser.add_argument("--cars", type=int, default=8, help="for identification")
    parser.add_argument("--track", default="hall", help="for laps")
    parser.add_argument("--max-speed", type=float, default=20.0, help="for laps")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        if options.part == "localisation":
            localisation(Path(options.names[0]) if options.names else None)
        elif options.part == "identification":
            identification(options.cars, Path(name))
        elif options.part == "real":
            real(Path(options.names[0]))
        elif options.part == "laps":
            agents = options.names or ["pure-pursuit", "ppo", "formulazero,background=true"]
            laps(agents, options.track, options.max_speed, Path(name))
        elif options.isolated:
            (link_delay if options.part == "delay" else faults)(Path(name))
        else:
            again = [*ros.ISOLATED, sys.executable, __file__, options.part, "--isolated"]
            sys.exit(ros.why_not() or subprocess.call(again))


if __name__ == "__main__":
    main()
