"""Races between members with no robust step: what a trainer scores them by, and learns from."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import f0_gym
from f0_agents.control.estimator import estimate_from
from f0_agents.control.paths import SPEED
from f0_agents.control.state import WHEELS, Tracker, make_controls, make_tracker
from f0_agents.control.tracker import follow_path
from f0_agents.formulazero.belief.observer import (
    Observer,
    context_slot,
    make_observer,
    note_situation,
    recover,
    see,
)
from f0_agents.formulazero.flows.flow import CONTEXT, FEATURES
from f0_agents.formulazero.forecaster import nearest_fight
from f0_agents.formulazero.planning_loop import (
    ROUTE_SHAPE,
    PlanningLoop,
    Settings,
    steps_per_plan,
)
from f0_agents.formulazero.population import Member
from f0_agents.formulazero.trajectory.costs import POSE
from f0_agents.prediction.parked import parked_cars, with_parked_cars
from f0_gym import RaceInfo, Track, VehicleParams
from f0_gym.jit.dispatch import fix_types
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, apply_rules, check_count, check_name, kernel

_START_TIME = 5.0  # s that a race may take on top of
_SLOWEST = 3.0  # this many times par
_PAPER_SUBSTEPS = 5
_UNBEATABLE = 1.25  # no car covers a stretch of the race this many times as fast as the raceline
_SLACK = 0.2  # s on top of that, as a short stretch can be cut further
_CHECK_EVERY = 5  # plans between checks of the limits
_RECORDS = ("chosen", "observed", "trail")


class Pairs(NamedTuple):
    """Examples for a flow."""

    contexts: Array  # float32 (N, 101)
    goals: Array  # float32 (N, 6)


@dataclass(frozen=True)
class SelfPlay:
    """How one race went for the member. What was not recorded is empty.

    Attributes:
        time: In s, or infinity if it did not finish.
        progress: The share of the race that it drove, from 0 to 1.
        par: Seconds for as many flying laps of the raceline, to compare times across tracks.
        crashed: Whether either car did.
        gave_up: Whether it was stopped early, as it could no longer meet its limit.
        chosen: The `contexts` and the `goals` that it chose from the IAF.
        observed: Those that an observer recovers from its poses, for the MAF. In a race against
            itself, these and `chosen` are of both cars.
        trail: (N, 3): its x, y and speed at each plan.
        won: Whether it finished before its rival.
    """

    time: float
    progress: float
    par: float
    crashed: bool
    gave_up: bool
    chosen: Pairs
    observed: Pairs
    trail: Array
    won: bool = False


def self_play(
    members: Sequence[Member],
    tracks: Track | str | Sequence[Track | str],
    seeds: Sequence[int],
    *,
    limits: Sequence[float] | None = None,
    record: Sequence[str] = (),
    laps: int = 2,
    samples: int = 50,
    rules: str = "paper",
    obstacles: int = 0,
    substeps: int | None = None,
    vehicle: str | VehicleParams | Mapping[str, Any] | None = None,
    pose_noise: float | None = None,
    yaw_noise: float | None = None,
    rivals: Sequence[Member] | None = None,
    in_front: bool = False,
) -> list[SelfPlay]:
    """Race each of `members` against itself or a rival, on one core.

    Under any rules the cars have no LIDAR, are told where each other and the obstacles are, and are
    out at their first contact. A result does not depend on the other races, on what is recorded, or
    on a limit that it meets.

    Args:
        members: One for each race.
        tracks: One for all races, or one for each.
        seeds: One for each race.
        limits: For each race, in s. It is given up once its time cannot be within that.
        record: What to keep, among "chosen", "observed" and "trail".
        laps: In a race.
        samples: Goals in a plan.
        rules: The environment's. They decide each option below that is None.
        obstacles: How many are drawn for each race.
        substeps: Physics steps for each action; 5 under the paper's rules.
        vehicle: Of both cars.
        pose_noise: In m.
        yaw_noise: In rad.
        rivals: One for each race, in place of the member itself.
        in_front: Whether the members start in front, and not behind.
    """
    count = len(members)
    tracks = [tracks] * count if isinstance(tracks, Track | str) else tracks
    limits = [math.inf] * count if limits is None else limits
    if not len(tracks) == len(seeds) == len(limits) == count:
        raise ValueError(
            f"{count} members need as many tracks, seeds and limits, not {len(tracks)}, "
            f"{len(seeds)} and {len(limits)}"
        )
    if rivals is not None and len(rivals) != count:
        raise ValueError(f"{count} members need as many rivals, not {len(rivals)}")
    slot = 0 if in_front else 1
    kept = {
        check_name("record", name, _RECORDS)
        for name in ([record] if isinstance(record, str) else record)
    }
    laps = check_count("laps", laps, 1)
    samples = check_count("samples", samples, 1)
    obstacles = check_count("obstacles", obstacles, 0)
    if substeps is None and rules == "paper":
        substeps = _PAPER_SUBSTEPS
    chosen = {
        "substeps": substeps,
        "vehicle": vehicle,
        "pose_noise": pose_noise,
        "yaw_noise": yaw_noise,
    }
    options = apply_rules(
        {"rules": rules} | {name: value for name, value in chosen.items() if value is not None}
    )
    options |= {"cars": 2, "laps": laps, "obstacles": obstacles, "threads": 1}
    options |= {"lidar": None, "share_poses": True, "contact": "retire"}
    results: dict[int, SelfPlay] = {}
    for given in dict.fromkeys(tracks):
        rows = [row for row in range(count) if tracks[row] == given]
        track = f0_gym.load_track(given)
        own_seeds = [check_count("seed", seeds[row], 0) for row in rows]
        par = laps * f0_gym.plan_raceline(track, options["vehicle"]).lap_time
        batch = f0_gym.RaceBatch(len(rows), track=track, max_time=time_limit(par), **options)
        observations = batch.reset(seed=own_seeds)
        race = dataclasses.replace(batch.race_info(0, 0), cars=2 + obstacles)
        cars = [
            [
                _Car(race, Settings(members[row], samples), [seed, car], kept)
                if car == slot or rivals is None
                else _Car(race, Settings(rivals[row], samples), [seed, car], set())
                for car in (0, 1)
            ]
            for row, seed in zip(rows, own_seeds, strict=True)
        ]
        own_limits = np.array([limits[row] for row in rows], float)
        outcomes = _run(batch, observations, cars, slot, own_limits, par)
        results |= zip(rows, outcomes, strict=True)
    return [results[row] for row in range(count)]


def time_limit(par: float) -> float:
    """The seconds after which a race of self-play with this `par` (s) is stopped."""
    return _START_TIME + _SLOWEST * par


class _Car:
    """A planning loop, and the records kept of it."""

    def __init__(self, race: RaceInfo, settings: Settings, seed: list[int], kept: set[str]) -> None:
        self.loop = PlanningLoop(race, settings, np.random.default_rng(seed))
        self.records: dict[str, list[Any]] = {name: [] for name in _RECORDS}
        self._observer = make_observer(1)
        self._has_tactics = settings.member.tactics is not None
        self._kept = kept

    def note(self, elapsed: float) -> None:
        loop = self.loop.loop
        latest = loop.planner.latest[0]
        if "chosen" in self._kept and latest["has_goal"]:
            self.records["chosen"].append((loop.context.copy(), latest["goal"].copy()))
        if "observed" in self._kept:
            observer = self._observer
            goal = np.empty(FEATURES, np.float32)
            slot = self.loop.table.run(_observe_self, observer, self._has_tactics, elapsed, goal)
            contexts = observer.situations if self._has_tactics else observer.contexts
            if slot >= 0:
                self.records["observed"].append((contexts[0, slot].copy(), goal))
        if "trail" in self._kept:
            x, y, _, speed, _ = loop.cars[-1].tolist()
            self.records["trail"].append((x, y, speed))


def _run(
    batch: Any, observations: Any, cars: list[list[_Car]], slot: int, limits: Array, par: float
) -> list[SelfPlay]:
    race = batch.race_info(0, 0)
    tracker = make_tracker(race)
    steps = steps_per_plan(race.period)
    interval = steps * race.period
    distance = race.laps * race.track.length
    metres, least_times = _least_times(race)
    parked = parked_cars(batch.ground_truth()["obstacles"], [race.track] * len(cars))
    controls = make_controls(race, (len(cars), 2))
    routes = np.zeros((len(cars), 2, *ROUTE_SHAPE))
    actions = np.zeros((len(cars), 2, 2))
    ended = np.zeros((len(cars), 2), bool)
    results: dict[int, SelfPlay] = {}
    plans = 0
    estimate_all = fix_types(_estimate_all)
    follow_all = fix_types(_follow_all)
    while True:
        has_ended = any(row not in results for row in ended[:, slot].nonzero()[0].tolist())
        if plans % _CHECK_EVERY == 0 or has_ended:
            info = batch.info()
            to_go = np.interp(info["progress"][:, slot], metres, least_times)
            hopeless = plans * interval + to_go > limits
            for row in set(np.flatnonzero(ended[:, slot] | hopeless).tolist()) - results.keys():
                results[row] = _result(
                    info, row, cars[row], slot, distance, par, gave_up=not ended[row, slot]
                )
                ended[row] = True
                routes[row, ..., SPEED] = 0.0
            if len(results) == len(cars):
                return [results[row] for row in range(len(cars))]
        opponents = with_parked_cars(observations["opponents"], parked)
        for step in range(steps):
            estimate_all(tracker, controls, observations["pose"], observations["velocity"])
            if step == 0:
                _plan_all(cars, controls["mean"], opponents, ended, interval, routes)
            follow_all(tracker, controls, routes, actions)
            observations, _, terminated, truncated = batch.step(actions)
        ended |= terminated | truncated
        plans += 1


def _plan_all(
    cars: list[list[_Car]],
    estimates: Array,
    opponents: Array,
    ended: Array,
    interval: float,
    routes: Array,
) -> None:
    """Let each car that is still racing plan, and keep its records."""
    no_scan = np.zeros(0)
    for row, flags in enumerate(ended.tolist()):
        for car, own in enumerate(cars[row]):
            if not flags[car]:
                at = row, car
                own.loop.plan(estimates[at][:WHEELS], opponents[at], no_scan, interval, routes[at])
                own.note(interval)


def _result(
    info: Any, row: int, cars: list[_Car], slot: int, distance: float, par: float, *, gave_up: bool
) -> SelfPlay:
    finished = bool(info["finished"][row, slot])
    rival_finished = info["finished"][row, 1 - slot]
    share = float(info["progress"][row, slot]) / distance
    return SelfPlay(
        time=float(info["time"][row, slot]) if finished else math.inf,
        progress=1.0 if finished else min(max(share, 0.0), 1.0),
        par=par,
        crashed=bool(info["crash"][row].any()),
        gave_up=gave_up,
        chosen=_pairs(cars, "chosen"),
        observed=_pairs(cars, "observed"),
        trail=np.array(cars[slot].records["trail"]).reshape(-1, 3),
        won=finished
        and not (rival_finished and info["time"][row, 1 - slot] <= info["time"][row, slot]),
    )


def _least_times(race: RaceInfo) -> tuple[Array, Array]:
    """Metres of progress, and from each a time within which no car can finish."""
    line = f0_gym.plan_raceline(race.track, race.vehicle)
    laps = race.laps or 1
    advances = np.diff(line.station_points, append=line.station_points[0]) % len(line.points)
    times = np.tile(advances * line.length / len(line.points) / line.station_speeds, laps)
    to_go = times[::-1].cumsum()[::-1] / _UNBEATABLE - _SLACK
    return np.linspace(0.0, laps * race.track.length, len(times), endpoint=False), to_go


def _pairs(cars: list[_Car], name: str) -> Pairs:
    pairs = [pair for car in cars for pair in car.records[name]]
    contexts, goals = (np.array([pair[part] for pair in pairs], np.float32) for part in (0, 1))
    return Pairs(contexts.reshape(-1, CONTEXT), goals.reshape(-1, FEATURES))


@kernel(allocates=False)
def _estimate_all(tracker: Tracker, controls: Array, poses: Array, velocities: Array) -> None:
    for at in np.ndindex(controls.shape):
        estimate_from(tracker, controls[at], poses[at], velocities[at])


@kernel(allocates=False)
def _follow_all(tracker: Tracker, controls: Array, routes: Array, actions: Array) -> None:
    for at in np.ndindex(controls.shape):
        actions[at][0], actions[at][1] = follow_path(
            tracker, controls[at], routes[at], False, 0, math.inf
        )


@kernel
def _observe_self(
    loops: Table, observer: Observer, has_tactics: bool, elapsed: float, goal: Array
) -> int:
    """`recover` the goal of a loop's own car, after its plan."""
    loop = loops[0]
    reference = loop.forecaster.reference
    row = np.int64(0)
    context = observer.contexts[row, context_slot(observer, row, 0)]
    for i in range(CONTEXT):
        context[i] = loop.context[i]
    state = see(reference, observer, row, loop.cars[-1], elapsed, np.empty(0, POSE))
    note_situation(
        reference, observer, row, state, nearest_fight(loop.forecaster, reference, state)
    )
    return recover(observer, row, reference.limits.grip, has_tactics, goal)
