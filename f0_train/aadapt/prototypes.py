"""From a level to a population: its best member, diverse prototypes, and a MAF for each."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from f0_agents.formulazero import Flow, Member, Population, self_play
from f0_agents.formulazero.selfplay import Pairs
from f0_gym.toolkit import Array, load_arrays, save_arrays
from f0_train.aadapt.champion import polish_once
from f0_train.aadapt.checkpoint import Run
from f0_train.aadapt.dpp import sample_dpp, similarity
from f0_train.aadapt.racing import Racing, draw_track, join_pairs
from f0_train.aadapt.sampler import RunJobs, Stream, draw_seed, stream

_KIND = "AAdaPT notes"
_VERSION = 1
# Physics steps an action. Coarser steps are cheaper, but change how a car looks to an observer.
_SUBSTEPS = 2
# The MAF of all takes this many times the steps and the learning rate of a prototype's own.
SHARED_STEPS = 3
_HOLD_OUT_EVERY = 7  # races
_MOST_ROWS = 40_000  # keeps a job under the 10 MB at which Dask complains
_MOST_HELD_OUT = 2000
_SAVE_EVERY = 20  # generations of polish


class StageCache:
    """The results of finished stages, kept in a file so that a killed run does not repeat them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._arrays, self._counts = (
            load_arrays(path, _KIND, _VERSION) if path.exists() else ({}, {})
        )

    def get(self, stage: str, work: Callable[[], list[Array]]) -> list[Array]:
        if stage not in self._counts:
            results = work()
            self._arrays |= {f"{stage}.{index}": array for index, array in enumerate(results)}
            self._counts[stage] = len(results)
            save_arrays(self._path, _KIND, _VERSION, self._arrays, self._counts)
        return [self._arrays[f"{stage}.{index}"] for index in range(self._counts[stage])]


def draw_population(
    racing: Racing, run: Run, level: int, run_jobs: RunJobs, cache: StageCache
) -> Population:
    """Member 0 is the level's best in fresh races, polished.

    The prototypes follow, and last that best as it was.
    """
    settings = run.settings
    members = run.members(level)
    jobs = [(racing, member) for member in members]
    trials = np.array(cache.get("trials", lambda: run_jobs(race_trials, jobs)))
    best = int(trials.mean(axis=1).argmin())
    champion = _polish(racing, members[best], run_jobs, cache)
    drawn = draw_prototypes(run, level)
    mafs = _fit_mafs(racing, [members[index] for index in drawn], run_jobs, cache)
    prototypes = [
        dataclasses.replace(members[index], maf=maf) for index, maf in zip(drawn, mafs, strict=True)
    ]
    results = [*run_jobs(race_trials, [(racing, champion)]), *trials[drawn], trials[best]]
    details = {
        "settings": vars(settings),
        "tracks": run.tracks,
        "level": level,
        "unpolished": len(prototypes) + 1,
    }
    details |= _summary(trials, racing) | {
        "members": [_summary(scores, racing) for scores in results]
    }
    return Population(
        [champion, *prototypes, members[best]],
        range(1, len(prototypes) + 1),
        best=0,
        details=details,
    )


def draw_prototypes(run: Run, level: int) -> list[int]:
    """Which of a level's members stand for it."""
    kernel = similarity(
        np.array([member.weights for member in run.members(level)]), run.settings.dpp_scale
    )
    return list(
        sample_dpp(kernel, run.settings.prototypes, stream(run.settings.seed, Stream.DPP, level))
    )


def race_trials(racing: Racing, member: Member) -> Array:
    """Scores on seeds that the sampler never saw, the same for each member."""
    rng = stream(racing.settings.seed, Stream.TRIAL)
    seeds = [draw_seed(rng) for _ in range(racing.settings.trials)]
    return np.array(
        [racing.evaluate(member.weights, member.iaf, seed, math.inf)[0] for seed in seeds]
    )


def observe(racing: Racing, prototypes: list[Member], number: int) -> list[Pairs]:
    """What an observer recovers from a race of each prototype, thinned and in float16.

    The first `maf_races` numbers are races on the run's tracks, and each later one is a lap of a
    generated track. A MAF trained on few tracks does not generalise.
    """
    settings = racing.settings
    rng = stream(settings.seed, Stream.OBSERVE, number)
    if number < settings.maf_races:
        track = racing.tracks[number % len(racing.tracks)]
        laps = settings.laps
    else:
        track = draw_track(rng)
        laps = 1
    seeds = [draw_seed(rng) for _ in prototypes]
    options: dict[str, Any] = racing.options | {"laps": laps}
    if settings.rules == "paper":
        options["substeps"] = _SUBSTEPS
    races = self_play(prototypes, track, seeds, record=["observed"], **options)
    return [Pairs(*(values[::2].astype(np.float16) for values in race.observed)) for race in races]


def fit_maf(
    flow: Flow,
    observed: Pairs,
    held_out: Pairs,
    steps: int,
    rate: float,
    rng: np.random.Generator,
) -> Array:
    if not (steps and len(observed.goals) and len(held_out.goals)):
        return flow.parameters
    from f0_train.aadapt.flows import train_maf

    return train_maf(flow, observed, held_out, rng, steps=steps, learning_rate=rate).parameters


def trace_line(racing: Racing, member: Member) -> Array:
    """A member's x, y and speed (N, 3) through a race on the first track."""
    return racing.race(member, 0, racing.settings.seed, record=["trail"]).trail


def _polish(racing: Racing, member: Member, run_jobs: RunJobs, cache: StageCache) -> Member:
    def work(member: Member, first: int) -> list[Array]:
        for generation in range(first, min(first + _SAVE_EVERY, racing.settings.polish)):
            member = polish_once(racing, member, generation, run_jobs)
        return [member.weights, member.iaf.parameters]

    for first in range(0, racing.settings.polish, _SAVE_EVERY):
        weights, parameters = cache.get(f"polish {first}", functools.partial(work, member, first))
        member = Member(weights, Flow(parameters))
    return member


def _fit_mafs(
    racing: Racing, prototypes: list[Member], run_jobs: RunJobs, cache: StageCache
) -> list[Flow]:
    """One MAF is fitted to all, and each prototype's starts from it: errors that they share cancel
    in a belief.
    """
    seed = racing.settings.seed
    steps = racing.settings.maf_steps
    rate = racing.settings.maf_learning_rate
    arrays = cache.get("observed", lambda: _gather(racing, prototypes, run_jobs))
    observed, held_out = (
        list(map(Pairs, arrays[first::4], arrays[first + 1 :: 4])) for first in (0, 2)
    )
    pooled = _thin(join_pairs(observed), _MOST_ROWS), _thin(join_pairs(held_out), _MOST_HELD_OUT)
    together = Flow(), *pooled, SHARED_STEPS * steps, rate, stream(seed, Stream.MAF)
    shared = Flow(cache.get("shared", lambda: run_jobs(fit_maf, [together]))[0])
    fits = [
        (shared, *data, steps, rate / SHARED_STEPS, stream(seed, Stream.MAF, index))
        for index, data in enumerate(zip(observed, held_out, strict=True))
    ]
    return [Flow(parameters) for parameters in cache.get("mafs", lambda: run_jobs(fit_maf, fits))]


def _gather(racing: Racing, prototypes: list[Member], run_jobs: RunJobs) -> list[Array]:
    """For each prototype in turn: contexts and goals to train on, then those to hold out."""
    count = racing.settings.maf_races + racing.settings.maf_tracks
    arrays: list[Array] = []
    for races in zip(
        *run_jobs(observe, [(racing, prototypes, number) for number in range(count)]), strict=True
    ):
        kept = (race for number, race in enumerate(races) if number % _HOLD_OUT_EVERY)
        arrays += [
            *_thin(join_pairs(kept), _MOST_ROWS),
            *_thin(join_pairs(races[::_HOLD_OUT_EVERY]), _MOST_HELD_OUT),
        ]
    return arrays


def _thin(pairs: Pairs, most: int) -> Pairs:
    rows = np.linspace(0, len(pairs.goals) - 1, min(len(pairs.goals), most)).astype(int)
    return Pairs(pairs.contexts[rows], pairs.goals[rows])


def _summary(scores: Array, racing: Racing) -> dict[str, Any]:
    times = scores[scores < racing.crash_score]
    return {
        "time": float(times.mean()) if times.size else None,
        "races": scores.size,
        "finished": times.size,
    }
