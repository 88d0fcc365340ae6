"""Tracks that go by a name instead of a path: the built-in ones, and "random:SEED"."""

import functools
import importlib.resources
import re
from pathlib import Path
from typing import Any

from f0_gym.support.checks import check_name
from f0_gym.track.io.line_file import parse_line_file
from f0_gym.track.io.map_image import decode_grid
from f0_gym.track.io.map_yaml import read_settings
from f0_gym.track.track import Track, TrackError

RANDOM = "random:"
_GENERATOR_OPTIONS = {"length": float, "width": float, "tightness": float, "obstacles": int}


def built_in_tracks() -> list[str]:
    """The names of the tracks that ship with FormulaZero."""
    return sorted(file.stem for file in _built_in_folder().glob("*/*.yaml"))


@functools.cache
def built_in_track(name: str) -> Track:
    folder = _built_in_folder() / name
    settings = read_settings(folder / f"{name}.yaml")
    image = folder / settings.image
    line = folder / f"{name}_centerline.csv"
    return Track(
        decode_grid(image, image.read_bytes(), settings),
        parse_line_file(line, line.read_bytes()).points,
        name,
    )


@functools.lru_cache(maxsize=16)
def random_track(spec: str) -> Track:
    """The track that "random:SEED[,key=value...]" names."""
    from f0_gym.track.generate.random_track import generate_track

    seed, *pairs = (part.strip() for part in spec.removeprefix(RANDOM).split(","))
    if not re.fullmatch("[0-9]{1,39}", seed):
        raise TrackError(f"the seed in {spec!r} must be a whole number from 0 up, as in 'random:7'")
    options: dict[str, Any] = {}
    try:
        for pair in pairs:
            key, _, text = (part.strip() for part in pair.partition("="))
            options[key] = _option_value(check_name("option", key, _GENERATOR_OPTIONS), text)
        return generate_track(int(seed), **options)
    except ValueError as error:
        raise TrackError(f"{spec}: {error}") from error


def name_of_map(given: Path, yaml: Path) -> str:
    """The name of the folder that was given, or else of the YAML if that says more than "map"."""
    stem = re.sub(r"(?i)(^|[-_. ])(my_?)?map\d*$", "", yaml.stem)
    return stem if stem and given == yaml else yaml.resolve().parent.name or yaml.stem


def _option_value(key: str, text: str) -> Any:
    kind = _GENERATOR_OPTIONS[key]
    try:
        return kind(text)
    except ValueError:
        raise ValueError(
            f"write {key}={'N, a whole number' if kind is int else 'NUMBER'}, not {text!r}"
        ) from None


def _built_in_folder() -> Path:
    return Path(str(importlib.resources.files("f0_tracks")))
