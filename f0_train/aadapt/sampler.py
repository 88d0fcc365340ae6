"""Annealed adaptive population tempering. It knows only a function to evaluate and a step to train.

Each job draws from its own stream of random numbers, named by the seed, the iteration and its
place. So the result depends neither on who runs the jobs nor on their order, and a state is all
that is needed to carry on.
"""

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from f0_gym.toolkit import Array
from f0_train.aadapt import moves
from f0_train.aadapt.settings import Settings

# Calls a function with each tuple of arguments, wherever it likes, and returns the results in
# order.
RunJobs = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]


class Stream(enum.IntEnum):
    """What random numbers are for."""

    START, PICK, VISIT, SWAP, TRIAL, DPP, OBSERVE, MAF, POLISH, TRACK, PROBE, SPREAD = range(12)


class Objective(Protocol):
    """f(x, θ), for x on a simplex and a model θ that can be trained."""

    @property
    def dimensions(self) -> int: ...

    @property
    def scale(self) -> float:
        """A typical f: the unit in which β is capped."""

    def first_model(self) -> Any: ...

    def evaluate(self, point: Array, model: Any, seed: int, limit: float) -> tuple[float, Any]:
        """A finite f that the arguments fix, and data to train on.

        Any f above `limit` may be given as infinity.
        """

    def train(self, model: Any, data: Any, rng: np.random.Generator) -> Any:
        """A new model."""


class Particle(NamedTuple):
    point: Array
    model: Any
    seed: int  # of the evaluation that gave its score, and of those that its proposals get
    score: float


class Iteration(NamedTuple):
    """What an iteration left, a row for each level."""

    betas: Array  # (L,)
    scores: Array  # (L, D)
    diversity: Array  # (L,): the Frobenius norm of the distances between a level's points
    accepted: Array  # (L,): the share of proposals
    swapped: Array  # (L − 1,): the share of swaps with the next hotter level


@dataclass(frozen=True)
class State:
    levels: list[list[Particle]]  # the coldest first
    history: list[Iteration]  # from the start, which counts as iteration 0

    @property
    def iteration(self) -> int:
        return len(self.history) - 1


def stream(seed: int, purpose: Stream, *place: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *place)))


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def start(objective: Objective, settings: Settings, run_jobs: RunJobs) -> State:
    """Points drawn uniformly and scored, with every level at β = 0."""
    count = settings.levels
    size = settings.members
    jobs = [
        (objective, stream(settings.seed, Stream.START, index)) for index in range(count * size)
    ]
    particles = run_jobs(first_particle, jobs)
    levels = [particles[level * size : (level + 1) * size] for level in range(count)]
    return State(levels, [_describe(levels, np.zeros(count), np.ones(count), np.ones(count - 1))])


def advance(objective: Objective, settings: Settings, state: State, run_jobs: RunJobs) -> State:
    """One iteration: anneal, take some members of each level through their rounds, then swap."""
    number = state.iteration + 1
    seed = settings.seed
    last = state.history[-1]
    target = settings.alpha ** (number / max(settings.levels - 1, 1))
    betas = moves.anneal(last.scores, last.betas, target, settings.max_beta / objective.scale)

    levels = [list(level) for level in state.levels]
    picker = stream(seed, Stream.PICK, number)
    places = [  # the hottest level comes last, so that its short jobs fill the gaps between workers
        (level, member)
        for level in range(settings.levels)
        for member in picker.choice(settings.members, settings.visits, replace=False).tolist()
    ]
    jobs = [
        (
            objective,
            settings,
            levels[level][member],
            betas[level],
            stream(seed, Stream.VISIT, number, level, member),
        )
        for level, member in places
    ]
    accepted = np.zeros(settings.levels)
    for (level, member), (particle, share) in zip(places, run_jobs(visit, jobs), strict=True):
        levels[level][member] = particle
        accepted[level] += share / settings.visits

    count = (
        moves.swap_count(settings.levels, settings.members, target)
        if settings.swaps is None
        else settings.swaps
    )
    order, swapped = moves.swap(_scores(levels), betas, count, stream(seed, Stream.SWAP, number))
    particles = [particle for level in levels for particle in level]
    levels = [[particles[index] for index in row] for row in order.tolist()]
    return State(levels, [*state.history, _describe(levels, betas, accepted, swapped)])


def visit(
    objective: Objective,
    settings: Settings,
    particle: Particle,
    beta: float,
    rng: np.random.Generator,
) -> tuple[Particle, float]:
    """Rounds of Metropolis-Hastings, each followed by training.

    Also returns the share of proposals accepted.
    """
    point, model, seed, score = particle
    data = None
    accepted = 0
    for rounds_left in reversed(range(settings.rounds)):
        for _ in range(settings.proposals):
            proposal = moves.hit_and_run(point, rng)
            if beta == 0:  # accepted whatever its score, so only the round's last needs evaluating
                point = proposal
                data = None
                accepted = accepted + 1
                continue
            # Drawn first, so that a hopeless evaluation can stop.
            limit = score + rng.exponential() / beta
            proposed_score, proposed_data = objective.evaluate(proposal, model, seed, limit)
            if proposed_score <= limit:
                point = proposal
                score = proposed_score
                data = proposed_data
                accepted = accepted + 1
        if data is None:
            data = objective.evaluate(point, model, seed, math.inf)[1]
        model = objective.train(model, data, rng)
        seed = draw_seed(rng)
        if beta > 0 or not rounds_left:  # the score went stale with the model
            score, data = objective.evaluate(point, model, seed, math.inf)
    return Particle(point, model, seed, score), accepted / (settings.rounds * settings.proposals)


def first_particle(objective: Objective, rng: np.random.Generator) -> Particle:
    point = rng.dirichlet(np.ones(objective.dimensions))
    model = objective.first_model()
    seed = draw_seed(rng)
    return Particle(point, model, seed, objective.evaluate(point, model, seed, math.inf)[0])


def _scores(levels: list[list[Particle]]) -> Array:
    return np.array([[particle.score for particle in level] for level in levels])


def _describe(
    levels: list[list[Particle]], betas: Array, accepted: Array, swapped: Array
) -> Iteration:
    points = np.array([[particle.point for particle in level] for level in levels])
    diversity = points.shape[1] * np.sqrt(2 * points.var(axis=1).sum(axis=1))
    return Iteration(betas, _scores(levels), diversity, accepted, swapped)
