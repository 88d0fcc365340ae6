"""A race and its observations as the relay takes them, in the frames of f1tenth_gym_ros."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from f0_gym import Observation, OccupancyGrid, RaceInfo, VehicleParams

_OCCUPIED = 100  # a wall's value in nav_msgs/OccupancyGrid
# The model that RViz draws.
_WHEEL_RADIUS = 0.05  # m
_WHEEL_WIDTH = 0.04  # m
_BODY_HEIGHT = 0.08  # m
_LASER_HEIGHT = 0.16  # m above the floor

Frame = tuple[str, str, tuple[float, float, float]]  # parent, child, and its place in the parent


def describe_race(race: RaceInfo) -> dict[str, Any]:
    """All that holds for the whole of `race`, but its map."""
    lidar = race.lidar
    laser_ahead = race.vehicle.cog_to_rear + (lidar.offset if lidar else 0.0)
    frames = _fixed_frames(race.vehicle, laser_ahead)
    return {
        "shares_poses": race.cars > 1 and race.share_poses,
        "laser_ahead": laser_ahead,
        "fixed_frames": frames,
        "description": _robot_description(race.vehicle, frames),
        "scan": lidar
        and {
            "angle_min": float(lidar.angles[0]),
            "angle_max": float(lidar.angles[-1]),
            "angle_increment": lidar.fov / max(lidar.beams - 1, 1),
            "scan_time": float(race.period),
            "range_max": lidar.max_range,
        },
    }


def describe_map(grid: OccupancyGrid) -> dict[str, Any]:
    """The cells of `grid` in the order of nav_msgs/OccupancyGrid, and their place."""
    cells = np.where(grid.free, np.int8(0), np.int8(_OCCUPIED))
    return {
        "shape": grid.free.shape,
        "resolution": float(grid.resolution),
        "origin": [float(value) for value in grid.origin],
        "cells": base64.b64encode(zlib.compress(cells.tobytes(), 1)).decode(),
    }


def describe_step(race: RaceInfo, observation: Observation) -> dict[str, Any]:
    """The car, the nearest other car that it is told of, and its scan.

    Args:
        race: The race.
        observation: What the car senses.
    """
    behind = race.vehicle.cog_to_rear
    x, y, yaw = observation["pose"].tolist()
    forward, leftward, yaw_rate = observation["velocity"].tolist()
    if race.odometry == "exact":  # wheels do not measure it
        leftward -= behind * yaw_rate
    step: dict[str, Any] = {
        "ego_racecar": {
            **_rear_axle(x, y, yaw, behind),
            "forward": forward,
            "leftward": leftward,
            "yaw_rate": yaw_rate,
            "steering": observation["steering"].item(),
        }
    }
    rows = observation["opponents"].tolist() if "opponents" in observation else []
    if present := [row for row in rows if row[4]]:
        nearest = min(present, key=lambda row: math.dist(row[:2], (x, y)))
        step["opp_racecar"] = {
            **_rear_axle(nearest[0], nearest[1], nearest[2], behind),
            "forward": nearest[3],
            **dict.fromkeys(("leftward", "yaw_rate", "steering"), 0.0),  # these are not shared
        }
    if race.lidar:
        step["scan"] = base64.b64encode(observation["scan"].astype(np.float32).tobytes()).decode()
    return step


def _rear_axle(x: float, y: float, yaw: float, behind: float) -> dict[str, float]:
    return {"x": x - behind * math.cos(yaw), "y": y - behind * math.sin(yaw), "yaw": yaw}


def _fixed_frames(vehicle: VehicleParams, laser_ahead: float) -> list[Frame]:
    frames: list[Frame] = [("base_link", "laser_model", (laser_ahead, 0.0, _LASER_HEIGHT))]
    for side, sign in (("left", 1), ("right", -1)):
        across = sign * (vehicle.width - _WHEEL_WIDTH) / 2
        frames += [
            ("base_link", f"back_{side}_wheel", (0.0, across, _WHEEL_RADIUS)),
            ("base_link", f"front_{side}_hinge", (vehicle.wheelbase, across, _WHEEL_RADIUS)),
        ]
    return frames


def _robot_description(vehicle: VehicleParams, frames: list[Frame]) -> str:
    """URDF of a box on four wheels. The relay puts the car's name in place of CAR."""

    def visual(origin: str, shape: str, colour: str, rgb: str) -> str:
        material = f'<material name="{colour}"><color rgba="{rgb} 1"/></material>'
        return f"<visual><origin {origin}/><geometry><{shape}/></geometry>{material}</visual>"

    body = visual(
        f'xyz="{vehicle.cog_to_rear} 0 {_WHEEL_RADIUS + _BODY_HEIGHT / 2}"',
        f'box size="{vehicle.length} {vehicle.width - 2 * _WHEEL_WIDTH} {_BODY_HEIGHT}"',
        "body",
        "0.9 0.4 0.1",
    )
    wheel = visual(
        f'rpy="{math.pi / 2} 0 0"',
        f'cylinder radius="{_WHEEL_RADIUS}" length="{_WHEEL_WIDTH}"',
        "tyre",
        "0.1 0.1 0.1",
    )
    steered: list[Frame] = [
        (f"front_{side}_hinge", f"front_{side}_wheel", (0.0, 0.0, 0.0))
        for side in ("left", "right")
    ]
    parts = [f'<link name="CAR/base_link">{body}</link>']
    for parent, child, (x, y, z) in frames + steered:
        kind = "continuous" if parent.endswith("hinge") else "fixed"
        parts.append(
            f'<link name="CAR/{child}">{wheel if child.endswith("wheel") else ""}</link>'
            f'<joint name="{child}" type="{kind}"><origin xyz="{x} {y} {z}"/><axis xyz="0 0 1"/>'
            f'<parent link="CAR/{parent}"/><child link="CAR/{child}"/></joint>'
        )
    return f'<robot name="racecar">{"".join(parts)}</robot>'
