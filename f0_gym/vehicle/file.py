"""A vehicle as a file. Ours holds the overrides that `load_vehicle` takes, a format version, and
notes for people. It is written as JSON, and read as JSON or YAML, as other programs' files are.
"""

import difflib
import json
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from f0_gym.support.checks import check_number
from f0_gym.support.file_kinds import VEHICLE_FILE, VESC_FILE, kind_of, naming_other_kinds
from f0_gym.support.storage import write_atomically
from f0_gym.support.user_files import decode_text, read_bytes
from f0_gym.support.yaml_file import parse_yaml, to_number
from f0_gym.vehicle.team_file import OWN_NAMES, is_team_file, translate

_VERSION_KEY = "formulazero_format"
_VERSION = 1
_SLIP = 0.8  # the likeness, of 1, from which a name is taken to be one of ours, mistyped
_REMEDY = "give a preset, or a JSON or YAML file with keys such as mass, friction, mu or C_Pf"


def write_vehicle_file(
    path: str | os.PathLike[str], values: Mapping[str, Any], notes: Mapping[str, Any]
) -> None:
    write_atomically(
        path, json.dumps({_VERSION_KEY: _VERSION, **values, "notes": notes}, indent=2) + "\n"
    )


def read_vehicle_file(path: Path) -> dict[str, Any]:
    """The overrides in a file. `load_vehicle` checks their names and values."""
    with naming_other_kinds(path, VEHICLE_FILE, _REMEDY):
        content = read_bytes(path, "vehicle file", megabytes=1)
        values = _parse(path, decode_text(content))
        if not isinstance(values, dict):
            raise ValueError(f'{path} must hold names with values, such as {{"mass": 3.5}}')
        version = check_number(f"{path}: {_VERSION_KEY}", values.pop(_VERSION_KEY, _VERSION), 1)
        if version > _VERSION:
            raise ValueError(f"{path} was written by a newer release; upgrade formulazero")
        values.pop("notes", None)
        is_teams = is_team_file(values)
        is_ours = not values or difflib.get_close_matches(
            next(iter(values)), OWN_NAMES, cutoff=_SLIP
        )
        # A VESC's file has a wheelbase and a max_acceleration, but they are only its own settings.
        if kind_of(content) == VESC_FILE or not (is_teams or is_ours or values.keys() & OWN_NAMES):
            raise ValueError(f"{path} holds no vehicle parameter; {_REMEDY}")
    if not is_teams:
        return values
    try:
        values, notes = translate(values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=4)
    return values


def _parse(path: Path, text: str) -> Any:
    """Dicts, lists and strings, with every number a float."""
    suffix = path.suffix.lower()
    if suffix == ".json" or (suffix not in (".yaml", ".yml") and text.lstrip().startswith("{")):
        try:
            values = json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
            return _with_numbers(values)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not valid JSON ({error}); correct it") from error
    return _with_numbers(parse_yaml(path, text))


def _with_numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_numbers(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_with_numbers(part) for part in value]
    return value if math.isnan(to_number(value)) else to_number(value)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        if name in values:
            raise ValueError(f"{name!r} is given twice")
        values[name] = value
    return values
