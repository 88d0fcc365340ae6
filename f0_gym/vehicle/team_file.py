"""Translate the vehicle files of other software: f1tenth_gym, f1tenth_simulator and ForzaETH."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name
from f0_gym.vehicle.gym_names import GYM_MIRRORED, GYM_PARAMETERS
from f0_gym.vehicle.params import PRESETS, VehicleParams

OWN_NAMES = ("preset", *(field.name for field in dataclasses.fields(VehicleParams)))
_AXLES = ("front", "rear")
# Every name that is read, with what it sets. Of two that set the same, the earlier is taken.
_NAMES = {
    **{name: name for name in OWN_NAMES},
    **GYM_PARAMETERS,
    # ForzaETH's race_stack and On-Track-SysID
    "l_f": "cog_to_front",
    "l_r": "cog_to_rear",
    "h_cg": "cog_height",
    "I_z": "inertia",
    "Iz": "inertia",
    "tau_steer": "steering_lag",
    "max_steering_velocity": "max_steering_rate",
    "tire_model": "tyres",
    "C_Pf": "factors_front",
    "C_Pr": "factors_rear",
    **{f"{x.upper()}{axle[0]}": f"tyre_{x}_{axle}" for x in "bcde" for axle in _AXLES},
    # f1tenth_simulator
    "friction_coeff": "friction",
    "C_S_front": "stiffness_front",
    "C_S_rear": "stiffness_rear",
    "l_cg2front": "cog_to_front",
    "l_cg2rear": "cog_to_rear",
    "height_cg": "cog_height",
    "moment_inertia": "inertia",
    "max_steering_angle": "max_steering",
    "max_steering_vel": "max_steering_rate",
    "max_accel": "max_acceleration",
    "max_decel": "max_braking",
    # Common in planners' files
    "vehicle_mass": "mass",
    "vehicle_length": "length",
    "vehicle_width": "width",
    "max_steer": "max_steering",
    "wheelbase": "wheelbase",
    "l_wb": "wheelbase",
    "a_min": "max_braking",
    **GYM_MIRRORED,
}
_NEGATED = ("a_min", *GYM_MIRRORED)
_WHEELBASE_TOLERANCE = 0.005  # m

_SLIP_ANGLES = np.linspace(0.0, 1.0, 101)  # rad, at which a tyre's curve is judged
_FITTED_SLIP = 0.4  # rad, up to which a curve is fitted anew
_LEAST_PEAK = 0.9  # of D, that a curve must reach
_USABLE_FACTORS = ((0.1, 0.1, 0.01, -10.0), (200.0, 4.0, 10.0, 1.0))  # least and most B, C, D, E
_FITTED_FACTORS = ((0.1, 1.2, 0.01, -1.0), (200.0, 2.0, 10.0, 0.9))


class _Entry(NamedTuple):
    path: str  # the keys that lead to it, joined by dots
    name: str
    value: Any


def is_team_file(document: dict[str, Any]) -> bool:
    """Whether it has another program's names, or nests any name, as ROS parameters are."""
    return any(entry.name in _NAMES and entry.path not in OWN_NAMES for entry in _entries(document))


def translate(document: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The overrides that `load_vehicle` takes, and what the user should be told of them."""
    entries = list(_entries(document))
    order = list(_NAMES)
    known = sorted(
        (entry for entry in entries if entry.name in _NAMES),
        key=lambda entry: (order.index(entry.name), entry.path.count(".")),
    )
    values: dict[str, Any] = {}
    for entry in known:
        values.setdefault(_NAMES[entry.name], _value_of(entry))
    used = [entry for entry in known if values[_NAMES[entry.name]] == _value_of(entry)]
    if any(entry.name == "a_max" for entry in used):
        values.setdefault("max_braking", values["max_acceleration"])
    if values.get("min_speed", 0.0) > 0.0:  # a planner's least speed; every car starts at rest
        values["min_speed"] = 0.0

    notes = _settle_tyres(values)
    values.setdefault("preset", "roboracer" if values.get("tyres") == "pacejka" else "f1tenth")
    if "wheelbase" in values and not _share_wheelbase(values):
        used = [entry for entry in used if _NAMES[entry.name] != "wheelbase"]
    kept = {entry.path for entry in used}
    ignored = [
        f"{entry.path} (other keys give another value)" if entry.name in _NAMES else entry.name
        for entry in entries
        if entry.path not in kept
    ]
    if ignored:
        notes.append(
            f"reading {', '.join(dict.fromkeys(entry.name for entry in used))} over the preset "
            f"{values['preset']!r}; ignoring the keys {', '.join(dict.fromkeys(ignored))}"
        )
    return values, notes


def _entries(document: dict[str, Any], parents: str = "") -> Iterator[_Entry]:
    for name, value in document.items():
        if isinstance(value, dict):
            yield from _entries(value, f"{parents}{name}.")
        else:
            yield _Entry(f"{parents}{name}", name.rpartition(".")[2], value)


def _value_of(entry: _Entry) -> Any:
    target = _NAMES[entry.name]
    if target in ("preset", "tyres"):
        return str(entry.value).lower()
    is_list = target.startswith("factors")
    numbers = entry.value if is_list and isinstance(entry.value, list) else [entry.value]
    if len(numbers) != (4 if is_list else 1) or not all(
        isinstance(number, float) and math.isfinite(number) for number in numbers
    ):
        wanted = "four finite numbers, [B, C, D, E]" if is_list else "a finite number"
        raise ValueError(f"{entry.path} must be {wanted}, not {entry.value!r:.60}")
    return numbers if is_list else abs(numbers[0]) if entry.name in _NEGATED else numbers[0]


def _share_wheelbase(values: dict[str, Any]) -> bool:
    """Set the distances to the axles that are missing. False if both are given, and disagree."""
    wheelbase = values.pop("wheelbase")
    base = PRESETS[check_name("vehicle preset", values["preset"], PRESETS)]
    if "cog_to_rear" not in values:
        values.setdefault("cog_to_front", wheelbase * base.cog_to_front / base.wheelbase)
        values["cog_to_rear"] = wheelbase - values["cog_to_front"]
    values.setdefault("cog_to_front", wheelbase - values["cog_to_rear"])
    return abs(values["cog_to_front"] + values["cog_to_rear"] - wheelbase) < _WHEELBASE_TOLERANCE


def _settle_tyres(values: dict[str, Any]) -> list[str]:
    """Give each Pacejka factor its field, and say which curves had to be fitted anew."""
    notes = []
    for axle in _AXLES:
        fields = [f"tyre_{factor}_{axle}" for factor in "bcde"]
        values.update(zip(fields, values.pop(f"factors_{axle}", ()), strict=False))
        if not all(field in values for field in fields):
            continue
        if values.setdefault("tyres", "pacejka") == "pacejka":
            values.setdefault("friction", 1.0)  # D alone is then the peak
        factors = np.array([values[field] for field in fields])
        if (factors[:3] > 0).all() and not _is_usable(factors):
            fitted, error = _fit_usable(factors)
            values.update(zip(fields, fitted.tolist(), strict=True))
            notes.append(
                f"the {axle} tyre's B, C, D, E of {_listed(factors)} are outside the usual form, "
                f"in which D is the peak and E is at most 1; using {_listed(fitted)}, within "
                f"{error:.0%} of that curve as it rises, up to {_FITTED_SLIP} rad of slip"
            )
    return notes


def _side_force(slip: Array, b: float, c: float, d: float, e: float) -> Array:
    return d * np.sin(c * np.arctan(b * slip - e * (b * slip - np.arctan(b * slip))))


def _is_usable(factors: Array) -> bool:
    low, high = _USABLE_FACTORS
    in_range = (factors >= low).all() and (factors <= high).all()
    return bool(in_range and _side_force(_SLIP_ANGLES, *factors).max() >= _LEAST_PEAK * factors[2])


def _fit_usable(factors: Array) -> tuple[Array, float]:
    """Usual factors for the same curve, and the largest error as a share of its peak.

    A fit to a gentle drive says nothing of large slip, so the force is held once it has peaked.
    """
    from scipy.optimize import least_squares

    slip = _SLIP_ANGLES[_SLIP_ANGLES <= _FITTED_SLIP]
    force = np.maximum.accumulate(_side_force(slip, *factors))
    guess = np.clip([factors[:3].prod() / (1.5 * force[-1]), 1.5, force[-1], 0.0], *_FITTED_FACTORS)
    fit = least_squares(lambda x: _side_force(slip, *x) - force, guess, bounds=_FITTED_FACTORS)
    return fit.x.round(3), float(np.abs(fit.fun).max() / force[-1])


def _listed(factors: Array) -> str:
    return ", ".join(f"{factor:.3g}" for factor in factors)
