"""What it costs, in seconds a metre, to be at each offset of each row of the corridor."""

import math

import numpy as np

from f0_agents.control.tracker import SPEED, Tracker
from f0_agents.prediction.routes import (
    LEFT,
    MAX_OFFSET,
    RIGHT,
    Corridor,
    Root,
    beside_row,
    usual_acceleration,
)
from f0_agents.prediction.traffic import AHEAD, SIDE_GAP, forecast_at
from f0_gym.toolkit import Array, clearance_at, kernel

CELL = 0.05  # m across
COLUMNS = 2 * round(MAX_OFFSET / CELL) + 1
WALL_COST = 50.0
_ASTRAY_COST = 0.01  # for a metre off the raceline, whose worth lies beyond the horizon
_CAR_COST = 0.6  # at the near end of a forecast
_HALF_WEIGHT_TIME = 2.0  # s into a forecast
_BERTH = 0.1  # m more than the least gap to a car that carry its full cost
_FADE = 0.3  # m beyond that in which the cost falls to nothing
_PASSING_PACE = 0.95  # of the raceline's speed


@kernel
def map_walls(tracker: Tracker, corridor: Corridor) -> Array:
    """The costmap (M, COLUMNS) of a whole lap with no other car."""
    rows = corridor.rows
    costs = np.empty((len(rows), COLUMNS), np.float32)
    for row in range(len(rows)):
        for column in range(COLUMNS):
            offset = column * CELL - MAX_OFFSET
            x, y = beside_row(rows, row, offset)
            beyond = max(rows[row, RIGHT] - offset, offset - rows[row, LEFT], 0.0)
            gap = clearance_at(corridor.clearance, x, y) - tracker.width / 2
            # A car may have to start beyond the corridor's edge, so the cost shows the way back in.
            wall = WALL_COST * (
                min(beyond, 0.3) ** 2 + beyond * min(max(1.0 - gap / 0.15, 0.0), 2.0)
            )
            costs[row, column] = _ASTRAY_COST * abs(offset) + wall
    return costs


@kernel(allocates=False)
def map_ahead(
    tracker: Tracker,
    corridor: Corridor,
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
    rows = corridor.rows
    time = 0.0
    for i in range(len(costs)):
        row = (root.row + i) % len(rows)
        for column in range(COLUMNS):
            costs[i, column] = walls[row, column]
        for other in range(len(forecasts)):
            if forecasts[other, 0, AHEAD] < -2.0 * tracker.length:
                continue  # it is for the car behind to keep clear
            ahead, aside = forecast_at(forecasts[other], time)
            apart = abs(ahead - i * corridor.spacing) - tracker.length - 0.3 - 0.3 * time
            # Pulling out early keeps the car from having to brake, so the cost reaches further back
            # than forward.
            closeness = min(1.0 - apart / (1.5 if ahead > i * corridor.spacing else 0.5), 1.0)
            if closeness > 0.0:
                weight = _CAR_COST * closeness / (1.0 + time / _HALF_WEIGHT_TIME)
                _inflate(costs[i], aside, tracker.width + SIDE_GAP + _BERTH, weight)
        reached = math.sqrt(speed * speed + 2.0 * usual_acceleration(tracker) * corridor.spacing)
        reached = min(reached, _PASSING_PACE * rows[row, SPEED])
        time = time + 2.0 * corridor.spacing / (speed + reached)
        speed = reached


@kernel(allocates=False, inline=True)
def _inflate(row_costs: Array, centre: float, radius: float, weight: float) -> None:
    for column in range(COLUMNS):
        distance = abs(column * CELL - MAX_OFFSET - centre)
        if distance < radius:
            row_costs[column] += weight * (1.3 - 0.3 * distance / radius)
        elif distance < radius + _FADE:
            row_costs[column] += weight * (1.0 - (distance - radius) / _FADE) ** 3


@kernel(allocates=False, inline=True)
def cost_at(costs: Array, i: int, offset: float) -> float:
    """The cost in row `i`, interpolated between cells."""
    across = min(max((offset + MAX_OFFSET) / CELL, 0.0), COLUMNS - 1.001)
    column = int(across)
    return costs[i, column] + (across - column) * (costs[i, column + 1] - costs[i, column])
