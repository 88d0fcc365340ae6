"""A vehicle as a JSON file: the overrides that `load_vehicle` takes, a format version, and notes
for people.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from f0_gym.support.checks import check_number
from f0_gym.support.storage import write_atomically
from f0_gym.support.user_files import decode_text, read_bytes

_VERSION_KEY = "formulazero_format"
_VERSION = 1


def write_vehicle_file(
    path: str | os.PathLike[str], values: Mapping[str, Any], notes: Mapping[str, Any]
) -> None:
    write_atomically(
        path, json.dumps({_VERSION_KEY: _VERSION, **values, "notes": notes}, indent=2) + "\n"
    )


def read_vehicle_file(path: Path) -> dict[str, Any]:
    """The overrides in a file. Their names and values are not checked here."""
    text = decode_text(read_bytes(path, "vehicle file", megabytes=1))
    try:
        values = json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a vehicle file in JSON ({error}); correct it") from error
    if not isinstance(values, dict):
        raise ValueError(f'{path} must hold one JSON object, such as {{"mass": 3.5}}')
    if check_number(f"{path}: {_VERSION_KEY}", values.pop(_VERSION_KEY, _VERSION), 1) > _VERSION:
        raise ValueError(f"{path} was written by a newer release; upgrade formulazero")
    values.pop("notes", None)
    return values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        if name in values:
            raise ValueError(f"{name!r} is given twice")
        values[name] = value
    return values
