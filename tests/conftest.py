import os
from pathlib import Path

import pytest
from hypothesis import settings

# No deadline: a kernel's first call compiles it.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def maps():
    """The folder of other people's maps, which are not part of this repository."""
    if not os.environ.get("F0_TEST_MAPS"):
        pytest.skip("F0_TEST_MAPS does not name a folder of real maps")
    return Path(os.environ["F0_TEST_MAPS"]).resolve()
