import numpy as np
import pytest

from f0_agents.formulazero import Flow
from f0_agents.formulazero.selfplay import Pairs

torch = pytest.importorskip("torch")
pytest.importorskip("zuko")
from f0_train.aadapt import flows  # noqa: E402


def examples(count, random):
    """Goals of spread 0.5 whose first number follows the context."""
    side = random.choice([-1.0, 1.0], count)
    contexts = (
        0.1 + 0.1 * side[:, None] * (np.arange(101) % 2) + 0.01 * random.normal(size=(count, 101))
    )
    goals = 0.5 * random.normal(size=(count, 6)) + [0, 1, 0, 0, 0, 0]
    goals[:, 0] += side
    return Pairs(contexts.astype(np.float32), goals.astype(np.float32))


@pytest.fixture(scope="module")
def iaf():
    random = np.random.default_rng(0)
    return flows.train_iaf(
        Flow(), examples(500, random), random, steps=30, learning_rate=2e-3, prior_share=0.0
    )


def test_the_iafs_density_and_its_gradient_are_those_of_zukos_inverse(iaf):
    module = flows.to_zuko(iaf)
    contexts, goals = map(torch.tensor, examples(20, np.random.default_rng(1)))
    transform = module.transform(contexts)
    noise = transform.inv(goals)
    expected = module.base().log_prob(noise) - transform.call_and_ladj(noise)[1]
    found = flows.iaf_log_likelihood(module, contexts, goals)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    gradients = (
        torch.autograd.grad(value.mean(), list(module.parameters())) for value in (found, expected)
    )
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_a_trained_iaf_proposes_goals_like_those_chosen_with_or_without_torch(iaf):
    random = np.random.default_rng(2)
    noise, chosen = random.standard_normal((500, 6), np.float32), examples(6, random)
    for context in chosen.contexts:
        goals, _ = iaf.transform(noise, context)
        with torch.no_grad():
            expected = flows.to_zuko(iaf).transform(torch.tensor(context))(torch.tensor(noise))
        np.testing.assert_allclose(goals, expected, atol=1e-3)
        np.testing.assert_allclose(goals.mean(axis=0)[:2], [np.sign(context[1] - 0.1), 1], atol=0.4)
        assert goals.std(axis=0).max() < 0.8


def test_the_prior_keeps_an_iaf_from_collapsing():
    one_goal = Pairs(np.full((10, 101), 0.1, np.float32), np.zeros((10, 6), np.float32))
    noise, spreads = np.random.default_rng(0).normal(size=(500, 6)), {}
    for share in (0.0, 0.2):
        options = {"steps": 20, "learning_rate": 2e-3, "prior_share": share}
        flow = flows.train_iaf(Flow(), one_goal, np.random.default_rng(1), **options)
        spreads[share] = np.median(flow.transform(noise, one_goal.contexts[0])[0].std(axis=0))
    assert spreads[0.0] < 0.1 and spreads[0.2] > 0.25


def test_a_trained_maf_nears_the_true_density_with_or_without_torch():
    random = np.random.default_rng(3)
    maf = flows.train_maf(
        Flow(), examples(2000, random), examples(200, random), random, steps=60, learning_rate=2e-3
    )
    fresh = examples(300, random)
    found = [maf.log_likelihood(goal, context) for context, goal in zip(*fresh, strict=True)]
    with torch.no_grad():
        expected = flows.maf_log_likelihood(flows.to_zuko(maf), *map(torch.tensor, fresh))
    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert np.mean(found) == pytest.approx(-3 * np.log(2 * np.pi * np.e * 0.25), abs=0.6)


def test_a_wild_learning_rate_still_gives_a_flow():
    random = np.random.default_rng(4)
    flow = flows.train_iaf(
        Flow(), examples(50, random), random, steps=5, learning_rate=1.0, prior_share=0.0
    )
    assert np.isfinite(flow.parameters).all()
