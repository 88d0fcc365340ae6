"""Fit the vehicle model to drives, and check it on a part that the fit did not see."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from f0_gym.hardware.rollout import vehicle_record
from f0_gym.hardware.sysid.drive_log import DriveLog
from f0_gym.hardware.sysid.fit import Fit
from f0_gym.hardware.sysid.unknowns import CALIBRATION, MOTOR, Unknowns
from f0_gym.hardware.sysid.windows import (
    HORIZON,
    TURN,
    WHEELS,
    Predictor,
    Window,
    covered_seconds,
    cut_windows,
)
from f0_gym.support.arrays import Array
from f0_gym.vehicle.params import GRAVITY, VehicleParams, peak_friction

_SHORTEST_DRIVE = 1.5  # s
_SHORTEST_CHECKED = 5.0  # s
_HELD_OUT = 0.25  # the share of the windows, from the end
_GRIP_PERCENTILE = 90  # of the windows' peaks, so that a crash does not count
_AT_THE_LIMIT = 0.75  # the share of the grip from which a drive shows where that ends
_FAR_BETTER = 2.0  # the ratio of two fits' losses
_LEAST_ERROR = 0.05  # tolerances: localisation has biases that no length of drive averages out
_LEAST_EXPLAINED = 0.8
_UNLEARNED = 0.5  # the share of the prior's variance that is left
_DIGITS = 4


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float  # three standard errors, in the value's unit
    determined: bool
    needs: str
    is_mostly_prior: bool  # the drive says less about it than the prior does


@dataclass(frozen=True)
class Check:
    """Predictions of a second ahead, on driving that the fit did not see."""

    seconds: float
    # The rear axle's paths (windows, 11, 2): "real", "fitted" and the "given" vehicle's.
    paths: dict[str, Array]
    misses: dict[str, Array]  # m at the end of each window, for "fitted" and "given"


@dataclass(frozen=True)
class Identification:
    vehicle: VehicleParams
    parameters: dict[str, Estimate]
    calibration: dict[str, Estimate]
    seconds: float  # of driving that were used
    # The shares of the variance in "turning" and in "speed" that the model reproduces.
    explained: dict[str, float]
    is_credible: bool  # the model follows the drive at all
    is_speed_given: bool  # there were no speed commands, so the motor was not fitted
    peak_acceleration: float  # m/s²
    reached_grip_limit: bool
    check: Check | None  # None if the drive is too short to spare a part

    @property
    def undetermined(self) -> list[str]:
        return [name for name, estimate in self.parameters.items() if not estimate.determined]


def identify(
    logs: DriveLog | Sequence[DriveLog], base: VehicleParams, *, known: Collection[str] = ()
) -> Identification:
    """Fit all values at once, each pulled toward that of `base` where the drives say little.

    Args:
        logs: One or more drives of one car on one floor.
        base: Gives the mass and geometry, and the prior of the rest.
        known: The names of further values of `base` that are not to be fitted.
    """
    windows = cut_windows([logs] if isinstance(logs, DriveLog) else logs)
    seconds = covered_seconds(windows)
    if seconds < _SHORTEST_DRIVE:
        raise ValueError(
            f"the car moves under commands for only {seconds:.1f} s of the log; record a longer "
            "drive, with the commands that drove it, and with times in seconds"
        )
    seen, unseen = _split(windows) if seconds >= _SHORTEST_CHECKED else (windows, [])
    fit = _fit_pacejka(Predictor(seen), base, known, None)
    if base.tyres == "linear":  # a simulated car may have no limit of grip at all
        linear = _prepare(fit.predictor, base, {*known, "friction"}, fit.values)
        linear.refine()
        if _FAR_BETTER * linear.misfit(linear) < linear.misfit(fit):
            fit = linear
    check = None
    if unseen:
        check = check_vehicles(unseen, fitted=_vehicle(fit), given=base)
        if fit.unknowns.prior.tyres == "pacejka":
            fit = _fit_pacejka(Predictor(windows), base, known, fit.values)
        else:
            fit = _prepare(Predictor(windows), base, {*known, "friction"}, fit.values)
            fit.refine()
    vehicle = _vehicle(fit)
    explained = _explained(fit)
    is_credible = min(explained.values()) >= _LEAST_EXPLAINED
    estimates = _estimates(fit, is_credible)
    estimates["laser_yaw"] = _estimates(_with_laser_yaw(fit), is_credible)["laser_yaw"]
    calibration = {name: estimates.pop(name) for name in CALIBRATION if name in estimates}
    calibration |= {name: estimates[name] for name in ("steering_gain", "steering_offset")}
    return Identification(
        vehicle=vehicle,
        parameters=estimates,
        calibration=calibration | _odometry_gain(windows),
        seconds=seconds,
        explained=explained,
        is_credible=is_credible,
        is_speed_given=bool(fit.predictor.is_speed_given.all()),
        peak_acceleration=GRAVITY * _grip_used(windows),
        reached_grip_limit=is_credible and _is_at_the_limit(fit),
        check=check,
    )


def check_vehicles(windows: Sequence[Window], **vehicles: VehicleParams) -> Check:
    """Predict the `windows` with each of the named `vehicles`, uncorrected for calibration."""
    predictor = Predictor(windows)
    predicted = {name: predictor.predict(vehicle_record(it)) for name, it in vehicles.items()}
    paths = {name: predictor.paths(moves) for name, moves in predicted.items()}
    misses = {name: predictor.misses(moves) for name, moves in predicted.items()}
    return Check(covered_seconds(windows), {"real": predictor.poses[..., :2], **paths}, misses)


def _split(windows: list[Window]) -> tuple[list[Window], list[Window]]:
    unseen = windows[-math.ceil(_HELD_OUT * len(windows)) :]
    border = (unseen[0].log, unseen[0].start - HORIZON)
    return [window for window in windows if (window.log, window.start) <= border], unseen


def _prepare(
    predictor: Predictor, prior: VehicleParams, known: Collection[str], start: dict[str, float]
) -> Fit:
    fixed = ["laser_yaw", *known]
    if predictor.is_speed_given.all():
        fixed += MOTOR
    return Fit(predictor, Unknowns(prior, fixed), start)


def _fit_pacejka(
    predictor: Predictor,
    base: VehicleParams,
    known: Collection[str],
    start: dict[str, float] | None,
) -> Fit:
    prior = dataclasses.replace(base, tyres="pacejka")
    safe_friction = max(peak_friction(prior), _grip_used(predictor.windows) / _AT_THE_LIMIT)
    first = start or {**Unknowns.values_of(prior), "friction": safe_friction}
    fit = _prepare(predictor, prior, known, first)
    if start is None:
        fit.search()
    else:
        fit.refine()
    if "friction" not in known and peak_friction(_vehicle(fit)) > safe_friction:
        # Drivers would plan with grip that nobody has seen.
        least_peak = min(prior.tyre_d_front, prior.tyre_d_rear)
        capped = dataclasses.replace(prior, friction=safe_friction / least_peak)
        fit = _prepare(predictor, capped, {*known, "friction"}, fit.values)
        fit.refine()
    return fit


def _with_laser_yaw(fit: Fit) -> Fit:
    """The vehicle is fitted to the poses as drivers will get them. This fit is only for advice."""
    turned = Fit(
        fit.predictor, Unknowns(fit.unknowns.prior, fit.unknowns.fixed - {"laser_yaw"}), fit.values
    )
    turned.refine()
    return turned


def _grip_used(windows: Sequence[Window]) -> float:
    peaks = [window.acceleration for window in windows]
    return float(np.percentile(peaks, _GRIP_PERCENTILE)) / GRAVITY


def _is_at_the_limit(fit: Fit) -> bool:
    vehicle = _vehicle(fit)
    share = _grip_used(fit.predictor.windows) / peak_friction(vehicle)
    return vehicle.tyres == "pacejka" and share > _AT_THE_LIMIT + 10.0 ** (1 - _DIGITS)


def _vehicle(fit: Fit) -> VehicleParams:
    prior = fit.unknowns.prior
    values: dict[str, Any] = {
        name: float(f"{value:.{_DIGITS}g}")
        for name, value in fit.unknowns.parameters(fit.point).items()
        if name not in CALIBRATION and not math.isclose(value, getattr(prior, name), rel_tol=1e-9)
    }
    return dataclasses.replace(prior, **values)


def _explained(fit: Fit) -> dict[str, float]:
    errors = fit.errors(fit.point)
    shares = {}
    for name, channel in (("turning", TURN), ("speed", WHEELS)):
        missed = errors[..., channel] ** 2
        typical = np.minimum(missed, np.percentile(missed, 95)).mean()
        total = max(np.mean(fit.predictor.measured[:, 1:, channel] ** 2), 1e-12)
        shares[name] = max(1.0 - float(typical / total), 0.0)
    return shares


def _estimates(fit: Fit, is_credible: bool) -> dict[str, Estimate]:
    unknowns = fit.unknowns
    values = {**fit.values, **unknowns.parameters(fit.point)}
    variances = np.max([np.diag(covariance) for covariance in fit.covariances()], axis=0)
    estimates = {}
    for (name, it), variance in zip(unknowns.table.items(), variances.tolist(), strict=True):
        spread = 3 * math.hypot(it.spread * math.sqrt(variance), _LEAST_ERROR * it.tolerance)
        error = spread * (values[name] if it.is_factor else 1.0)
        is_determined = is_credible and spread <= it.tolerance
        estimates[name] = Estimate(
            values[name], error, is_determined, it.needs, variance > _UNLEARNED
        )
    return estimates


def _odometry_gain(windows: Sequence[Window]) -> dict[str, Estimate]:
    gains = np.array([window.odometry_gain for window in windows])
    gains = gains[np.isfinite(gains)]
    if len(gains) < 2:
        return {}
    error = 3 * float(gains.std(ddof=1)) / math.sqrt(covered_seconds(windows) / HORIZON)
    return {"odometry_gain": Estimate(float(np.median(gains)), error, error < 0.1, "", False)}
