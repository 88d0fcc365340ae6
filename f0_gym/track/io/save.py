"""Write a track as a folder in the usual F1TENTH formats."""

import io
import os
import re
from pathlib import Path

import numpy as np
import yaml
from PIL import Image

from f0_gym.support.arrays import Array
from f0_gym.support.storage import write_atomically
from f0_gym.track.extract.floor import region_at
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.io.map_yaml import FORMAT_VERSION, YAML_SUFFIXES
from f0_gym.track.raceline.given_speeds import headings_of
from f0_gym.track.raceline.plan import Raceline
from f0_gym.track.track import Track, TrackError

_BORDER = 1.0  # m of wall kept around the floor


def save_track(track: Track, raceline: Raceline, folder: str | os.PathLike[str]) -> list[Path]:
    """Write the map and both lines, named after `folder`, and return the files.

    No file is ever replaced.
    """
    folder = Path(folder)
    name = file_name(folder.resolve().name)
    grid = _clean(track)
    image = f"{name}.png"
    centerline_file = f"{name}_centerline.csv"
    raceline_file = f"{name}_raceline.csv"
    settings = {
        "image": image,
        "resolution": float(grid.resolution),
        "origin": [round(float(value), 9) for value in grid.origin],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,
        "formulazero_format": FORMAT_VERSION,
        "formulazero_centerline": centerline_file,
    }
    # A planned one is planned again, for the vehicle that drives it.
    if track.given_raceline is not None:
        settings["formulazero_raceline"] = raceline_file
    if raceline.has_given_speeds:
        settings["formulazero_keep_speeds"] = True
    contents: dict[str, bytes | str] = {
        image: _png(grid),
        centerline_file: _table(
            "x_m, y_m, w_tr_right_m, w_tr_left_m", ", ", track.centerline, track.widths
        ),
        raceline_file: _raceline_table(raceline),
        f"{name}.yaml": yaml.safe_dump(
            settings, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
    }
    if folder.exists() and not folder.is_dir():
        raise TrackError(f"{folder} is a file; give a new folder with --out")
    for file in sorted(folder.glob("*")):
        if (
            file.name.casefold() in map(str.casefold, contents)
            or file.suffix.lower() in YAML_SUFFIXES
        ):
            raise TrackError(
                f"{folder} already holds {file.name}, and is left as it is; "
                "give a new folder with --out"
            )
    for file_of, content in contents.items():  # the YAML is last, so a folder that loads is whole
        write_atomically(folder / file_of, content)
    return [folder / file_of for file_of in contents]


def file_name(name: str) -> str:
    """A track's name as every system takes it in a file's."""
    return re.sub(r"[^\w.-]+", "_", name).strip("._-") or "track"


def _clean(track: Track) -> OccupancyGrid:
    """Only the floor that a car or a beam can reach from the track."""
    grid = region_at(track.grid, track.centerline[track.grid.is_free(track.centerline).argmax()])
    return grid.crop(grid.free, margin=round(_BORDER / grid.resolution))


def _png(grid: OccupancyGrid) -> bytes:
    content = io.BytesIO()
    Image.fromarray(grid.free[::-1] * np.uint8(255)).save(content, "PNG")
    return content.getvalue()


def _raceline_table(line: Raceline) -> str:
    """The heading is zero along +x, and the last row is the first, as in f1tenth_racetracks."""
    count = len(line.points)
    acceleration = (np.roll(line.speeds, -1) ** 2 - line.speeds**2) / (2 * line.length / count)
    rows = np.column_stack(
        [line.points, headings_of(line.points), line.curvature, line.speeds, acceleration]
    )
    header = "s_m; x_m; y_m; psi_rad; kappa_radpm; vx_mps; ax_mps2"
    return _table(
        header, ";", np.linspace(0.0, line.length, count + 1), np.vstack([rows, rows[:1]])
    )


def _table(header: str, delimiter: str, *columns: Array) -> str:
    text = io.StringIO()
    np.savetxt(text, np.column_stack(columns), fmt="%.5f", delimiter=delimiter, header=header)
    return text.getvalue()
