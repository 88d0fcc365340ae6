"""Check what a driver or a learner gives as actions."""

from typing import Any

import numpy as np

from f0_gym.support.arrays import Array

ACTION_FORM = "two finite numbers (steering, speed)"


def read_actions(
    actions: Any, shape: tuple[int, ...], whose: str, check_finite: bool = False
) -> Array:
    """`actions` as numbers of `shape`.

    The kernel finds what is not finite, unless something acts on it before.
    """
    array = (
        actions
        if type(actions) is np.ndarray and actions.dtype.kind == "f"
        else as_numbers(actions)
    )
    if (
        array is not None
        and array.shape == shape
        and not (check_finite and not np.isfinite(array).all())
    ):
        return array
    if len(shape) == 1:
        raise ValueError(f"the action of {whose} must be {ACTION_FORM}, not {actions!r}")
    if array is not None and array.shape == shape:
        index = tuple(np.argwhere(~np.isfinite(array))[0][:-1].tolist())
        raise ValueError(f"action {list(index)} must be {ACTION_FORM}, not {array[index].tolist()}")
    found = "something else" if array is None else f"shape {array.shape}"
    raise ValueError(
        f"actions must be numbers of shape {shape}, (steering, speed) for {whose}; not {found}"
    )


def as_numbers(values: Any) -> Array | None:
    """`values` as an array of real numbers, or None if they are anything else."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "fiu" else None
