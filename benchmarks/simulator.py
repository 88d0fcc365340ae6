"""Time our environments beside f1tenth_gym's, in one run.

    python benchmarks/simulator.py PEER_CHECKOUT MAP_FOLDER...

The checkout is of its main branch, or of its v1.0.0 branch.
Both sides replay the same recorded drives, with 1 cm of range noise. Resets count toward the time,
which is CPU time on one thread.
"""

import argparse
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from peer import Peer, load_peer
from timing import Round, microseconds, record_drive

import f0_gym
from f0_gym.toolkit import cast_scan, make_scanner

DRIVES = 4
STEPS = 200
ENVS = 256
Drives = list[tuple[np.ndarray, np.ndarray]]


def peer_steps(peer: Peer, env: Any, drives: Drives) -> Round:
    def work() -> int:
        steps = 0
        for poses, actions in drives:
            peer.reset(env, poses)
            steps += 1  # its reset takes a step
            for action in actions:
                steps += 1
                if env.step(action)[2]:  # its actuators differ, so it may leave the recorded line
                    break
        return steps

    return work


def our_steps(env: Any, drives: list[tuple[np.ndarray, Any]]) -> Round:
    def work() -> int:
        for poses, actions in drives:
            env.reset(options={"poses": poses})
            for action in actions:
                env.step(action)
        return sum(len(actions) for _, actions in drives)

    return work


def vector_steps(envs: Any) -> Round:
    """Each env wanders from its own random start, so some crash and restart in every step."""
    envs.reset(seed=0)
    actions = (
        np.random.default_rng(0)
        .uniform((-0.3, -0.6), (0.3, -0.2), (5 * STEPS, ENVS, 2))
        .astype(np.float32)
    )

    def work() -> int:
        for action in actions:
            envs.step(action)
        return len(actions) * ENVS

    return work


def scans(cast: Any, poses: np.ndarray) -> Round:
    def work() -> int:
        for pose in poses:
            cast(pose)
        return len(poses)

    return work


def compare(peer: Peer, folder: Path, repeats: int) -> None:
    track = f0_gym.load_track(folder)
    one, two = (
        [record_drive(track, cars, STEPS, seed) for seed in range(DRIVES)] for cars in (1, 2)
    )
    options = {"track": track, "vehicle": "f1tenth", "lidar": {"noise": 0.01}}
    peer_one, peer_two = (peer.make(folder, cars, track.centerline) for cars in (1, 2))
    peer_scanner = peer_one.sim.agents[0].scan_simulator
    scanner = make_scanner(track, f0_gym.LidarParams(offset=0.0))
    ranges = np.empty(1080, np.float32)
    stations = track.frame.stations[np.linspace(0, len(track.centerline) - 1, 400).astype(int)]
    poses = np.column_stack(
        [stations["x"], stations["y"], np.arctan2(stations["sin"], stations["cos"])]
    )
    by_car = [
        (start, [{"car_0": pair[0], "car_1": pair[1]} for pair in actions])
        for start, actions in two
    ]
    alone = [(start, actions[:, 0]) for start, actions in one]
    vector = gymnasium.make_vec(
        "F0RaceRL-v0", num_envs=ENVS, substeps=1, start="random", threads=1, **options
    )
    cost = microseconds(
        {
            "peer two": peer_steps(peer, peer_two, two),
            "two": our_steps(f0_gym.parallel_env(**options), by_car),
            "peer one": peer_steps(peer, peer_one, one),
            "one": our_steps(gymnasium.make("F0Race-v0", **options), alone),
            "vector": vector_steps(vector),
            "peer scan": scans(lambda pose: peer_scanner.scan(pose, None), poses),
            "scan": scans(lambda pose: cast_scan(scanner, *pose, ranges), poses.tolist()),
        },
        repeats,
    )
    for label, theirs, ours in (
        ("Two cars, 1080 beams, PettingZoo step", "peer two", "two"),
        ("One car, 1080 beams, gymnasium.make", "peer one", "one"),
        (f"{ENVS} envs, one car, 108 beams, each env step", "peer one", "vector"),
        ("One scan of 1080 beams, no noise", "peer scan", "scan"),
    ):
        print(
            f"| {label} | {track.name} | {cost[theirs]:.0f} | {cost[ours]:.3g} | "
            f"{cost[theirs] / cost[ours]:.0f}× |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("peer", type=Path, help="a checkout of f1tenth_gym")
    parser.add_argument(
        "maps", type=Path, nargs="+", help="folders that each hold a map's YAML and image"
    )
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    peer = load_peer(arguments.peer)
    print(f"| Work | Map | f1tenth_gym {peer.name} (µs) | FormulaZero (µs) | Ratio |")
    print("|---|---|---|---|---|")
    for folder in arguments.maps:
        compare(peer, folder, arguments.repeats)


if __name__ == "__main__":
    main()
