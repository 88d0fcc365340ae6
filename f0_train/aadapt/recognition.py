"""Teach each prototype's MAF what an observer sees of it."""

from typing import Any

import numpy as np

from f0_agents.formulazero import Flow, Member, self_play
from f0_agents.formulazero.selfplay import Pairs
from f0_gym.toolkit import Array
from f0_train.aadapt.racing import Racing, draw_track, join_pairs
from f0_train.aadapt.sampler import RunJobs, Stream, draw_seed, stream
from f0_train.aadapt.stage_cache import StageCache

# Physics steps an action. Coarser steps are cheaper, but change how a car looks to an observer.
_SUBSTEPS = 2
# The MAF of all takes this many times the steps and the learning rate of a prototype's own.
SHARED_STEPS = 3
_HOLD_OUT_EVERY = 7  # races
_MOST_ROWS = 40_000  # keeps a job under the 10 MB at which Dask complains
_MOST_HELD_OUT = 2000
_BEHIND_EVERY = 3  # races, as a car shows more of its tactics in front
_OTHER_RULES_EVERY = 5  # generated tracks, so that one population serves both sets of rules
_OTHER_RULES = {"paper": "roboracer", "roboracer": "paper"}


def fit_mafs(
    racing: Racing, prototypes: list[Member], run_jobs: RunJobs, cache: StageCache
) -> list[Flow]:
    """One MAF is fitted to all, and each prototype's starts from it: errors that they share cancel
    in a belief.
    """
    seed = racing.settings.seed
    has_tactics = racing.settings.tactics
    steps = racing.settings.maf_steps
    rate = racing.settings.maf_learning_rate
    arrays = cache.get("observed", lambda: _gather(racing, prototypes, run_jobs))
    observed, held_out = (
        list(map(Pairs, arrays[first::4], arrays[first + 1 :: 4])) for first in (0, 2)
    )
    pooled = _thin(join_pairs(observed), _MOST_ROWS), _thin(join_pairs(held_out), _MOST_HELD_OUT)
    together = Flow(), *pooled, SHARED_STEPS * steps, rate, has_tactics, stream(seed, Stream.MAF)
    shared = Flow(cache.get("shared", lambda: run_jobs(fit_maf, [together]))[0])
    fits = [
        (shared, *data, steps, rate / SHARED_STEPS, has_tactics, stream(seed, Stream.MAF, index))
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
    if settings.tactics:
        shift = 1 + number // 2 % max(len(prototypes) - 1, 1)
        options["rivals"] = prototypes[shift:] + prototypes[:shift]
        options["in_front"] = number % _BEHIND_EVERY > 0
        if number >= settings.maf_races and number % _OTHER_RULES_EVERY == 0:
            options |= {"rules": _OTHER_RULES[settings.rules], "vehicle": None}
    if options["rules"] == "paper":
        options["substeps"] = _SUBSTEPS
    races = self_play(prototypes, track, seeds, record=["observed"], **options)
    step = 1 if settings.tactics else 2  # a race against itself has the rows of both cars
    return [Pairs(*(rows[::step].astype(np.float16) for rows in race.observed)) for race in races]


def fit_maf(
    flow: Flow,
    observed: Pairs,
    held_out: Pairs,
    steps: int,
    rate: float,
    has_tactics: bool,
    rng: np.random.Generator,
) -> Array:
    if not (steps and len(observed.goals) and len(held_out.goals)):
        return flow.parameters
    from f0_train.aadapt.flows import train_maf

    return train_maf(
        flow, observed, held_out, rng, steps=steps, learning_rate=rate, reads_scans=not has_tactics
    ).parameters
