"""Races in which the belief, the losses and the planning time are kept for every plan."""

import concurrent.futures
import itertools
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

import f0_agents
from f0_agents.arena.console import showing_progress
from f0_agents.arena.parallel.workers import open_workers
from f0_agents.arena.tournament.entrants import Entrant, enter
from f0_agents.arena.tournament.race_job import pack_track, unpack_track
from f0_agents.arena.tournament.schedule import plan_races
from f0_agents.formulazero import FormulaZero
from f0_agents.formulazero.flows.context import ON_TRACK
from f0_agents.formulazero.planning_loop import steps_per_plan
from f0_gym import Observation, RaceInfo
from f0_gym.jit.events import watch_compiling
from f0_gym.toolkit import Array, load_arrays, save_arrays
from f0_train.experiments.study import Study, announce

_KIND = "belief traces"
_VERSION = 1
_QUEUED = 3  # jobs handed out for each worker


class Condition(NamedTuple):
    driver: Mapping[str, Any]  # options of the watched driver
    world: Mapping[str, Any]  # options of the environment


class Trace(NamedTuple):
    """The plans that one car made while its opponent was on the track."""

    beliefs: Array  # (plans + 1, prototypes): before each plan, and after the last
    losses: Array  # (plans, prototypes)
    seconds: Array  # (plans,) of CPU time
    truth: Array  # (): the opponent's place among the prototypes

    @property
    def regret(self) -> Array:
        """After each plan: the belief's expected loss so far, less that of the best one prototype
        in hindsight.
        """
        expected = (self.beliefs[:-1] * self.losses).sum(axis=1)
        return np.asarray(expected.cumsum() - self.losses.cumsum(axis=0).min(axis=1))

    @property
    def belief_in_truth(self) -> Array:
        return self.beliefs[1:, self.truth]

    def leads_after(self, plans: int) -> bool:
        """Whether the true prototype alone leads after so many plans, or else at the race's end."""
        belief = self.beliefs[min(plans, len(self.beliefs) - 1)]
        return bool(belief[self.truth] > np.delete(belief, self.truth).max(initial=0.0))

    @property
    def plans_to_identify(self) -> float:
        """After how many plans the true prototype took a lead that it kept; infinite if it did not
        lead at the end.
        """
        rivals = np.delete(self.beliefs, self.truth, axis=1).max(axis=1, initial=0.0)
        leads = self.beliefs[:, self.truth] > rivals
        return float(np.flatnonzero(~leads).max(initial=-1) + 1) if leads[-1] else np.inf


class Watcher:
    """Drives as `driver` does, and keeps the belief, losses and time of each plan."""

    def __init__(self, driver: FormulaZero, needs_poses: bool = True) -> None:
        self.needs_poses = needs_poses
        self._driver = driver

    def reset(self, race: RaceInfo, seed: int) -> None:
        self._driver.reset(race, seed)
        self._plans_now = itertools.cycle([True] + [False] * (steps_per_plan(race.period) - 1))
        self._beliefs = [self._driver.beliefs[0]]
        self._losses: list[Array] = []
        self._seconds: list[float] = []

    def act(self, observation: Observation) -> tuple[float, float]:
        start = time.thread_time()
        action = self._driver.act(observation)
        is_there = not self.needs_poses or observation["opponents"][0, ON_TRACK]
        if next(self._plans_now) and is_there:
            self._seconds.append(time.thread_time() - start)
            self._beliefs.append(self._driver.beliefs[0])
            self._losses.append(self._driver.losses[0])
        return action

    def trace(self, truth: int) -> Trace:
        return Trace(
            np.array(self._beliefs),
            np.array(self._losses),
            np.array(self._seconds),
            np.array(truth),
        )


class _Job(NamedTuple):
    # By condition: the watched driver, and the environment's options.
    races: Mapping[str, tuple[Entrant, Mapping[str, Any]]]
    opponent: Entrant
    truth: int
    in_front: bool
    track: bytes
    seed: int


def watch_races(
    study: Study, name: str, conditions: Mapping[str, Condition]
) -> dict[str, list[Trace]]:
    """Race the best member against each prototype under all `conditions`, on the same seeds and
    slots.

    The races of one seed and slot run back to back in one process, so that their times compare, and
    are saved together.
    """
    folder = study.folder(name, conditions=conditions)
    specs = [study.contender(**condition.driver) for condition in conditions.values()]
    specs += [study.member(member, adaptive=False) for member in study.opponents]
    entrants = [entrant.packed() if study.scheduler else entrant for entrant in enter(specs)]
    opponents = entrants[len(conditions) :]
    tracks = [pack_track(track) for track in study.tracks]
    races = [
        (key, (entrants[i], study.options | dict(one.world)))
        for i, (key, one) in enumerate(conditions.items())
    ]
    groups = [(-1, truth) for truth in range(len(opponents))]
    jobs = {}
    for index, (grid, track, seed, number, *_) in enumerate(
        plan_races(groups, len(tracks), study.races, study.seed)
    ):
        in_turn = dict(races[:: -1 if number // 2 % 2 else 1])  # none always finds the caches warm
        job = _Job(in_turn, opponents[max(grid)], max(grid), grid[0] < 0, tracks[track], seed)
        jobs[folder / f"{index:05d}.safetensors"] = job
    announce(name)
    _run_missing(study, jobs)
    saved = [load_traces(path, list(conditions)) for path in jobs]
    return {key: [traces[key] for traces in saved] for key in conditions}


def load_traces(path: Path, conditions: Sequence[str]) -> dict[str, Trace]:
    arrays = load_arrays(path, _KIND, _VERSION)[0]
    return {
        key: Trace(*(arrays[f"{key}.{field}"] for field in Trace._fields)) for key in conditions
    }


def _run_missing(study: Study, jobs: Mapping[Path, _Job]) -> None:
    left = [path for path in jobs if not path.exists()]
    running: dict[concurrent.futures.Future, Path] = {}
    with (
        open_workers(workers=study.workers, scheduler=study.scheduler) as pool,
        showing_progress() as progress,
    ):
        while left or running:
            progress(len(jobs) - len(left) - len(running), len(jobs))
            while left and len(running) < _QUEUED * pool.count:
                path = left.pop(0)
                running[pool.submit(_run_job, jobs[path])] = path
            for future in concurrent.futures.wait(
                running, return_when=concurrent.futures.FIRST_COMPLETED
            ).done:
                path = running.pop(future)
                save_arrays(path, _KIND, _VERSION, future.result(), {"seed": jobs[path].seed})


def _run_job(job: _Job) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for key, (entrant, options) in job.races.items():
        compiled = threading.Event()
        with watch_compiling(compiled.set):
            trace = _watch(job, entrant, options)
        if compiled.is_set():  # the same race again, with no kernel's loading in its times
            trace = _watch(job, entrant, options)
        arrays |= {f"{key}.{field}": values for field, values in trace._asdict().items()}
    return arrays


def _watch(job: _Job, entrant: Entrant, options: Mapping[str, Any]) -> Trace:
    """By LIDAR the watcher always starts behind, as it cannot see a car that follows."""
    by_lidar = options.get("share_poses") is False
    watcher = Watcher(cast(FormulaZero, entrant.make()), not by_lidar)
    grid = [watcher, job.opponent.make()][:: 1 if job.in_front and not by_lidar else -1]
    if by_lidar:
        options = {**options, "share_poses": [True, False]}
    f0_agents.race(grid, unpack_track(job.track), seed=job.seed, **options)
    return watcher.trace(job.truth)
