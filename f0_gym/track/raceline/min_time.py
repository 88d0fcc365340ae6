"""The line on which a point mass laps soonest, by sequential quadratic programming.

Each round moves evenly spaced points along their normals. Its programme is the lap time, the
friction circle, the motor, the steering and the gaps to the walls, linearised about the present
line and its speeds. The steering lock and the gaps are soft limits, so every round has a solution.
"""

from typing import NamedTuple

import numpy as np
import piqp
from scipy import sparse

from f0_gym.support.arrays import Array
from f0_gym.track.raceline.limits import LineLimits
from f0_gym.track.raceline.relax import measure_loop, resample_smoothly
from f0_gym.track.raceline.speeds import limit_speeds
from f0_gym.track.raceline.wall_gaps import Gaps, WallOutline

_SPACING = 0.25  # m between points
_ROUNDS = 40
_REACH = 0.4  # m that a point may move in the first rounds
_INWARD = 0.3  # and the share of a bend's radius, as normals cross at its centre
_SHRINK = 0.4  # of the reach, after a round that gained less than _SETTLED
_LEAST_REACH = 0.02  # m
_SETTLED = 0.01  # s
_MAX_ENERGY_CHANGE = 0.5  # of the squared speed, in a round
_ARC_SIDES = 4  # of the polygon that stands for a quarter of the friction circle
_TOLERANCE = 1e-4  # of each programme

# What a metre of line costs, in seconds, for each unit by which it passes a limit. In a tight place
# the line first gives up its gap to the walls down to _LAST_GAP, and then the steering's reserve.
_LAST_GAP = 0.06  # m
# For each m² of the shortfall on a side, squared so that the line ignores a wall's roughness.
_GAP_COST = 150.0
_TOUCH_COST = 3000.0  # for each metre under _LAST_GAP
_CURVATURE_COST = 100.0  # for each 1/m
_SPREADING_COST = 1000.0  # and for each (1/m)², which spreads an excess along the bend
_DAMPING = 0.05  # s·m: a metre of line costs half this for each (1/m)² of change in a round

# The unknowns at each point.
_UNKNOWNS = (
    "move",  # m to the left
    "bend",  # 1/m, the change of curvature
    "energy",  # the relative change of the squared speed
    "lateral",  # the share of grip used sideways
    "longitudinal",  # and lengthways, on the way to the next point
    "short_left",  # m under the wall gap
    "short_right",
    "touch",  # m under _LAST_GAP
    "curvature_over",  # 1/m
)


class _Lap(NamedTuple):
    """A line of N points, and all that a round needs to know of it."""

    line: Array
    normals: Array
    spacing: float  # m
    curvature: Array
    speeds: Array
    gaps: Gaps
    time: float  # s
    cost: float  # s: the time, and the cost of the limits that it passes


def minimise_time(walls: WallOutline, line: Array, limits: LineLimits) -> Array:
    """The quickest line (N, 2) that passes obstacles on the same side as `line`."""
    count = len(resample_smoothly(line, _SPACING))
    lap = best = _measure(walls, line, count, limits)
    least_time = np.inf
    reach = _REACH
    for _ in range(_ROUNDS):
        # A long move overshoots the limits a little. It is kept, and the next round mends that.
        moved = lap.line + lap.normals * _solve_round(lap, limits, reach)[:, None]
        lap = _measure(walls, moved, count, limits)
        if max(least_time - lap.time, best.cost - lap.cost) < _SETTLED:
            reach *= _SHRINK
        least_time = min(least_time, lap.time)
        best = min(best, lap, key=lambda each: each.cost)
        if reach < _LEAST_REACH:
            break
    return best.line


def _measure(walls: WallOutline, line: Array, count: int, limits: LineLimits) -> _Lap:
    line = resample_smoothly(line, len(line) * measure_loop(line)[2] / count)
    turns, normals, spacing = measure_loop(line)
    curvature = turns / spacing
    speeds = limits.steerable_speeds(curvature, spacing)
    limit_speeds(limits.speed, curvature, spacing, True, speeds)
    gaps = walls.gaps(line, normals, limits.length, limits.width, limits.wall_gap + _REACH)

    least_gap = np.full((2, count), limits.wall_gap)
    np.minimum.at(least_gap, ((gaps.closing > 0).astype(int), gaps.point), gaps.metres)
    last_gap = min(_LAST_GAP, limits.wall_gap)
    time = spacing * float(np.sum(1.0 / speeds))
    too_tight = np.maximum(np.abs(curvature) - limits.curvature, 0.0)
    excess = (
        _GAP_COST * np.sum((limits.wall_gap - np.maximum(least_gap, last_gap)) ** 2, axis=0)
        + _TOUCH_COST * np.maximum(last_gap - least_gap.min(axis=0), 0.0)
        + (_CURVATURE_COST + _SPREADING_COST * too_tight) * too_tight
    )
    return _Lap(
        line, normals, spacing, curvature, speeds, gaps, time, time + spacing * excess.sum()
    )


class _Rows:
    """Sparse linear expressions in the unknowns, each with the number that it is compared with."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._entries: list[tuple[Array, ...]] = []
        self.sides = np.empty(0)

    def add(
        self,
        terms: list[tuple[Array | float, str, int]],
        side: Array | float,
        points: Array | None = None,
    ) -> None:
        """One row at each of `points`, or at all. A term is (factor, unknown, points ahead)."""
        points = np.arange(self._count) if points is None else points
        rows = len(self.sides) + np.arange(len(points))
        for factor, unknown, ahead in terms:
            columns = _UNKNOWNS.index(unknown) * self._count + (points + ahead) % self._count
            self._entries.append((np.broadcast_to(factor, rows.shape), rows, columns))
        self.sides = np.append(self.sides, np.broadcast_to(side, rows.shape))

    def matrix(self) -> sparse.csc_matrix:
        factors, rows, columns = (np.concatenate(each) for each in zip(*self._entries, strict=True))
        shape = len(self.sides), len(_UNKNOWNS) * self._count
        return sparse.csc_matrix((factors, (rows, columns)), shape)


def _solve_round(lap: _Lap, limits: LineLimits, reach: float) -> Array:
    """The move (N,) along each normal."""
    count = len(lap.line)
    equal = _Rows(count)
    second = 1.0 / lap.spacing**2
    own = lap.curvature**2 - 2.0 * second
    equal.add([(second, "move", -1), (own, "move", 0), (second, "move", 1), (-1.0, "bend", 0)], 0.0)

    at_most = _Rows(count)
    _limit_grip(at_most, lap, limits)
    _limit_steering(at_most, lap, limits)
    _limit_gaps(at_most, lap, limits)

    move = np.minimum(reach, _INWARD / np.maximum(np.abs(lap.curvature), 1e-9))
    top_energy = (limits.speed.top_speed / lap.speeds) ** 2 - 1.0
    spare_gap = max(limits.wall_gap - _LAST_GAP, 1e-6)
    low: dict[str, Array | float] = {"move": -move, "bend": -np.inf, "energy": -_MAX_ENERGY_CHANGE}
    high: dict[str, Array | float] = {
        "move": move,
        "energy": np.minimum(top_energy, _MAX_ENERGY_CHANGE),
        "lateral": 1.0,
        "short_left": spare_gap,
        "short_right": spare_gap,
    }

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _TOLERANCE
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = _TOLERANCE
    solver.setup(
        *_cost(lap),
        A=equal.matrix(),
        b=equal.sides,
        G=at_most.matrix(),
        h_u=at_most.sides,
        x_l=_by_unknown(count, low, 0.0),
        x_u=_by_unknown(count, high, np.inf),
    )
    solver.solve()  # an inexact answer is harmless, as only the line of least cost is kept
    return np.clip(np.nan_to_num(solver.result.x[:count]), -move, move)


def _by_unknown(count: int, values: dict[str, Array | float], default: float) -> Array:
    return np.concatenate([np.broadcast_to(values.get(name, default), count) for name in _UNKNOWNS])


def _cost(lap: _Lap) -> tuple[sparse.csc_matrix, Array]:
    """The Hessian and the gradient of the cost.

    A point takes the time (1 - κ·move + move′² / 2) / √(1 + energy) · spacing / speed.
    """
    count = len(lap.line)
    time = lap.spacing / lap.speeds
    squares = _Rows(count)
    stretch = np.sqrt(time) / lap.spacing
    squares.add([(stretch, "move", 1), (-stretch, "move", 0)], 0.0)
    squares.add([(np.sqrt(0.75 * time), "energy", 0)], 0.0)
    squares.add([(np.sqrt(_DAMPING * lap.spacing), "bend", 0)], 0.0)
    for side in ("short_left", "short_right"):
        squares.add([(np.sqrt(2 * _GAP_COST * lap.spacing), side, 0)], 0.0)
    squares.add([(np.sqrt(2 * _SPREADING_COST * lap.spacing), "curvature_over", 0)], 0.0)
    root = squares.matrix()
    gradient: dict[str, Array | float] = {
        "move": -lap.curvature * time,
        "energy": -time / 2,
        "touch": _TOUCH_COST * lap.spacing,
        "curvature_over": _CURVATURE_COST * lap.spacing,
    }
    return (root.T @ root).tocsc(), _by_unknown(count, gradient, 0.0)


def _limit_grip(rows: _Rows, lap: _Lap, limits: LineLimits) -> None:
    """Keep within the friction ellipse and the motor's limit."""
    car = limits.speed
    squared = lap.speeds**2
    lateral = squared * lap.curvature / car.grip
    for sign in (1.0, -1.0):
        change = [(sign * lateral, "energy", 0), (sign * squared / car.grip, "bend", 0)]
        rows.add([*change, (-1.0, "lateral", 0)], -sign * lateral)

    # The acceleration to the next point is Δ(v²) / 2Δs, and a move changes Δs.
    here = squared / (2 * lap.spacing)
    there = np.roll(here, -1)
    acceleration = there - here
    gain = [(there, "energy", 1), (-here, "energy", 0), (acceleration * lap.curvature, "move", 0)]
    for most in (car.grip, -min(car.braking, car.grip)):
        share = [(factor / most, unknown, ahead) for factor, unknown, ahead in gain]
        rows.add([*share, (-1.0, "longitudinal", 0)], -acceleration / most)
    motor = car.acceleration * car.switching_speed / np.maximum(lap.speeds, car.switching_speed)
    fading = np.where(lap.speeds > car.switching_speed, motor / 2, 0.0)
    limited = np.flatnonzero(motor < car.grip)
    terms = [(each[limited], name, ahead) for each, name, ahead in [*gain, (fading, "energy", 0)]]
    rows.add(terms, (motor - acceleration)[limited], limited)

    half_side = np.pi / 4 / _ARC_SIDES
    for angle in half_side * np.arange(1, 2 * _ARC_SIDES, 2):
        across = [(np.cos(angle) / 2, "lateral", ahead) for ahead in (0, 1)]
        rows.add([*across, (np.sin(angle), "longitudinal", 0)], np.cos(half_side))


def _limit_steering(rows: _Rows, lap: _Lap, limits: LineLimits) -> None:
    """Bound the curvature, and its change from point to point."""
    step = np.roll(lap.curvature, -1) - lap.curvature
    speeds = (lap.speeds + np.roll(lap.speeds, -1)) / 2
    most_step = limits.curvature_slope(speeds) * lap.spacing
    # That bound goes as 1/v where the steering's rate sets it, and as 1/v³ where the jerk does.
    power = np.where(limits.jerk < limits.curvature_rate * speeds**2, 3.0, 1.0)
    slowing = [(most_step * power / 4, "energy", ahead) for ahead in (0, 1)]
    for sign in (1.0, -1.0):
        spare = limits.curvature - sign * lap.curvature
        rows.add([(sign, "bend", 0), (-1.0, "curvature_over", 0)], spare)
        rows.add([(sign, "bend", 1), (-sign, "bend", 0), *slowing], most_step - sign * step)


def _limit_gaps(rows: _Rows, lap: _Lap, limits: LineLimits) -> None:
    """Keep the body off the walls. The squares of the two shortfalls are least in the middle."""
    gaps = lap.gaps
    turning = gaps.closing * gaps.ahead / (2 * lap.spacing)
    closing = [(gaps.closing, "move", 0), (turning, "move", 1), (-turning, "move", -1)]
    left = (gaps.closing > 0).astype(float)
    shortfall = [(-left, "short_left", 0), (left - 1.0, "short_right", 0), (-1.0, "touch", 0)]
    rows.add([*closing, *shortfall], gaps.metres - limits.wall_gap, gaps.point)
