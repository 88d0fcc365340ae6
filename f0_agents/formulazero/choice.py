"""Choose the candidate of least robust cost, against forecasts of the other cars."""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero import costs
from f0_agents.formulazero.costs import LONG, PATH_COSTS, SHORT, SPREADS, TICK
from f0_agents.formulazero.course import Course, Seat, mark_at
from f0_agents.formulazero.goals import Candidates, pose_beside_line
from f0_agents.formulazero.robust import worst_expectation
from f0_gym.toolkit import Array, kernel, place, wrap

_HAZARD_COST = 1e4  # so that among unsafe candidates the hazard decides


class Forecast(NamedTuple):
    """What the other cars may do."""

    motions: Array  # POSE (M, LONG)
    planned: Array  # bool (M,): a prototype's plan, which is a matter of belief; the rest must be kept clear of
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
        other, least_lag = forecast.motions[index], math.inf
        for row in range(len(hazards)):
            if hazards[row] == math.inf:
                continue
            own = candidates.motions[row]
            costs.measure_gaps(own, other, course.car.half_length, course.car.half_width, gaps)
            lagging = weights[lag] / SPREADS[lag] * costs.lag(own, other, course.frame.length)
            least_lag = min(least_lag, lagging)
            against[row, index] = (
                weights[short] / SPREADS[short] * costs.closeness_short(gaps)
                + weights[long] / SPREADS[long] * costs.closeness_long(gaps)
                + lagging
            )
            if forecast.planned[index]:
                against[row, index] += course.prior.conflict * _threat(course, own, other, gaps, course.prior.room)
            else:
                hazards[row] += _threat(course, own, other, gaps, course.prior.car_margin)
        # Lag that no candidate can avoid would make the fastest prototype the worst case, though it is the safest.
        for row in range(len(hazards)):
            against[row, index] -= least_lag


@kernel(allocates=False)
def _threat(course: Course, own: Array, other: Array, gaps: Array, margin: float) -> float:
    """0 if the cars keep their distance over the short horizon; otherwise more, the deeper and sooner they meet."""
    # Looking as far for a car that follows would mean giving way to it.
    follows = wrap(own[0].s - other[0].s, course.frame.length) > 2.0 * course.car.half_length
    threat = 0.0
    for tick in range(SHORT // 2 if follows else SHORT):
        threat += max(margin + course.prior.growth * tick * TICK - gaps[tick], 0.0) / (0.3 + tick * TICK)
    return threat * (course.prior.follower if follows else 1.0)


@kernel(allocates=False)
def extrapolate(course: Course, seat: Seat, acceleration: float, motion: Array) -> None:
    """The motion of a car that keeps its pace, and whose acceleration and drift across the line soon fade."""
    lead = 0.25  # s for which the acceleration lasts
    pace = max(seat.speed + lead * acceleration, 0.0) / mark_at(course, seat.s + lead * seat.speed).speed
    astray = seat.heading - place(course.frame, seat.s, 0.0)[2]
    s, d, speed, drift = seat.s, seat.d, seat.speed, seat.speed * math.sin(astray)
    cos, sin, change = math.cos(astray), math.sin(astray), course.limits.grip * TICK
    for tick in range(len(motion)):
        wanted = min(pace, 1.25) * mark_at(course, s + speed * TICK).speed
        after = min(max(wanted, speed - change), speed + change)
        s += 0.5 * (speed + after) * TICK / max(1.0 - mark_at(course, s).curvature * d, 0.5)
        d += drift * TICK
        speed, drift = after, 0.75 * drift
        pose = motion[tick]
        pose_beside_line(course, s, d, motion, tick)
        # Blend in from where the car really is, which may be outside the planner's room or askew.
        travelled = s - seat.s
        if travelled < 1.5:
            share = 1.0 - travelled / 1.5
            x, y, _ = place(course.frame, s, d)
            pose.x, pose.y = pose.x + share * (x - pose.x), pose.y + share * (y - pose.y)
            if travelled < 0.5:
                pose.cos, pose.sin = pose.cos * cos - pose.sin * sin, pose.sin * cos + pose.cos * sin
