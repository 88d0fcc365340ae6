"""What AAdaPT costs, how it scales, and how good a finished run is.

python benchmarks/aadapt.py cost RUN [--track T]       CPU time of a proposal, and the paper
preset's projected cost python benchmarks/aadapt.py workers                    two workers against
one; needs two idle cores python benchmarks/aadapt.py quality RUN --track T      fresh races:
coldest against hottest, flows against the identity python benchmarks/aadapt.py belief [POPULATION]
--track T...    how often and how soon an opponent is recognised
"""

import argparse
import dataclasses
import math
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import f0_gym
from f0_agents.arena.parallel.workers import open_workers
from f0_agents.formulazero import Flow, FormulaZero, Member, Population, self_play
from f0_train.aadapt import Settings, load_run, prototypes, sampler
from f0_train.aadapt.checkpoint import Run, save_run
from f0_train.aadapt.progress import Meter
from f0_train.aadapt.racing import Racing

FIRST_SEED = 1000
PLANS = 150


def cpu_time(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result


def cost(folder: Path, tracks: list[str]) -> None:
    """Visit members of a finished run at their own temperatures, as a further iteration would."""
    run = load_run(folder)
    paper = Settings()
    random = np.random.default_rng(FIRST_SEED)
    racing = Racing([f0_gym.load_track(track) for track in tracks], run.vehicle, paper)
    member = run.members()[0]
    _, chosen = racing.evaluate(member.weights, member.iaf, 0, math.inf)
    racing.train(member.iaf, chosen, random)
    training = np.mean([cpu_time(racing.train, member.iaf, chosen, random)[0] for _ in range(5)])
    races = []
    visits = []
    for level, beta in enumerate(run.history["betas"][-1], 1):
        for member in run.members(level)[:3]:
            seconds, (score, _) = cpu_time(
                racing.evaluate, member.weights, member.iaf, FIRST_SEED, math.inf
            )
            particle = sampler.Particle(member.weights, member.iaf, FIRST_SEED, score)
            races.append(seconds)
            visits.append(cpu_time(sampler.visit, racing, paper, particle, beta, random)[0])
    pairs = prototypes.join_pairs([chosen] * 12)
    maf_step = (
        cpu_time(prototypes.fit_maf, Flow(), pairs, pairs, 40, paper.maf_learning_rate, random)[0]
        / 40
    )

    race = np.mean(races)
    visit = np.mean(visits)
    other_races = paper.members * (paper.levels + paper.trials)
    watched = [run.members()[0]] * paper.prototypes
    for first, count in ((0, paper.maf_races), (paper.maf_races, paper.maf_tracks)):
        other_races += count * cpu_time(prototypes.observe, racing, watched, first)[0] / race
    total = paper.iterations * paper.levels * paper.visits * visit + other_races * race
    total += (paper.prototypes + prototypes.SHARED_STEPS) * paper.maf_steps * maf_step
    print(f"A whole race: {1e3 * race:.0f} ms. Training in a round: {1e3 * training:.0f} ms.")
    print(
        "A proposal, with its share of training and re-scoring: "
        f"{1e3 * visit / paper.rounds / paper.proposals:.0f} ms."
    )
    print(f"The paper preset, projected: {total / 3600:.1f} core-hours.")
    print(f"This process, which did a worker's job: {peak_megabytes():.0f} MB.")
    with open_workers(workers=1) as pool:
        print(
            "Saving and loading 800 trained members: "
            f"{pool.submit(hold_paper_scale, run).result():.0f} MB."
        )


def hold_paper_scale(run: Run) -> float:
    paper = Settings()
    flow = run.members()[0].iaf
    particle = run._state.levels[0][0]
    last = run._state.history[-1]
    levels = [
        [particle._replace(model=Flow(flow.parameters)) for _ in range(paper.members)]
        for _ in range(5)
    ]
    state = sampler.State(levels, [last._replace(scores=np.zeros((5, paper.members)))])
    with tempfile.TemporaryDirectory() as folder:
        save_run(Path(folder), dataclasses.replace(run, settings=paper, _state=state))
        load_run(folder)
    return peak_megabytes()


def peak_megabytes() -> float:
    lines = Path("/proc/self/status").read_text().splitlines() if Path("/proc").exists() else []
    peaks = [int(line.split()[1]) / 1e3 for line in lines if line.startswith("VmHWM")]
    return peaks[0] if peaks else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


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
            Member(member.weights) for member in run.members(1)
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


def watch(population: Population, track: f0_gym.Track, prototype: int, seed: int) -> list[bool]:
    """After each of the first plans of a race against `prototype`, whether the belief ranks it
    first.
    """
    ours = FormulaZero(population=population)
    theirs = FormulaZero(
        population=population, member=population.prototypes[prototype], adaptive=False
    )
    drivers = [ours, theirs] if seed % 2 else [theirs, ours]
    batch = f0_gym.RaceBatch(1, track=track, cars=2, laps=10, lidar=None, substeps=2, threads=1)
    observations = batch.reset(seed=seed)
    leads = []
    for car, driver in enumerate(drivers):
        driver.reset(batch.race_info(0, car), 2 * seed + car)
    for step in range(5 * PLANS):
        seen = [{name: values[0, car] for name, values in observations.items()} for car in (0, 1)]
        actions = [driver.act(own) for driver, own in zip(drivers, seen, strict=True)]
        observations, _, terminated, _ = batch.step(np.array([actions]))
        if step % 5 == 0:
            belief = ours.beliefs[0]
            leads.append(bool(belief[prototype] > np.delete(belief, prototype).max()))
        if terminated.any():
            break
    return leads


def belief(path: Path | None, tracks: list[str], races: int) -> None:
    population = Population.load(path)
    print(
        f"| Track | First at plan 50 | At plan {PLANS} | For 10 plans in a row by then | Crashed "
        f"|\n{'|---' * 5}|"
    )
    for track in map(f0_gym.load_track, tracks):
        count = len(population.prototypes)
        runs = [
            watch(population, track, race // 2 % count, FIRST_SEED + race) for race in range(races)
        ]
        early, last = (np.mean([leads[:plans][-1] for leads in runs]) for plans in (50, PLANS))
        held = np.mean([np.convolve(leads, np.ones(10)).max() == 10 for leads in runs])
        crashed = sum(len(leads) < PLANS for leads in runs)
        print(
            f"| {track.name} | {early:.0%} | {last:.0%} | {held:.0%} | {crashed} of {races} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=["cost", "workers", "quality", "belief"])
    parser.add_argument(
        "path", type=Path, nargs="?", help="a run's folder; for belief, a population file"
    )
    parser.add_argument("--track", action="append", help="may be repeated; hall by default")
    parser.add_argument("--races", type=int, default=60)
    given = parser.parse_args()
    tracks = given.track or ["hall"]
    if given.measure == "workers":
        workers()
    elif given.measure == "belief":
        belief(given.path, tracks, given.races)
    elif given.path is None:
        parser.error("give the folder of a run of f0 train aadapt")
    elif given.measure == "cost":
        cost(given.path, tracks)
    else:
        quality(given.path, tracks[0], given.races)


if __name__ == "__main__":
    main()
