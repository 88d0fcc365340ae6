"""What can be told of a car from its poses and speeds alone: its state, its next moves, and the
goals it pursued.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero.belief.extrapolation import extrapolate
from f0_agents.formulazero.flows.context import SPEED, YAW, X, Y
from f0_agents.formulazero.flows.flow import CONTEXT, FEATURES
from f0_agents.formulazero.state import PlanningState
from f0_agents.formulazero.tactics import Fight
from f0_agents.formulazero.trajectory.costs import MAX_SLIP
from f0_agents.prediction.reference_line import ReferenceLine, waypoint_at
from f0_gym.toolkit import Array, kernel, locate, wrap

WINDOW = 6  # plans over which a goal is recovered
_SAMPLE = np.dtype(
    [
        ("elapsed", "f8"),  # s since the sample before
        ("yaw", "f8"),  # rad
        ("turned", "f8"),  # rad since the sample before
        ("speed", "f8"),  # m/s
        ("acceleration", "f8"),  # m/s²
        ("pace", "f8"),  # the share of the line's speed
        ("offset", "f8"),  # m to the left of the line
        ("inward", "f8"),  # m from the line, toward the side with more room
    ]
)
_ROLLING = 0.5  # m/s; at less, a yaw rate says little about curvature
_SIDE_SHARPNESS = 2.0  # 1/m: half a metre more room makes a side count as the wider one
_SUDDEN_SHARE = 0.5  # of the latest acceleration that counts, as some drivers pump the throttle

# What a recovered goal's numbers are centred on and divided by: their usual mean and spread.
_PACE_SPREAD = 0.1
_INWARD_SPREAD = 0.3  # m
_CORNERING_MEAN = 0.7  # of the grip
_CORNERING_SPREAD = 0.25
_GRIP_MEAN = 0.85  # of the grip, for cornering and acceleration together
_GRIP_SPREAD = 0.15
_PUSH_SPREAD = 0.4  # of the grip
_JERK_FLOOR = 0.2  # m/s² from plan to plan, which keeps the logarithm finite
_JERK_SCALE = 2.0
_SHIFT_SPREAD = 0.25  # m across the line in a window
_GAIN_SPREAD = 0.06  # of pace, from its first half to its second
_GOAL_LIMIT = 6.0  # spreads, so that a start or a near miss does not swamp a likelihood

_SITUATION_TIMES = (0.0, 0.3, 0.6, 1.1, 1.7)  # s ahead, at which a situation describes the track
_MOST_ROOM = 1.2  # m; more makes no difference to a goal
_USUAL_SPEED = 5.0  # m/s


class Observer(NamedTuple):
    """What is remembered of some cars from plan to plan, in a row for each."""

    samples: Array  # _SAMPLE (cars, WINDOW), the latest last
    contexts: Array  # float32 (cars, WINDOW + 1, CONTEXT): a ring, by the count of sightings
    situations: Array  # the same, for the MAF of a member with tactics
    sightings: Array  # int (cars,), since it was last lost; set it to 0 then


def make_observer(cars: int) -> Observer:
    """An observer that has seen none of so many cars."""
    contexts = np.zeros((cars, WINDOW + 1, CONTEXT), np.float32)
    return Observer(
        np.zeros((cars, WINDOW), _SAMPLE), contexts, contexts.copy(), np.zeros(cars, np.int64)
    )


@kernel(allocates=False, inline=True)
def context_slot(observer: Observer, row: int, back: int) -> int:
    """Where a car's context of `back` sightings ago is. At 0 is the next, to fill before `see`."""
    return (observer.sightings[row] - back) % (WINDOW + 1)


@kernel(allocates=False)
def recover(observer: Observer, row: int, grip: float, has_tactics: bool, goal: Array) -> int:
    """Fill `goal` with the one that a car has pursued for a few plans.

    Returns the slot of its context and its situation then, or -1 until there is one.
    """
    if observer.sightings[row] <= WINDOW:
        return -1
    _recover_goal(observer.samples[row], grip, has_tactics, goal)
    return context_slot(observer, row, WINDOW + 1)


@kernel(allocates=False)
def note_situation(
    reference: ReferenceLine, observer: Observer, row: int, state: PlanningState, fight: Fight
) -> None:
    """After `see`, describe what a car is reacting to: its rival, and the track just ahead."""
    situation = observer.situations[row, context_slot(observer, row, 1)]
    count = 0
    for closeness in (fight.leading, fight.trailing):
        for value in (1.0, fight.inside, fight.rival, fight.clear):
            situation[count] = closeness * value
            count += 1
    speed = waypoint_at(reference, state.s).speed
    for time in _SITUATION_TIMES:
        waypoint = waypoint_at(reference, state.s + time * speed)
        situation[count] = waypoint.curvature * waypoint.speed**2 / reference.limits.grip
        situation[count + 1] = min(waypoint.left, _MOST_ROOM)
        situation[count + 2] = max(waypoint.right, -_MOST_ROOM)
        situation[count + 3] = waypoint.speed / _USUAL_SPEED - 1.0
        count += 4


@kernel(allocates=False, inline=True)
def planning_state(
    reference: ReferenceLine, car: Array, slip: float, curvature: float
) -> PlanningState:
    """That of a car that travels `slip` rad to the left of its nose, within what it can do."""
    speed = max(car[SPEED], 0.0)
    most = min(reference.car.max_curvature, reference.limits.grip / max(speed * speed, 1e-6))
    s, d, _ = locate(reference.frame, car[X], car[Y])
    curvature = min(max(curvature, -most), most)
    return PlanningState(car[X], car[Y], car[YAW] + slip, curvature, speed, s, d)


@kernel(allocates=False)
def see(
    reference: ReferenceLine,
    observer: Observer,
    row: int,
    car: Array,
    elapsed: float,
    trajectory: Array,
) -> PlanningState:
    """Note a row of `opponents`, `elapsed` s after the last, and extrapolate its `trajectory`."""
    samples = observer.samples[row]
    seen_before = observer.sightings[row] > 0
    observer.sightings[row] += 1
    for i in range(len(samples) - 1):
        samples[i] = samples[i + 1]
    now = samples[-1]
    speed = max(car[SPEED], 0.0)
    now.turned = wrap(car[YAW] - now.yaw, math.tau) if seen_before else 0.0
    now.acceleration = (speed - now.speed) / elapsed if seen_before else 0.0
    now.elapsed = elapsed
    now.yaw = car[YAW]
    now.speed = speed
    # The direction of travel follows from the slip of a steady turn, which is less noisy than two
    # positions.
    curvature = now.turned / elapsed / max(speed, _ROLLING)
    slip = curvature * (reference.car.to_rear - reference.car.slip * speed * speed)
    state = planning_state(reference, car, min(max(slip, -MAX_SLIP), MAX_SLIP), curvature)
    waypoint = waypoint_at(reference, state.s)
    now.pace = speed / waypoint.speed
    now.offset = state.d
    now.inward = state.d * math.tanh(_SIDE_SHARPNESS * (waypoint.left + waypoint.right))
    # A gain of speed counts only if it is steady, and a loss at once.
    lately = (now.acceleration + samples[-2].acceleration + samples[-3].acceleration) / 3.0
    acceleration = min(lately, _SUDDEN_SHARE * now.acceleration) if seen_before else 0.0
    extrapolate(reference, state, acceleration, trajectory)
    return state


@kernel(allocates=False, inline=True)
def _recover_goal(samples: Array, grip: float, has_tactics: bool, goal: Array) -> None:
    """Fill `goal` with six numbers of about unit spread, which stand for those of a goal.

    A car replans long before it reaches a goal, so the goal itself cannot be seen. These are what
    shows of it, read the same way on any track, and little moved by noise in the poses.
    """
    duration = distance = turned = gained = pace = jerk = 0.0
    push = -math.inf
    for i in range(len(samples)):
        now = samples[i]
        duration = duration + now.elapsed
        distance = distance + now.speed * now.elapsed
        turned = turned + now.turned
        gained = gained + now.acceleration * now.elapsed
        push = max(push, now.acceleration)
        pace += now.pace / len(samples)
        jerk += abs(now.acceleration - samples[max(i - 1, 0)].acceleration) / (len(samples) - 1)
    cornering = abs(turned) * distance / duration**2
    goal[0] = (pace - 1.0) / _PACE_SPREAD
    goal[1] = samples[-1].inward / _INWARD_SPREAD
    goal[2] = (cornering / grip - _CORNERING_MEAN) / _CORNERING_SPREAD
    goal[3] = (math.hypot(cornering, gained / duration) / grip - _GRIP_MEAN) / _GRIP_SPREAD
    goal[4] = push / grip / _PUSH_SPREAD
    goal[5] = _JERK_SCALE * math.log(_JERK_FLOOR + jerk)
    if has_tactics:  # where it goes tells more than how smoothly, and a LIDAR can see it
        half = len(samples) // 2
        gain = 0.0
        for i in range(half):
            gain += (samples[half + i].pace - samples[i].pace) / half
        goal[1] = samples[-1].offset / _INWARD_SPREAD
        goal[4] = (samples[-1].offset - samples[0].offset) / _SHIFT_SPREAD
        goal[5] = gain / _GAIN_SPREAD
    for i in range(FEATURES):
        goal[i] = _GOAL_LIMIT * math.tanh(goal[i] / _GOAL_LIMIT)
