"""An identification as text, as JSON and as a picture."""

import dataclasses
import io
from typing import Any

import numpy as np

from f0_gym.hardware.sysid.identify import Check, Identification
from f0_gym.support.checks import import_extra

# Name: its value on a true car, the least difference that is worth a word, and what that means.
_FAULTS = {
    "speed_gain": (
        1.0,
        0.03,
        "the car reaches {:.2f} of the commanded speed; correct the motor's gain",
    ),
    "laser_yaw": (
        0.0,
        0.01,
        "the poses point {:+.3f} rad off the car's course; check --pose-ahead, "
        "or add that to the bridge's --laser-yaw and record another drive",
    ),
}
NOT_FOLLOWED = (
    "the model does not follow this drive, so its values cannot be trusted; check that the logged "
    "commands are the ones that drove the car, their signs, and that units are metres and radians"
)
_DRAWN_WINDOWS = 24  # at most
_COLOURS = {"real": "#222222", "fitted": "#0072b2", "given": "#d55e00"}
_LABELS = {"real": "real", "fitted": "fitted vehicle", "given": "vehicle before the fit"}


def to_json(found: Identification) -> dict[str, Any]:
    document = dataclasses.asdict(dataclasses.replace(found, check=None))
    return {**document, "check": _summary(found.check), "undetermined": found.undetermined}


def file_notes(found: Identification) -> dict[str, Any]:
    """What a vehicle file keeps for people."""
    return {
        "undetermined": found.undetermined,
        "errors": {name: float(f"{it.error:.2g}") for name, it in found.parameters.items()},
        "reached_grip_limit": found.reached_grip_limit,
        "check": _summary(found.check),
    }


def _summary(check: Check | None) -> dict[str, float] | None:
    if check is None:
        return None
    medians = {name: float(np.median(misses)) for name, misses in check.misses.items()}
    return {"seconds": round(check.seconds, 1), **medians}


def describe(found: Identification) -> str:
    """A report for people."""
    car = found.vehicle
    speed = (
        "The log has no speed commands, so the measured speed was taken as given, "
        "and the motor's values are kept."
        if found.is_speed_given
        else f"It explains {found.explained['speed']:.1%} of the speed."
    )
    lines = [
        f"Given: mass {car.mass:g} kg; centre of gravity {car.cog_to_front:g} m from the front "
        f"axle, {car.cog_to_rear:g} m from the rear.",
        f"Over {found.seconds:.0f} s of driving, the model with {car.tyres} tyres explains "
        f"{found.explained['turning']:.1%} of the turning.",
        speed,
        "",
        "Each value is followed by three standard errors.",
    ]
    for name, it in found.parameters.items():
        value = f"{round(it.value, 5):.4g} ± {it.error:.2g}"
        if it.is_mostly_prior:
            value = f"not determined, left at {value}; it needs {it.needs}"
        elif not it.determined:
            value += f", roughly; it needs more {it.needs}"
        lines.append(f"{name:<19}{value}")
    verdict = (
        [_grip(found), *_faults(found)] if found.is_credible else [f"Warning: {NOT_FOLLOWED}."]
    )
    lines += ["", *verdict, _held_out(found.check)]
    return "\n".join(lines)


def _grip(found: Identification) -> str:
    peak = f"{found.peak_acceleration:.1f} m/s²"
    if found.reached_grip_limit:
        return f"The drive reached the grip limit, at about {peak}."
    return (
        f"The drive never reached the grip limit: it used about {peak}. "
        f"So friction {found.vehicle.friction:g} is not measured; corner faster to measure it."
    )


def _faults(found: Identification) -> list[str]:
    lines = []
    for name, (true, least, meaning) in _FAULTS.items():
        it = found.calibration.get(name)
        if it and abs(it.value - true) > max(it.error, least):
            lines.append(f"Calibration: {meaning.format(it.value)}.")
    odometry = found.calibration.get("odometry_gain")
    if odometry and odometry.value < -odometry.error:
        lines.append("Calibration: odometry counts backward; give the bridge --odom-sign -1.")
    return lines


def _held_out(check: Check | None) -> str:
    if (summary := _summary(check)) is None:
        return "The drive is too short to keep a part back for a check."
    return (
        f"Check on the last {summary['seconds']:.0f} s, with a fit that did not see them: "
        f"{100 * summary['fitted']:.1f} cm off after 1 s, at the median, "
        f"against {100 * summary['given']:.1f} cm for the vehicle before the fit."
    )


def draw_check(check: Check) -> bytes:
    """A PNG of predicted against real paths, and of the errors' distribution."""
    figure = import_extra("matplotlib.figure", "car").Figure((12, 6), layout="constrained")
    paths, errors = figure.subplots(1, 2, width_ratios=(3, 2))
    count = len(check.paths["real"])
    drawn = np.unique(np.linspace(0, count - 1, min(_DRAWN_WINDOWS, count // 2 + 1)).astype(int))
    for name in ("real", "given", "fitted"):
        is_real = name == "real"
        x, y = check.paths[name][drawn].T
        style = {"linewidth": 5.0, "color": "#cccccc"} if is_real else {"color": _COLOURS[name]}
        paths.plot(x, y, **style)[0].set_label(_LABELS[name])
        paths.plot(x[-1], y[-1], "x" if is_real else ".", color=_COLOURS[name], zorder=3)
    paths.set(title="Predictions of 1 s, on driving that the fit did not see")
    paths.set(xlabel="x (m)", ylabel="y (m)")
    paths.set_aspect("equal", adjustable="datalim")
    paths.legend()
    for name, misses in check.misses.items():
        label = f"{_LABELS[name]}: median {100 * np.median(misses):.1f} cm"
        errors.ecdf(100 * misses, color=_COLOURS[name], label=label)
    errors.set(title="Error after 1 s", xlabel="cm", ylabel="share of predictions within")
    errors.set_xlim(left=0.0)
    errors.legend(loc="lower right")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()
