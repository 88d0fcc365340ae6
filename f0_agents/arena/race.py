"""One race between drivers."""

import contextlib
import math
import os
import reprlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import f0_gym
from f0_agents.arena.rehearsal import rehearse
from f0_agents.arena.replay.page import write_replay
from f0_agents.arena.replay.recorder import Recorder
from f0_agents.arena.replay.recording import Recording
from f0_gym import Agent, ForfeitError, Observation
from f0_gym.toolkit import end_race, make_agent, share_poses_with

COUNTS = ("touches", "crashes", "faults")
_VIDEO_PERIOD = 0.04  # s between frames, at least
_PROGRESS_STEPS = 20  # between calls of `progress`


@dataclass(frozen=True, kw_only=True)
class CarResult:
    """How one car fared.

    Attributes:
        agent: Its driver's spec, or the name of its class.
        rank: From 1.
        finished: Whether it did all laps.
        time: Seconds for all laps, if it finished.
        lap_times: Seconds for each lap that it completed.
        crash: What it first crashed into: "wall", "obstacle", "car" or None.
        forfeit: Why its driver was taken out, or None.
        touches: The referee's count of contacts. Like the next two, None unless contact slides.
        crashes: Those that were crashes.
        faults: The crashes for which it was to blame.
    """

    agent: str
    rank: int
    finished: bool
    time: float | None
    lap_times: list[float]
    crash: str | None
    forfeit: str | None = None
    touches: int | None = None
    crashes: int | None = None
    faults: int | None = None


@dataclass(frozen=True, kw_only=True)
class RaceResult:
    """How a race ended.

    Attributes:
        winner: The index of the first car to finish, or None.
        cars: In grid order.
    """

    winner: int | None
    cars: list[CarResult]

    def to_dict(self) -> dict[str, Any]:
        """The document that `f0 race --json` prints; a forfeit or count of None is left out."""
        cars = [without_none(asdict(car), "forfeit", *COUNTS) for car in self.cars]
        return {"winner": self.winner, "cars": cars}


class Step(NamedTuple):
    """What a reset or a step returned, by agent, and the actions that led to it."""

    observations: Mapping[str, Observation]
    infos: Mapping[str, Mapping[str, Any]]
    actions: Mapping[str, tuple[float, float]]


class Race:
    """A race under way. `options` are the environment's."""

    def __init__(
        self,
        drivers: Sequence[Agent],
        names: Sequence[str],
        seed: int,
        options: Mapping[str, Any],
        recorded: bool,
    ) -> None:
        options = {**options, "cars": len(drivers)}
        share_poses_with(drivers, options)
        self.env = f0_gym.parallel_env(**options)
        self.forfeits: dict[str, str] = {}
        self._drivers = dict(zip(self.env.possible_agents, drivers, strict=True))
        self._names = dict(zip(self._drivers, names, strict=True))
        self._crashes: dict[str, str] = {}
        self._start = Step(*self.env.reset(seed=seed), {})
        self._recorder = None
        if recorded:
            self._recorder = Recorder(
                [self.env.race_info(car) for car in self._drivers], names, seed=seed
            )
            self._recorder.add(*self._start, truth=self.env.ground_truth())

    def steps(self) -> Iterator[Step]:
        """Drive until all cars have ended."""
        env = self.env
        step = self._start
        for car, driver in self._drivers.items():
            driver.reset(env.race_info(car), env.driver_seed(car))
            env.show(car, driver, self._names[car])
        while actions := self._ask(step.observations):
            observations, _, _, _, infos = env.step(actions)
            step = Step(observations, infos, actions)
            for car, info in infos.items():
                if info["crash"]:
                    self._crashes.setdefault(car, info["crash"])
            if self._recorder:
                self._recorder.add(*step, self._drivers, truth=env.ground_truth())
            yield step

    def result(self) -> RaceResult:
        infos = self.env.standings()
        order = sorted(infos, key=lambda car: (car in self.forfeits, infos[car]["rank"]))
        cars = [
            CarResult(
                agent=self._names[car],
                rank=order.index(car) + 1,
                finished=info["finished"],
                time=info["time"] if info["finished"] else None,
                lap_times=info["lap_times"],
                crash=self._crashes.get(car),
                forfeit=self.forfeits.get(car),
                **{name: info.get(name) for name in COUNTS},
            )
            for car, info in infos.items()
        ]
        winner = next(
            (index for index, car in enumerate(cars) if car.finished and car.rank == 1), None
        )
        return RaceResult(winner=winner, cars=cars)

    def share_done(self, step: Step) -> float:
        """How far the race is, from 0 to 1, by its last running car."""
        told = self.env.race_info(self.env.possible_agents[0])
        if told.laps is None:
            return 0.0
        metres = min(info["progress"] for info in step.infos.values())
        return min(max(metres / (told.laps * told.track.length), 0.0), 1.0)

    def recording(self) -> Recording:
        assert self._recorder
        return self._recorder.finish(
            ranks=[car.rank for car in self.result().cars], forfeits=self.forfeits
        )

    def _ask(self, observations: Mapping[str, Observation]) -> dict[str, tuple[float, float]]:
        actions = {}
        for car in tuple(self.env.agents):
            try:
                answer = self._drivers[car].act(observations[car])
            except ForfeitError as forfeit:
                self.forfeits[car] = str(forfeit)
                self.env.retire(car)
                continue
            if (action := read_action(answer)) is None:
                when = observations[car]["time"].item()
                raise ValueError(
                    f"the driver {self._names[car]} ({car}), at {when:.2f} s, "
                    f"{describe_bad_action(answer)}"
                )
            actions[car] = action
        return actions


def race(
    agents: Sequence[str | Agent],
    track: Any = "hall",
    *,
    laps: int | None = 2,
    seed: int = 0,
    render: bool = False,
    video: str | os.PathLike[str] | None = None,
    replay: str | os.PathLike[str] | None = None,
    record: str | os.PathLike[str] | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> RaceResult:
    """Race `agents` until all have ended.

    Args:
        agents: Specs or drivers, in grid order.
        track: A track's name or path, or a `Track`.
        laps: To finish; None drives until `max_time`.
        seed: The same seed gives the same race.
        render: Show the race in a window.
        video: A video file to write.
        replay: A page (.html) to write, even of an interrupted race.
        record: A recording (.safetensors) to write, even of an interrupted race.
        progress: Called now and then with the share of the race that is done.
        options: The environment's, such as `rules` and `obstacles`. Unless `share_poses` is among
            them, a driver whose `needs_poses` is true is told where the other cars are.
    """
    if isinstance(agents, str | Agent):
        agents = [agents]
    page = None if replay is None else check_output("replay", replay, ".html", ".htm")
    file = None if record is None else check_output("record", record, ".safetensors")
    drivers = [make_agent(spec) for spec in agents]
    _check_request(drivers, render and video is not None, options)
    options.setdefault("render_mode", "human" if render else None if video is None else "rgb_array")
    names = [name_of(spec) for spec in agents]
    options = {"track": track, "laps": laps, **options}
    with rehearse(agents, drivers, options), contextlib.ExitStack() as cleanup:
        running = Race(drivers, names, seed, options, bool(page or file))
        cleanup.callback(running.env.close)
        for driver in drivers:
            cleanup.callback(end_race, driver)
        write_frame = None if video is None else _start_video(running.env, video, cleanup)
        if page:
            cleanup.callback(lambda: write_replay(running.recording(), page))
        if file:
            cleanup.callback(lambda: running.recording().save(file))
        for count, step in enumerate(running.steps()):
            if write_frame:
                write_frame(count)
            if progress and count % _PROGRESS_STEPS == 0:
                progress(running.share_done(step))
    return running.result()


def without_none(document: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """The document without those of the keys `names` whose value is None."""
    return {key: value for key, value in document.items() if value is not None or key not in names}


def name_of(agent: str | Agent) -> str:
    return agent if isinstance(agent, str) else type(agent).__name__


def read_action(answer: Any) -> tuple[float, float] | None:
    """What a driver returned as (steering, speed), or None if it is not two finite numbers."""
    try:
        numbers = np.asarray(answer)
    except Exception:  # converting runs the driver's own code
        return None
    if numbers.shape != (2,) or numbers.dtype.kind not in "fiu":
        return None
    steering, speed = numbers.tolist()
    is_finite = math.isfinite(steering) and math.isfinite(speed)
    return (float(steering), float(speed)) if is_finite else None


def describe_bad_action(answer: Any) -> str:
    return f"returned {reprlib.repr(answer)}, not two finite numbers (steering, speed)"


def check_output(option: str, path: str | os.PathLike[str], *suffixes: str) -> Path:
    """Refuse, before the race, a file that cannot be written or that has the wrong suffix."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in suffixes:
        raise ValueError(
            f"{option} must name a {suffixes[0]} file, such as race{suffixes[0]}; not {str(path)!r}"
        )
    path = Path(path).expanduser()
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(
            f"cannot write {path}; give {option} a file in a folder that you may write to"
        )
    return path


def _start_video(
    env: Any, video: str | os.PathLike[str], cleanup: contextlib.ExitStack
) -> Callable[[int], None]:
    steps_per_frame = max(round(_VIDEO_PERIOD * env.metadata["render_fps"]), 1)
    writer = cleanup.enter_context(
        f0_gym.VideoWriter(video, env.metadata["render_fps"] / steps_per_frame)
    )

    def write_frame(step: int) -> None:
        if step % steps_per_frame == 0 or not env.agents:
            writer.write(env.render())

    return write_frame


def _check_request(drivers: Sequence[Agent], two_outputs: bool, options: dict[str, Any]) -> None:
    if not drivers:
        raise ValueError("a race needs at least one driver, such as ['pure-pursuit']")
    if len(set(map(id, drivers))) < len(drivers):
        raise ValueError("one driver cannot drive two cars; make one for each, or give specs")
    if options.get("cars", len(drivers)) != len(drivers):
        raise ValueError(
            f"cars={options['cars']!r} does not match the {len(drivers)} drivers; leave cars out"
        )
    if options.get("preset") or options.get("scaling"):
        raise ValueError("drivers take plain observations; leave preset and scaling out")
    if options.get("infos", "nested") != "nested":
        raise ValueError("a race's result is made from nested infos; leave infos out")
    if two_outputs:
        raise ValueError("choose a window or a video; the same seed gives the same race again")
