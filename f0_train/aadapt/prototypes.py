"""From a level to a population: its best member, diverse prototypes, and a MAF for each."""

import dataclasses
import functools
from typing import Any

import numpy as np

from f0_agents.formulazero import Flow, Member, Population
from f0_gym.toolkit import Array
from f0_train.aadapt.champion import polish_once, shared_polish
from f0_train.aadapt.checkpoint import Run
from f0_train.aadapt.racing import Racing
from f0_train.aadapt.recognition import fit_mafs
from f0_train.aadapt.sampler import RunJobs, Stream, draw_seed, stream
from f0_train.aadapt.selection import draw_prototypes, name_members
from f0_train.aadapt.stage_cache import StageCache

_SAVE_EVERY = 20  # generations of polish


def draw_population(
    racing: Racing, run: Run, level: int, run_jobs: RunJobs, cache: StageCache
) -> Population:
    """Member 0 is the level's best in fresh races, polished.

    The prototypes follow. Last comes that best with only as much polish as they have had.
    """
    settings = run.settings
    members = run.members(level)
    jobs = [(racing, member) for member in members]
    trials = np.array(cache.get("trials", lambda: run_jobs(race_trials, jobs)))
    scores = trials.mean(axis=1)
    drawn = draw_prototypes(racing, members, scores, level, run_jobs)
    share = shared_polish(settings)
    *prototypes, contender = (
        _polish(racing, members[index], range(share), index, run_jobs, cache)
        for index in (*drawn, int(scores.argmin()))
    )
    champion = _polish(racing, contender, range(share, settings.polish), None, run_jobs, cache)
    mafs = fit_mafs(racing, prototypes, run_jobs, cache)
    names = name_members(prototypes) if settings.tactics else [""] * len(prototypes)
    prototypes = [
        dataclasses.replace(member, maf=maf, name=name)
        for member, maf, name in zip(prototypes, mafs, names, strict=True)
    ]
    chosen = [champion, *prototypes, contender]
    results = run_jobs(race_trials, [(racing, member) for member in chosen])
    details = {
        "settings": vars(settings),
        "tracks": run.tracks,
        "level": level,
        "unpolished": len(chosen) - 1,
        **_summary(trials, racing),
        "members": [_summary(scores, racing) for scores in results],
    }
    return Population(chosen, range(1, len(prototypes) + 1), best=0, details=details)


def race_trials(racing: Racing, member: Member) -> Array:
    """Scores on seeds that the sampler never saw, the same for each member."""
    rng = stream(racing.settings.seed, Stream.TRIAL)
    seeds = [draw_seed(rng) for _ in range(racing.settings.trials)]
    return np.array([racing.score(member, seed)[0] for seed in seeds])


def trace_line(racing: Racing, member: Member) -> Array:
    """A member's x, y and speed (N, 3) through a race on the first track."""
    return racing.race(member, 0, racing.settings.seed, record=["trail"]).trail


def _polish(
    racing: Racing,
    member: Member,
    generations: range,
    index: int | None,
    run_jobs: RunJobs,
    cache: StageCache,
) -> Member:
    """A member with an `index` in its level keeps its tactics. The champion does not."""

    def work(member: Member, first: int) -> list[Array]:
        for generation in range(first, min(first + _SAVE_EVERY, generations.stop)):
            member = polish_once(racing, member, generation, run_jobs, index is not None)
        tactics = [] if member.tactics is None else [member.tactics]
        return [member.weights, member.iaf.parameters, *tactics]

    for first in generations[::_SAVE_EVERY]:
        stage = f"polish {first}" if index is None else f"polish {first} of {index}"
        weights, parameters, *tactics = cache.get(stage, functools.partial(work, member, first))
        member = Member(weights, Flow(parameters), tactics=tactics[0] if tactics else None)
    return member


def _summary(scores: Array, racing: Racing) -> dict[str, Any]:
    times = scores[scores < racing.crash_score]
    return {
        "time": float(times.mean()) if times.size else None,
        "races": scores.size,
        "finished": times.size,
    }
