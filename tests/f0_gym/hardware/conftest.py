import contextlib
import uuid

import pytest

from f0_gym.hardware.emulator import Emulator
from f0_gym.hardware.link import client
from tests.f0_gym.hardware.clock import EmulatedClock


@pytest.fixture
def emulate(monkeypatch):
    """Start an emulator in this process, and return it with its clock."""
    with contextlib.ExitStack() as stack:

        def start(track="oval", **options):
            emulator = Emulator(track, address=f"inproc://{uuid.uuid4()}", **options)
            stack.callback(emulator.close)
            monkeypatch.setattr(client, "CLOCK", EmulatedClock(emulator))
            return emulator, client.CLOCK

        yield start


@pytest.fixture(scope="session")
def real_drives(maps):
    """The folder of a real car's drives on `ipz20`, which are not part of this repository."""
    if not (maps.parent / "real-drives").is_dir():
        pytest.skip("there is no folder real-drives beside F0_TEST_MAPS")
    return maps.parent / "real-drives"
