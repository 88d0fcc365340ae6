"""One race between drivers."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import f0_gym
from f0_gym import Agent
from f0_gym.toolkit import make_agent

_VIDEO_PERIOD = 0.04  # s between frames, at least


@dataclass(frozen=True, kw_only=True)
class CarResult:
    """How one car fared."""

    agent: str  # its spec, or its class's name
    rank: int  # from 1
    finished: bool
    time: float | None  # s for all laps, if it finished
    lap_times: list[float]  # s, of the laps that it completed
    crash: str | None  # "wall" or "car": its first contact


@dataclass(frozen=True, kw_only=True)
class RaceResult:
    """The cars in grid order, and the index of the first to finish, if any did."""

    winner: int | None
    cars: list[CarResult]

    def to_dict(self) -> dict[str, Any]:
        """The document that `f0 race --json` prints."""
        return asdict(self)


def race(
    agents: Sequence[str | Agent],
    track: Any = "hall",
    *,
    laps: int | None = 2,
    seed: int = 0,
    render: bool = False,
    video: str | os.PathLike[str] | None = None,
    **options: Any,
) -> RaceResult:
    """Race `agents`, specs or drivers in grid order, until all have ended. `options` are the environment's."""
    if isinstance(agents, str | Agent):
        agents = [agents]
    drivers = {f"car_{car}": make_agent(spec) for car, spec in enumerate(agents)}
    names = {
        car: spec if isinstance(spec, str) else type(spec).__name__ for car, spec in zip(drivers, agents, strict=True)
    }
    _check_entry(list(drivers.values()), render and video is not None, options)
    options.setdefault("render_mode", "human" if render else None if video is None else "rgb_array")
    env = f0_gym.parallel_env(track=track, laps=laps, **{**options, "cars": len(drivers)})
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(env.close)
        steps_per_frame = max(round(_VIDEO_PERIOD * env.metadata["render_fps"]), 1)
        fps = env.metadata["render_fps"] / steps_per_frame
        writer = None if video is None else cleanup.enter_context(f0_gym.VideoWriter(video, fps))
        observations, _ = env.reset(seed=seed)
        for car, driver in drivers.items():
            driver.reset(env.race_info(car), env.driver_seed(car))
            env.show(car, driver, names[car])
        crashes: dict[str, str] = {}
        steps = 0
        while env.agents:
            observations, _, _, _, infos = env.step({car: drivers[car].act(observations[car]) for car in env.agents})
            for car, info in infos.items():
                if info["crash"]:
                    crashes.setdefault(car, info["crash"])
            if writer and (steps % steps_per_frame == 0 or not env.agents):
                writer.write(env.render())  # type: ignore[arg-type]
            steps += 1
    return _result(names, env.standings(), crashes)


def _check_entry(drivers: Sequence[Agent], two_outputs: bool, options: dict[str, Any]) -> None:
    if not drivers:
        raise ValueError("a race needs at least one driver, such as ['pure-pursuit']")
    if len(set(map(id, drivers))) < len(drivers):
        raise ValueError("one driver cannot drive two cars; make one for each, or give specs")
    if options.get("cars", len(drivers)) != len(drivers):
        raise ValueError(f"cars={options['cars']!r} does not match the {len(drivers)} drivers; leave cars out")
    if options.get("preset") or options.get("scaling"):
        raise ValueError("drivers take plain observations; leave preset and scaling out")
    if two_outputs:
        raise ValueError("choose a window or a video; the same seed gives the same race again")


def _result(names: dict[str, str], infos: dict[str, dict[str, Any]], crashes: dict[str, str]) -> RaceResult:
    cars = [
        CarResult(
            agent=name,
            rank=infos[car]["rank"],
            finished=infos[car]["finished"],
            time=infos[car]["time"] if infos[car]["finished"] else None,
            lap_times=infos[car]["lap_times"],
            crash=crashes.get(car),
        )
        for car, name in names.items()
    ]
    return RaceResult(winner=next((i for i, car in enumerate(cars) if car.finished and car.rank == 1), None), cars=cars)
