"""What can be told of a car from its poses and speeds alone: its state, its next moves, and the
goals it pursued.
"""

import collections
import math

import numpy as np

from f0_agents.formulazero.flows.context import SPEED, YAW, X, Y, cast_context
from f0_agents.formulazero.flows.flow import CONTEXT, FEATURES
from f0_agents.formulazero.reference_line import PlanningState, ReferenceLine, mark_at
from f0_agents.formulazero.trajectory.costs import TICK
from f0_agents.formulazero.trajectory.timing import beside_line
from f0_gym.jit.dispatch import fix_types
from f0_gym.toolkit import Array, kernel, locate, place, wrap

_WINDOW = 6  # plans over which a goal is recovered
_GLIMPSE = np.dtype(
    [
        (name, "f8")
        for name in ("elapsed", "yaw", "turned", "speed", "acceleration", "pace", "inward")
    ]
)


class Observer:
    """Follows one car from plan to plan."""

    def __init__(self, reference: ReferenceLine) -> None:
        self._reference = reference
        self._see = fix_types(_see)
        self._look_from = fix_types(_look_from)
        self._contexts: collections.deque[Array | None] = collections.deque(maxlen=_WINDOW + 1)
        self._glimpses = np.zeros(_WINDOW, _GLIMPSE)  # the latest last

    @property
    def pace(self) -> float:
        """The car's latest speed, as a share of the line's there."""
        return float(self._glimpses["pace"][-1])

    def lose(self) -> None:
        """The car was not seen this time."""
        self._contexts.clear()

    def see(
        self, car: Array, elapsed: float, context: Array | None, motion: Array
    ) -> PlanningState:
        """Note a row of `opponents`, `elapsed` s after the last, and fill `motion` (POSE) with
        where it is heading.
        """
        state = self._see(
            self._reference, car, elapsed, bool(self._contexts), self._glimpses, motion
        )
        self._contexts.append(context)
        return PlanningState(*state)

    def recover(self) -> tuple[Array, Array] | None:
        """The context of a few plans ago, and the goal that the car has since pursued.

        None until there is one.
        """
        context = self._contexts[0] if len(self._contexts) > _WINDOW else None
        return (
            None
            if context is None
            else (context, _recover_goal(self._glimpses, self._reference.limits.grip))
        )

    def look_from(
        self, cars: Array, index: int, slip: float = 0.0, curvature: float = 0.0
    ) -> tuple[PlanningState, Array]:
        """The state and the context of the car in row `index`, which travels `slip` rad to the left
        of its nose.
        """
        context = np.empty(CONTEXT, np.float32)
        return PlanningState(
            *self._look_from(self._reference, cars, index, slip, curvature, context)
        ), context


@kernel(allocates=False)
def _look_from(
    reference: ReferenceLine, cars: Array, index: int, slip: float, curvature: float, context: Array
) -> tuple[float, ...]:
    cast_context(
        reference.scanner, reference.car.half_length, reference.car.half_width, cars, index, context
    )
    return _planning_state(reference, cars[index], slip, curvature)


@kernel(allocates=False, inline=True)
def _planning_state(
    reference: ReferenceLine, car: Array, slip: float, curvature: float
) -> tuple[float, ...]:
    """The fields of a PlanningState, with its curvature held to what the car can do."""
    speed = max(car[SPEED], 0.0)
    most = min(reference.car.max_curvature, reference.limits.grip / max(speed * speed, 1e-6))
    s, d, _ = locate(reference.frame, car[X], car[Y])
    return car[X], car[Y], car[YAW] + slip, min(max(curvature, -most), most), speed, s, d


@kernel(allocates=False)
def _see(
    reference: ReferenceLine,
    car: Array,
    elapsed: float,
    seen_before: bool,
    glimpses: Array,
    motion: Array,
) -> tuple[float, ...]:
    for i in range(len(glimpses) - 1):
        glimpses[i] = glimpses[i + 1]
    now = glimpses[-1]
    speed = max(car[SPEED], 0.0)
    now.turned = wrap(car[YAW] - now.yaw, math.tau) if seen_before else 0.0
    now.acceleration = (speed - now.speed) / elapsed if seen_before else 0.0
    now.elapsed = elapsed
    now.yaw = car[YAW]
    now.speed = speed
    # The direction of travel follows from the slip of a steady turn, which is less noisy than two
    # positions.
    curvature = now.turned / elapsed / max(speed, 0.5)
    slip = curvature * (reference.car.to_rear - reference.car.slip * speed * speed)
    fields = _planning_state(reference, car, min(max(slip, -0.3), 0.3), curvature)
    state = PlanningState(*fields)
    mark = mark_at(reference, state.s)
    now.pace = speed / mark.speed
    now.inward = state.d * math.tanh(2.0 * (mark.left - mark.right))
    # Some drivers pump the throttle. Only a steady gain counts, and half of a sudden loss.
    lately = (now.acceleration + glimpses[-2].acceleration + glimpses[-3].acceleration) / 3.0
    extrapolate(
        reference, state, min(lately, 0.5 * now.acceleration) if seen_before else 0.0, motion
    )
    return fields


@kernel
def _recover_goal(glimpses: Array, grip: float) -> Array:
    """Six numbers of about unit spread, which stand for those of a goal.

    A car replans long before it reaches a goal, so the goal itself cannot be seen. These are what
    shows of it, read the same way on any track, and little moved by noise in the poses.
    """
    duration = distance = turned = gained = pace = jerk = 0.0
    push = -math.inf
    for i in range(len(glimpses)):
        now = glimpses[i]
        duration = duration + now.elapsed
        distance = distance + now.speed * now.elapsed
        turned = turned + now.turned
        gained = gained + now.acceleration * now.elapsed
        push = max(push, now.acceleration)
        pace += now.pace / len(glimpses)
        jerk += abs(now.acceleration - glimpses[max(i - 1, 0)].acceleration) / (len(glimpses) - 1)
    cornering = abs(turned) * distance / duration**2
    goal = np.empty(FEATURES, np.float32)
    goal[0] = (pace - 1.0) / 0.1
    goal[1] = glimpses[-1].inward / 0.3  # m from the line, toward the side with more room
    goal[2] = (cornering / grip - 0.7) / 0.25
    # The share of grip in use.
    goal[3] = (math.hypot(cornering, gained / duration) / grip - 0.85) / 0.15
    goal[4] = push / grip / 0.4
    goal[5] = 2.0 * math.log(0.2 + jerk)
    for i in range(FEATURES):
        # A start or a near miss must not swamp a likelihood.
        goal[i] = 6.0 * math.tanh(goal[i] / 6.0)
    return goal


@kernel(allocates=False)
def extrapolate(
    reference: ReferenceLine, state: PlanningState, acceleration: float, motion: Array
) -> None:
    """The motion of a car that keeps its pace, and whose acceleration, swerve and drift across the
    line fade.
    """
    lead = 0.25 if acceleration > 0.0 else 0.4  # s for which the acceleration lasts
    pace = (
        max(state.speed + lead * acceleration, 0.0)
        / mark_at(reference, state.s + lead * state.speed).speed
    )
    astray = state.heading - place(reference.frame, state.s, 0.0)[2]
    s, d, speed, drift = state.s, state.d, state.speed, state.speed * math.sin(astray)
    change = 1.1 * reference.limits.grip * TICK
    bend = mark_at(reference, s).curvature
    # m/s of drift gained in a tick
    swerve = (state.curvature - bend / max(1.0 - bend * d, 0.5)) * speed * speed * TICK
    swerve = min(max(swerve, -change), change)
    for tick in range(len(motion)):
        wanted = min(pace, 1.25) * mark_at(reference, s + speed * TICK).speed
        after = min(max(wanted, speed - change), speed + change)
        s += 0.5 * (speed + after) * TICK / max(1.0 - mark_at(reference, s).curvature * d, 0.5)
        d += drift * TICK
        speed = after
        swerve = 0.6 * swerve
        drift += swerve - min(max(0.25 * drift, -0.4 * change), 0.4 * change)
        pose = motion[tick]
        (pose.x, pose.y, pose.cos, pose.sin), pose.s = beside_line(reference, s, d), s
        # Blend in from where the car really is, which may be outside the planner's room or askew.
        travelled = s - state.s
        if travelled < 1.5:
            share = 1.0 - travelled / 1.5
            x, y, _ = place(reference.frame, s, d)
            pose.x, pose.y = pose.x + share * (x - pose.x), pose.y + share * (y - pose.y)
        if travelled < 0.5:
            cos, sin = math.cos(astray), math.sin(astray)
        else:
            sin = min(max(drift / max(speed, 1.0), -0.8), 0.8)
            cos = math.sqrt(1.0 - sin * sin)
        pose.cos, pose.sin = pose.cos * cos - pose.sin * sin, pose.sin * cos + pose.cos * sin
