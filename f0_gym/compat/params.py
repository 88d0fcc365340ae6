"""A vehicle as f1tenth_gym describes it: the dict `params`."""

import difflib
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from f0_gym.support.checks import check_name, check_number
from f0_gym.vehicle.gym_names import GYM_MIRRORED, GYM_PARAMETERS
from f0_gym.vehicle.params import VehicleParams, load_vehicle

_KEYS = {name: key for key, name in GYM_PARAMETERS.items()}
_MIRRORED = {low: _KEYS[name] for low, name in GYM_MIRRORED.items()}  # such as s_min: s_max

Params = dict[str, Any]


def default_params() -> Params:
    vehicle = load_vehicle("f1tenth")
    params = {key: getattr(vehicle, name) for key, name in GYM_PARAMETERS.items()}
    return params | {low: -params[high] for low, high in _MIRRORED.items()}


def merge_params(base: Params, given: Any) -> Params:
    """`base` with the `given` values, checked. A steering limit given alone sets its mirror too.

    Forks have keys of their own, so an unknown one is refused only if it looks like a slip.
    """
    if not isinstance(given, Mapping):
        raise ValueError(f"params must be a dict such as {{'mu': 1.0}}, not {given!r}")
    known = default_params()
    unknown = [key for key in given if key not in known and key not in base]
    for key in unknown:
        if difflib.get_close_matches(str(key), known.keys() - given.keys()):
            check_name("params key", key, known)
    warn_of_ignored("params key", unknown, known)
    params = base | dict(given)
    for low, high in _MIRRORED.items():
        if high in given and low not in given:
            params[low] = -check_number(high, given[high])
    vehicle_of(params)
    return params


def vehicle_of(params: Params) -> VehicleParams:
    values = {name: check_number(key, params[key]) for key, name in GYM_PARAMETERS.items()}
    for low, high in _MIRRORED.items():
        if not math.isclose(check_number(low, params[low]), -params[high], rel_tol=1e-6):
            raise ValueError(f"steering is symmetric here, so {low} must be {-params[high]}")
    values["max_braking"] = values["max_acceleration"]
    values["min_speed"] = min(values["min_speed"], 0.0)  # every car starts at rest
    return load_vehicle({"preset": "f1tenth", **values})


def warn_of_ignored(what: str, names: Iterable[Any], known: Iterable[str]) -> None:
    """f1tenth_gym ignores names that it does not know, so scripts pass them."""
    for name in names:
        warnings.warn(
            f"the {what} {name!r} is ignored; known are: {', '.join(known)}", stacklevel=3
        )
