import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from f0_train.aadapt.dpp import sample_dpp, similarity


@pytest.mark.parametrize("size", [2, 3])
def test_subsets_are_as_likely_as_their_determinants(size):
    random = np.random.default_rng(0)
    kernel = similarity(random.dirichlet(np.ones(4), 6), 0.5)
    subsets = list(itertools.combinations(range(6), size))
    determinants = np.array([np.linalg.det(kernel[np.ix_(subset, subset)]) for subset in subsets])
    counts = Counter(tuple(sample_dpp(kernel, size, random)) for _ in range(2500))
    seen = [counts[subset] for subset in subsets]
    assert stats.chisquare(seen, 2500 * determinants / determinants.sum()).pvalue > 0.01
    assert stats.chisquare(seen).pvalue < 1e-6


def test_the_kernel_is_the_papers():
    assert similarity(np.array([[1.0, 0.0], [0.7, 0.3]]), 0.5)[0, 1] == pytest.approx(
        np.exp(-0.18 / 0.25)
    )


def test_copies_are_drawn_only_when_nothing_else_is_left():
    kernel = similarity(np.repeat(np.eye(3), 4, axis=0), 0.5)
    for seed in range(20):
        assert [index // 4 for index in sample_dpp(kernel, 3, np.random.default_rng(seed))] == [
            0,
            1,
            2,
        ]
        assert len(set(sample_dpp(kernel, 7, np.random.default_rng(seed)))) == 7
    assert sample_dpp(kernel, 12, np.random.default_rng(0)) == list(range(12))


def test_many_are_drawn_from_a_level_of_the_papers_size():
    random = np.random.default_rng(0)
    assert (
        len(set(sample_dpp(similarity(random.dirichlet(np.ones(13), 160), 5.0), 120, random)))
        == 120
    )
