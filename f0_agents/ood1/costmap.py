"""What it costs, in seconds a metre, to be at each offset of each row of the reference line."""

import math

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Tracker
from f0_agents.prediction.reference_line import LEFT, RIGHT, ReferenceLine, beside_row
from f0_agents.prediction.routes import MAX_OFFSET, Root, usual_acceleration
from f0_agents.prediction.traffic import AHEAD, SIDE_GAP, forecast_at
from f0_gym.toolkit import Array, clearance_at, kernel

CELL = 0.05  # m across
COLUMNS = 2 * round(MAX_OFFSET / CELL) + 1
WALL_COST = 50.0
_OFFSET_COST = 0.01  # for a metre off the raceline, whose worth lies beyond the horizon
_CAR_COST = 0.6  # at the near end of a forecast
_HALF_WEIGHT_TIME = 2.0  # s into a forecast
_MARGIN = 0.1  # m more than the least gap to a car that carry its full cost
_FADE = 0.3  # m beyond that in which the cost falls to nothing
_PASSING_PACE = 0.95  # of the raceline's speed
_EDGE_WIDTH = 0.3  # m beyond the room's edge over which the cost grows with the square
_NEAR_WALL = 0.15  # m beside the body, within which it also grows toward the wall
_DEEPEST = 2.0  # times that, from which it grows no more
_IGNORED_BEHIND = 2.0  # car lengths
_END_GAP = 0.3  # m between a nose and a tail that carry the full cost
_END_GAP_GROWTH = 0.3  # m/s, as a forecast grows less sure
# Pulling out early keeps the car from having to brake, so the cost reaches further back.
_FADE_BEHIND = 1.5  # m
_FADE_AHEAD = 0.5  # m
_PEAK = 0.3  # more at a car's centre than at its side, which shows the way out


@kernel
def map_walls(tracker: Tracker, reference: ReferenceLine) -> Array:
    """The costmap (M, COLUMNS) of a whole lap with no other car."""
    rows = reference.rows
    costs = np.empty((len(rows), COLUMNS), np.float32)
    for row in range(len(rows)):
        for column in range(COLUMNS):
            offset = column * CELL - MAX_OFFSET
            x, y = beside_row(rows, row, offset)
            beyond = max(rows[row, RIGHT] - offset, offset - rows[row, LEFT], 0.0)
            gap = clearance_at(reference.walls, x, y) - tracker.width / 2
            # A car may have to start beyond the room's edge, so the cost shows the way back in.
            nearness = min(max(1.0 - gap / _NEAR_WALL, 0.0), _DEEPEST)
            wall = WALL_COST * (min(beyond, _EDGE_WIDTH) ** 2 + beyond * nearness)
            costs[row, column] = _OFFSET_COST * abs(offset) + wall
    return costs


@kernel(allocates=False)
def map_ahead(
    tracker: Tracker,
    reference: ReferenceLine,
    walls: Array,
    root: Root,
    speed: float,
    forecasts: Array,
    costs: Array,
) -> None:
    """Fill `costs` for the rows from `root` on: the walls, and each forecast inflated and weighted
    to its near end.

    A row pays for a car to the extent that both would be there at the same time.
    """
    rows = reference.rows
    time = 0.0
    for i in range(len(costs)):
        row = (root.row + i) % len(rows)
        for column in range(COLUMNS):
            costs[i, column] = walls[row, column]
        for other in range(len(forecasts)):
            if forecasts[other, 0, AHEAD] < -_IGNORED_BEHIND * tracker.length:
                continue  # it is for the car behind to keep clear
            ahead, aside = forecast_at(forecasts[other], time)
            between = abs(ahead - i * reference.spacing) - tracker.length
            apart = between - _END_GAP - _END_GAP_GROWTH * time
            fade = _FADE_BEHIND if ahead > i * reference.spacing else _FADE_AHEAD
            closeness = min(1.0 - apart / fade, 1.0)
            if closeness > 0.0:
                weight = _CAR_COST * closeness / (1.0 + time / _HALF_WEIGHT_TIME)
                _inflate(costs[i], aside, tracker.width + SIDE_GAP + _MARGIN, weight)
        reached = math.sqrt(speed * speed + 2.0 * usual_acceleration(tracker) * reference.spacing)
        reached = min(reached, _PASSING_PACE * rows[row, SPEED])
        time = time + 2.0 * reference.spacing / (speed + reached)
        speed = reached


@kernel(allocates=False, inline=True)
def _inflate(row_costs: Array, centre: float, radius: float, weight: float) -> None:
    for column in range(COLUMNS):
        distance = abs(column * CELL - MAX_OFFSET - centre)
        if distance < radius:
            row_costs[column] += weight * (1.0 + _PEAK - _PEAK * distance / radius)
        elif distance < radius + _FADE:
            row_costs[column] += weight * (1.0 - (distance - radius) / _FADE) ** 3


@kernel(allocates=False, inline=True)
def cost_at(costs: Array, i: int, offset: float) -> float:
    """The cost in row `i`, interpolated between cells."""
    across = min(max((offset + MAX_OFFSET) / CELL, 0.0), COLUMNS - 1.001)
    column = int(across)
    return costs[i, column] + (across - column) * (costs[i, column + 1] - costs[i, column])
