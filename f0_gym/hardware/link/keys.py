"""CURVE keys for a link that leaves this computer."""

import os
from pathlib import Path

from f0_gym.support.checks import import_extra

_OWNERS = ("car", "driver")


def make_keys(folder: str | os.PathLike[str]) -> None:
    """Write a key pair for the car and one for its driver, readable by this user alone.

    Old keys are never replaced.
    """
    auth = import_extra("zmq.auth", "car")
    folder = Path(folder)
    for name in (f"{owner}.{ending}" for owner in _OWNERS for ending in ("key", "key_secret")):
        if (folder / name).exists():
            raise ValueError(
                f"{folder / name} exists, and a car may depend on it; choose another folder"
            )
    before = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for owner in _OWNERS:
            auth.create_certificates(folder, owner)
    finally:
        os.umask(before)
