import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
RUNS = {  # arguments, and what must be printed
    "benchmark.py": ([], r"One env.* steps a second\n256 envs.* steps a second"),
    "emulated_car.py": ([], r"Drove [1-9]\.\d m in 4\.\d s, crash None"),
    "my_driver.py": ([], r"mine: won \d and finished 2 of 2"),
    "own_map.py": ([], r"a loop of 4\d\.\d m.*\nDriven: \[[\d.]+, [\d.]+\]"),
    "train_ppo.py": (["4096"], r"After 4,096 steps: laps \["),
}


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_an_example_runs_from_another_folder(name, tmp_path):
    arguments, expected = RUNS[name]
    done = subprocess.run(
        [sys.executable, EXAMPLES / name, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert re.search(expected, done.stdout), done.stdout
