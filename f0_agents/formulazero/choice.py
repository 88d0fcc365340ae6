"""Choose the candidate of least robust cost, against forecasts of the other cars."""

import math
from typing import Any, NamedTuple

import numpy as np

from f0_agents.formulazero.belief.robust import worst_expectation
from f0_agents.formulazero.trajectory import costs
from f0_agents.formulazero.trajectory.costs import (
    LONG,
    OVERLAP_WEIGHT,
    PATH_COSTS,
    SHORT,
    SPREADS,
    TICK,
    URGENT_TIME,
    Trajectory,
)
from f0_agents.formulazero.trajectory.goals import Candidates
from f0_agents.prediction.reference_line import ReferenceLine
from f0_gym.jit.simd import SIMD_WIDTH
from f0_gym.toolkit import Array, Floats, bundle, kernel, where, wrap

# The kinds of trajectory in a forecast. MODELLED is the extrapolation of a car for which prototypes
# have planned as well.
IGNORED, EXTRAPOLATED, MODELLED, PLANNED = range(4)
SAFE_GAP = 0.18  # m from an extrapolated car, below which a candidate is unsafe
_HEADWAY = 0.05  # s kept behind a car on top of that, as it may brake before the next plan
# s for which a modelled car is a hazard, on top of the time to lose the closing speed. What it does
# later is left to the belief. A guard scales this and the headway by its share of SAFE_GAP.
_REFLEX = 0.4
_WISHED_GAP = 0.35  # m from a prototype's plan, below which a candidate pays
# For each unit of threat from such a plan. It has no cap: once each candidate met some prototype,
# the worst case would no longer tell them apart.
_CONFLICT_COST = 4.5
_PLAN_HORIZON = 1.5  # times that of an extrapolation
# m/s, above which the horizon of a threat grows with the time that it takes to slow down
_HORIZON_SPEED = 6.0
_TIMES = TICK * np.arange(LONG)
_URGENCY = URGENT_TIME / (URGENT_TIME + _TIMES) ** 2  # of a hazard at each tick
# s. A conflict counts nearly alike at any tick, as the prototypes' plans take a second to part.
_CONFLICT_TIME = 2.0
_CONFLICT_URGENCY = _CONFLICT_TIME / (_CONFLICT_TIME + _TIMES) ** 2
_ALONGSIDE = 1.0  # m behind our tail within which a car that is off our line is given room
_FOLLOWER_SHARE = 0.3  # of a threat that counts from a car that follows: it is to keep clear
_AIM_COST = 20.0  # for a path a metre from the aim of a member's tactics
_HAZARD_COST = 1e4  # so that among unsafe candidates the hazard decides


class Forecast(NamedTuple):
    """What the other cars may do."""

    trajectories: Array  # POSE (M, LONG)
    # int (M,). An extrapolation must be kept clear of; a prototype's plan is a matter of belief
    kinds: Array
    # int (cars, arms): for each car, the trajectory that each draw from the belief gave
    drawn: Array


class Caution(NamedTuple):
    """How a car treats what the others may do."""

    robustness: float  # the radius of the χ² ball
    guard: float  # m kept from a modelled car's extrapolation, or 0 to ignore that


class Choice(NamedTuple):
    """The best of some candidates."""

    row: int  # -1 if no row has a path
    hazard: float
    cost: float  # which is far higher with any hazard
    conflict: float  # the most that coming near any one of the prototypes' plans would cost it


@kernel
def choose(
    reference: ReferenceLine,
    candidates: Candidates,
    weights: Array,
    forecast: Forecast,
    caution: Caution,
    least_lags: Array,
) -> Choice:
    """The safe candidate of least robust cost, or else the least unsafe.

    `least_lags` has the least cost of lag against each trajectory. Any NaN in it is filled in from
    these candidates, so that the costs of a second set compare with theirs.
    """
    robustness, guard = caution
    hazards = candidates.hazards.copy()
    against = np.empty((len(forecast.trajectories), *hazards.shape), np.float32)
    conflicts = np.zeros_like(hazards)
    gaps = np.empty((LONG, SIMD_WIDTH), np.float32)
    for index in range(len(forecast.trajectories)):
        if forecast.kinds[index] != IGNORED:
            other = forecast.trajectories[index]
            kind = forecast.kinds[index]
            sums = hazards, conflicts, against[index]
            least = _cost_against(reference, candidates, weights, guard, other, kind, sums, gaps)
            if not least_lags[index] < math.inf:
                least_lags[index] = least
    totals = np.empty_like(hazards)
    _weigh_path_costs(candidates, weights, totals)
    draws = np.empty(forecast.drawn.shape[1])
    row, hazard, cost = _least_cost(
        totals, hazards, against, least_lags, forecast.drawn, robustness, draws
    )
    return Choice(row, hazard, cost, conflicts[row // SIMD_WIDTH, row % SIMD_WIDTH] + 0.0)


@kernel(allocates=False, inline=True)
def _weigh_path_costs(candidates: Candidates, weights: Array, totals: Array) -> None:
    """Fill `totals` with each candidate's weighted sum of the costs that involve no opponent."""
    for index in range(len(totals)):
        values = bundle(candidates.costs[index])
        total = _AIM_COST * values[PATH_COSTS]
        for cost in range(PATH_COSTS):
            total += weights[cost] / SPREADS[cost] * values[cost]
        bundle(totals)[index] = total


@kernel(allocates=False)
def _least_cost(
    totals: Array,
    hazards: Array,
    against: Array,
    least_lags: Array,
    drawn: Array,
    robustness: float,
    draws: Array,
) -> tuple[int, float, float]:
    best = -1
    best_cost = math.inf
    best_hazard = math.inf
    for row in range(hazards.size):
        index = row // SIMD_WIDTH
        slot = row % SIMD_WIDTH
        hazard = hazards[index, slot] + 0.0
        if hazard == math.inf or (hazard > 0.0 and best_hazard == 0.0):
            continue
        total = _HAZARD_COST * (hazard + (hazard > 0.0)) + totals[index, slot]
        for trajectories in drawn:
            # Lag that no candidate avoids would make the fastest prototype the worst case, though
            # it is the safest.
            for arm, trajectory in enumerate(trajectories):
                draws[arm] = against[trajectory, index, slot] - least_lags[trajectory]
            total += worst_expectation(draws, robustness)
        if total < best_cost:
            best = row
            best_cost = total
            best_hazard = hazard
    return best, best_hazard, best_cost


@kernel(allocates=False)
def _cost_against(
    reference: ReferenceLine,
    candidates: Candidates,
    weights: Array,
    guard: float,
    other: Trajectory,
    kind: int,
    sums: tuple[Array, Array, Array],
    scratch: Array,
) -> float:
    """Return the least cost of lag against a trajectory, among the candidates.

    `sums` are their hazards and worst conflicts so far, and room for their costs against this one.
    """
    hazards, conflicts, against = sums
    short = PATH_COSTS
    long = PATH_COSTS + 1
    lag = PATH_COSTS + 2
    car = reference.car
    gaps = bundle(scratch)
    least_lag = math.inf
    margin = guard if kind == MODELLED else SAFE_GAP
    scale = margin / SAFE_GAP if kind != PLANNED else 0.0
    for index in range(len(hazards)):
        own = bundle(candidates.trajectories[index])
        hazard = bundle(hazards)[index]
        trails = wrap(other[0].s - own[0].s, reference.frame.length) > car.half_length
        headway = where(trails, scale * _HEADWAY * _speed(other), 0.0)
        costs.measure_gaps(own, other, car.half_length + 0.5 * headway, car.half_width, gaps)
        lagging = weights[lag] / SPREADS[lag] * costs.lag(own, other, reference.frame.length)
        least_lag = min(where(hazard < math.inf, lagging, math.inf), least_lag)
        cost = lagging + weights[short] / SPREADS[short] * costs.closeness_short(gaps)
        cost += weights[long] / SPREADS[long] * costs.closeness_long(gaps)
        ticks = np.floor(max(SHORT / _HORIZON_SPEED * _speed(own), SHORT))
        if kind != EXTRAPOLATED:
            horizon = _PLAN_HORIZON * ticks
            threat = _threat(reference, own, other, gaps, _WISHED_GAP, horizon, _CONFLICT_URGENCY)
            conflict = _CONFLICT_COST * threat
            cost += conflict
            bundle(conflicts)[index] = max(bundle(conflicts)[index], conflict)
        if kind == MODELLED:
            braking_time = max(_speed(own) - _speed(other), 0.0) / reference.limits.grip
            ticks = min((scale * _REFLEX + braking_time) / TICK + 0.5, ticks)
        if scale > 0.0:
            threat = _threat(reference, own, other, gaps, margin, ticks, _URGENCY)
            bundle(hazards)[index] = hazard + threat
        bundle(against)[index] = cost
    gaps[0] = least_lag
    least = math.inf
    for slot in range(SIMD_WIDTH):
        least = min(least, scratch[0, slot])
    return least


@kernel(allocates=False, inline=True)
def _speed(trajectory: Trajectory) -> Floats:
    return (trajectory[1].s - trajectory[0].s) * (1.0 / TICK)


@kernel(allocates=False, inline=True)
def _threat(
    reference: ReferenceLine,
    own: Trajectory,
    other: Trajectory,
    gaps: Any,
    margin: float,
    ticks: Floats,
    urgency: Array,
) -> Floats:
    """0 if the cars stay `margin` apart for so many `ticks`; otherwise more, the deeper and sooner
    they meet.
    """
    # Looking as far for a car that follows would mean giving way to it. One that is drawing
    # alongside is given room.
    lead = wrap(own[0].s - other[0].s, reference.frame.length) - 2.0 * reference.car.half_length
    beside = abs((own[0].y - other[0].y) * other[0].cos - (own[0].x - other[0].x) * other[0].sin)
    follows = lead > where(beside < 2.0 * reference.car.half_width, 0.0, _ALONGSIDE)
    ticks = where(follows, min(ticks, SHORT // 2), ticks)
    threat = 0.0
    for tick in range(LONG):
        depth = max(margin - gaps[tick], 0.0) + OVERLAP_WEIGHT * max(-gaps[tick], 0.0)
        threat += where(tick + 1 <= ticks, urgency[tick] * depth, 0.0)
    return threat * where(follows, _FOLLOWER_SHARE, 1.0)
