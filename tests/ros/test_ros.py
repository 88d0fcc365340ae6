import runpy
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize("tests", ["in_namespace.py", "driver_in_namespace.py"])
def test_under_real_ros(tests, tmp_path):
    rig = runpy.run_path(str(HERE / "rig.py"))
    if reason := rig["why_not"]():
        pytest.skip(reason)
    options = [
        "-x",
        "-q",
        "--import-mode=prepend",
        "-p",
        "no:cacheprovider",
        f"--basetemp={tmp_path}",
    ]
    command = [
        *rig["ISOLATED"],
        sys.executable,
        "-m",
        "pytest",
        *options,
        str(HERE / tests),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
