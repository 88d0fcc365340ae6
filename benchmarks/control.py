"""How near the limit a driver laps alone, in the car that it was told of and in others.

python benchmarks/control.py MAP... [--agent SPEC] [--generated N] [--untold]
python benchmarks/control.py MAP... --peer PEER   # inside a checkout of f1tenth_gym's main
python benchmarks/control.py --cost
"""

import argparse
import dataclasses
import warnings
from pathlib import Path

import numpy as np
from peer import load_peer
from timing import microseconds

import f0_agents
import f0_gym
from f0_agents.control.estimator import estimate_from
from f0_agents.control.state import Tracker, make_controls, make_tracker
from f0_agents.control.tracker import follow_path
from f0_agents.prediction.routes import route_line
from f0_gym.toolkit import kernel, limit_lap

LAPS = 3
FIRST_SEED = 2000
TOLD = f0_gym.load_vehicle("roboracer")
UNTOLD = {
    "13% less grip": {"friction": 0.87 * TOLD.friction},
    "50 ms more delay": {"steering_delay": TOLD.steering_delay + 0.05},
    "Brakes twice as sharp": {"speed_response": 0.5 * TOLD.speed_response},
    "60% more inertia": {"inertia": 1.6 * TOLD.inertia},
}


def drive(agent: str, track: f0_gym.Track, changes: dict[str, float], seed: int) -> float | None:
    """The best flying lap over the limit lap, or None after a touch or a stall."""
    limit = limit_lap(track, TOLD)
    vehicle = dataclasses.replace(TOLD, **changes)
    env = f0_gym.parallel_env(
        track=track, cars=1, rules="roboracer", vehicle=vehicle, laps=LAPS, max_time=10 * limit
    )
    seen, infos = env.reset(seed=seed)
    driver = f0_agents.make(agent)
    driver.reset(dataclasses.replace(env.race_info("car_0"), vehicle=TOLD), seed)
    while env.agents and not infos["car_0"]["touches"]:
        seen, _, _, _, infos = env.step({"car_0": driver.act(seen["car_0"])})
    car = env.standings()["car_0"]
    return min(car["lap_times"][1:]) / limit if car["finished"] else None


def print_laps(agent: str, tracks: dict[str, f0_gym.Track], untold: bool) -> None:
    for condition, changes in ({"As told": {}} | (UNTOLD if untold else {})).items():
        runs = {
            name: drive(agent, track, changes, seed)
            for seed, (name, track) in enumerate(tracks.items(), FIRST_SEED)
        }
        clean = [100.0 * (ratio - 1.0) for ratio in runs.values() if ratio] or [np.nan]
        failed = [name for name, ratio in runs.items() if not ratio]
        print(
            f"| {agent} | {condition} | {len(runs) - len(failed)} of {len(runs)} "
            f"| {np.median(clean):+.1f}% | {max(clean):+.1f}% | {', '.join(failed)} |",
            flush=True,
        )


def drive_in_peer(agent: str, checkout: Path, folder: Path) -> str:
    """Two laps on the peer's own observations, which hold no sideways speed."""
    track = f0_gym.load_track(folder)
    env = f0_gym.parallel_env(track=track, cars=1, vehicle="f1tenth", lidar=None)
    pose = env.reset(seed=0)[0]["car_0"]["pose"].astype(float)
    driver = f0_agents.make(agent)
    driver.reset(env.race_info("car_0"), 0)
    limit = limit_lap(track, "f1tenth")
    peer = load_peer(checkout).make(folder, 1, track.centerline)
    seen = peer.reset(pose[None])[0]
    line = track.centerline
    place = np.hypot(*(line - pose[:2]).T).argmin()
    laps, ends = 0.0, []
    for step in range(round(5.0 * limit / peer.timestep)):
        pose = np.array([seen[key][0] for key in ("poses_x", "poses_y", "poses_theta")])
        velocity = np.array([seen["linear_vels_x"][0], 0.0, seen["ang_vels_z"][0]])
        seen = peer.step(np.array([driver.act({"pose": pose, "velocity": velocity})]))[0]
        if seen["collisions"][0]:
            return "crashed"
        before, place = place, np.hypot(*(line - pose[:2]).T).argmin()
        laps += ((place - before) / len(line) + 0.5) % 1.0 - 0.5
        if laps >= len(ends) + 1:
            ends.append(step * peer.timestep)
        if len(ends) == 2:
            return f"{100.0 * ((ends[1] - ends[0]) / limit - 1.0):+.1f}%"
    return "stalled"


@kernel(allocates=False)
def control_step(
    tracker: Tracker, controls: np.ndarray, pose: np.ndarray, velocity: np.ndarray, path: np.ndarray
) -> tuple[float, float]:
    estimate_from(tracker, controls[0], pose, velocity)
    return follow_path(tracker, controls[0], path, False, 0, np.inf)


def print_cost() -> None:
    """Replay a recorded drive through the estimator and the tracker, from Python."""
    env = f0_gym.parallel_env(track="circuit", cars=1, rules="roboracer", laps=1)
    seen, _ = env.reset(seed=0)
    race = env.race_info("car_0")
    rows = route_line(race.track, race.vehicle, None, 1.0).rows[:, :3]
    tracker = make_tracker(race)
    controls = make_controls(race)
    steps, actions = [], []
    while env.agents:
        pose = seen["car_0"]["pose"]
        first = np.hypot(*(rows[:, :2] - pose[:2]).T).argmin() - 1
        path = rows.take(range(first, first + 80), axis=0, mode="wrap")
        steps.append((pose, seen["car_0"]["velocity"], path))
        actions.append({"car_0": control_step(tracker, controls, *steps[-1])})
        seen = env.step(actions[-1])[0]

    def control() -> int:
        controls = make_controls(race)
        for step in steps:
            control_step(tracker, controls, *step)
        return len(steps)

    def simulate() -> int:
        env.reset(seed=0)
        return len([env.step(action) for action in actions])

    times = microseconds({"control": control, "step": simulate}, 9)
    ratio = times["control"] / times["step"]
    print(f"Estimator and tracker: {times['control']:.1f} µs, {ratio:.2f} steps of one car")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, nargs="*")
    parser.add_argument("--agent", action="append")
    parser.add_argument("--generated", type=int, default=0, help="how many tracks to add")
    parser.add_argument("--untold", action="store_true")
    parser.add_argument("--peer", type=Path)
    parser.add_argument("--cost", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # some maps name a stale image
    if arguments.cost:
        print_cost()
        return
    agents = arguments.agent or ["formulazero", "pure-pursuit"]
    if arguments.peer:
        for agent in agents:
            runs = [drive_in_peer(agent, arguments.peer, folder) for folder in arguments.maps]
            print(f"| {agent} | {' | '.join(runs)} |", flush=True)
        return
    tracks = {folder.name: f0_gym.load_track(folder) for folder in arguments.maps}
    tracks = {name: track for name, track in tracks.items() if track.has_loop}
    for seed in range(FIRST_SEED, FIRST_SEED + arguments.generated):
        width, length, tightness = np.random.default_rng(seed).uniform([1.2, 35, 0], [3, 80, 1])
        tracks[f"seed {seed}"] = f0_gym.generate_track(
            seed, length=length, width=width, tightness=tightness
        )
    print("| Driver | Car | Clean | Median lap | Slowest lap | Failed on |")
    for agent in agents:
        print_laps(agent, tracks, arguments.untold)


if __name__ == "__main__":
    main()
