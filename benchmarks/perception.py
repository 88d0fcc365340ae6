"""How much perception finds, how well and how fast, and its false alarms on a real car's scans.

python benchmarks/perception.py MAPS [--seconds S] [--only CONDITION]... [--drives FOLDER
--drives-map MAP]
"""

import argparse
import collections
import dataclasses
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, spatial

import f0_agents
import f0_gym
from f0_gym.toolkit import Array, Box, cast_scan, make_scanner, occlude_scan

FIRST_SEED = 8200
REAL_MAPS = ("e7_fifth", "e7_square", "esp", "gbr", "gym_example", "mco")
GENERATED = ("random:711,width=1.4,length=40", "random:712,width=2.5,length=50")
FIELD = ("pure-pursuit,pace=0.7", "follow-gap", "ood1", "ood2")
OBSTACLES = 3
NEAR = 6.0  # m
MATCH = 0.5  # m between a report and the truth
WALL_ERROR = 0.05  # m
CONDITIONS: dict[str, dict[str, Any]] = {
    "rules": {},
    "wrong-pose": {"pose_noise": 0.1, "yaw_noise": 0.03},
    "walls-nearer": {},
    "walls-further": {},
    "walls-warped": {},
    "whole-bodies": {"car_box": 0.0},
    "108-beams": {"lidar": {"beams": 108}},
}


class Step(NamedTuple):
    """What one car observed, and the truth."""

    observation: f0_gym.Observation
    pose: Array  # (3,), its own
    cars: Array  # (N, 4): x, y, yaw and speed of the others
    boxes: Array  # (M, 3): x, y and side


def thicken(track: f0_gym.Track) -> f0_gym.Track:
    free = track.grid.clearance.metres > WALL_ERROR
    return f0_gym.Track(track.grid.with_free(free), track.centerline)


def warp(track: f0_gym.Track) -> f0_gym.Track:
    """Every wall moved by WALL_ERROR, in a direction that turns once in about 6 m."""
    grid = track.grid
    rows, columns = np.indices(grid.free.shape, np.float32)
    angle = (0.8 * rows + 0.6 * columns) * grid.resolution
    cells = WALL_ERROR / grid.resolution
    moved = [rows + cells * np.sin(angle), columns + cells * np.cos(angle)]
    free = ndimage.map_coordinates(grid.free, moved, order=0)
    return f0_gym.Track(grid.with_free(free), track.centerline)


def record(
    track: f0_gym.Track, seed: int, seconds: float, **options: Any
) -> tuple[f0_gym.RaceInfo, list[list[Step]]]:
    """Each car's steps in one race.

    The drivers are told the others' poses, and perception is not.
    """
    env = f0_gym.parallel_env(
        track=track,
        rules="roboracer",
        cars=len(FIELD),
        obstacles=OBSTACLES,
        share_poses=True,
        laps=100,
        max_time=seconds,
        **options,
    )
    seen, _ = env.reset(seed=seed)
    drivers = dict(zip(env.agents, map(f0_agents.make, FIELD), strict=True))
    for car, driver in drivers.items():
        driver.reset(env.race_info(car), env.driver_seed(car))
    race = env.race_info(env.agents[0])
    steps: list[list[Step]] = [[] for _ in drivers]
    while len(env.agents) == len(drivers):
        truth = env.ground_truth()
        velocity = truth["velocity"]
        speeds = np.copysign(np.hypot(velocity[:, 0], velocity[:, 1]), velocity[:, 0])
        cars = np.column_stack([truth["pose"], speeds])
        for index, car in enumerate(drivers):
            own = {name: seen[car][name] for name in ("pose", "velocity", "scan")}
            others = np.delete(cars, index, axis=0)
            steps[index].append(Step(own, cars[index, :3], others, truth["obstacles"]))
        seen = env.step({car: driver.act(seen[car]) for car, driver in drivers.items()})[0]
    return race, steps


def in_sight(race: f0_gym.RaceInfo, scanner: Any, step: Step) -> Array:
    """For each car and then each box, whether any beam of a scan free of noise meets it."""
    vehicle = race.vehicle
    back = vehicle.cog_to_rear if race.car_box else 0.0
    halves = (race.car_box or vehicle.length) / 2, (race.car_box or vehicle.width) / 2
    bodies = []
    for x, y, yaw, _ in step.cars.tolist():
        cos, sin = math.cos(yaw), math.sin(yaw)
        bodies.append(Box(x - back * cos, y - back * sin, cos, sin, *halves))
    bodies += [Box(x, y, 1.0, 0.0, side / 2, side / 2) for x, y, side in step.boxes.tolist()]
    ranges = np.empty((len(bodies) + 1, len(step.observation["scan"])), np.float32)
    pose = step.pose.tolist()
    cast_scan(scanner, *pose, ranges[0])
    ranges[1:] = ranges[0]
    for body, row in zip(bodies, ranges[1:], strict=True):
        occlude_scan(scanner, *pose, body, row)
    return np.bincount(ranges.argmin(axis=0), minlength=len(ranges))[1:] > 0


def nearest(reports: Array, point: Array) -> tuple[int, float]:
    distances = np.append(np.hypot(*(reports[:, :2] - point[:2]).T), math.inf)
    return int(distances.argmin()), float(distances.min())


def score(
    race: f0_gym.RaceInfo, known: f0_gym.Track, steps: list[Step], samples: dict[str, list[float]]
) -> None:
    """Add to `samples` what a perception that has the map `known` makes of one car's `steps`."""
    perception = f0_agents.Perception(dataclasses.replace(race, track=known))
    scanner = make_scanner(race.track, race.lidar)
    results = []
    for step in steps:
        began = time.thread_time()
        perception.update(step.observation)
        samples["time"].append(time.thread_time() - began)
        results.append((perception.opponents, perception.opponent_errors, perception.obstacles))
    unseen = np.full(len(FIELD) - 1, math.inf)
    for step, (rows, errors, obstacles) in zip(steps, results, strict=True):
        visible = in_sight(race, scanner, step)
        unseen = np.where(visible[: len(unseen)], 0.0, unseen + race.period)
        cars, errors = rows[rows[:, 4] > 0], errors[rows[:, 4] > 0]
        for car, since in zip(step.cars, unseen, strict=True):
            if math.dist(car[:2], step.pose[:2]) < NEAR:
                _score_car(car, since, cars, errors, obstacles, samples)
        for box, is_visible in zip(step.boxes, visible[len(unseen) :], strict=True):
            if is_visible and math.dist(box[:2], step.pose[:2]) < NEAR:
                miss = nearest(obstacles, box)[1]
                samples["box found"].append(miss < MATCH)
                if miss < MATCH:
                    samples["box error"].append(miss)
        things = np.vstack([step.cars[:, :2], step.boxes[:, :2]])
        for report in (*cars, *obstacles):
            if math.dist(report[:2], step.pose[:2]) < NEAR:
                is_false = nearest(things, report)[1] >= MATCH
                samples["false anywhere"].append(is_false)
                if _is_in_view(race, step, report):
                    samples["false"].append(is_false)


def _score_car(
    car: Array,
    unseen: float,
    cars: Array,
    errors: Array,
    obstacles: Array,
    samples: dict[str, list[float]],
) -> None:
    index, miss = nearest(cars, car)
    if unseen == 0.0:
        samples["car found"].append(miss < MATCH)
        samples["car or obstacle"].append(min(miss, nearest(obstacles, car)[1]) < MATCH)
        if miss < MATCH:
            samples["car error"].append(miss)
            samples["speed error"].append(cars[index, 3] - car[3])
            samples["yaw error"].append(math.remainder(cars[index, 2] - car[2], math.tau))
            samples["position covered"].append(miss < 2.0 * errors[index, 0])
            samples["speed covered"].append(abs(cars[index, 3] - car[3]) < 2.0 * errors[index, 1])
    elif unseen <= 1.0:
        name = "kept when hidden " + ("up to 0.5 s" if unseen <= 0.5 else "0.5 to 1 s")
        samples[name].append(min(miss, nearest(obstacles, car)[1]) < MATCH)


def _is_in_view(race: f0_gym.RaceInfo, step: Step, point: Array) -> bool:
    """Whether the measured scan reaches to within MATCH of a point."""
    assert race.lidar
    x, y, yaw = step.pose
    dx = point[0] - x - race.lidar.offset * math.cos(yaw)
    dy = point[1] - y - race.lidar.offset * math.sin(yaw)
    share = math.remainder(math.atan2(dy, dx) - yaw, math.tau) / race.lidar.fov + 0.5
    if not 0.0 <= share <= 1.0:
        return False
    reach = step.observation["scan"][round(share * (race.lidar.beams - 1))]
    return bool(reach > math.hypot(dx, dy) - MATCH)


def races(
    tracks: list[f0_gym.Track], condition: str, seconds: float, first_seed: int = FIRST_SEED
) -> Iterator[tuple[f0_gym.RaceInfo, f0_gym.Track, list[list[Step]]]]:
    """For each track the race, the map that perception is given, and each car's steps."""
    for index, track in enumerate(tracks):
        world = thicken(track) if condition == "walls-nearer" else track
        known = {"walls-further": thicken, "walls-warped": warp}.get(condition, lambda t: t)(track)
        race, steps = record(world, first_seed + index, seconds, **CONDITIONS[condition])
        yield race, known, steps


def summarise(samples: dict[str, list[float]]) -> str:
    parts = [f"{len(samples['time'])} scans"]
    for name, values in sorted(samples.items()):
        if name == "time":
            mean, slow = 1e6 * np.mean(values), 1e6 * np.percentile(values, 99)
            parts.append(f"{mean:.0f} µs (99th percentile {slow:.0f})")
        elif name.endswith("error"):
            parts.append(f"{name} {math.sqrt(np.mean(np.square(values))):.3f} rms")
        else:
            parts.append(f"{name} {np.mean(values):.2%}")
    return ", ".join(parts)


def real_drive(path: Path, track: f0_gym.Track) -> str:
    """False alarms in the log of a lone car, whose 40 beams lie off centre by `turn` rad.

    Things stood on that track that are not on its map. So a report is taken to be true if the raw
    scans, placed by the logged pose, have points at it on at least two passes.
    """
    log = np.genfromtxt(path, delimiter=",", skip_header=1)
    spacing = 25 * 0.00436332
    turn = -2.35619 + 40 * 0.00436332 + 19.5 * spacing
    lidar = f0_gym.LidarParams(beams=40, fov=39 * spacing, max_range=10.0, noise=0.02, offset=0.0)
    vehicle = f0_gym.load_vehicle("roboracer")
    race = f0_gym.RaceInfo(
        track=track, vehicle=vehicle, lidar=lidar, period=0.04, cars=2, car_box=0.12, obstacles=True
    )
    times, x, y, yaw, speeds = log[:, :5].T
    lasers = np.column_stack([x + 0.23 * np.cos(yaw), y + 0.23 * np.sin(yaw), yaw + turn])
    ends = (lasers[:, :1] + 1j * lasers[:, 1:2]) + log[:, 8:] * np.exp(
        1j * (lasers[:, 2:] + lidar.angles)
    )
    points = spatial.KDTree(np.column_stack([ends.real.ravel(), ends.imag.ravel()]))
    perception = f0_agents.Perception(race)
    counts = []
    for now, laser, speed, scan in zip(times, lasers, speeds, log[:, 8:], strict=True):
        perception.update({"pose": laser, "velocity": np.array([speed]), "scan": scan, "time": now})
        cars = perception.opponents[perception.opponents[:, 4] > 0]
        things = [
            one for one in (*cars, *perception.obstacles) if math.dist(one[:2], laser[:2]) < NEAR
        ]
        passes = [
            times[np.array(points.query_ball_point(one[:2], 0.3), int) // 40] for one in things
        ]
        is_false = [len(when) < 10 or np.ptp(when) < 2.0 for when in passes]
        counts.append([bool(things), any(is_false), (np.abs(cars[:, 3]) > 1.0).any()])
    any_thing, false, moving = np.mean(counts, axis=0)
    return (
        f"of {len(log)} scans, {any_thing:.1%} report something within {NEAR:g} m, {false:.1%} "
        f"something false, and {moving:.1%} a car that moves at over 1 m/s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, help="a folder with a folder for each real map")
    parser.add_argument("--seconds", type=float, default=15.0, help="of each race")
    parser.add_argument("--only", action="append", choices=[*CONDITIONS, "none"])
    parser.add_argument("--drives", type=Path, help="a folder of the real car's CSV logs")
    parser.add_argument("--drives-map", help="the map that they were driven on")
    arguments = parser.parse_args()
    names = [*(str(arguments.maps / name) for name in REAL_MAPS), *GENERATED]
    conditions = [name for name in arguments.only or CONDITIONS if name != "none"]
    tracks = [f0_gym.load_track(name) for name in names if conditions]
    for condition in conditions:
        samples: dict[str, list[float]] = collections.defaultdict(list)
        for race, known, cars in races(tracks, condition, arguments.seconds):
            for steps in cars:
                score(race, known, steps, samples)
        print(f"{condition}: {summarise(samples)}", flush=True)
    if arguments.drives:
        track = f0_gym.load_track(arguments.drives_map)
        for path in sorted(arguments.drives.glob("*.csv")):
            print(f"{path.stem}: {real_drive(path, track)}")


if __name__ == "__main__":
    main()
