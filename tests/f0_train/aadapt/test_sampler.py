"""The whole sampler on targets whose answers are known."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from f0_train.aadapt import Settings, sampler


class Known:
    """An objective whose model counts the times that it was trained."""

    scale = 1.0

    def __init__(self, function, dimensions=3, stops_early=True):
        self.function, self.dimensions, self.stops_early, self.evaluations = (
            function,
            dimensions,
            stops_early,
            0,
        )

    def first_model(self):
        return 0

    def evaluate(self, point, model, seed, limit):
        self.evaluations += 1
        score = float(self.function(point, model))
        return math.inf if score > limit and self.stops_early else score, (point, model)

    def train(self, model, data, random):
        assert data[1] == model
        return model + 1


def in_order(function, jobs):
    return [function(*arguments) for arguments in jobs]


def backwards(function, jobs):
    return in_order(function, jobs[::-1])[::-1]


def sample(objective, run_jobs=in_order, **changes):
    settings = Settings(prototypes=1, **changes)
    state = sampler.start(objective, settings, run_jobs)
    for _ in range(settings.iterations):
        state = sampler.advance(objective, settings, state, run_jobs)
    return state


def chains(objective, beta, count):
    """Where independent chains end that all begin near one corner."""
    settings, point = Settings(rounds=4, proposals=10), np.array([0.9, 0.05, 0.05])
    first = sampler.Particle(point, 0, 0, objective.function(point, 0))
    ends = [
        sampler.visit(objective, settings, first, beta, np.random.default_rng(seed))
        for seed in range(count)
    ]
    return np.array([particle.point for particle, _ in ends]), [share for _, share in ends]


def boltzmann_cdf(beta):
    """Of the first weight on the 3-simplex, when f is that weight."""
    x = np.linspace(0, 1, 2001)
    cumulative = integrate.cumulative_trapezoid((1 - x) * np.exp(-beta * x), x, initial=0)
    return lambda values: np.interp(values, x, cumulative / cumulative[-1])


def test_beta_zero_is_uniform_and_needs_few_evaluations():
    objective = Known(lambda x, _: 100 * x[0])
    points, accepted = chains(objective, 0.0, 400)
    for weights in points.T:
        assert stats.kstest(weights, stats.beta(1, 2).cdf).pvalue > 0.003
    assert set(accepted) == {1.0}
    assert objective.evaluations == 400 * 5  # one a round for its data, and one for the last score


def test_a_fixed_beta_gives_the_boltzmann_distribution():
    points, _ = chains(Known(lambda x, _: x[0]), 6.0, 600)
    assert stats.kstest(points[:, 0], boltzmann_cdf(6.0)).pvalue > 0.01
    for wrong in (4.0, 9.0):
        assert stats.kstest(points[:, 0], boltzmann_cdf(wrong)).pvalue < 0.01


def test_each_level_has_the_boltzmann_distribution_of_its_beta():
    size = {"levels": 3, "members": 300, "visits": 100, "iterations": 6, "swaps": 3000}
    state = sample(Known(lambda x, _: x[0]), alpha=0.001, max_beta=12, **size)
    assert state.history[-1].betas.tolist() == [12, 6, 0]
    for scores, beta in zip(state.history[-1].scores, (12, 6, 0), strict=True):
        assert stats.kstest(scores, boltzmann_cdf(beta)).pvalue > 0.003


def test_every_mode_is_kept():
    modes = 0.1 + 0.6 * np.eye(4)
    objective = Known(lambda x, _: np.linalg.norm(modes - x, axis=1).min(), dimensions=4)
    state = sample(
        objective, levels=4, members=60, visits=15, iterations=25, alpha=0.8, max_beta=100
    )
    distances = np.array(
        [np.linalg.norm(modes - particle.point, axis=1) for particle in state.levels[0]]
    )
    assert distances.min(axis=1).mean() < 0.07 < 0.25 < state.history[-1].scores[-1].mean()
    assert np.bincount(distances.argmin(axis=1), minlength=4).min() >= 7
    assert (np.diff([row.betas for row in state.history], axis=0) >= 0).all()


SMALL = {"levels": 3, "members": 5, "visits": 2, "iterations": 6, "alpha": 0.6}


def test_neither_stopping_early_nor_the_order_of_jobs_changes_a_bit():
    def function(x, model):
        return x[0] - 0.01 * model

    plain = sample(Known(function, stops_early=False), **SMALL)
    for other in (sample(Known(function), **SMALL), sample(Known(function), backwards, **SMALL)):
        np.testing.assert_equal(other.levels, plain.levels)
        np.testing.assert_equal(other.history, plain.history)
    assert not np.array_equal(
        sample(Known(function), seed=1, **SMALL).history[-1].scores, plain.history[-1].scores
    )


def test_no_score_is_stale_and_diversity_is_the_papers():
    state = sample(Known(lambda x, model: x[0] - model), **SMALL)
    particles = [particle for level in state.levels for particle in level]
    assert all(particle.score == particle.point[0] - particle.model for particle in particles)
    assert sum(particle.model for particle in particles) == 6 * 3 * 2 * 2
    distances = [
        [np.linalg.norm(a.point - b.point) for a in state.levels[0]] for b in state.levels[0]
    ]
    assert state.history[-1].diversity[0] == pytest.approx(np.linalg.norm(distances))


def test_one_level_of_one_member_is_a_random_walk():
    state = sample(Known(lambda x, _: x[0]), levels=1, members=1, visits=1, iterations=2)
    assert state.iteration == 2 and state.history[-1].betas.tolist() == [0]
