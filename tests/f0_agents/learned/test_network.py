import numpy as np
import pytest

from f0_agents.learned.network import Layer, Network


@pytest.mark.parametrize("activation", ["ReLU", "Tanh", "ELU", "LeakyReLU", "SiLU"])
def test_agrees_with_torch_also_after_storing(activation):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    nn = torch.nn
    modules = nn.Sequential(
        nn.Linear(7, 16), getattr(nn, activation)(), nn.Linear(16, 3, bias=False)
    )
    inputs = 5 * torch.randn(50, 7)
    network = Network.from_torch(modules)
    network = Network.from_arrays(network.to_arrays(), network.activations)
    np.testing.assert_allclose(network(inputs.numpy()), modules(inputs).detach().numpy(), atol=1e-5)
    assert network(inputs[0].numpy()).shape == (3,)


def test_refuses_modules_that_it_would_get_wrong():
    nn = pytest.importorskip("torch").nn
    for module in (nn.LayerNorm(4), nn.LeakyReLU(0.2)):
        with pytest.raises(ValueError, match="cannot run without torch"):
            Network.from_torch([nn.Linear(4, 4), module])


def test_refuses_broken_layers():
    first = Layer(np.ones((3, 2)), np.ones(3), "relu")
    with pytest.raises(ValueError, match="layer 1 does not fit"):
        Network([first, first])
    with pytest.raises(ValueError, match="not finite"):
        Network([first._replace(bias=np.full(3, np.nan))])
    with pytest.raises(ValueError, match="lacks the array"):
        Network.from_arrays(Network([first]).to_arrays(), ["relu", "tanh"])
