"""Getting a stopped car out of a place from which no goal is safe: nose to a wall, boxed in, or
turned around.
"""

import math

from f0_agents.formulazero.flows.context import ON_TRACK, X, Y
from f0_agents.formulazero.state import PlanningState
from f0_agents.prediction.reference_line import ReferenceLine
from f0_gym.toolkit import Array, clearance_at, kernel, place

_SPEED = 0.5  # m/s
_PATIENCE = 0.5  # s at a stand before it acts
_LEG = 2.0  # s, the longest that it goes one way
_ALIGNED = 0.5  # rad between the nose and the raceline ahead
_PROBE = 0.15  # m that must be free


class Recovery:
    """Shunts back and forth, each time turning the nose toward the raceline ahead."""

    def __init__(self, reference: ReferenceLine, max_steering: float) -> None:
        self._reference = reference
        self._max_steering = max_steering
        self._waited = self._leg = 0.0
        self._direction = -1.0

    def command(
        self, state: PlanningState, yaw: float, cars: Array, stuck: bool, elapsed: float
    ) -> tuple[float, float] | None:
        """Call at each plan.

        The steering and speed to hold until the next, or None to follow the plan.
        """
        shunting = self._waited >= _PATIENCE
        if state.speed > 2.0 * _SPEED or not (stuck or shunting):
            self._waited = 0.0
            return None
        self._waited += elapsed
        if not shunting:
            self._leg = 0.0
            self._direction = -1.0
            return 0.0, 0.0
        x, y, _ = place(self._reference.frame, state.s + 1.5, 0.0)
        askew = math.remainder(math.atan2(y - state.y, x - state.x) - yaw, math.tau)
        # To hand back at the first safe goal would often be to stop again a few centimetres on.
        if not stuck and self._waited > 2.0 * _PATIENCE and abs(askew) < _ALIGNED:
            self._waited = 0.0
            return None
        turn = min(max(3.0 * askew, -1.0), 1.0)
        self._leg += elapsed
        if self._leg < _LEG:
            for lock in (turn, 0.0):
                if _is_free(self._reference, state, yaw, self._direction, lock, cars):
                    speed = min(_SPEED, self._reference.limits.top_speed)
                    return self._direction * lock * self._max_steering, self._direction * speed
        self._direction = -self._direction
        self._leg = 0.0
        return 0.0, 0.0


@kernel(allocates=False)
def _is_free(
    reference: ReferenceLine,
    state: PlanningState,
    yaw: float,
    direction: float,
    turn: float,
    cars: Array,
) -> bool:
    """Whether no corner of the body comes too near a wall or a car in a short move that turns the
    nose by `turn`.
    """
    car, turned = reference.car, yaw + turn * reference.car.max_curvature * _PROBE
    x = state.x + direction * _PROBE * math.cos(turned)
    y = state.y + direction * _PROBE * math.sin(turned)
    for ahead in (-car.half_length, 0.0, car.half_length):
        for left in (-car.half_width, 0.0, car.half_width):
            now = _room(reference, state.x, state.y, yaw, ahead, left, cars)
            if _room(reference, x, y, turned, ahead, left, cars) < min(now, 0.08):
                return False
    return True


@kernel(allocates=False)
def _room(
    reference: ReferenceLine, x: float, y: float, yaw: float, ahead: float, left: float, cars: Array
) -> float:
    x += ahead * math.cos(yaw) - left * math.sin(yaw)
    y += ahead * math.sin(yaw) + left * math.cos(yaw)
    room = float(clearance_at(reference.walls, x, y))
    radius = math.hypot(reference.car.half_length, reference.car.half_width)
    for row in range(len(cars) - 1):
        if cars[row, ON_TRACK]:
            room = min(room, math.hypot(cars[row, X] - x, cars[row, Y] - y) - radius)
    return room
