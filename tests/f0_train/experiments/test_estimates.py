import math

import numpy as np
import pytest
from scipy import stats

from f0_train.experiments import paper
from f0_train.experiments.estimates import log_trend, mean, mean_band, median, paired_test, rate


@pytest.mark.parametrize("count", [2, 7, 400])
def test_means_and_their_bands_agree_with_scipy(count):
    samples = np.random.default_rng(count).normal(3, 2, (count, 4))
    for column, band in zip(samples.T, mean_band(samples).T, strict=True):
        expected = [column.mean(), *stats.ttest_1samp(column, 0).confidence_interval()]
        assert band == pytest.approx(expected)
        assert mean(column) == pytest.approx(expected)


@pytest.mark.parametrize("wins", [0, 1, 237, 400])
def test_rates_agree_with_scipy(wins):
    expected = stats.binomtest(wins, 400).proportion_ci(method="wilson")
    assert rate(np.arange(400) < wins) == pytest.approx([wins / 400, *expected])


def test_too_few_samples_give_no_interval():
    assert mean([2.0]).value == 2.0 and math.isnan(mean([2.0]).low)
    assert np.isnan([mean([]), rate([])]).all()
    assert median([1, 2, 3, 4, 5]).value == 3 and math.isnan(median([1, 2, 3, 4, 5]).low)


@pytest.mark.parametrize("count", [6, 17, 40, 401])
def test_medians_agree_with_scipy(count):
    samples = np.random.default_rng(count).exponential(size=count)
    assert median(samples) == pytest.approx(
        [np.median(samples), *stats.quantile_test(samples).confidence_interval()]
    )


def test_a_median_counts_races_that_never_identified():
    assert median([1, 2, 3, 4, 5, 6, math.inf, math.inf, math.inf, math.inf]) == (5.5, 2, math.inf)
    assert median([1, math.inf, math.inf]).value == math.inf


@pytest.mark.parametrize("seed", range(4))
def test_the_paired_test_agrees_with_scipy(seed):
    before, after = np.random.default_rng(seed).random((2, 400)) < [[0.5], [0.55]]
    expected = stats.ttest_rel(after.astype(float), before.astype(float))
    change, p = paired_test(after, before)
    assert p == pytest.approx(expected.pvalue)
    assert change == pytest.approx([after.mean() - before.mean(), *expected.confidence_interval()])


def test_pairs_that_all_change_alike_are_not_certainty():
    assert paired_test([True, False], [True, False])[1] == 1.0
    assert paired_test([True] * 4, [False] * 4)[1] == pytest.approx(stats.binomtest(4, 4).pvalue)


def test_the_trend_through_the_papers_table_is_the_papers():
    a, b = log_trend(list(paper.LOW_ITTC), [[share.value] for share in paper.LOW_ITTC.values()])
    assert [a.value, b.value] == pytest.approx(
        [term.value for term in paper.LOW_ITTC_TREND], abs=0.01
    )


def test_a_trend_is_not_blurred_by_what_paired_races_share():
    levels, own = np.array([0.01, 0.1, 1.0]), np.random.default_rng(0).normal(5, 3, 50)
    a, b = log_trend(levels, own - 0.4 * np.log(levels)[:, None])
    assert a == pytest.approx(mean(own))
    assert b == pytest.approx([-0.4] * 3)
