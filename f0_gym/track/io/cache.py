"""Keep built tracks on disk, by the content of all that they were built from.

Any fault here only costs time.
"""

import contextlib
import functools
import hashlib
import json
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.storage import cache_folder, load_arrays, save_arrays
from f0_gym.track.grid import OccupancyGrid

_KIND = "track cache"
_VERSION = 1
_MAX_ENTRIES = 256


class Built(NamedTuple):
    """The outcome of analysing a map.

    Its texts name no path, since a copy elsewhere shares them.
    """

    grid: OccupancyGrid
    centerline: Array | None
    raceline: Array | None
    # Warnings: "map", "centerline" or "raceline", and what is said of that file.
    notes: tuple[tuple[str, str], ...]
    no_loop: str | None  # what is said of a map with no centreline
    speeds: Array | None = None  # at the points of `raceline`, if its own are kept


def entry_for(*parts: bytes) -> Path:
    """Where the track built from `parts` by this very code is kept."""
    key = hashlib.sha256(_code_digest() + b"".join(hashlib.sha256(part).digest() for part in parts))
    return cache_folder() / "tracks" / f"{key.hexdigest()[:32]}.safetensors"


def recall(entry: Path) -> Built | None:
    """What `remember` stored, or None if that is missing or damaged."""
    try:
        arrays, details = load_arrays(entry, _KIND, _VERSION)
        if details.pop("checksum") != _checksum(entry, arrays, details):
            return None
    except Exception:  # a damaged file can fail in any way
        return None
    rows, columns = details["shape"]
    bits = np.frombuffer(zlib.decompress(arrays["free"].tobytes()), np.uint8)
    free = np.unpackbits(bits, count=rows * columns).view(bool).reshape(rows, columns)
    grid = OccupancyGrid(free, details["resolution"], tuple(details["origin"]))
    notes = tuple((role, text) for role, text in details["notes"])
    centerline, raceline, speeds = map(arrays.get, ("centerline", "raceline", "speeds"))
    return Built(grid, centerline, raceline, notes, details["no_loop"], speeds)


def remember(entry: Path, built: Built) -> None:
    """Store `built` if the cache can be written, and drop the oldest entries of a full one."""
    grid = built.grid
    arrays = {"free": np.frombuffer(zlib.compress(np.packbits(grid.free).tobytes(), 1), np.uint8)}
    lines = {"centerline": built.centerline, "raceline": built.raceline, "speeds": built.speeds}
    arrays |= {name: line for name, line in lines.items() if line is not None}
    details = {"shape": grid.free.shape, "resolution": grid.resolution, "origin": grid.origin}
    details |= {"notes": built.notes, "no_loop": built.no_loop}
    details["checksum"] = _checksum(entry, arrays, details)
    with contextlib.suppress(OSError):
        save_arrays(entry, _KIND, _VERSION, arrays, details)
        entries = sorted(entry.parent.glob("*.safetensors"), key=lambda file: -file.stat().st_mtime)
        for old in entries[_MAX_ENTRIES:]:
            old.unlink()


def _checksum(entry: Path, arrays: dict[str, Array], details: dict[str, Any]) -> str:
    hashed = hashlib.sha256(json.dumps([entry.name, details], sort_keys=True).encode())
    for name in sorted(arrays):
        hashed.update(
            f"{name}{arrays[name].shape}{arrays[name].dtype}".encode() + arrays[name].tobytes()
        )
    return hashed.hexdigest()


@functools.cache
def _code_digest() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
