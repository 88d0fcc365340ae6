"""Estimates with 95% intervals, and the paired test."""

import math
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.special import bdtr, stdtr, stdtrit

from f0_agents.arena.tournament.ratings import wilson_interval
from f0_gym.toolkit import Array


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
    count = len(values)
    unknown = np.full(values.shape[1:], math.nan)
    middle = values.mean(axis=0) if count else unknown
    reach = (
        stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / math.sqrt(count)
        if count > 1
        else unknown
    )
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
    rank = int((bdtr(np.arange(count), count, 0.5) <= 0.025).sum())
    ends = (ordered[rank - 1], ordered[-rank]) if rank else (math.nan, math.nan)
    return Estimate((ordered[(count - 1) // 2] + ordered[count // 2]) / 2, *ends)


def paired_test(after: npt.ArrayLike, before: npt.ArrayLike) -> tuple[Estimate, float]:
    """The mean change, and the two-sided p-value of the paired t-test.

    If every pair changes alike, t is undefined: there is no interval, and the sign test stands in.
    """
    changes = np.asarray(after, float) - np.asarray(before, float)
    count = len(changes)
    if not np.ptp(changes):
        return Estimate(float(changes[0]), math.nan, math.nan), 0.5 ** (
            count - 1
        ) if changes.any() else 1.0
    t = changes.mean() / changes.std(ddof=1) * math.sqrt(count)
    return mean(changes), float(2 * stdtr(count - 1, -abs(t)))


def log_trend(levels: npt.ArrayLike, samples: npt.ArrayLike) -> tuple[Estimate, Estimate]:
    """a and b of a + b·ln(level), from paired `samples` (levels, races).

    Each race gives a line of its own.
    """
    slopes, intercepts = np.polyfit(np.log(levels), np.asarray(samples, float), 1)
    return mean(intercepts), mean(slopes)
