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

# The kinds of motion in a forecast. MODELLED is the extrapolation of a car for which prototypes have planned as well.
IGNORED, EXTRAPOLATED, MODELLED, PLANNED = range(4)
_SAFE_GAP = 0.18  # m from an extrapolated car, below which a candidate is unsafe
_BOLDEST_GAP, _GAP_PER_DOUBT = 0.1, 0.2  # m: from a modelled car it grows to that with the root of robustness
_HEADWAY = 0.05  # s kept behind a car on top of that, as it may brake before the next plan
_REFLEX = 0.4  # s, on top of the time to shed the closing speed. What a modelled car does later is left to the belief
_WISHED_GAP = 0.3  # m from a prototype's plan, below which a candidate pays
_CONFLICT_COST = 15.0  # for each unit of threat from such a plan
_MOST_CONFLICT = 4.0  # without a limit, one draw would veto a goal whatever the robustness
_PLAN_HORIZON = 1.5  # times that of an extrapolation
_HORIZON_SPEED = 6.0  # m/s, above which the horizon of a threat grows with the time that it takes to slow down
_URGENCY = 0.3 / (0.3 + TICK * np.arange(LONG)) ** 2  # of a threat at each tick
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
    _meet(course, candidates, weights, forecast, robustness, hazards, against, np.empty(LONG))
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
    robustness: float,
    hazards: Array,
    against: Array,
    gaps: Array,
) -> None:
    """Fill `against` with each candidate's cost against each motion, and add to `hazards`."""
    short, long, lag = PATH_COSTS, PATH_COSTS + 1, PATH_COSTS + 2
    modelled_gap = min(_BOLDEST_GAP + _GAP_PER_DOUBT * math.sqrt(robustness), _SAFE_GAP)
    for index in range(len(forecast.motions)):
        kind, other, least_lag = forecast.kinds[index], forecast.motions[index], math.inf
        if kind == IGNORED:
            continue
        headway = _HEADWAY * _speed(other)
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
            ticks = min(max(int(SHORT * _speed(own) / _HORIZON_SPEED), SHORT), LONG)
            if kind != EXTRAPOLATED:
                threat = _threat(course, own, other, gaps, _WISHED_GAP, min(int(_PLAN_HORIZON * ticks), LONG))
                against[row, index] += min(_CONFLICT_COST * threat, _MOST_CONFLICT)
            if kind == MODELLED:
                reflex = _REFLEX + max(_speed(own) - _speed(other), 0.0) / course.limits.grip
                hazards[row] += _threat(course, own, other, gaps, modelled_gap, min(round(reflex / TICK), ticks))
            elif kind == EXTRAPOLATED:
                hazards[row] += _threat(course, own, other, gaps, _SAFE_GAP, ticks)
        # Lag that no candidate can avoid would make the fastest prototype the worst case, though it is the safest.
        for row in range(len(hazards)):
            against[row, index] -= least_lag


@kernel(allocates=False, inline=True)
def _speed(motion: Array) -> float:
    return (motion[1].s - motion[0].s) / TICK


@kernel(allocates=False)
def _threat(course: Course, own: Array, other: Array, gaps: Array, margin: float, ticks: int) -> float:
    """0 if the cars stay `margin` apart for so many `ticks`; otherwise more, the deeper and sooner they meet."""
    # Looking as far for a car that follows would mean giving way to it. One that is drawing alongside is given room.
    lead = wrap(own[0].s - other[0].s, course.frame.length) - 2.0 * course.car.half_length
    beside = abs((own[0].y - other[0].y) * other[0].cos - (own[0].x - other[0].x) * other[0].sin)
    follows = lead > (0.0 if beside < 2.0 * course.car.half_width else 1.0)
    threat = 0.0
    for tick in range(min(ticks, SHORT // 2) if follows else ticks):
        threat += _URGENCY[tick] * (max(margin - gaps[tick], 0.0) + 3.0 * max(-gaps[tick], 0.0))
    return threat * (0.3 if follows else 1.0)
