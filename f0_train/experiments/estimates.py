"""Estimates with 95% intervals, and the paired test."""

import math
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy import stats

from f0_agents.arena.tournament.ratings import wilson_interval
from f0_gym.toolkit import Array

_TAIL = 0.025  # the probability on each side of an interval


class Estimate(NamedTuple):
    """What the data cannot give is NaN, and what lies beyond the end of a race is infinite."""

    value: float
    low: float
    high: float

    def times(self, factor: float) -> "Estimate":
        return Estimate(*(factor * part for part in self))


def mean_band(samples: npt.ArrayLike) -> Array:
    """The mean over the first axis and Student's interval for it, as (3, ...)."""
    values = np.asarray(samples, float)
    unknown = np.full(values.shape[1:], math.nan)
    middle = values.mean(axis=0) if len(values) else unknown
    if len(values) < 2:
        return np.array([middle, unknown, unknown])
    reach = stats.t.isf(_TAIL, len(values) - 1) * stats.sem(values, axis=0)
    return np.array([middle, middle - reach, middle + reach])


def mean(samples: npt.ArrayLike) -> Estimate:
    return Estimate(*mean_band(samples).tolist())


def rate(outcomes: npt.ArrayLike) -> Estimate:
    """The share that is true, with Wilson's interval."""
    values = np.asarray(outcomes, bool)
    if not values.size:
        return Estimate(math.nan, math.nan, math.nan)
    return Estimate(float(values.mean()), *wilson_interval(int(values.sum()), values.size))


def median(samples: npt.ArrayLike) -> Estimate:
    """The median and an interval of order statistics, which infinite samples do not disturb."""
    ordered = sorted(np.asarray(samples, float).tolist())
    count = len(ordered)
    # 0 if there are too few for an interval.
    rank = int((stats.binom.cdf(np.arange(count), count, 0.5) <= _TAIL).sum())
    ends = (ordered[rank - 1], ordered[-rank]) if rank else (math.nan, math.nan)
    return Estimate((ordered[(count - 1) // 2] + ordered[count // 2]) / 2, *ends)


def paired_test(after: npt.ArrayLike, before: npt.ArrayLike) -> tuple[Estimate, float]:
    """The mean change, and the two-sided p-value of the paired t-test.

    If every pair changes alike, t is undefined: there is no interval, and the sign test stands in.
    """
    changes = np.asarray(after, float) - np.asarray(before, float)
    if np.ptp(changes):
        return mean(changes), float(stats.ttest_1samp(changes, 0.0).pvalue)
    p = stats.binomtest(len(changes), len(changes)).pvalue if changes.any() else 1.0
    return Estimate(float(changes[0]), math.nan, math.nan), float(p)


def log_trend(levels: npt.ArrayLike, samples: npt.ArrayLike) -> tuple[Estimate, Estimate]:
    """a and b of a + b·ln(level), from paired `samples` (levels, races).

    Each race gives a line of its own.
    """
    slopes, intercepts = np.polyfit(np.log(levels), np.asarray(samples, float), 1)
    return mean(intercepts), mean(slopes)
