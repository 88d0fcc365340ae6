"""Load times and lap lengths of real maps: python benchmarks/maps.py FOLDER

FOLDER holds `expected.csv`, with the columns folder, yaml and lap_m, and the maps that it lists.
Each load is the first in its process, so "first" includes importing SciPy and scikit-image. Times
are CPU seconds.
"""

import argparse
import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# of the length; s; s
MOST_ERROR = 0.2
MOST_FIRST = 10.0
MOST_CACHED = 0.3
LOAD = """
import sys, time, f0_gym
began = time.process_time()
length = f0_gym.load_track(sys.argv[1]).length
print([length, time.process_time() - began])
"""


def load(path: Path, cache: Path) -> tuple[float, float]:
    """The lap's length and the seconds that loading took, in a new process."""
    command = [sys.executable, "-W", "ignore", "-c", LOAD, str(path)]
    environment = {**os.environ, "F0_CACHE_DIR": str(cache)}
    length, seconds = json.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )
    return length, seconds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    rows = list(csv.DictReader((folder / "expected.csv").read_text().splitlines()))
    passed = 0
    print(f"{'map':<14}{'found m':>9}{'expected m':>12}{'error':>8}{'first s':>9}{'cached s':>10}")
    with tempfile.TemporaryDirectory() as scratch:
        cache = Path(scratch, "cache")  # empty, so the first map also pays for compiling
        for row in rows:
            length, first = load(folder / row["folder"] / row["yaml"], cache)
            # at another path, as the cache goes by content
            copy = Path(scratch, "maps", row["folder"])
            copy.mkdir(parents=True, exist_ok=True)
            for file in filter(Path.is_file, (folder / row["folder"]).iterdir()):
                shutil.copyfile(file, copy / file.name)
            _, cached = load(copy / row["yaml"], cache)
            expected = float(row["lap_m"])
            error = length / expected - 1.0
            passed += abs(error) <= MOST_ERROR and first <= MOST_FIRST and cached <= MOST_CACHED
            print(
                f"{row['folder']:<14}{length:>9.1f}{expected:>12.1f}{error:>+8.1%}{first:>9.2f}{cached:>10.3f}"
            )
    print(
        f"{passed} of {len(rows)} within {MOST_ERROR:.0%}, "
        f"{MOST_FIRST:g} s and {MOST_CACHED:g} s cached"
    )
    return int(passed < len(rows))


if __name__ == "__main__":
    sys.exit(main())
