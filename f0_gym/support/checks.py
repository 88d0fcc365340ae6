"""Checks of what users pass in. Each refusal names the value and the remedy."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np


class MissingExtraError(ImportError):
    """A feature needs packages that the core install leaves out."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module, or raise a `MissingExtraError` that gives the install command.

    Args:
        module: Its full name.
        extra: The extra of this package that provides it.
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {error.name}, from the '{extra}' extra: in the formulazero checkout, "
            f'run pip install ".[{extra}]"'
        ) from error


def check_name(what: str, name: Any, valid: Iterable[str]) -> str:
    """Return `name`, or raise a `ValueError` that lists the choices.

    Args:
        what: What the message calls it.
        name: What the user gave.
        valid: The choices.
    """
    choices = list(valid)
    if isinstance(name, str) and name in choices:
        return name
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(f"unknown {what} {name!r}{hint}; choose from: {', '.join(choices) or 'none'}")


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, positive: bool = False
) -> float:
    """Return `value` as a finite float, or raise a `ValueError` that gives the limits.

    Args:
        name: What the message calls it.
        value: What the user gave.
        low: The least allowed.
        high: The most allowed.
        positive: Whether it must be above zero.
    """
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and math.isfinite(value) and low <= value <= high and (value > 0 or not positive):
        return float(value)
    limits = ["above 0"] * positive + [f"at least {low:g}"] * (low > -math.inf)
    limits += [f"at most {high:g}"] * (high < math.inf)
    raise ValueError(
        f"{name} must be a finite number {' and '.join(limits)}".rstrip() + f", not {value!r}"
    )


def check_switch(name: str, value: Any) -> bool:
    """Return `value` if it is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def check_count(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as a whole number, or raise a `ValueError` that gives the limits.

    Args:
        name: What the message calls it.
        value: What the user gave.
        low: The least allowed.
        high: The most allowed, if there is a limit.
    """
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= low and (high is None or count <= high):
            return count
    limits = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")
