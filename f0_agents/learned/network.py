"""A multilayer perceptron in numpy, to run what torch has trained."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from f0_gym.toolkit import Array, check_name

# By the names of torch's modules, in lower case.
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda x: x,
    "relu": lambda x: np.maximum(x, 0.0),
    "tanh": np.tanh,
    "elu": lambda x: np.maximum(x, 0.0) + np.expm1(np.minimum(x, 0.0)),
    "leakyrelu": lambda x: np.maximum(x, 0.01 * x),
    "silu": lambda x: 0.5 * x * (1.0 + np.tanh(0.5 * x)),
}
_TORCH_DEFAULTS = {"alpha": 1.0, "negative_slope": 0.01}


class Layer(NamedTuple):
    """`activation(weight @ x + bias)`."""

    weight: Array  # (outputs, inputs)
    bias: Array  # (outputs,)
    activation: str = "identity"


class Network:
    """Dense layers in float32. Call it on inputs (..., inputs) for outputs (..., outputs)."""

    def __init__(self, layers: Iterable[Layer]) -> None:
        self.layers = [
            Layer(
                np.array(weight, np.float32),
                np.array(bias, np.float32),
                check_name("activation", name, _ACTIVATIONS),
            )
            for weight, bias, name in layers
        ]
        if not self.layers:
            raise ValueError("a network needs at least one layer")
        for index, (weight, bias, _) in enumerate(self.layers):
            inputs = self.layers[index - 1].bias.shape if index else weight.shape[-1:]
            if bias.ndim != 1 or weight.ndim != 2 or weight.shape != (*bias.shape, *inputs):
                raise ValueError(
                    f"layer {index} does not fit: "
                    f"its weight is {weight.shape} and its bias {bias.shape}"
                )
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise ValueError(f"layer {index} holds numbers that are not finite")
        self.inputs = self.layers[0].weight.shape[1]
        self.outputs = len(self.layers[-1].bias)

    def __call__(self, inputs: npt.ArrayLike) -> Array:
        values = np.asarray(inputs, np.float32)
        for weight, bias, activation in self.layers:
            values = _ACTIVATIONS[activation](values @ weight.T + bias)
        return values

    @classmethod
    def from_torch(cls, modules: Iterable[Any]) -> "Network":
        """Copy torch's `Linear` modules and the activations between them."""
        layers: list[Layer] = []
        for module in modules:
            name = type(module).__name__.lower()
            is_default = all(
                getattr(module, key, value) == value for key, value in _TORCH_DEFAULTS.items()
            )
            follows_linear = bool(layers) and layers[-1].activation == "identity"
            if name == "linear":
                weight = module.weight.detach().cpu().numpy()
                bias = (
                    np.zeros(len(weight))
                    if module.bias is None
                    else module.bias.detach().cpu().numpy()
                )
                layers.append(Layer(weight, bias))
            elif name in _ACTIVATIONS and is_default and follows_linear:
                layers[-1] = layers[-1]._replace(activation=name)
            else:
                raise ValueError(
                    f"{module} cannot run without torch; "
                    f"use Linear layers and {', '.join(_ACTIVATIONS)}"
                )
        return cls(layers)

    @property
    def activations(self) -> list[str]:
        """Each layer's, to store beside `to_arrays()`."""
        return [layer.activation for layer in self.layers]

    def to_arrays(self) -> dict[str, Array]:
        """The weights by name, for `save_arrays`."""
        return {
            f"layer{index}.{part}": getattr(layer, part)
            for index, layer in enumerate(self.layers)
            for part in ("weight", "bias")
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], activations: Sequence[str]) -> "Network":
        """The inverse of `to_arrays()` and `activations`."""
        try:
            return cls(
                Layer(arrays[f"layer{index}.weight"], arrays[f"layer{index}.bias"], name)
                for index, name in enumerate(activations)
            )
        except KeyError as error:
            raise ValueError(f"the network lacks the array {error}") from None
