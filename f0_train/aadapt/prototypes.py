"""From a level to a population: its best member, diverse prototypes, and a MAF for each."""

import dataclasses
import functools
from typing import Any

import numpy as np

from f0_agents.formulazero import Flow, Member, Population
from f0_gym.toolkit import Array
from f0_train.aadapt.champion import measure_pace, pace_tracks, polish_once, shared_polish
from f0_train.aadapt.checkpoint import Run
from f0_train.aadapt.racing import Racing
from f0_train.aadapt.recognition import fit_mafs
from f0_train.aadapt.sampler import RunJobs, Stream, draw_seed, stream
from f0_train.aadapt.selection import draw_prototypes, name_members, spread_tactics
from f0_train.aadapt.stage_cache import StageCache

_SAVE_EVERY = 20  # generations of polish
_CHECK_EVERY = 2  # generations, for a prototype's pace
_MOST_POLISH = 3  # times the contender's generations, for a prototype that stays slower
_PACE_TOLERANCE = 0.005


def draw_population(
    racing: Racing, run: Run, level: int, run_jobs: RunJobs, cache: StageCache
) -> Population:
    """Member 0 is the level's best in fresh races, polished. The prototypes follow. With tactics,
    next is the contender: that best at the prototypes' pace. Last comes that best as it was.
    """
    settings = run.settings
    members = run.members(level)
    jobs = [(racing, member) for member in members]
    trials = np.array(cache.get("trials", lambda: run_jobs(race_trials, jobs)))
    scores = trials.mean(axis=1)
    drawn = draw_prototypes(racing, members, scores, level, run_jobs)
    best = members[int(scores.argmin())]
    shared = shared_polish(settings)
    contender = _polish(racing, _without_reactions(best), range(shared), run_jobs, cache)
    champion = _polish(racing, contender, range(shared, settings.polish), run_jobs, cache)
    prototypes = [members[index] for index in drawn]
    if settings.tactics:
        prototypes = _make_rivals(racing, prototypes, contender, run_jobs, cache)
    mafs = fit_mafs(racing, prototypes, run_jobs, cache)
    names = name_members(prototypes) if settings.tactics else [""] * len(prototypes)
    prototypes = [
        dataclasses.replace(member, maf=maf, name=name)
        for member, maf, name in zip(prototypes, mafs, names, strict=True)
    ]
    extras = ({"contender": contender} if settings.tactics else {}) | {"unpolished": best}
    chosen = [champion, *prototypes, *extras.values()]
    roles = {role: index for index, role in enumerate(extras, 1 + len(prototypes))}
    results = run_jobs(race_trials, [(racing, member) for member in chosen])
    details = {
        "settings": vars(settings),
        "tracks": run.tracks,
        "level": level,
        **roles,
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


def _without_reactions(member: Member) -> Member:
    """For polish. Tactics cost time, so it would teach the weights to undo them."""
    if member.tactics is None:
        return member
    return dataclasses.replace(member, tactics=np.zeros_like(member.tactics))


def _polish(
    racing: Racing, member: Member, generations: range, run_jobs: RunJobs, cache: StageCache
) -> Member:
    def work(member: Member, first: int) -> list[Array]:
        for generation in range(first, min(first + _SAVE_EVERY, generations.stop)):
            member = polish_once(racing, member, generation, run_jobs)
        return [member.weights, member.iaf.parameters]

    for first in generations[::_SAVE_EVERY]:
        weights, parameters = cache.get(f"polish {first}", functools.partial(work, member, first))
        member = Member(weights, Flow(parameters), tactics=member.tactics)
    return member


def _make_rivals(
    racing: Racing, drawn: list[Member], contender: Member, run_jobs: RunJobs, cache: StageCache
) -> list[Member]:
    """The `drawn` members, polished up to the contender's pace and with their tactics set apart."""

    def pace(member: Member) -> float:
        jobs = [(racing, member, track) for track in pace_tracks(racing)]
        return float(np.mean(run_jobs(measure_pace, jobs)))

    wanted = functools.cache(lambda: (1.0 + _PACE_TOLERANCE) * pace(contender))

    def catch_up(member: Member) -> list[Array]:
        for generation in range(_MOST_POLISH * shared_polish(racing.settings)):
            if generation % _CHECK_EVERY == 0 and pace(member) <= wanted():
                break
            member = polish_once(racing, member, generation, run_jobs)
        return [member.weights, member.iaf.parameters]

    rivals = []
    for place, member in enumerate(drawn):
        work = functools.partial(catch_up, _without_reactions(member))
        weights, parameters = cache.get(f"pace {place}", work)
        rivals.append(Member(weights, Flow(parameters), tactics=member.tactics))
    tactics = cache.get("tactics", lambda: spread_tactics(racing, rivals, run_jobs))
    return [
        dataclasses.replace(member, tactics=own)
        for member, own in zip(rivals, tactics, strict=True)
    ]


def _summary(scores: Array, racing: Racing) -> dict[str, Any]:
    times = scores[scores < racing.crash_score]
    return {
        "time": float(times.mean()) if times.size else None,
        "races": scores.size,
        "finished": times.size,
    }
