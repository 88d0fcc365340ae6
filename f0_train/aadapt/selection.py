"""Choose the prototypes that stand for a level, set them apart, and name them by what they do."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from f0_agents.formulazero import TACTICS, Member
from f0_agents.formulazero.planning_loop import PLAN_INTERVAL, ROUTE_SHAPE, PlanningLoop, Settings
from f0_agents.formulazero.state import planning_line
from f0_agents.prediction.reference_line import ReferenceLine
from f0_gym import RaceBatch
from f0_gym.toolkit import Array
from f0_train.aadapt.dpp import sample_dpp, similarity
from f0_train.aadapt.racing import Racing
from f0_train.aadapt.sampler import RunJobs, Stream, stream

_QUICK_SHARE = 0.6  # of a level, the fastest, among which prototypes are of near-equal pace
_DRAWS = 200  # from the DPP, of which the one whose two most alike differ most is kept
_FIGHTS = 96  # in which behaviour is compared
_TRAILING = 32  # the first so many, in which the member follows
_GAPS = (0.7, 3.0)  # m between the cars, and
_OFFSETS = (-0.6, 0.6)  # m from the line for each car, where there is room
_LOOK_TIME = 1.0  # s
_TRIES = 8  # other tactics for a prototype, in each round of spreading
_TRY_SPREAD = 0.8  # their standard deviation about its own
_ROUNDS_PER_POLISH = 0.04  # rounds of spreading for each generation of polish
_ALIKE = 0.03  # m, which keeps the crowding of two equal members finite
_MARKED = 0.35  # a tactic this far from 0 is worth naming
_WORDS = {  # for a tactic below and above 0
    "side": ("keeps right", "keeps left"),
    "inside": ("runs wide", "covers the inside"),
    "cover": ("yields", "blocks"),
    "braking": ("lifts", "brakes late"),
    "comeback": ("tucks in", "comes back"),
}


def draw_prototypes(
    racing: Racing, members: Sequence[Member], scores: Array, level: int, run_jobs: RunJobs
) -> list[int]:
    """Indices of `members`, which have these mean `scores`.

    With tactics they are quick ones that behave differently, and else any whose weights differ.
    """
    settings = racing.settings
    rng = stream(settings.seed, Stream.DPP, level)
    if not settings.tactics:
        kernel = similarity(np.array([member.weights for member in members]), settings.dpp_scale)
        return sample_dpp(kernel, settings.prototypes, rng)
    count = max(round(_QUICK_SHARE * len(members)), settings.prototypes)
    quick = np.argsort(scores, kind="stable")[:count].tolist()
    places = np.array(run_jobs(probe, [(racing, members[index]) for index in quick]))
    points = places.reshape(count, -1) / np.sqrt(_FIGHTS)  # so that distances are RMS metres
    kernel = similarity(points, settings.dpp_scale)
    draws = [sample_dpp(kernel, settings.prototypes, rng) for _ in range(_DRAWS)]
    widest = max(draws, key=lambda drawn: pdist(points[drawn]).min(initial=np.inf))
    return sorted(quick[index] for index in widest)


def spread_tactics(racing: Racing, prototypes: Sequence[Member], run_jobs: RunJobs) -> list[Array]:
    """Tactics with which the prototypes behave less alike, both in front and behind.

    A cold level keeps only the tactics that cost little time, and those are much the same.
    """
    settings = racing.settings
    rng = stream(settings.seed, Stream.SPREAD)
    members = list(prototypes)
    places = np.array(run_jobs(probe, [(racing, member) for member in members]))
    for _ in range(math.ceil(_ROUNDS_PER_POLISH * settings.polish)):
        for index, member in enumerate(members):
            steps = _TRY_SPREAD * rng.standard_normal((_TRIES, len(TACTICS)))
            tries = [
                dataclasses.replace(member, tactics=row)
                for row in np.clip(np.asarray(member.tactics) + steps, -1.0, 1.0)
            ]
            tried = [places[index], *run_jobs(probe, [(racing, one) for one in tries])]
            others = np.delete(places, index, axis=0)
            best = int(np.argmin([_crowding(own, others) for own in tried]))
            members[index], places[index] = [member, *tries][best], tried[best]
    return [np.asarray(member.tactics) for member in members]


def _crowding(places: Array, others: Array) -> float:
    """High if one member's `places` are near any other's, either as the leader or the follower."""
    squares = np.square(others - places).sum(axis=2)
    parts = np.split(squares, [_TRAILING], axis=1)
    return float(sum(((part.mean(axis=1) + _ALIKE**2) ** -2).sum() for part in parts))


def probe(racing: Racing, member: Member) -> Array:
    """Where (_FIGHTS, 2) a member plans to be a second later, in the same fights for all."""
    track = racing.tracks[0]
    options: dict[str, Any] = {
        "rules": racing.settings.rules,
        "vehicle": racing.vehicle,
        "lidar": None,
    }
    batch = RaceBatch(1, track=track, cars=2, threads=1, **options)
    batch.reset(seed=[0])
    race = batch.race_info(0, 0)
    line = planning_line(track, race.vehicle)
    rng = stream(racing.settings.seed, Stream.PROBE)
    places = np.empty((_FIGHTS, 2))
    for fight in range(_FIGHTS):
        s = rng.uniform(0.0, line.frame.length)
        lead = rng.uniform(*_GAPS) * (-1.0 if fight < _TRAILING else 1.0)
        x, y, heading, speed, curvature = _car_at(line, s, rng.uniform(*_OFFSETS))
        rival = [*_car_at(line, s - lead, rng.uniform(*_OFFSETS))[:4], 1.0]
        settings = Settings(member, racing.settings.samples)
        loop = PlanningLoop(race, settings, np.random.default_rng(fight))
        route = np.tile([x, y, 0.0], (ROUTE_SHAPE[0], 1))
        car = np.array([x, y, heading, speed, 0.0, speed * curvature])
        loop.plan(car, np.array([rival]), np.zeros(0), PLAN_INTERVAL, route)
        steps = np.hypot(*np.diff(route[:, :2], axis=0).T) / np.maximum(route[1:, 2], 0.01)
        times = np.r_[0.0, steps.cumsum()]
        places[fight] = [np.interp(_LOOK_TIME, times, values) for values in route.T[:2]]
    return places


def _car_at(line: ReferenceLine, s: float, offset: float) -> tuple[float, ...]:
    """The x, y, heading, speed and curvature of a car that drives along the line."""
    point = line.waypoints[int(s // line.spacing) % len(line.waypoints)]
    offset = min(max(offset, point["right"]), point["left"])
    x, y = point["x"] - offset * point["sin"], point["y"] + offset * point["cos"]
    return x, y, point["heading"], point["speed"], point["curvature"]


def name_members(members: Sequence[Member]) -> list[str]:
    """Each one's two most marked tactics, and as many more as tell it from the others."""
    habits = [_habits(member) for member in members]
    names = []
    for own in habits:
        count = 2
        while count < len(own) and sum(other[:count] == own[:count] for other in habits) > 1:
            count += 1
        names.append(", ".join(own[:count]) or "holds its line")
    seen: collections.Counter[str] = collections.Counter()
    for index, name in enumerate(names):
        seen[name] += 1
        names[index] = name if seen[name] == 1 else f"{name} ({seen[name]})"
    return names


def _habits(member: Member) -> list[str]:
    values = [] if member.tactics is None else member.tactics.tolist()
    marked = sorted(zip(TACTICS, values, strict=False), key=lambda pair: -abs(pair[1]))
    return [_WORDS[name][value > 0] for name, value in marked if abs(value) > _MARKED]
