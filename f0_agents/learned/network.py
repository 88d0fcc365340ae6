"""A multilayer perceptron in compiled code, to run what torch has trained."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from f0_gym.toolkit import Array, check_name, kernel

# By the names of torch's modules, in lower case.
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda x: x,
    "relu": lambda x: np.maximum(x, 0.0),
    "tanh": np.tanh,
    "elu": lambda x: np.maximum(x, 0.0) + np.expm1(np.minimum(x, 0.0)),
    "leakyrelu": lambda x: np.maximum(x, 0.01 * x),
    "silu": lambda x: 0.5 * x * (1.0 + np.tanh(0.5 * x)),
}
_UNROLLED = 4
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
        self._transposed = [np.ascontiguousarray(layer.weight.T) for layer in self.layers]

    def __call__(self, inputs: npt.ArrayLike) -> Array:
        given = np.array(inputs, np.float32, order="C")
        if given.shape[-1:] != (self.inputs,):
            raise ValueError(f"the network takes {self.inputs} numbers, not shape {given.shape}")
        values = given.reshape(-1, self.inputs)
        for weights, (_, bias, activation) in zip(self._transposed, self.layers, strict=True):
            sums = np.empty((len(values), len(bias)), np.float32)
            _apply_layer(weights, bias, values, sums)
            values = _ACTIVATIONS[activation](sums)
        return values.reshape(*given.shape[:-1], self.outputs)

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


@kernel(allocates=False)
def _apply_layer(weights: Array, bias: Array, inputs: Array, sums: Array) -> None:
    """sums = inputs @ weights + bias. Unlike with BLAS, a row's bits do not depend on the others.

    Four inputs go through each pass over the units, to save loads and stores.
    """
    count, size = inputs.shape
    for row in range(count):
        for unit in range(len(bias)):
            sums[row, unit] = bias[unit]
        whole = size - size % _UNROLLED
        for i in range(0, whole, _UNROLLED):
            a, b, c, d = inputs[row, i], inputs[row, i + 1], inputs[row, i + 2], inputs[row, i + 3]
            for unit in range(len(bias)):
                first = a * weights[i, unit] + b * weights[i + 1, unit]
                sums[row, unit] += first + (c * weights[i + 2, unit] + d * weights[i + 3, unit])
        for i in range(whole, size):
            for unit in range(len(bias)):
                sums[row, unit] += inputs[row, i] * weights[i, unit]
