"""Choose the candidate of least robust cost, against forecasts of the other cars."""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero import costs
from f0_agents.formulazero.costs import LONG, PATH_COSTS, SHORT, SPREADS, TICK
from f0_agents.formulazero.course import Course
from f0_agents.formulazero.goals import Candidates
from f0_agents.formulazero.robust import worst_expectation
from f0_gym.toolkit import Array, kernel, wrap

IGNORED, EXTRAPOLATED, PLANNED = range(3)  # the kinds of motion in a forecast
_SAFE_GAP = 0.12  # m from an extrapolated car, below which a candidate is unsafe
_HEADWAY = 0.05  # s kept behind a car on top of that, as it may brake before the next plan
_WISHED_GAP = 0.45  # m from a prototype's plan, below which a candidate pays
_CONFLICT_COST = 4.0  # for each unit of threat from such a plan
_HORIZON_SPEED = 6.0  # m/s, above which the horizon of a threat grows with the time that it takes to slow down
_HAZARD_COST = 1e4  # so that among unsafe candidates the hazard decides


class Forecast(NamedTuple):
    """What the other cars may do."""

    motions: Array  # POSE (M, LONG)
    kinds: Array  # int (M,). An extrapolation must be kept clear of; a prototype's plan is a matter of belief
    drawn: Array  # int (cars, arms): for each car, the motion that each draw from the belief gave


@kernel
def choose(
    course: Course, candidates: Candidates, weights: Array, forecast: Forecast, robustness: float
) -> tuple[int, float]:
    """The best row and its hazard: the safe one of least robust cost, or else the least unsafe. -1 if none."""
    hazards, against = candidates.hazards.copy(), np.empty((len(candidates.hazards), len(forecast.motions)))
    _meet(course, candidates, weights, forecast, hazards, against, np.empty(LONG))
    draws = np.empty(forecast.drawn.shape[1])
    best, best_cost = -1, math.inf
    for row in range(len(hazards)):
        if hazards[row] == math.inf:
            continue
        total = _HAZARD_COST * (hazards[row] + (hazards[row] > 0.0))
        for cost in range(PATH_COSTS):
            total += weights[cost] / SPREADS[cost] * candidates.costs[row, cost]
        for opponent in range(len(forecast.drawn)):
            for arm in range(len(draws)):
                draws[arm] = against[row, forecast.drawn[opponent, arm]]
            total += worst_expectation(draws, robustness)
        if total < best_cost:
            best, best_cost = row, total
    return best, hazards[best] if best >= 0 else math.inf


@kernel(allocates=False)
def _meet(
    course: Course,
    candidates: Candidates,
    weights: Array,
    forecast: Forecast,
    hazards: Array,
    against: Array,
    gaps: Array,
) -> None:
    """Fill `against` with each candidate's cost against each motion, and add to `hazards`."""
    short, long, lag = PATH_COSTS, PATH_COSTS + 1, PATH_COSTS + 2
    for index in range(len(forecast.motions)):
        if forecast.kinds[index] == IGNORED:
            continue
        other, least_lag = forecast.motions[index], math.inf
        headway = _HEADWAY * (other[1].s - other[0].s) / TICK
        for row in range(len(hazards)):
            if hazards[row] == math.inf:
                continue
            own = candidates.motions[row]
            trails = wrap(other[0].s - own[0].s, course.frame.length) > course.car.half_length
            costs.measure_gaps(own, other, course.car.half_length + trails * headway / 2, course.car.half_width, gaps)
            lagging = weights[lag] / SPREADS[lag] * costs.lag(own, other, course.frame.length)
            least_lag = min(least_lag, lagging)
            against[row, index] = (
                weights[short] / SPREADS[short] * costs.closeness_short(gaps)
                + weights[long] / SPREADS[long] * costs.closeness_long(gaps)
                + lagging
            )
            if forecast.kinds[index] == PLANNED:
                against[row, index] += _CONFLICT_COST * _threat(course, own, other, gaps, _WISHED_GAP)
            else:
                hazards[row] += _threat(course, own, other, gaps, _SAFE_GAP)
        # Lag that no candidate can avoid would make the fastest prototype the worst case, though it is the safest.
        for row in range(len(hazards)):
            against[row, index] -= least_lag


@kernel(allocates=False)
def _threat(course: Course, own: Array, other: Array, gaps: Array, margin: float) -> float:
    """0 if the cars stay `margin` apart; otherwise more, the deeper and sooner they meet."""
    # Looking as far for a car that follows would mean giving way to it. One that is drawing alongside is given room.
    lead = wrap(own[0].s - other[0].s, course.frame.length) - 2.0 * course.car.half_length
    beside = abs((own[0].y - other[0].y) * other[0].cos - (own[0].x - other[0].x) * other[0].sin)
    follows = lead > (0.0 if beside < 2.0 * course.car.half_width else 1.0)
    speed = (own[1].s - own[0].s) / TICK
    threat = 0.0
    for tick in range(SHORT // 2 if follows else min(max(int(SHORT * speed / _HORIZON_SPEED), SHORT), LONG)):
        depth = max(margin - gaps[tick], 0.0) + 3.0 * max(-gaps[tick], 0.0)
        threat += 0.3 * depth / (0.3 + tick * TICK) ** 2
    return threat * (0.3 if follows else 1.0)
