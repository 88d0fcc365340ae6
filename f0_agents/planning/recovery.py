"""Getting a slow car out of a place where it cannot follow its route: nose to a wall, or turned
round.
"""

import math

import numpy as np

from f0_agents.control.paths import X, Y
from f0_agents.control.state import CarState, Record, Tracker
from f0_agents.planning.room import wall_distance
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import Array, ClearanceField, kernel, wrap

RECOVERY = np.dtype(
    [
        ("direction", "f8"),  # 1 forward, -1 in reverse, or 0 while the route is followed
        ("lock", "f8"),  # the share of full lock that turns the nose to the left
        ("time", "f8"),  # s on this leg
        ("stood", "f8"),  # s for which the car has not moved
        ("must_stop", "?"),  # something is in the way of the next few centimetres
    ],
    align=True,
)
SHUNTING_SPEED = 0.6  # m/s
_SLOW = 1.3  # m/s, above which a car is left to the tracker
_STANDING = 0.12  # m/s
_PATIENCE = 0.8  # s at a stand before it acts; four times that behind a car, which may move off
_LONGEST_LEG = 1.6  # s
_SHORTEST_REVERSE = 0.7  # s
_TURNED = 1.2  # rad between the nose and the way on, beyond which the tracker cannot bring it back
_ALIGNED = 0.35  # rad
_AIM = 1.0  # m along the route
_PROBE = 0.06  # m that must be free beyond where the car would stop
_MARGIN = 0.04  # m


@kernel(allocates=False)
def recover(
    tracker: Tracker,
    walls: ClearanceField,
    car: CarState,
    wheels: float,
    route: Array,
    things: Array,
    patience: float,
    elapsed: float,
    state: Record,
) -> None:
    """Decide at a plan whether the car shunts, and how.

    `things` (N, 3) are circles to keep off. `patience` multiplies the time that it stands first.
    """
    state.stood = (
        state.stood + elapsed if abs(car.forward) < min(_STANDING, 0.2 * tracker.top_speed) else 0.0
    )
    state.time += elapsed
    state.must_stop = False
    if car.forward > _SLOW:
        state.direction = 0.0
        return
    askew = wrap(_bearing(route, car) - car.yaw, math.tau)
    if state.direction and abs(askew) > 2.5 and state.lock * askew < 0.0:
        askew = -askew  # facing backward, it keeps turning the way that it began
    lock = clip(3.0 * askew, 1.0)
    if not state.direction:
        steered = clip(wheels / tracker.max_steering, 1.0)
        state.must_stop = not _is_free(tracker, walls, car, 1.0, steered, things)
        if abs(askew) > _TURNED:
            _begin(state, 1.0, lock)
        elif state.stood > _PATIENCE * (0.25 if state.must_stop and patience == 1.0 else patience):
            _begin(state, -1.0, lock)
        return
    if state.direction > 0.0 and abs(askew) < 2.0 * _ALIGNED:
        state.direction = 0.0
        return
    is_done = state.time > _LONGEST_LEG or (
        state.time > _SHORTEST_REVERSE and abs(askew) < _ALIGNED
    )
    for share in (1.0, 0.0, -0.5):
        if (
            not (is_done and state.direction < 0.0)
            and (share == 1.0 or state.direction < 0.0)
            and _is_free(tracker, walls, car, state.direction, share * lock, things)
        ):
            state.lock = share * lock if share else 1e-9 * lock
            if state.stood < _PATIENCE:
                return
    _begin(state, -state.direction if state.direction > 0.0 or abs(askew) > _TURNED else 0.0, lock)
    state.must_stop = True


@kernel(allocates=False, inline=True)
def _begin(state: Record, direction: float, lock: float) -> None:
    state.direction = direction
    state.lock = lock
    state.time = state.stood = 0.0


@kernel(allocates=False, inline=True)
def _bearing(route: Array, car: CarState) -> float:
    """The direction from the car to the first point of its route that is _AIM away."""
    dx = dy = 0.0
    for i in range(len(route)):
        dx, dy = route[i, X] - car.x, route[i, Y] - car.y
        if i > 1 and math.hypot(dx, dy) > _AIM:
            break
    return math.atan2(dy, dx)


@kernel(allocates=False)
def _is_free(
    tracker: Tracker,
    walls: ClearanceField,
    car: CarState,
    direction: float,
    lock: float,
    things: Array,
) -> bool:
    """Whether the outline comes too near nothing before the car could stop, turning by `lock`."""
    speed = max(direction * car.forward, 0.0)
    distance = _PROBE + speed * (0.1 + tracker.speed_lag + tracker.speed_response)
    turn = lock * tracker.max_curvature * distance
    course = car.yaw + 0.5 * turn + direction * lock * tracker.max_curvature * tracker.to_rear
    x, y = (
        car.x + direction * distance * math.cos(course),
        car.y + direction * distance * math.sin(course),
    )
    for ahead in (-0.5, 0.0, 0.5):
        for left in (-0.5, 0.0, 0.5):
            point = ahead * tracker.length, left * tracker.width
            now = _room(walls, things, car.x, car.y, car.yaw, point)
            if _room(walls, things, x, y, car.yaw + turn, point) < min(now - 0.005, _MARGIN):
                return False
    return True


@kernel(allocates=False)
def _room(
    walls: ClearanceField, things: Array, x: float, y: float, yaw: float, point: tuple[float, float]
) -> float:
    x += point[0] * math.cos(yaw) - point[1] * math.sin(yaw)
    y += point[0] * math.sin(yaw) + point[1] * math.cos(yaw)
    room = wall_distance(walls, x, y)
    for row in range(len(things)):
        room = min(room, math.hypot(things[row, 0] - x, things[row, 1] - y) - things[row, 2])
    return room
