"""Improve routes by random search: change one in eight ways, and keep the best.

Each plan polishes the route that the car follows, and a challenger that passes, however badly.
Every few plans the challenger is sketched anew. It is followed once it costs less.
"""

import math

from f0_agents.control.state import Record
from f0_agents.planning.candidates import (
    CANDIDATE,
    CHALLENGER,
    FOLLOWED,
    draw,
    keep,
    net_cost,
    weigh,
)
from f0_agents.planning.corridor import Corridor
from f0_agents.planning.nudges import nudge
from f0_agents.planning.room import ROWS
from f0_agents.planning.scoring import ROLLOUT, SCORE, score
from f0_agents.planning.sketches import draw_run_ups, sketch
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import LANES, Array, kernel

_FOLLOWED_ROUNDS = 29  # in a plan
_CHALLENGER_ROUNDS = 45
_SKETCHED_ROUNDS = 15  # in a plan that also makes
_SKETCHES = 10
_CHALLENGER_AGE = 3  # plans
_URGENT = 3.0  # s of danger, from which every other sketch is a way out for the followed route
_LATEST_RELEASE = 0.4  # of the rows, for a route that gives up its pass
_LEAST_GAIN = 1e-4  # s


@kernel(allocates=False)
def search(corridor: Corridor, problem: Array, rng: Array, candidates: Array) -> None:
    """Improve the FOLLOWED and the CHALLENGER of `candidates`, whose scores are up to date."""
    rollout = on_stack(ROWS, ROLLOUT)
    scores = on_stack(1, SCORE)
    guess = on_stack(1, CANDIDATE)[0]
    followed, challenger = candidates[FOLLOWED], candidates[CHALLENGER]
    rounds = _CHALLENGER_ROUNDS
    challenger.age += 1.0
    is_urgent = followed.cost - followed.time > _URGENT
    if challenger.age >= _CHALLENGER_AGE or is_urgent:
        challenger.age = 0.0
        challenger.cost = math.inf
        rounds = _SKETCHED_ROUNDS
        for turn in range(_SKETCHES):
            abreast = sketch(corridor, problem, rng, followed, guess)
            is_way_out = is_urgent and turn % 2 == 1
            if is_way_out:
                _draw_holds(rng, scores[0])
            else:
                draw_run_ups(corridor, rng, abreast, scores[0])
            _spread(guess, rollout)
            score(corridor, rollout, scores)
            _keep_best(rollout, scores[0], not is_way_out, followed if is_way_out else challenger)
    _polish(corridor, rng, rounds, True, challenger)
    _draw_holds(rng, scores[0])
    _spread(followed, rollout)
    score(corridor, rollout, scores)
    _keep_best(rollout, scores[0], False, followed)
    _polish(corridor, rng, _FOLLOWED_ROUNDS, False, followed)


@kernel(allocates=False)
def rescore(corridor: Corridor, candidates: Array, rollout: Array) -> None:
    """Bring the scores of `candidates` up to date. Each is left in its own slot of `rollout`."""
    scores = on_stack(1, SCORE)
    given = scores[0]
    for slot in range(LANES):
        candidate = candidates[slot % len(candidates)]
        _copy_holds(candidate, slot, given)
        for i in range(ROWS):
            rollout[i].offset[slot] = candidate.offsets[i]
    score(corridor, rollout, scores)
    for slot in range(len(candidates)):
        keep(rollout, given, slot, candidates[slot])


@kernel(allocates=False)
def _polish(corridor: Corridor, rng: Array, rounds: int, is_challenger: bool, best: Record) -> None:
    """Nudge a candidate. Each round also tries the sum of all that helped in the one before."""
    rollout = on_stack(ROWS, ROLLOUT)
    scores = on_stack(1, SCORE)
    trend = on_stack(1, CANDIDATE)[0]
    given = scores[0]
    _clear(trend)
    for _ in range(rounds):
        for slot in range(LANES):
            _copy_holds(best, slot, given)
        nudge(corridor, rng, best, trend, rollout, given)
        score(corridor, rollout, scores)
        _clear(trend)
        before = net_cost(best, is_challenger)
        for slot in range(LANES):
            if _slot_cost(given, slot, is_challenger) < before - _LEAST_GAIN:
                trend.age = 1.0
                trend.hold += given.hold[slot] - best.hold
                trend.release += given.release[slot] - best.release
                for i in range(ROWS):
                    trend.offsets[i] += rollout[i].offset[slot] - best.offsets[i]
        _keep_best(rollout, given, is_challenger, best)


@kernel(allocates=False)
def _keep_best(rollout: Array, scores: Record, is_challenger: bool, best: Record) -> None:
    """Let the cheapest slot replace `best`, if it costs less."""
    least = net_cost(best, is_challenger)
    chosen = -1
    for slot in range(LANES):
        cost = _slot_cost(scores, slot, is_challenger)
        if cost < least:
            least, chosen = cost, slot
    if chosen >= 0:
        keep(rollout, scores, chosen, best)


@kernel(allocates=False, inline=True)
def _slot_cost(scores: Record, slot: int, is_challenger: bool) -> float:
    time, cost = scores.time[slot], scores.cost[slot]
    return weigh(time, cost, scores.danger[slot], scores.passed[slot], is_challenger)


@kernel(allocates=False, inline=True)
def _draw_holds(rng: Array, given: Record) -> None:
    """The first slot attacks, the second follows, and the others first fall back."""
    for slot in range(LANES):
        given.attack[slot] = slot == 0
        given.hold[slot] = draw(rng)
        given.release[slot] = draw(rng, 0.0, _LATEST_RELEASE * ROWS) * (slot > 1)


@kernel(allocates=False, inline=True)
def _copy_holds(candidate: Record, slot: int, given: Record) -> None:
    given.hold[slot] = candidate.hold
    given.release[slot] = candidate.release
    given.attack[slot] = candidate.attack


@kernel(allocates=False, inline=True)
def _spread(candidate: Record, rollout: Array) -> None:
    for i in range(ROWS):
        for slot in range(LANES):
            rollout[i].offset[slot] = candidate.offsets[i]


@kernel(allocates=False, inline=True)
def _clear(trend: Record) -> None:
    trend.hold = trend.release = trend.age = 0.0
    for i in range(ROWS):
        trend.offsets[i] = 0.0
