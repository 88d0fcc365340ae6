"""Learn where another car drives and how fast, and forecast it.

Two Gaussian processes along the lap give its offset from the raceline, and its speed as a share of
the raceline's. They start from the raceline itself at the car's mean pace, so a car can be passed
before it has been trailed for a lap.
"""

import math

import numpy as np

from f0_agents.prediction.reference_line import ReferenceLine
from f0_gym.toolkit import Array

OFFSET, PACE = range(2)
_BIN_ROWS = 3  # of the reference line, whose observations are pooled
_CORRELATION = 2.0  # m along the track, of the Matérn kernel
_PRIOR_MEAN = np.array([0.0, 0.85])
_PRIOR_SPREAD = np.array([0.2, 0.1])  # m, and a share of the line's speed
_PRIOR_DISTANCE = 2.0  # m of observations that the priors are worth
_LEAST_NOISE = np.array([0.03, 0.03])  # by which a car differs from one lap to the next
_MEMORY = 3.0  # passes, after which older ones count for less
_LAUNCH = 3.0  # m from a stand, in which a car shows nothing of its habits
_STANDING = 0.3  # m/s
_RECENT_TIME = 0.3  # s over which its pace is averaged
_SPEED_JITTER = 0.35  # m/s by which a tracked speed strays
_LOSS_AHEAD = 3.0  # times the speed that it has lost beyond that, as it will go on braking
_HEADWAY = 0.06  # s behind a car
_WARY_HEADWAY = 0.25  # s, once it has been seen to lose
_SUDDEN_LOSS = 0.5  # m/s at once


class OpponentModel:
    """One car's habits along a `reference` line."""

    def __init__(self, reference: ReferenceLine) -> None:
        self._rows = len(reference.rows)
        self._spacing = reference.spacing
        bins = math.ceil(self._rows / _BIN_ROWS)
        self._passes = np.zeros(bins)  # how often it has been seen to cross each bin
        self._means = np.zeros((bins, 2))
        self._distance = _PRIOR_DISTANCE
        self._mean_pace = _PRIOR_MEAN[PACE]
        self._variance = _PRIOR_SPREAD**2  # about the prior's mean
        self._repeats = _PRIOR_DISTANCE  # m seen for a second time
        self._noise = _LEAST_NOISE**2  # the variance from lap to lap
        self._since_stand = 0.0  # m
        self._recent_pace = 0.0
        self.headway = _HEADWAY  # s to keep behind it

    def learn(self, row: int, offset: float, pace: float, speed: float, elapsed: float) -> None:
        """Take in where the car was seen, at `pace` times the line's speed, for `elapsed` s."""
        travelled = speed * elapsed
        self._since_stand = self._since_stand + travelled if speed > _STANDING else 0.0
        if self._since_stand < _LAUNCH:
            return
        seen = np.array([offset, pace])
        self._distance += travelled
        share = travelled / min(self._distance, _MEMORY * self._rows * self._spacing)
        self._mean_pace += share * (pace - self._mean_pace)
        self._variance = self._variance + share * (
            (seen - (0.0, self._mean_pace)) ** 2 - self._variance
        )
        index = row // _BIN_ROWS
        if self._passes[index] > 1.0:
            self._repeats += travelled
            surprise = (seen - self._means[index]) ** 2
            self._noise = self._noise + travelled / self._repeats * (surprise - self._noise)
        crossed = travelled / (_BIN_ROWS * self._spacing)
        self._passes[index] = min(self._passes[index], _MEMORY) + crossed
        self._means[index] += crossed / self._passes[index] * (seen - self._means[index])

    def coming_speed(self, speed: float, line_speed: float, elapsed: float) -> float:
        """A tracked speed with its jitter taken out, or less if the car brakes where the line does
        not.
        """
        share = min(elapsed / _RECENT_TIME, 1.0)
        self._recent_pace += share * (speed / line_speed - self._recent_pace)
        recent = self._recent_pace * line_speed
        loss = recent - speed - _SPEED_JITTER
        if loss > _SUDDEN_LOSS:
            self.headway = _WARY_HEADWAY
        if loss > 0.0:
            return max(recent - _LOSS_AHEAD * loss, 0.0)
        return max(recent, speed - _SPEED_JITTER) if speed > _STANDING else speed

    def habits(self, first: int, count: int) -> tuple[Array, Array]:
        """The mean offset and pace (count, 2) from row `first` on, and the offset's deviation."""
        prior = np.array([0.0, self._mean_pace])
        noise = np.maximum(self._noise, _LEAST_NOISE**2)
        variance = np.maximum(self._variance, noise)
        means = np.tile(prior, (count, 1))
        places = (
            np.arange(-_BIN_ROWS, count + _BIN_ROWS, _BIN_ROWS)
            + (_BIN_ROWS - 1) / 2
            - first % _BIN_ROWS
        )
        bins = (np.rint(first + places).astype(int) % self._rows) // _BIN_ROWS
        is_seen = self._passes[bins] > 0.0
        if not is_seen.any():
            return means, np.full(count, math.sqrt(variance[OFFSET]))
        bins, places = bins[is_seen], places[is_seen] * self._spacing
        among = _matern(places[:, None] - places)
        between = _matern(places[:, None] - self._spacing * np.arange(count))
        ratios = (noise / variance)[:, None] / self._passes[bins]
        weights = np.linalg.solve(among + ratios[:, None] * np.eye(len(bins)), between[None])
        means += np.einsum("qbr,bq->rq", weights, self._means[bins] - prior)
        unexplained = 1.0 - (weights[OFFSET] * between).sum(axis=0)
        return means, np.sqrt(np.maximum(variance[OFFSET] * unexplained, noise[OFFSET]))


def _matern(distances: Array) -> Array:
    """The Matérn correlation of order 3/2."""
    scaled = np.abs(distances) * (math.sqrt(3.0) / _CORRELATION)
    return (1.0 + scaled) * np.exp(-scaled)
