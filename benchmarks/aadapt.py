"""How AAdaPT scales, and how good a finished run is.

python benchmarks/aadapt.py workers                # two workers against one; needs two idle cores
python benchmarks/aadapt.py quality RUN --track T  # its levels and its flows, in fresh races
"""

import argparse
import dataclasses
import math
import tempfile
import time
from pathlib import Path

import numpy as np

import f0_gym
from f0_agents.arena.parallel.workers import open_workers
from f0_agents.formulazero import Flow, self_play
from f0_train.aadapt import Settings, load_run, sampler
from f0_train.aadapt.checkpoint import Run, save_run
from f0_train.aadapt.progress import Meter
from f0_train.aadapt.racing import Racing

FIRST_SEED = 1000


def workers() -> None:
    """Wall time of the same iteration, checkpoint included, on workers already started."""
    settings = Settings.from_preset("quick", members=4, visits=3, rounds=1)
    vehicle = f0_gym.load_vehicle()
    racing = Racing([f0_gym.load_track("hall")], vehicle, settings)
    run = Run(settings, vehicle, [], racing.crash_score)
    state = None
    seconds = {}
    for count in (2, 1):
        with open_workers(workers=count) as pool, tempfile.TemporaryDirectory() as folder:
            run_jobs = Meter(pool, run, show=False).run_jobs
            state = state or sampler.start(racing, settings, run_jobs)
            warm_up = racing, settings, state.levels[0][0], 0.0, np.random.default_rng(0)
            run_jobs(sampler.visit, [warm_up] * count)
            began = time.perf_counter()
            after = sampler.advance(racing, settings, state, run_jobs)
            save_run(Path(folder), dataclasses.replace(run, _state=after))
            seconds[count] = time.perf_counter() - began
    print(
        f"One worker: {seconds[1]:.1f} s. Two: {seconds[2]:.1f} s. Ratio: "
        f"{seconds[1] / seconds[2]:.2f}."
    )


def quality(folder: Path, track: str, races: int) -> None:
    run = load_run(folder)
    groups = {
        "Coldest level": run.members(1),
        "Coldest level, with the identity for its flows": [
            dataclasses.replace(member, iaf=Flow()) for member in run.members(1)
        ],
        "Hottest level": run.members(run.settings.levels),
    }
    print("| Members | Two laps (s) | Crashed |\n|---|---|---|")
    for name, members in groups.items():
        field = members * math.ceil(races / len(members))
        results = self_play(
            field, track, range(FIRST_SEED, FIRST_SEED + len(field)), vehicle=run.vehicle
        )
        times = np.array(
            [race.time for race in results if math.isfinite(race.time) and not race.crashed]
        )
        error = times.std(ddof=1) / math.sqrt(len(times))
        print(
            f"| {name} | {times.mean():.2f} ± {error:.2f} | {len(field) - len(times)} of "
            f"{len(field)} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=["workers", "quality"])
    parser.add_argument("path", type=Path, nargs="?", help="a run's folder")
    parser.add_argument("--track", default="hall")
    parser.add_argument("--races", type=int, default=60)
    given = parser.parse_args()
    if given.measure == "workers":
        workers()
    elif given.path is None:
        parser.error("give the folder of a run of f0 train aadapt")
    else:
        quality(given.path, given.track, given.races)


if __name__ == "__main__":
    main()
