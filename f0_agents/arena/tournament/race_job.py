"""One race of a tournament in a worker's process. Drivers are timed, and forfeit if they fail."""

import contextlib
import functools
import math
import mmap
import os
import pickle
import time
import traceback
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from f0_agents.arena.pages import printable
from f0_agents.arena.race import Race, Step, describe_bad_action, read_action
from f0_agents.arena.replay.page import replay_page
from f0_agents.arena.replay.race_events import is_behind
from f0_agents.arena.tournament.entrants import Entrant
from f0_agents.arena.tournament.records import LOW_ITTC, CarRecord, RaceRecord, Thinking
from f0_gym import Agent, ForfeitError, Observation, Overlay, RaceInfo, Track
from f0_gym.jit.events import watch_compiling
from f0_gym.toolkit import MissingExtraError, end_race

# The status is a few integers in a shared file. From them the watchdog sees which call to which
# driver is under way, even after the process has died.
PHASE, CAR, CALL, COMPILING, COMPILATIONS = range(5)
STATUS_BYTES = 5 * 8
# What the driver is doing; at first, none is being called.
PHASES = ("", "loading", "reset", "act", "overlay", "end_race")
NO_CALL, LOADING, RESET, ACT, OVERLAY, END_RACE = range(6)
_LONGEST_ERROR = 200  # characters of a driver's exception


@dataclass(frozen=True, kw_only=True)
class Job:
    race: int
    seed: int
    track_name: str
    track: bytes  # see pack_track
    entrants: tuple[Entrant, ...]  # in grid order
    options: Mapping[str, Any]  # the environment's
    timeout: float  # s for one call of `act`
    with_replay: bool
    stage: str | None = None  # of an event


# By car: the call to its driver at which it forfeits, and why.
Forfeits = Mapping[int, tuple[int, str]]


def pack_track(track: Track) -> bytes:
    return zlib.compress(pickle.dumps(track), 1)


def run_race(job: Job, status_path: str, forfeits: Forfeits) -> tuple[RaceRecord, str | None]:
    """The record of the race, and its replay if that is wanted."""
    track = unpack_track(job.track)
    with _open_status(status_path) as status:
        drivers = [
            _SupervisedDriver(entrant, car, status, forfeits.get(car))
            for car, entrant in enumerate(job.entrants)
        ]
        names = [entrant.name for entrant in job.entrants]
        race = Race(drivers, names, job.seed, {**job.options, "track": track}, job.with_replay)
        statistics = {agent: _CarStatistics(race.env, agent) for agent in race.env.possible_agents}
        try:
            for step in race.steps():
                for agent in step.infos:
                    statistics[agent].add(step)
        finally:
            for driver in drivers:
                driver.end_race()
    result = race.result()
    cars = [
        CarRecord(**asdict(car), **own.summary(), crash_laps=own.crash_laps if job.stage else None)
        for car, own in zip(result.cars, statistics.values(), strict=True)
    ]
    thinking = [driver.thinking() for driver in drivers]
    record = RaceRecord(
        race=job.race,
        track=job.track_name,
        seed=job.seed,
        winner=result.winner,
        cars=cars,
        stage=job.stage,
        thinking=thinking,
    )
    return record, replay_page(race.recording()) if job.with_replay else None


def find_mistake(entrant: Entrant, status_path: str) -> str | None:
    """What is wrong with how the driver was named or set up.

    Any other failure is left for it to forfeit by.
    """
    with _open_status(status_path) as status:
        status[PHASE] = LOADING
        try:
            entrant.make()
        except (ValueError, MissingExtraError) as error:
            return printable(str(error), 1000)
        except BaseException:
            return None
    return None


@functools.lru_cache(maxsize=16)
def unpack_track(packed: bytes) -> Track:
    """The same object for each race, so that its tables and racelines are worked out once."""
    return pickle.loads(zlib.decompress(packed))


@contextlib.contextmanager
def _open_status(path: str) -> Iterator[memoryview]:
    with open(path, "r+b") as file:
        status = memoryview(mmap.mmap(file.fileno(), STATUS_BYTES)).cast("q")
    with contextlib.suppress(OSError):
        os.unlink(path)  # so that no kill leaves it behind

    def on_start() -> None:
        status[COMPILING] += 1
        status[COMPILATIONS] += 1

    def on_end() -> None:
        status[COMPILING] -= 1

    folder = os.getcwd()
    try:
        with watch_compiling(on_start, on_end):
            yield status
    finally:
        os.chdir(folder)  # a driver may have changed it


class _SupervisedDriver:
    """A driver whose every failure becomes a forfeit at its next `act`."""

    def __init__(
        self, entrant: Entrant, car: int, status: memoryview, forfeit: tuple[int, str] | None
    ) -> None:
        self._car = car
        self._status = status
        self._forfeit = forfeit
        self._calls = 0
        self._failure: str | None = None
        self._times: list[float] = []
        self.needs_poses = False
        self._driver: Agent = self._call(LOADING, self._load, entrant)

    def reset(self, race: RaceInfo, seed: int) -> None:
        self._call(RESET, lambda: self._driver.reset(race, seed))

    def act(self, observation: Observation) -> tuple[float, float]:
        action = self._call(ACT, self._timed_act, observation)
        if self._failure:
            raise ForfeitError(printable(self._failure))
        return action

    def overlay(self) -> Overlay | None:
        if self._failure or not hasattr(self._driver, "overlay"):
            return None
        shown = self._call(OVERLAY, self._driver.overlay)
        # A result must not depend on whether it is replayed.
        if self._failure and not self._is_forfeit_due():
            failure = self._failure
            self._failure = None
            raise ValueError(failure)
        return shown

    def end_race(self) -> None:
        # A driver that forfeited in an earlier call may still hold something.
        self._failure = None
        if self._is_forfeit_due():
            self._forfeit = None
        self._call(END_RACE, end_race, self._driver)

    def thinking(self) -> Thinking:
        times = self._times or [0.0]
        return Thinking(len(self._times), float(np.mean(times)), float(np.percentile(times, 99)))

    def _load(self, entrant: Entrant) -> Agent:
        driver = entrant.make()
        self.needs_poses = bool(getattr(driver, "needs_poses", False))
        return driver

    def _timed_act(self, observation: Observation) -> tuple[float, float] | None:
        compilations = self._status[COMPILATIONS]
        start = time.perf_counter()
        answer = self._driver.act(observation)
        if self._status[COMPILATIONS] == compilations:
            self._times.append(time.perf_counter() - start)
        if (action := read_action(answer)) is None:
            self._failure = describe_bad_action(answer)
        return action

    def _is_forfeit_due(self) -> bool:
        return self._forfeit is not None and self._calls >= self._forfeit[0]

    def _call(self, phase: int, call: Callable[..., Any], *args: Any) -> Any:
        self._calls += 1
        if self._forfeit and self._is_forfeit_due():
            self._failure = self._failure or self._forfeit[1]
        if self._failure:
            return None
        status = self._status
        status[CAR] = self._car
        status[CALL] = self._calls
        status[PHASE] = phase
        try:
            return call(*args)
        except ForfeitError as reason:
            self._failure = str(reason) or "gave up"
            return None
        except BaseException as error:  # sys.exit() too
            place = traceback.extract_tb(error.__traceback__)[-1]
            what = traceback.format_exception_only(error)[0].strip()[:_LONGEST_ERROR]
            self._failure = (
                f"raised {what} (in {PHASES[phase]}, {Path(place.filename).name}:{place.lineno})"
            )
            return None
        finally:
            status[PHASE] = NO_CALL


class _CarStatistics:
    """One car's close calls, and the circumstances of its crashes."""

    def __init__(self, env: Any, agent: str) -> None:
        self.crash_laps: list[int] = []
        self._env = env
        self._agent = agent
        self._steps = 0
        self._low_steps = 0
        self._least = math.inf
        self._crash: dict[str, Any] = {}

    def add(self, step: Step) -> None:
        info = step.infos[self._agent]
        if len(step.infos) > 1:
            self._steps += 1
            self._low_steps += info["ittc"] < LOW_ITTC
            self._least = min(self._least, info["ittc"])
        if info["crash"] and info["laps"] not in self.crash_laps:
            self.crash_laps.append(info["laps"])
        if info["crash"] and not self._crash:
            self._crash = {
                "crash_time": info["time"],
                "behind": self._behind(step) if info["crash"] == "car" else None,
            }

    def summary(self) -> dict[str, Any]:
        return {
            **self._crash,
            "ittc_steps": self._steps,
            "low_ittc_share": self._low_steps / self._steps if self._steps else None,
            "min_ittc": self._least if math.isfinite(self._least) else None,
        }

    def _behind(self, step: Step) -> bool:
        truth = self._env.ground_truth()
        positions = dict(zip(self._env.possible_agents, truth["pose"][:, :2], strict=True))
        others = [
            position
            for (agent, position), is_present in zip(
                positions.items(), truth["present"], strict=True
            )
            if agent != self._agent and (is_present or agent in step.infos)
        ]
        own = positions[self._agent]
        nearest = min(others, key=lambda other: math.dist(other, own))
        return is_behind(self._env.race_info(self._agent).track, own, nearest)
