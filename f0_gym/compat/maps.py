"""Maps as f1tenth_gym reads them."""

import os
from pathlib import Path

from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.io.load import load_track
from f0_gym.track.io.map_image import read_pixels
from f0_gym.track.io.map_yaml import find_image, find_yaml, read_settings
from f0_gym.track.io.names import RANDOM, built_in_tracks
from f0_gym.track.io.search import find_map
from f0_gym.track.track import Track

MapLike = str | os.PathLike[str] | Track

# f1tenth_gym's rule for free pixels. The ROS rule makes a wall with soft edges a cell thicker, and
# the published racelines leave no room for that.
FREE_ABOVE = 128


def load_map(map: MapLike, free_above: int | None, start: Array | None = None) -> Track:
    """The track, which may have no loop.

    Args:
        map: Whatever `load_track` takes, or a YAML without its suffix.
        free_above: Pixels brighter than this are free. With None, the YAML's thresholds decide.
        start: A pose on the loop that is meant, if the map has several.
    """
    pose = None if start is None else start.tolist()
    track = load_track(_with_suffix(map), start=pose, require_loop=False)
    files = files_of(map)
    if files is None or free_above is None:
        return track
    yaml, image = files
    settings = read_settings(yaml)
    if settings.mode == "raw":  # its pixels are percentages, not brightness
        return track
    brightness = read_pixels(image, image.read_bytes(), settings)[0]
    grid = OccupancyGrid(brightness[::-1] > free_above, settings.resolution, settings.origin)
    return Track(grid, track.centerline if track.has_loop else None, track.name)


def files_of(map: MapLike) -> tuple[Path, Path] | None:
    """A map's YAML and image, unless it is built in, generated or already loaded."""
    map = _with_suffix(map)
    if isinstance(map, Track):
        return None
    if isinstance(map, str) and (map in built_in_tracks() or map.startswith(RANDOM)):
        return None
    yaml = find_yaml(find_map(map))
    return yaml, find_image(yaml, read_settings(yaml).image)[0]


def _with_suffix(map: MapLike) -> MapLike:
    if isinstance(map, str | os.PathLike) and os.path.isfile(f"{os.fspath(map)}.yaml"):
        return f"{os.fspath(map)}.yaml"
    return map
