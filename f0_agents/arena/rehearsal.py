"""Compile the built-in drivers on other cores, while this process compiles the simulator."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import f0_gym
from f0_gym.jit.workers import rehearsing
from f0_gym.toolkit import apply_rules, make_agent

_SENSES = ("rules", "pose_noise", "yaw_noise", "pose_drift", "odometry", "car_box")


def rehearse(
    specs: Sequence[str | f0_gym.Agent], drivers: Sequence[f0_gym.Agent], options: Mapping[str, Any]
) -> AbstractContextManager[None]:
    """Within this context, a cache that lacks a kernel makes workers reset these drivers."""
    given = {
        name: options[name] for name in (*_SENSES, "share_poses", "obstacles") if name in options
    }
    jobs = {
        spec: functools.partial(_reset, spec, len(drivers), given)
        for spec, driver in zip(specs, drivers, strict=True)
        if isinstance(spec, str) and _is_harmless(driver)
    }
    # Last first: this process begins with the first driver, and two on one kernel gain little.
    return rehearsing(list(jobs.values())[::-1])


def _is_harmless(driver: f0_gym.Agent) -> bool:
    """Other people's code may do anything in `reset`, and `ros` starts a program."""
    module = type(driver).__module__
    return module.startswith("f0_agents.") and not module.startswith("f0_agents.ros.")


def _reset(spec: str, cars: int, given: Mapping[str, Any]) -> None:
    """Which kernels a driver needs depends on its senses, but not on the track or the car."""
    options = apply_rules(given)
    race = f0_gym.RaceInfo(
        track=f0_gym.load_track("hall"),
        vehicle=f0_gym.load_vehicle(options["vehicle"]),
        lidar=f0_gym.LidarParams(**options["lidar"]),
        period=options["timestep"],
        cars=cars,
        share_poses=bool(options["share_poses"]),
        obstacles=bool(options.get("obstacles")),
        **{name: options[name] for name in _SENSES},
    )
    make_agent(spec).reset(race, 0)
