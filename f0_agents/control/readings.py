"""The observations of one car or of many, as arrays of fixed types for kernels."""

import math
from typing import Any, NamedTuple

import numpy as np

from f0_gym import Observation
from f0_gym.toolkit import Array

POSE, VELOCITY, TIME = 0, 3, 6  # where each part of a row of `Readings.own` begins
ONLY = np.zeros(1, np.int64)  # the indices of a batch of one
NONE = np.zeros(0, np.int64)


class Readings(NamedTuple):
    """What N cars sense. Whatever is not observed is NaN, or has no columns."""

    own: Array  # (N, 7): pose, velocity and time
    scans: Array  # float32 (N, beams)
    opponents: Array  # (N, others, 5)


def read_one(observation: Observation) -> Readings:
    """The readings of a single driver."""
    return _read(observation, ())


def read_many(observations: Observation, indices: Any, is_reset: Array) -> tuple[Readings, Array]:
    """The readings of some drivers of a batch, and their `indices` once they are checked."""
    chosen = np.array(indices, ndmin=1)
    is_valid = chosen.ndim == 1 and chosen.dtype.kind in "iu"
    if chosen.size and not (is_valid and chosen.min() >= 0 and chosen.max() < len(is_reset)):
        raise ValueError(f"indices must be integers from 0 to {len(is_reset) - 1}, not {indices!r}")
    chosen = chosen.astype(np.int64, copy=False)
    if not is_reset[chosen].all():
        first = chosen[~is_reset[chosen]][0]
        raise ValueError(f"call reset({first}, race, seed) before that driver acts")
    return _read(observations, chosen.shape), chosen


def no_readings() -> Readings:
    """Those of no car, for a first call that loads a kernel before the race."""
    return _read({}, (0,))


def _read(observation: Observation, leading: tuple[int, ...]) -> Readings:
    count = leading[0] if leading else 1
    own = np.empty((count, TIME + 1))
    for name, first in (("pose", POSE), ("velocity", VELOCITY)):
        part = observation.get(name)
        if part is not None and np.shape(part) != (*leading, 3):
            raise ValueError(
                f"an observation's {name} must have the shape {(*leading, 3)}, not {np.shape(part)}"
            )
        own[:, first : first + 3] = math.nan if part is None else part
    own[:, TIME:] = observation.get("time", math.nan)
    scans = _read_part(observation, "scan", np.float32, leading, (0,))
    opponents = _read_part(observation, "opponents", np.float64, leading, (0, 5))
    return Readings(own, scans, opponents)


def _read_part(
    observation: Observation,
    name: str,
    kind: type,
    leading: tuple[int, ...],
    empty: tuple[int, ...],
) -> Array:
    """A fresh array with a first axis for the cars. Without the key, each has the shape `empty`."""
    if name not in observation:
        return np.empty((leading[0] if leading else 1, *empty), kind)
    part: Array = np.array(observation[name], kind, order="C")
    own_shape = part.shape[len(leading) :]
    if part.shape[: len(leading)] != leading or not own_shape or own_shape[1:] != empty[1:]:
        wanted = ", ".join(map(str, (*leading, "N", *empty[1:])))
        raise ValueError(
            f"an observation's {name} must have the shape ({wanted}), not {part.shape}"
        )
    return part if leading else part[None]
