"""How long a first run takes, from an empty cache, and the next one.

    python benchmarks/first_run.py [OTHER_CHECKOUT]

With another checkout, the two take turns. Run it on an idle machine: it compiles on all cores,
unless `F0_COMPILE_WORKERS=0` keeps it to one.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_STEP = """
import gymnasium
env = gymnasium.make("f0_gym:F0Race-v0")
env.reset(seed=0)
env.step([0.0, 1.0])
"""
WORK = {
    "`gymnasium.make`, `reset` and `step`": ["-c", FIRST_STEP],
    "`f0 race formulazero ood1`": ["-m", "f0_cli", "race", "formulazero", "ood1"],
}


def seconds(arguments: list[str], checkout: Path, cache: str) -> tuple[float, float]:
    """Wall time, and the CPU time of all its processes."""
    environment = {**os.environ, "F0_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
    began = time.perf_counter()
    before = os.times()
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
    after = os.times()
    cpu = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    return time.perf_counter() - began, cpu


def main() -> None:
    checkouts = [
        Path(__file__).resolve().parents[1],
        *(Path(one).resolve() for one in sys.argv[1:]),
    ]
    print("| Work | Checkout | First run (s) | Its CPU time (s) | Next run (s) |")
    print("|---|---|---|---|---|")
    for label, arguments in WORK.items():
        for checkout in checkouts:
            with tempfile.TemporaryDirectory() as cache:
                first, cpu = seconds(arguments, checkout, cache)
                again, _ = seconds(arguments, checkout, cache)
            print(
                f"| {label} | {checkout.name} | {first:.1f} | {cpu:.1f} | {again:.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
