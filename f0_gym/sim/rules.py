"""Rules: named bundles of defaults for the environments' options."""

import math
from collections.abc import Mapping
from typing import Any

from f0_gym.support.checks import check_name

_PAPER: Mapping[str, Any] = {
    "vehicle": "formulazero",
    "lidar": {},
    "timestep": 0.01,
    "grid": "paper",
    "contact": "retire",
    "share_poses": True,
    "odometry": "exact",
    "car_box": 0.0,
    "pose_noise": 0.0,
    "yaw_noise": 0.0,
    "pose_drift": 0.0,
}
_ROBORACER: Mapping[str, Any] = {
    "vehicle": "roboracer",
    "lidar": {
        "beams": 1081,
        "fov": 1.5 * math.pi,
        "max_range": 10.0,
        "noise": 0.02,
        "dropout": 0.005,
    },
    "timestep": 0.025,
    "grid": "roboracer",
    "contact": "restart",
    "share_poses": False,
    "odometry": "wheels",
    "car_box": 0.12,
    "pose_noise": 0.03,
    "yaw_noise": 0.01,
    "pose_drift": 0.5,
}
RULES = {"paper": _PAPER, "roboracer": _ROBORACER}


def apply_rules(given: Mapping[str, Any]) -> dict[str, Any]:
    """An env's options, with the defaults of their `rules` filled in.

    Args:
        given: The options. A dict for `lidar` or for a `vehicle` overrides single values.
    """
    name = check_name("rules", given.get("rules", "paper"), RULES)
    defaults = RULES[name]
    options = {**defaults, **given, "rules": name}
    if isinstance(options["lidar"], Mapping):
        options["lidar"] = {**defaults["lidar"], **options["lidar"]}

    def with_preset(vehicle: Any) -> Any:
        is_overrides = isinstance(vehicle, Mapping)
        return {"preset": defaults["vehicle"], **vehicle} if is_overrides else vehicle

    vehicle = options["vehicle"]
    is_list = isinstance(vehicle, list | tuple)
    options["vehicle"] = list(map(with_preset, vehicle)) if is_list else with_preset(vehicle)
    return options
