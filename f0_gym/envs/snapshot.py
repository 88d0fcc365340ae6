"""A copy of all that changes in a batch, for `get_state` and `set_state`."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from f0_gym.sim.options import Options
from f0_gym.sim.state import CHANGING, World
from f0_gym.support.arrays import Array


class Snapshot(NamedTuple):
    """What `get_state` returns. Its contents are private, and only this release reads them."""

    kind: str  # of the env
    fingerprint: bytes
    arrays: tuple[bytes, ...]  # as in CHANGING
    options: Options | None  # if `configure` has changed them
    extra: Any  # what that kind of env keeps beside the batch


def fingerprint(world: World, options: Options) -> bytes:
    """Equal for two batches in which the same state leads to the same future."""
    described = (len(world.races), options.vehicles, options.flaws, options.start)
    hashed = hashlib.sha256(repr(described).encode())
    parts = [world.rules, world.draws, world.grids, world.tracks["last_tick"], options.obstacles]
    for track in options.tracks:
        parts += [np.packbits(track.grid.free), np.array(track.grid.placement)]
        parts += [track.centerline] if track.has_loop else []
    for part in parts:
        hashed.update(repr(part.tolist()).encode() if part.dtype.names else part.tobytes())
    return hashed.digest()


def byte_views(world: World) -> list[Array]:
    """The changing arrays as bytes, which copy many times as fast as records do."""
    return [getattr(world, name).reshape(-1).view(np.uint8) for name in CHANGING]
