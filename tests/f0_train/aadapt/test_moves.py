import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from f0_train.aadapt import moves


@given(st.integers(0, 2**32), st.integers(2, 13), st.sampled_from([0.02, 1.0]))
def test_hit_and_run_stays_on_the_simplex(seed, dimensions, concentration):
    random = np.random.default_rng(seed)
    point = random.dirichlet(np.full(dimensions, concentration))
    for _ in range(20):
        point = moves.hit_and_run(point, random)
        assert point.min() >= 0 and point.sum() == pytest.approx(1, abs=1e-12)


def test_hit_and_run_spreads_from_one_point_to_the_uniform_distribution():
    random, points = np.random.default_rng(0), []
    for _ in range(300):
        point = np.array([0.7, 0.1, 0.1, 0.1])
        for _ in range(40):
            point = moves.hit_and_run(point, random)
        points.append(point)
    for weights in np.transpose(points):
        assert stats.kstest(weights, stats.beta(1, 3).cdf).pvalue > 0.002


def papers_acceptance(colder, hotter, gap):
    return np.mean([min(1.0, np.exp(a - b)) ** gap for a in colder for b in hotter])


def test_annealing_finds_the_least_beta_that_meets_the_target():
    scores = np.random.default_rng(1).normal([[0.0], [0.5], [1.0]], 1.0, (3, 30))
    betas = moves.anneal(scores, np.zeros(3), 0.7, 100.0)
    assert betas[2] == 0
    for level, gap in enumerate(-np.diff(betas)):
        assert papers_acceptance(scores[level], scores[level + 1], gap) == pytest.approx(0.7)
        assert papers_acceptance(scores[level], scores[level + 1], 0.99 * gap) > 0.7


def test_annealing_never_warms_and_is_capped_when_no_beta_would_do():
    scores = np.random.default_rng(1).normal(size=(3, 30))
    assert moves.anneal(scores, np.array([9.0, 4.0, 0.0]), 0.99, 20.0).tolist() == [9, 4, 0]
    assert moves.anneal(scores, np.zeros(3), 0.1, 20.0).tolist() == [20, 10, 0]


def test_swaps_reach_the_enumerated_distribution_over_levels():
    values, betas, random = (
        np.array([0.0, 0.6, 1.5]),
        np.array([2.0, 0.8, 0.0]),
        np.random.default_rng(2),
    )
    orders = list(itertools.permutations(range(3)))
    expected = np.array([np.exp(-betas @ values[list(order)]) for order in orders])
    seen = [
        orders.index(tuple(moves.swap(values[:, None], betas, 60, random)[0].ravel()))
        for _ in range(2000)
    ]
    assert stats.chisquare(np.bincount(seen), 2000 * expected / expected.sum()).pvalue > 0.01


def test_swaps_lose_nobody_and_sort_when_cold():
    scores = np.random.default_rng(3).permutation(12).reshape(3, 4).astype(float)
    order, _ = moves.swap(scores, np.array([200.0, 100.0, 0.0]), 2000, np.random.default_rng(4))
    assert np.sort(scores.ravel()[order]).ravel().tolist() == list(range(12))


def test_the_number_of_swaps_is_the_papers_and_bounded():
    assert moves.swap_count(5, 160, 0.5) == 8000
    assert moves.swap_count(5, 160, 0.0) == 4_000_000
