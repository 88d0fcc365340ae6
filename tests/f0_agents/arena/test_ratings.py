import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, stats

from f0_agents.arena.tournament.ratings import bradley_terry, wilson_interval

BEATS = np.array([[0, 7, 9, 10], [3, 0, 6, 10], [1, 2, 0, 10], [0, 0, 0, 0]], float)


def deviance(ratings, beats):
    """-2 log posterior, written in Elo's terms."""
    chances = 1 / (1 + 10 ** ((ratings[None] - ratings[:, None]) / 400))
    return -2 * (beats * np.log(chances)).sum() + (((ratings - 1000) / 800) ** 2).sum()


def fit(beats, driver, value=None):
    """The best ratings that average 1000, by SciPy, with `driver` held at `value` if given."""
    rules = [{"type": "eq", "fun": np.mean}]
    rules += (
        [] if value is None else [{"type": "eq", "fun": lambda x: 1000 + 100 * x[driver] - value}]
    )
    found = optimize.minimize(
        lambda x: deviance(1000 + 100 * x, beats),
        np.zeros(len(beats)),
        constraints=rules,
        tol=1e-10,
    )
    return 1000 + 100 * found.x, found.fun


@pytest.mark.parametrize(("wins", "races"), [(0, 1), (0, 10), (3, 10), (10, 10), (237, 400)])
def test_win_rate_intervals_are_wilsons(wins, races):
    z = 1.959964
    middle = (wins + z**2 / 2) / (races + z**2)
    reach = z / (races + z**2) * math.sqrt(wins * (races - wins) / races + z**2 / 4)
    assert wilson_interval(wins, races) == pytest.approx([middle - reach, middle + reach], abs=1e-6)


def test_ratings_and_intervals_match_a_general_optimiser():
    table = bradley_terry(BEATS)
    best, least = fit(BEATS, 0)
    assert table[:, 0] == pytest.approx(best, abs=0.1)
    for driver, (_, *ends) in enumerate(table):
        assert [fit(BEATS, driver, end)[1] - least for end in ends] == pytest.approx(
            [stats.chi2.ppf(0.95, 1)] * 2, abs=1e-3
        )


def test_many_races_give_the_odds_of_the_wins():
    (first, *_), (second, *_) = bradley_terry(np.array([[0, 7500], [2500, 0]]))
    assert first - second == pytest.approx(400 * math.log10(3), abs=0.01)


def test_intervals_cover_the_true_rating_95_times_in_100():
    rng, truth = np.random.default_rng(1), np.array([1150, 1000, 850])
    chances = 1 / (1 + 10 ** ((truth[None] - truth[:, None]) / 400))
    covered = []
    for _ in range(150):
        won = np.triu(rng.binomial(20, chances), 1)
        _, low, high = bradley_terry(won + np.triu(20 - won, 1).T).T
        covered += list((low < truth) & (truth < high))
    assert 0.92 < np.mean(covered) < 0.98


@settings(max_examples=25)
@given(
    arrays(float, (4, 4), elements=st.sampled_from([0, 0, 1, 5, 100_000])),
    st.permutations(range(4)),
)
def test_any_table_gives_finite_ratings_whatever_its_order(beats, order):
    np.fill_diagonal(beats, 0)
    table = bradley_terry(beats)
    rating, low, high = table.T
    assert rating.mean() == pytest.approx(1000) and (low < rating).all() and (rating < high).all()
    assert bradley_terry(beats[np.ix_(order, order)]) == pytest.approx(table[order], abs=0.1)
