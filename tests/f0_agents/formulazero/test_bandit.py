import math

import numpy as np
import pytest

from f0_agents.formulazero import Exp3


def test_an_update_is_algorithm_2():
    bandit = Exp3(3, 4, step=0.5)
    bandit.belief = np.array([0.5, 0.3, 0.2])
    bandit.update([0, 0, 2, 0], [0.4, 0.4, 1.0, 0.4])
    expected = np.array(
        [0.5 * math.exp(-0.5 * 3 * 0.4 / (4 * 0.5)), 0.3, 0.2 * math.exp(-0.5 / (4 * 0.2))]
    )
    assert bandit.belief == pytest.approx(expected / expected.sum())


def test_mirror_descent_is_a_softmax_of_summed_losses():
    losses, bandit = np.random.default_rng(0).random((30, 5)), Exp3(5, step=0.3)
    for row in losses:
        bandit.update_all(row)
    expected = np.exp(-0.3 * losses.sum(axis=0))
    assert bandit.belief == pytest.approx(expected / expected.sum())


def test_draws_follow_the_belief():
    bandit = Exp3(4, 20_000, seed=0)
    bandit.belief = np.array([0.1, 0.0, 0.6, 0.3])
    assert np.bincount(bandit.draw()) / 20_000 == pytest.approx(bandit.belief, abs=0.01)


@pytest.mark.parametrize("arms", [1, 8])
def test_proposition_2_bounds_the_regret(arms):
    options, rounds, regrets = 10, 1500, []
    for seed in range(4):
        means = np.full((rounds, options), 0.7)
        means[: rounds // 4, 0] = means[rounds // 4 :, 1] = 0.1  # the early leader is a decoy
        losses = (np.random.default_rng(seed).random(means.shape) < means).astype(float)
        bandit, paid = Exp3(options, arms, rounds=rounds, seed=100 + seed), 0.0
        for row in losses:
            paid += bandit.belief @ row
            drawn = bandit.draw()
            bandit.update(drawn, row[drawn])
        regrets.append(paid - losses.sum(axis=0).min())
    bound = math.sqrt(2 * ((options - 1) / arms + 1) * rounds * math.log(options))
    never_learning = losses.mean(axis=1).sum() - losses.sum(axis=0).min()
    assert np.mean(regrets) <= bound < never_learning


def test_a_share_lets_a_lost_option_return():
    bandit = Exp3(2, step=5.0, share=0.01)
    for losses in [[0, 1]] * 500 + [[1, 0]] * 2:
        bandit.update_all(losses)
    assert bandit.belief[1] > 0.9


@pytest.mark.parametrize(
    ("drawn", "losses"), [([0], [1.5]), ([0], [math.nan]), ([3], [0.5]), ([0, 1], [0.5])]
)
def test_a_refused_update_changes_nothing(drawn, losses):
    bandit = Exp3(3)
    with pytest.raises(ValueError, match=r"losses|drawn"):
        bandit.update(drawn, losses)
    assert (bandit.belief == 1 / 3).all()
