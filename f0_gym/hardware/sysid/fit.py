"""The likeliest vehicle, given some windows of driving and a prior, and how sure that is."""

from collections.abc import Callable, Mapping

import numpy as np

from f0_gym.hardware.rollout import vehicle_record
from f0_gym.hardware.sysid.unknowns import CALIBRATION, LIMITS, Unknowns
from f0_gym.hardware.sysid.windows import HORIZON, TURN, WHEELS, Predictor, covered_seconds
from f0_gym.support.arrays import Array

_OUTLIER = 2.5  # standard deviations
# What a prediction may miss by at a window's end: m ahead, m to the left, rad and m/s.
_FIRST_NOISE = np.array([0.2, 0.2, 0.15, 0.2])
_LEAST_NOISE = np.array([3e-3, 3e-3, 2e-3, 1e-2])
# A short drive can be fitted better than any other could be predicted. So its noise is pooled with
# the first guess, whose share fades over this much driving.
_FIRST_NOISE_SECONDS = 1.5
# Errors within a window are alike. So a second of driving counts as only this many measurements of
# each quantity.
_MEASUREMENTS_A_SECOND = 1.0
_BLOCKS = (1.5, 6.0)  # s within which errors may be alike; the worst result of these counts
_FEWEST_BLOCKS = 4
_DELAYS = np.arange(0.0, 0.41, 0.04)  # s that are tried for a start
_GAINS = (0.75, 1.1, 1.5)  # times the prior's
_SCALED_WITH_GAIN = ("max_steering", "max_steering_rate")
# Standard deviations of yaw. Such a window holds a spin or a crash, which no fit could predict.
_WILD = 10.0
_LOWERINGS = 0.3 * np.arange(1, 9)  # of a limit, in standard deviations of its prior
_SLOPE_STEP = 2e-3  # standard deviations of the prior, for the solver
_ERROR_STEP = 0.1  # the same, for the uncertainty: past the kinks that limits make
_MOST_STEPS = 25
_CONVERGED = 1e-3  # the share by which a step still lowers the cost


class Fit:
    """Robust least squares on a model's predictions, plus the prior's pull."""

    def __init__(self, predictor: Predictor, unknowns: Unknowns, start: Mapping[str, float]):
        self.predictor = predictor
        self.unknowns = unknowns
        self.point = unknowns.pack(start)
        self._record = vehicle_record(unknowns.prior)
        self._seconds = covered_seconds(predictor.windows)
        windows, samples, _ = predictor.measured.shape
        self._growth = np.linspace(0.0, 1.0, samples)[1:, None] * np.ones(4)
        self._growth[:, WHEELS] = 1.0
        self.noise = _FIRST_NOISE * np.sqrt(self._growth)
        # A speed that is taken as given says nothing.
        self._counts = np.ones((windows, samples - 1, 4))
        self._counts[predictor.is_speed_given, :, WHEELS] = 0.0
        self._counts *= _MEASUREMENTS_A_SECOND * self._seconds / (windows * (samples - 1))
        self._all_counts = self._counts

    @property
    def values(self) -> dict[str, float]:
        return self.unknowns.unpack(self.point)

    def errors(self, point: Array) -> Array:
        """Predicted less measured: (windows, 10, 4)."""
        values = self.unknowns.parameters(point)
        calibration = {name: values.pop(name) for name in CALIBRATION}
        for name, value in values.items():
            self._record[name] = value
        predicted = self.predictor.predict(self._record, **calibration)
        return (predicted - self.predictor.measured)[:, 1:]

    def misfit(self, other: "Fit") -> float:
        """Twice the negative log-likelihood of the `other` fit's errors, under this one's noise."""
        return float(np.sum(self._shrink(other.errors(other.point) / self.noise) ** 2))

    def search(self) -> None:
        """Fit from afar. The cost has other minima in the delays, and in the gain and the lock."""
        self._try("speed_delay", _DELAYS)
        first = self.values
        ends = []
        for gain in _GAINS:
            # A servo that turns further than it is told has further to go, and gets there as soon.
            scaled = {name: first[name] * max(gain, 1.0) for name in _SCALED_WITH_GAIN}
            scaled["steering_gain"] = first["steering_gain"] * gain
            self.point = self.unknowns.pack({**first, **scaled})
            self._try("steering_delay", _DELAYS)
            self.solve()
            ends.append(self.point)
        self.point = min(ends, key=self._cost)
        self.refine()

    def refine(self) -> None:
        """Fit from nearby, with the noise that the present fit leaves."""
        for _ in range(2):
            self._measure_noise()
            self._lower_limits()
            self.solve()

    def solve(self) -> None:
        from scipy.optimize import least_squares

        low, high = self.unknowns.low, self.unknowns.high
        start = np.clip(self.point, low + _SLOPE_STEP, high - _SLOPE_STEP)
        change = least_squares(  # from zero, which keeps its first steps short
            lambda x: self._residuals(start + x),
            np.zeros(len(start)),
            lambda x: self._slopes(self._residuals, start + x, _SLOPE_STEP),
            bounds=(low - start, high - start),
            ftol=_CONVERGED,
            max_nfev=_MOST_STEPS,
        )
        self.point = start + change.x

    def covariances(self) -> list[Array]:
        """Several estimates of the point's covariance, of which the worst should be believed.

        Limits act on one side only, so slopes are taken to both. The first estimate trusts the
        noise model. The others leave out a block of the drive at a time, and see how far the fit
        would move.
        """
        misses = self._misses(self.point)
        weights = self._counts / (1.0 + (misses / _OUTLIER) ** 2)
        identity = np.eye(len(self.point))
        found = []
        for step in (_ERROR_STEP, -_ERROR_STEP):
            slopes = self._slopes(self._misses, self.point, step)
            information = np.einsum("wsci,wscj->wij", slopes * weights[..., None], slopes)
            pulls = np.einsum("wsci,wsc->wi", slopes, weights * misses)
            total = information.sum(axis=0) + identity
            found.append(np.linalg.inv(total))
            for seconds in _BLOCKS:
                count = min(int(self._seconds / max(seconds, HORIZON)), len(pulls))
                if count >= _FEWEST_BLOCKS:
                    moves = [
                        np.linalg.solve(total - information[block].sum(0), pulls[block].sum(0))
                        for block in np.array_split(np.arange(len(pulls)), count)
                    ]
                    # What only the prior holds is as unsure as the prior.
                    unseen = np.linalg.matrix_power(np.linalg.inv(total), 2)
                    found.append(np.cov(np.transpose(moves)) * count + unseen)
        return found

    def _misses(self, point: Array) -> Array:
        return self.errors(point) / self.noise

    def _shrink(self, misses: Array) -> Array:
        """Misses whose squares are Cauchy's loss: a knock or a spin must not bend the fit."""
        losses = self._counts * np.log1p((misses / _OUTLIER) ** 2)
        return (np.sign(misses) * _OUTLIER * np.sqrt(losses)).ravel()

    def _residuals(self, point: Array) -> Array:
        return np.concatenate([self._shrink(self._misses(point)), point - self.unknowns.centre])

    def _cost(self, point: Array) -> float:
        return float(np.sum(self._residuals(point) ** 2))

    def _measure_noise(self) -> None:
        from scipy.stats import norm

        errors = np.abs(self.errors(self.point))
        spreads = np.median(errors, axis=0) / norm.ppf(0.75)
        if not (given := self.predictor.is_speed_given).all():
            spreads[:, WHEELS] = np.median(errors[~given, :, WHEELS]) / norm.ppf(0.75)
        doubt = np.exp(-self._seconds / _FIRST_NOISE_SECONDS)
        guess = _FIRST_NOISE * np.sqrt(self._growth)
        self.noise = np.maximum((1.0 - doubt) * spreads + doubt * guess, _LEAST_NOISE)
        is_tame = (errors[..., TURN] < _WILD * self.noise[:, TURN]).all(axis=1)
        self._counts = self._all_counts * is_tame[:, None, None]

    def _try(self, name: str, values: Array) -> None:
        others = [self.unknowns.pack({**self.values, name: value}) for value in values]
        self.point = min([self.point, *others], key=self._cost)

    def _lower_limits(self) -> None:
        for name in (name for name in LIMITS if name in self.unknowns.table):
            lowered = self.point - _LOWERINGS[:, None] * self.unknowns.axis(name)
            self.point = min([self.point, *np.maximum(lowered, self.unknowns.low)], key=self._cost)

    def _slopes(self, function: Callable[[Array], Array], point: Array, step: float) -> Array:
        """By differences. A step that would leave the bounds is taken the other way."""
        is_inside = (point + step >= self.unknowns.low) & (point + step <= self.unknowns.high)
        steps = np.where(is_inside, step, -step)
        here = function(point)
        changes = [function(point + change) - here for change in np.diag(steps)]
        return np.stack(changes, axis=-1) / steps
