"""Run each kernel once before the start, so that none is compiled or loaded while the car moves."""

import dataclasses
import math

import numpy as np

from f0_agents.formulazero.planning_loop import (
    PLAN_INTERVAL,
    ROUTE_SHAPE,
    PlanningLoop,
    Settings,
)
from f0_gym import RaceInfo
from f0_gym.toolkit import place

_warmed_up: set[tuple[bool, ...]] = set()  # for each warm-up so far, which optional kernels it ran
_BACKWARD_PLANS = 9  # enough for a goal to be recovered


def warm_up(race: RaceInfo, settings: Settings) -> None:
    """Plan once at the start line, and then facing backward until its belief has learned."""
    flows = [
        flow
        for member in (settings.member, *settings.prototypes)
        for flow in (member.iaf, member.maf)
    ]
    needs = (
        race.lidar is None,
        bool(settings.arms and settings.update),
        all(flow.is_identity for flow in flows),
    )
    if needs in _warmed_up:
        return
    settings = settings._replace(samples=min(settings.samples, 16))
    loop = PlanningLoop(dataclasses.replace(race, cars=2), settings, np.random.default_rng(0))
    route = np.zeros(ROUTE_SHAPE)
    x, y, heading = place(race.track.frame, 0.0, 0.0)
    observation = {
        "scan": np.ones(1, np.float32),
        "velocity": np.zeros(3, np.float32),
        "opponents": np.array([[*place(race.track.frame, 3.0, 0.0), 0.0, 1.0]], np.float32),
    }
    for turn in [0.0] + [math.pi] * _BACKWARD_PLANS:
        observation["pose"] = np.array([x, y, heading + turn], np.float32)
        loop.plan(observation, PLAN_INTERVAL, route)
    _warmed_up.add(needs)
