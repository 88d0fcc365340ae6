"""The robust cost of routes that were laid along the track, against the prototypes' plans."""

import math

import numpy as np

from f0_agents.control.paths import X, Y
from f0_agents.formulazero.belief.robust import worst_expectation
from f0_agents.formulazero.choice import Forecast
from f0_agents.formulazero.trajectory.costs import LONG, POSE, TICK, URGENT_TIME, measure_gaps
from f0_agents.prediction.reference_line import Car
from f0_agents.prediction.routes import ARRIVAL
from f0_gym.toolkit import Array, kernel

_WISHED_GAP = 0.2  # m from a prototype's plan, below which a route pays
_CONFLICT_COST = 1.0  # s for each unit of threat from such a plan
_MOST_CONFLICT = 0.4  # s; without a limit, one draw would veto a pass whatever the robustness


@kernel
def add_robust_costs(
    car: Car, routes: Array, costs: Array, forecast: Forecast, robustness: float
) -> None:
    """Add to each of `costs` the seconds that conflicts with the drawn plans are worth."""
    own = np.zeros(LONG, POSE)
    gaps = np.empty(LONG)
    draws = np.empty(forecast.drawn.shape[1])
    for index in range(len(costs)):
        _sample(routes[index], own)
        for drawn in forecast.drawn:
            for arm in range(len(draws)):
                other = forecast.trajectories[drawn[arm]]
                measure_gaps(own, other, car.half_length, car.half_width, gaps)
                threat = 0.0
                for tick in range(LONG):
                    urgency = URGENT_TIME / (URGENT_TIME + tick * TICK) ** 2
                    threat += urgency * max(_WISHED_GAP - gaps[tick], 0.0)
                draws[arm] = min(_CONFLICT_COST * threat, _MOST_CONFLICT)
            costs[index] += worst_expectation(draws, robustness)


@kernel(allocates=False, inline=True)
def _sample(route: Array, trajectory: Array) -> None:
    """Fill `trajectory` (POSE) with where a car on `route` is at each tick."""
    i = 0
    for tick in range(len(trajectory)):
        time = (tick + 1) * TICK
        while i < len(route) - 2 and route[i + 1, ARRIVAL] < time:
            i += 1
        share = min(
            (time - route[i, ARRIVAL]) / max(route[i + 1, ARRIVAL] - route[i, ARRIVAL], 1e-6), 1.0
        )
        dx, dy = route[i + 1, X] - route[i, X], route[i + 1, Y] - route[i, Y]
        length = max(math.hypot(dx, dy), 1e-9)
        pose = trajectory[tick]
        pose.x, pose.y = route[i, X] + share * dx, route[i, Y] + share * dy
        pose.cos, pose.sin = dx / length, dy / length
