"""Polish a member, so that it races well on any track.

Tempering keeps a level varied, so even its best member is well short of the fastest, and suits only
the run's tracks. An evolution strategy moves its weights on from there, and its flow goes on
learning, on generated tracks as well.
"""

import copy
import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy.special import softmax

from f0_agents.formulazero import Member, self_play
from f0_agents.formulazero.selfplay import Pairs, time_limit
from f0_gym import Track
from f0_gym.toolkit import Array
from f0_train.aadapt.racing import Racing, draw_duel, draw_track, join_pairs, place_cost
from f0_train.aadapt.sampler import RunJobs, Stream, draw_seed, stream
from f0_train.aadapt.settings import Settings

VARIANTS = 16  # of the weights, in a generation
_KEPT = 6  # the fastest variants, whose mean is the next generation's centre
RACES_IN_A_JOB = 4
# Standard deviations of the weights' logarithms, in the first and the last generation.
_FIRST_SPREAD = 0.9
_LAST_SPREAD = 0.4
_LEAST_WEIGHT = 0.004  # so that a cost which no longer matters can come back
_GENERATED_TRACKS = 16
_OWN_TRACK_EVERY = 3  # generations
_SHARED_POLISH = 0.08  # of the generations
_PACE_TRACKS = 7  # generated ones, beside the run's own


def shared_polish(settings: Settings) -> int:
    """The generations after which the best member sets the prototypes' pace; 0 without tactics."""
    return math.ceil(_SHARED_POLISH * settings.polish) * settings.tactics


def measure_pace(racing: Racing, member: Member, track: int) -> float:
    """Its time over par from the front, on one of `pace_tracks`. A crash counts as a time-out."""
    seed = racing.settings.seed
    own = racing.tracks
    place = own[track] if track < len(own) else _generated(seed, track - len(own))
    (race,) = self_play([member], place, [seed], in_front=True, **racing.options)
    return min(race.time, time_limit(race.par)) / race.par


def pace_tracks(racing: Racing) -> range:
    return range(len(racing.tracks) + min(_PACE_TRACKS, racing.settings.polish))


def polish_once(racing: Racing, member: Member, generation: int, run_jobs: RunJobs) -> Member:
    """Race variants of `member`, move to the mean of the fastest, and learn their goals."""
    settings = racing.settings
    rng = stream(settings.seed, Stream.POLISH, generation)
    spread = _FIRST_SPREAD + (_LAST_SPREAD - _FIRST_SPREAD) * generation / settings.polish
    steps = spread * rng.standard_normal((VARIANTS // 2, len(member.weights)))
    logarithms = np.log(np.maximum(member.weights, _LEAST_WEIGHT)) + np.vstack([steps, -steps])
    variants = [dataclasses.replace(member, weights=softmax(row)) for row in logarithms]
    seeds = [draw_seed(rng)] * VARIANTS
    duel = draw_duel(member, seeds[0], RACES_IN_A_JOB)
    times, chosen = _race(racing, variants, seeds, duel, generation, run_jobs)
    fastest = [
        index for index in np.argsort(times, kind="stable")[:_KEPT] if math.isfinite(times[index])
    ]
    if not fastest:
        return member
    weights: Array = softmax(logarithms[fastest].mean(axis=0))
    examples = join_pairs(chosen[index] for index in fastest)
    # The job draws from a copy of the generator, whether or not it runs in another process.
    training = member.iaf, examples, copy.deepcopy(rng)
    before = dataclasses.replace(member, weights=weights)
    after = dataclasses.replace(before, iaf=run_jobs(racing.train, [training])[0])
    # A flow learns the goals that look best over two seconds, which need not make a lap quicker.
    # The updated flow is kept only if the race time improves.
    seeds = [draw_seed(rng) for _ in range(RACES_IN_A_JOB)]
    both = [before] * len(seeds) + [after] * len(seeds)
    times, _ = _race(racing, both, seeds * 2, duel, generation, run_jobs)
    return after if sum(times[len(seeds) :]) < sum(times[: len(seeds)]) else before


def _race(
    racing: Racing,
    members: list[Member],
    seeds: list[int],
    duel: dict[str, Any],
    generation: int,
    run_jobs: RunJobs,
) -> tuple[list[float], list[Pairs]]:
    parts = [
        slice(first, first + RACES_IN_A_JOB) for first in range(0, len(members), RACES_IN_A_JOB)
    ]
    jobs = [(racing, members[part], seeds[part], duel, generation) for part in parts]
    races = [race for done in run_jobs(race_variants, jobs) for race in done]
    return [time for time, _ in races], [chosen for _, chosen in races]


def race_variants(
    racing: Racing, variants: list[Member], seeds: list[int], duel: dict[str, Any], generation: int
) -> list[tuple[float, Pairs]]:
    """Each one's score, which is infinite after a crash, and the goals that it chose."""
    settings = racing.settings
    turn, rest = divmod(generation, _OWN_TRACK_EVERY)
    if rest:
        track = _generated(settings.seed, (generation - turn) % _GENERATED_TRACKS)
    else:
        track = racing.tracks[turn % len(racing.tracks)]
    races = self_play(variants, track, seeds, record=["chosen"], **racing.options, **duel)
    return [
        (math.inf if race.crashed else race.time + place_cost(race, duel), race.chosen)
        for race in races
    ]


@functools.lru_cache(maxsize=_GENERATED_TRACKS)
def _generated(seed: int, number: int) -> Track:
    return draw_track(stream(seed, Stream.TRACK, number))
