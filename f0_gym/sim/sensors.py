"""What a car's LIDAR is like."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name, check_number

MAX_BEAMS = 8192


@dataclass(frozen=True, kw_only=True)
class LidarParams:
    """A planar LIDAR. An env's `lidar` takes one, or a dict of these fields.

    Attributes:
        beams: 1 to 8,192, evenly from -fov/2 (right) to +fov/2 (left), both ends included.
        fov: The field of view, in rad.
        max_range: In m. A beam with no return reads this.
        noise: The standard deviation of Gaussian range noise in m, cut off at 3.7 deviations.
        dropout: The chance that a beam gets no return.
        offset: Metres ahead of the centre of gravity. The default is 0.275 m ahead of the default
            car's rear axle.
    """

    beams: int = 1080
    fov: float = 4.7
    max_range: float = 30.0
    noise: float = 0.0
    dropout: float = 0.0
    offset: float = 0.10355

    def __post_init__(self) -> None:
        checked = {
            "beams": check_count("lidar beams", self.beams, 1, MAX_BEAMS),
            "fov": check_number("lidar fov (rad)", self.fov, high=math.tau + 1e-3, positive=True),
            "max_range": check_number("lidar max_range", self.max_range, high=1e4, positive=True),
            "noise": check_number("lidar noise", self.noise, 0.0, 1e4),
            "dropout": check_number("lidar dropout", self.dropout, 0.0, 1.0),
            "offset": check_number("lidar offset", self.offset, -10.0, 10.0),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def angles(self) -> Array:
        """Each beam's angle from the car's heading. A lone beam points ahead."""
        return (
            np.linspace(-self.fov / 2, self.fov / 2, self.beams) if self.beams > 1 else np.zeros(1)
        )


def load_lidar(lidar: LidarParams | Mapping[str, Any] | None) -> LidarParams | None:
    if lidar is None or isinstance(lidar, LidarParams):
        return lidar
    if not isinstance(lidar, Mapping):
        raise ValueError(
            f"lidar must be a dict such as {{'beams': 108}}, a LidarParams or None, not {lidar!r}"
        )
    for name in lidar:
        check_name("lidar option", name, (field.name for field in dataclasses.fields(LidarParams)))
    return LidarParams(**lidar)
