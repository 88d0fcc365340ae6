"""Win rates and Bradley-Terry ratings, with 95% intervals."""

import math
from statistics import NormalDist

import numpy as np

from f0_gym.toolkit import Array

_Z = NormalDist().inv_cdf(0.975)
_AVERAGE = 1000.0
_POINTS = 400 / math.log(10)  # for one unit of log-odds: as in Elo, 400 points are odds of 10 to 1
# A normal prior of 800 points keeps an unbeaten driver's rating finite.
_PRIOR_PRECISION = (_POINTS / 800.0) ** 2
_MOST_NEWTON_STEPS = 200
_PEAK_TOLERANCE = 1e-7  # log-odds
_INTERVAL_TOLERANCE = 1e-6  # log-odds


def wilson_interval(wins: int, races: int) -> tuple[float, float]:
    """Wilson's score interval for a win rate."""
    from scipy.stats import binomtest  # slow to import, and a single race has no use for it

    low, high = binomtest(wins, races).proportion_ci(method="wilson")
    return float(low), float(high)


def bradley_terry(beats: Array) -> Array:
    """Each driver's rating and its interval (N, 3), from how often i beat j, `beats[i, j]`.

    The model is P(i beats j) = 1 / (1 + 10^((r_j - r_i) / 400)), with ratings that average 1000. An
    interval holds the values at which the posterior, maximised over the other ratings, is within
    z²/2 of its peak. Unlike a standard error, that stays meaningful for a driver that never lost.
    """
    count = len(beats)
    if count < 2:
        return np.full((count, 3), _AVERAGE)
    best = _maximise(beats, np.zeros(count), None)
    floor = _log_posterior(beats, best) - _Z**2 / 2
    ends = [
        [_interval_end(beats, best, driver, side, floor) for side in (-1, 1)]
        for driver in range(count)
    ]
    return _AVERAGE + _POINTS * np.column_stack([best, ends])


def most_likely_ratings(beats: Array) -> Array:
    """The ratings (N,) of `bradley_terry` alone, which take far less time than their intervals."""
    return _AVERAGE + _POINTS * _maximise(beats, np.zeros(len(beats)), None)


def _interval_end(beats: Array, best: Array, driver: int, side: int, floor: float) -> float:
    """The log-odds of `driver`, on one `side` of the peak, at which the profile falls to `floor`.

    The profile is concave, so from its second step on Newton's method closes in from outside.
    """
    away = np.eye(len(best))[driver] - 1 / len(best)
    away /= away[driver]  # moves this driver by 1, and keeps the sum
    strengths = best + side * away
    for _ in range(_MOST_NEWTON_STEPS):
        strengths = _maximise(beats, strengths, driver)
        slope = _derivatives(beats, strengths)[0] @ away
        move = (floor - _log_posterior(beats, strengths)) / slope
        strengths = strengths + move * away
        if abs(move) < _INTERVAL_TOLERANCE:
            break
    return float(strengths[driver])


def _maximise(beats: Array, strengths: Array, held: int | None) -> Array:
    """The peak among log-odds with the same sum, and with the same value for the driver `held`."""
    count = len(strengths)
    fixed = np.array([np.ones(count)] + ([] if held is None else [np.eye(count)[held]]))
    for _ in range(_MOST_NEWTON_STEPS):
        gradient, curvature = _derivatives(beats, strengths)
        system = np.block([[curvature, fixed.T], [fixed, np.zeros((len(fixed), len(fixed)))]])
        step = np.linalg.solve(system, np.concatenate([gradient, np.zeros(len(fixed))]))[:count]
        height = _log_posterior(beats, strengths)
        while (
            np.abs(step).max() > _PEAK_TOLERANCE
            and _log_posterior(beats, strengths + step) < height
        ):
            step /= 2
        strengths = strengths + step
        if np.abs(step).max() <= _PEAK_TOLERANCE:
            break
    return strengths


def _log_posterior(beats: Array, strengths: Array) -> float:
    surprise = np.logaddexp(0.0, strengths[None] - strengths[:, None])
    return float(-(beats * surprise).sum() - _PRIOR_PRECISION * (strengths @ strengths) / 2)


def _derivatives(beats: Array, strengths: Array) -> tuple[Array, Array]:
    """The gradient, and minus the Hessian."""
    probability = 0.5 + 0.5 * np.tanh((strengths[:, None] - strengths[None]) / 2)
    met = beats + beats.T
    information = met * probability * probability.T
    gradient = (beats - met * probability).sum(axis=1) - _PRIOR_PRECISION * strengths
    return gradient, np.diag(information.sum(axis=1) + _PRIOR_PRECISION) - information
