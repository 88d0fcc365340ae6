import pickle

import numpy as np
import pytest

from f0_agents.formulazero import Flow
from f0_agents.formulazero.flows.flow import PARAMETERS


def test_agrees_with_zuko():
    torch, zuko = pytest.importorskip("torch"), pytest.importorskip("zuko")
    torch.manual_seed(0)
    theirs = zuko.flows.MAF(6, 101, transforms=5, hidden_features=(100, 100)).requires_grad_(False)
    for parameter in theirs.parameters():
        parameter.copy_((1.5 * parameter).half())
    ours = Flow.from_state(theirs.state_dict())
    context, points = torch.rand(101), torch.randn(50, 6)
    expected, log_jacobians = theirs.transform(context).call_and_ladj(points)
    moved, found = ours.transform(points.numpy(), context.numpy())
    assert np.abs(moved - points.numpy()).mean() > 0.1
    assert moved == pytest.approx(expected.numpy(), abs=1e-4)
    assert found == pytest.approx(log_jacobians.numpy(), abs=1e-4)
    likelihood = ours.log_likelihood(points[0].numpy(), context.numpy())
    assert likelihood == pytest.approx(float(theirs(context).log_prob(points[0])), abs=1e-3)
    state = theirs.state_dict()
    for name, values in ours.state().items():
        mask = state[name.replace("weight", "mask")] if name.endswith("weight") else 1
        assert (values == (state[name] * mask).numpy()).all()


def test_a_point_moves_alike_in_any_batch():
    random = np.random.default_rng(0)
    flow, points, context = (
        Flow(random.normal(0, 0.05, PARAMETERS)),
        random.normal(size=(37, 6)),
        random.random(101),
    )
    together = flow.transform(points, context)[0]
    assert (
        together[36] == pickle.loads(pickle.dumps(flow)).transform(points[36:], context)[0]
    ).all()


def test_the_untrained_flow_is_a_standard_normal():
    assert Flow().log_likelihood(np.ones(6), np.zeros(101)) == pytest.approx(
        -3 - 3 * np.log(2 * np.pi)
    )


def test_refuses_bad_input():
    with pytest.raises(ValueError, match="finite parameters"):
        Flow(np.full(PARAMETERS, 1e6))
    with pytest.raises(ValueError, match=r"zuko\.flows\.MAF"):
        Flow.from_state({})
    with pytest.raises(ValueError, match="context"):
        Flow().transform(np.zeros((2, 6)), np.zeros(100))
