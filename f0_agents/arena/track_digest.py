"""A short hash by which a folder of results recognises the track that it was begun on."""

import hashlib

import numpy as np

from f0_gym import Track

_STEPS_PER_METRE = 1e4  # coordinates are rounded, as their last bits differ between machines


def track_digest(track: Track, *, cells_first: bool = False) -> str:
    """A hash of the map, the centreline and any given raceline, but not of the name.

    `cells_first` hashes them in the order of a tournament's format 1.
    """
    grid = track.grid
    raceline = () if track.given_raceline is None else track.given_raceline
    if track.given_speeds is not None:
        raceline = np.column_stack([raceline, track.given_speeds])
    numbers = b"".join(
        np.rint(np.multiply(part, _STEPS_PER_METRE)).astype("<i8").tobytes()
        for part in (grid.free.shape, grid.resolution, grid.origin, track.centerline, raceline)
    )
    cells = np.packbits(grid.free).tobytes()
    return hashlib.sha256(cells + numbers if cells_first else numbers + cells).hexdigest()[:16]
