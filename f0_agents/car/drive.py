"""Let drivers race real cars, and keep a recording whatever happens."""

import contextlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from f0_agents.arena.race import COUNTS, CarResult, RaceResult, describe_bad_action, read_action
from f0_agents.arena.replay.page import write_replay
from f0_agents.arena.replay.recorder import Recorder
from f0_agents.arena.replay.recording import Recording
from f0_gym import Agent, Observation


def drive(
    env: Any, drivers: Mapping[str, Agent], names: list[str], seed: int, placing: Any, replay: Path
) -> RaceResult:
    """Race in a real parallel `env`, and close it.

    `names` are those of its agents, then of their opponents.
    """
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(env.close)
        observations, _ = env.reset(seed, placing)
        for (car, driver), name in zip(drivers.items(), names, strict=False):
            driver.reset(env.race_info(car), env.driver_seed(car))
            env.show(car, driver, name)
        if not _are_free(env):
            while not _are_free(env):
                env.step(dict.fromkeys(env.agents, (0.0, 0.0)))
            observations, _ = env.reset(seed, placing)  # the wait is no part of the race
        recorder = Recorder(env.race_info("car_0"), names, seed=seed)
        recorder.add(_with_opponents(env, observations), env.standings())

        def finish() -> Recording:
            return recorder.finish(ranks=[info["rank"] for info in env.standings().values()])

        @cleanup.callback
        def save() -> None:
            env.close()  # the cars stop first
            write_replay(finish(), replay)
            print(f"Wrote {replay}", file=sys.stderr)

        while env.agents:
            actions = {car: _ask(drivers[car], observations[car], car) for car in env.agents}
            observations, *_ = env.step(actions)
            recorder.add(_with_opponents(env, observations), env.standings(), actions, drivers)
    return _result(finish(), env.standings())


def _are_free(env: Any) -> bool:
    return all(env.status(car)["deadman"] for car in env.agents)


def _ask(driver: Agent, observation: Observation, car: str) -> tuple[float, float]:
    answer = driver.act(observation)
    if (action := read_action(answer)) is None:
        raise ValueError(f"the driver of {car} {describe_bad_action(answer)}")
    return action


def _with_opponents(env: Any, observations: Mapping[str, Observation]) -> dict[str, Observation]:
    """Add what the env knows of the cars that others drive, whether or not drivers are told."""
    time = next(iter(observations.values()))["time"]
    known = env.ground_truth()
    everyone = dict(observations)
    for car in range(len(env.possible_agents), len(known["pose"])):
        motion = {name: known[name][car] for name in ("pose", "velocity", "steering")}
        everyone[f"car_{car}"] = {"time": time, **motion}
    return everyone


def _result(recording: Recording, standings: Mapping[str, Mapping[str, Any]]) -> RaceResult:
    cars = [
        CarResult(
            agent=car.name,
            rank=car.rank,
            finished=car.time is not None,
            time=car.time,
            lap_times=car.lap_times,
            crash=car.crashes[0][1] if car.crashes else None,
            **{name: info.get(name) for name in COUNTS},
        )
        for car, info in zip(recording.cars, standings.values(), strict=True)
    ]
    return RaceResult(
        winner=next((i for i, car in enumerate(cars) if car.finished and car.rank == 1), None),
        cars=cars,
    )
