"""A tournament's settings: checked, stored in its folder, and compared with those stored before."""

import dataclasses
import importlib.metadata
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import f0_gym
from f0_agents.arena.tournament.entrants import Entrant
from f0_agents.arena.tournament.results_store import OUTPUTS
from f0_agents.arena.tournament.schedule import Size
from f0_agents.arena.track_digest import track_digest
from f0_gym import Track, load_vehicle
from f0_gym.toolkit import apply_rules, write_atomically

_FILE = "tournament.json"
_VERSION = 2
_RELEASE = "formulazero"  # the setting that holds the package's version
_NOT_FOR_TOURNAMENTS = (
    "track_pool",
    "preset",
    "scaling",
    "infos",
    "render_mode",
    "camera",
    "reward",
)
# Left out of the settings, so that to give one is the same as not to.
_DEFAULTS = {"rules": "paper", "max_time": None, "obstacles": None}
_PAPER_DEFAULTS = {"vehicle": "formulazero", "pose_noise": 0.0}
_LONGEST_VALUE = 200  # characters of a setting in a message


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a tournament's races."""

    entrants: Sequence[Entrant]
    digests: Mapping[str, str]  # of the entrants at the start, by name
    tracks: Mapping[str, Track]  # by name
    cars: int
    size: Size
    seed: int
    timeout: float  # s
    options: Mapping[str, Any]  # the environment's, as plain data
    is_event: bool = False
    rotate: bool = True

    def to_dict(self, version: int = _VERSION) -> dict[str, Any]:
        """As JSON gives them back from a file of format `version`."""
        document = {
            _RELEASE: importlib.metadata.version("formulazero"),
            "agents": self.size.agents,
            "specs": [entrant.spec for entrant in self.entrants],
            "tracks": list(self.tracks),
            "cars": self.cars,
            "pairings": self.size.pairings,
            "races": self.size.races,
            "seed": self.seed,
            "timeout": self.timeout,
            **self.options,
        }
        if self.is_event:
            document["format"] = "event"
        if not self.rotate:
            document["rotate"] = False
        for name, digest in self.digests.items():
            document[code_setting(name)] = digest
        for name, track in self.tracks.items():
            document[f"the map or lines of {name}"] = track_digest(track, cells_first=version == 1)
        return json.loads(json.dumps(document))


@dataclass(frozen=True)
class FolderState:
    """How a folder stands to the settings that are asked for."""

    sizes: list[Size]  # that the tournament has had, and last the one asked for
    is_stored: bool = False  # whether the folder has exactly these settings
    is_from_other_release: bool = False


def code_setting(agent: str) -> str:
    return f"the code or weights of {agent}"


def without_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    defaults = _DEFAULTS | (_PAPER_DEFAULTS if options.get("rules", "paper") == "paper" else {})
    return {
        name: value
        for name, value in options.items()
        if not (name in defaults and _is_scalar(value) and value == defaults[name])
    }


def check_options(given: Mapping[str, Any], tracks: Sequence[Track], cars: int) -> dict[str, Any]:
    """The environment's options, tried on each track, as plain data that names no file."""
    for name in _NOT_FOR_TOURNAMENTS:
        if name in given:
            raise ValueError(f"{name} has no meaning in a tournament; leave it out")
    for track in tracks:  # this also compiles the simulator once, rather than in every worker
        f0_gym.parallel_env(track=track, cars=cars, **given).reset(seed=0)
    return _with_whole_vehicles(given)


def check_folder(folder: Path, settings: Settings) -> FolderState:
    """Refuse a folder that holds a tournament which `settings` do not resume or extend.

    One without a tournament is refused if it has files that would be overwritten.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give a folder for out")
    if not (folder / _FILE).exists():
        for name in OUTPUTS:
            if (folder / name).exists():
                raise ValueError(f"{folder} has {name} but no {_FILE}; give another folder for out")
        return FolderState([settings.size])
    version, stored, sizes = _read(folder / _FILE)
    wanted = settings.to_dict(version)
    is_from_other_release = version < _VERSION or stored.get(_RELEASE) != wanted[_RELEASE]
    ignored = {_RELEASE}
    if is_from_other_release:
        # The digest of a driver object covers its attributes, which a release may add to.
        objects = [entrant.name for entrant in settings.entrants if entrant.spec is None]
        ignored |= set(map(code_setting, objects))
    is_extended = not settings.is_event and _extends(wanted, stored)
    if is_extended:
        added = set(wanted["agents"]) - set(stored["agents"])
        ignored |= {"specs", *Size._fields, *map(code_setting, added)}
        sizes.append(settings.size)
    for name in {**wanted, **stored}:
        if name not in ignored and stored.get(name) != wanted.get(name):
            change = _describe_change(name, stored.get(name), wanted.get(name))
            raise ValueError(
                f"{folder} holds a tournament with different settings ({change}); "
                "repeat its settings to resume it, or give another folder for out"
            )
    return FolderState(sizes, not is_extended, is_from_other_release)


def claim_folder(folder: Path, settings: Settings) -> FolderState:
    """Check the folder, and store the settings if they are new or extend those that it has."""
    state = check_folder(folder, settings)
    if not state.is_stored:
        document = {
            "kind": "tournament",
            "version": _VERSION,
            "settings": settings.to_dict(),
            "earlier": [size._asdict() for size in state.sizes[:-1]],
        }
        write_atomically(folder / _FILE, json.dumps(document, indent=1) + "\n")
    return state


def warn_of_other_release(folder: Path) -> None:
    warnings.warn(
        f"{folder} was begun by another release of formulazero, whose built-in drivers may drive "
        "differently; its races are kept, and new ones are run with this release's",
        stacklevel=2,
    )


def _read(path: Path) -> tuple[int, dict[str, Any], list[Size]]:
    """The file's format, its settings, and the sizes that the tournament has had."""
    try:
        document = json.loads(path.read_bytes())
        version = int(document["version"])
        if version <= _VERSION:
            # A vehicle's parameters that did not exist then had their defaults.
            stored = _with_whole_vehicles(document["settings"])
            sizes = [Size(**size) for size in document.get("earlier", ())]
            return version, stored, [*sizes, _size_of(stored)]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged ({error}); restore it, or give another folder for out"
        ) from error
    raise ValueError(
        f"{path} has format {version}, newer than this release reads; upgrade formulazero"
    )


def _extends(wanted: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    """Whether `wanted` is of another size, with every driver, group and race of `stored`."""
    old = _size_of(stored)
    new = _size_of(wanted)
    if old == new or new.races < old.races or stored.get("cars") != wanted["cars"]:
        return False
    drivers = [set(zip(one["agents"], one["specs"], strict=True)) for one in (stored, wanted)]
    groups = [set(map(frozenset, size.groups(wanted["cars"]))) for size in (old, new)]
    return drivers[0] <= drivers[1] and groups[0] <= groups[1]


def _size_of(settings: Mapping[str, Any]) -> Size:
    return Size(*(settings[name] for name in Size._fields))


def _describe_change(name: str, old: Any, new: Any) -> str:
    if name.startswith("the "):  # a digest
        return f"{name} changed"
    return f"{name} was {_show(old)}, not {_show(new)}"


def _show(setting: Any) -> str:
    return "the default" if setting is None else json.dumps(setting)[:_LONGEST_VALUE]


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | float | int | None)


def _with_whole_vehicles(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as plain data, with every parameter of each vehicle."""
    whole = dict(options)
    if "vehicle" in whole:
        vehicle = apply_rules(options)["vehicle"]
        is_list = isinstance(vehicle, list)
        whole["vehicle"] = list(map(load_vehicle, vehicle)) if is_list else load_vehicle(vehicle)
    return _plain(whole)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
