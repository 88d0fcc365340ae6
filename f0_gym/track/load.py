"""Load a track from whatever names one."""

import importlib.resources
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from f0_gym.track.files import read_bytes
from f0_gym.track.map_image import decode_grid
from f0_gym.track.map_yaml import find_image, find_yaml, read_settings
from f0_gym.track.track import Track, TrackError


def load_track(
    track: str | os.PathLike[str] | Track,
    *,
    start: Sequence[float] | None = None,
    reverse: bool = False,
    centerline: str | os.PathLike[str] | None = None,
    raceline: str | os.PathLike[str] | None = None,
    require_loop: bool = True,
) -> Track:
    """A built-in track by name, or a ROS map by its YAML or its folder."""
    if isinstance(track, Track):
        return track
    built_in = Path(str(importlib.resources.files("f0_tracks"))) / str(track)
    is_built_in = str(track).isidentifier() and built_in.is_dir()
    path = find_yaml(built_in if is_built_in else Path(track))
    settings = read_settings(path)
    image, note = find_image(path, settings.image)
    if note:
        warnings.warn(note, stacklevel=2)
    grid = decode_grid(image, read_bytes(image, "map image", 300), settings)
    if is_built_in:
        return Track(grid, np.loadtxt(built_in / f"{track}_centerline.csv", delimiter=",")[:, :2], path.stem)

    from f0_gym.track.floor import Floor, rescale, trim
    from f0_gym.track.loops import find_loops
    from f0_gym.track.smoothing import center_loop

    floor = Floor(rescale(trim(grid)))
    loops = [loop for loop in find_loops(floor) if loop.walled > 0.6]
    if not loops:
        if require_loop:
            raise TrackError(f"{path} has no loop; give centerline=FILE, or drive freely with laps=None")
        return Track(grid, None, path.stem)
    line = center_loop(floor, max(loops, key=lambda loop: loop.length * loop.walled).points)
    return Track(grid, np.roll(line, -np.linalg.norm(line, axis=1).argmin(), axis=0), path.stem)
