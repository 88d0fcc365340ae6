"""Load a track from whatever names one."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from f0_gym.support.user_files import read_bytes
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.io import cache
from f0_gym.track.io.map_image import decode_grid
from f0_gym.track.io.map_yaml import MapSettings, find_image, find_yaml, holds_a_map, read_settings
from f0_gym.track.io.names import RANDOM, built_in_track, built_in_tracks, name_of_map, random_track
from f0_gym.track.io.request import InputFile, Options, check_start, read_line_file
from f0_gym.track.io.search import find_map
from f0_gym.track.track import Track, TrackError

_IMAGE_MEGABYTES = 300  # the most pixels allowed, as uncompressed RGBA or ASCII
_REMEMBERED_BYTES = 20_000_000  # of an image
_COARSEST_POSE = 0.001  # m between neighbouring float32 positions, beyond which the user is warned


class _Loaded(NamedTuple):
    track: Track
    notes: tuple[tuple[str, str], ...] = ()
    no_loop: str | None = None


def load_track(
    track: str | os.PathLike[str] | Track,
    *,
    start: Sequence[float] | str | None = None,
    reverse: bool = False,
    centerline: str | os.PathLike[str] | None = None,
    raceline: str | os.PathLike[str] | None = None,
    keep_speeds: bool = False,
    require_loop: bool = True,
) -> Track:
    """Load a track, finding its loop in the map's image unless a line is given.

    What is mended on the way is reported with `warnings.warn`. The outcome is cached by the content
    of the files and the options.

    Args:
        track: A built-in name, "random:SEED", a ROS map's YAML or its folder, the name of a map in
            one of the folders of the environment variable F0_MAPS, or another Track.
        start: A point (x, y) on the track, or "x,y", beside which the lap begins. It picks the loop
            on a map that has several. With a yaw, (x, y, yaw), it also sets the direction.
        reverse: Drive the other way, from the same line.
        centerline: A line file to use instead of the loop in the image. The lap begins at its first
            row, and runs in its order.
        raceline: A line file for drivers to follow instead of the planned raceline. It sets the
            direction, unless a centreline, a yaw or a built-in track does; then it is turned to
            match.
        keep_speeds: Drive `raceline` at the speeds in its file, up to the top speed and whatever
            the grip. The lap must run the file's way.
        require_loop: If false, a map with no loop gives a Track whose `has_loop` is false.

    Raises:
        TrackError: The message names the file, the cause and the remedy.
    """
    for option, value in (("reverse", reverse), ("keep_speeds", keep_speeds)):
        if not isinstance(value, bool | np.bool_):
            raise TrackError(f"{option} must be True or False, not {value!r}")
    if keep_speeds and raceline is None:
        raise TrackError("keep_speeds needs a file with speeds; give raceline=FILE (--raceline)")
    lines = read_line_file(centerline, "centerline"), read_line_file(raceline, "raceline")
    options = Options(check_start(start), bool(reverse), *lines, bool(keep_speeds))
    if isinstance(track, str) and track.startswith(RANDOM):
        track = random_track(track)
    elif isinstance(track, str) and track in built_in_tracks():
        if holds_a_map(Path(track)):
            warnings.warn(
                f"{track!r} is the built-in track; for the folder of that name, give ./{track}",
                stacklevel=2,
            )
        track = built_in_track(track)
    if isinstance(track, Track):
        name = track.name
        loaded = _Loaded(track) if options == Options() else _vary(track, options)
    else:
        given = find_map(track)
        path = find_yaml(given)
        settings = read_settings(path)
        image, note = find_image(path, settings.image)
        if note:
            warnings.warn(note, stacklevel=2)
        options = _with_own_lines(options, path, settings)
        pixels = InputFile(image, read_bytes(image, "map image", _IMAGE_MEGABYTES, TrackError))
        # A large image is not worth holding on to for the sake of recognising it.
        load = _load_map if len(pixels.content) < _REMEMBERED_BYTES else _load_map.__wrapped__
        name = str(path)
        loaded = load(path, name_of_map(given, path), settings, pixels, options)
        for note in (*settings.notes, *_far_origin_notes(loaded.track.grid)):
            warnings.warn(f"{path} {note}", stacklevel=2)
    for role, text in loaded.notes:
        warnings.warn(
            f"{name if role == 'map' else getattr(options, role).path} {text}", stacklevel=2
        )
    if require_loop and not loaded.track.has_loop:
        reason = (
            loaded.no_loop or "has no loop; give centerline=FILE, or drive it freely with laps=None"
        )
        raise TrackError(f"{name} {reason}")
    return loaded.track


def _far_origin_notes(grid: OccupancyGrid) -> list[str]:
    """Observations are float32, which cannot hold a position in UTM coordinates."""
    farthest = np.abs(grid.to_world([(0, 0), grid.free.shape[::-1]])).max()
    step = float(np.spacing(np.float32(farthest)))
    if step <= _COARSEST_POSE:
        return []
    x, y, _ = grid.origin
    return [
        f"has its origin at ({x:.1f}, {y:.1f}), where the float32 poses that drivers see move in "
        f"steps of {step:.2g} m; set the x and y of 'origin' near 0, and shift any line file and "
        "start by as much"
    ]


def _with_own_lines(options: Options, path: Path, settings: MapSettings) -> Options:
    """Add the line files that `f0 track import` or `generate` recorded in the YAML, unless the user
    gave others.
    """
    if options.centerline is not None or settings.centerline is None:
        return options

    def read(name: str | None, role: str) -> InputFile | None:
        if name is None:
            return None
        file = path.parent / Path(name).name
        if os.path.exists(file):
            return read_line_file(file, role)
        warnings.warn(
            f"{path} names the {role} {name!r}, which is not there; going by the image",
            stacklevel=4,
        )
        return None

    centerline = read(settings.centerline, "centerline")
    options = dataclasses.replace(options, centerline=centerline, is_own_centerline=True)
    if options.raceline is not None:
        return options
    raceline = read(settings.raceline, "raceline")
    return dataclasses.replace(options, raceline=raceline, keep_speeds=settings.keep_speeds)


@functools.lru_cache(maxsize=8)
def _load_map(
    path: Path, name: str, settings: MapSettings, image: InputFile, options: Options
) -> _Loaded:
    lines = (
        b"" if file is None else b"+" + file.content
        for file in (options.centerline, options.raceline)
    )
    choices = settings._replace(image=""), options.start, options.reverse, options.keep_speeds
    entry = cache.entry_for(image.content, repr(choices).encode(), *lines)
    built = cache.recall(entry)
    if built is None:
        grid = decode_grid(image.path, image.content, settings)
        # SciPy and scikit-image take longer to import than a cached map to load.
        from f0_gym.track.io.build import build

        built = build(grid, None, options, str(path))
        cache.remember(entry, built)
    return _assemble(built, name)


@functools.lru_cache(maxsize=8)
def _vary(track: Track, options: Options) -> _Loaded:
    from f0_gym.track.io.build import build

    return _assemble(build(track.grid, track, options, track.name), track.name)


def _assemble(built: cache.Built, name: str) -> _Loaded:
    track = Track(built.grid, built.centerline, name, built.raceline, built.speeds)
    return _Loaded(track, built.notes, built.no_loop)
