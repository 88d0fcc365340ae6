"""The paper's conditional autoregressive flow, run without torch.

It equals `zuko.flows.MAF(6, 101, transforms=5, hidden_features=(100, 100))`. One pass through it
turns noise into goals when it serves as an IAF, and goals into noise when it serves as a MAF.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from f0_gym.jit.dense import BATCH, BLOCK, dense_block
from f0_gym.jit.simd import SIMD_WIDTH
from f0_gym.jit.simd_math import exp
from f0_gym.toolkit import Array, bundle, kernel

FEATURES = 6
CONTEXT = 101
HIDDEN = 100
TRANSFORMS = 5
_MAX_LOG_SCALE = -math.log(1e-3)  # zuko's soft limit

# A hidden unit of degree k depends on the first k features in its transform's order. Sorted by
# degree, the units that see only the context come first, and every other unit reads a leading run
# of the layer before.
_DEGREES = np.arange(HIDDEN) % FEATURES
_BY_DEGREE = np.argsort(_DEGREES, kind="stable")
_SHARED = int((_DEGREES == 0).sum())
_VARYING = -((_SHARED - HIDDEN) // BLOCK) * BLOCK  # the other units, padded to whole blocks
_UNITS = _SHARED + _VARYING
_PADDED_DEGREES = np.append(_DEGREES[_BY_DEGREE], [FEATURES - 1] * BLOCK)
_BLOCK_DEGREES = _PADDED_DEGREES[_SHARED + BLOCK - 1 : _UNITS : BLOCK]  # the highest in each
_BLOCK_REACH = np.array([(degree >= _DEGREES).sum() - _SHARED for degree in _BLOCK_DEGREES])


def _masks() -> dict[str, Array]:
    """Which entries of each of zuko's parameters have any effect."""
    masks = {}
    for transform in range(TRANSFORMS):
        order = np.arange(FEATURES)[:: -1 if transform % 2 else 1]
        layers = (
            np.hstack([_DEGREES[:, None] > order, np.ones((HIDDEN, CONTEXT), bool)]),
            _DEGREES[:, None] >= _DEGREES,
            order.repeat(2)[:, None] >= _DEGREES,
        )
        for layer, mask in enumerate(layers):
            masks[_key(transform, layer, "weight")] = mask
            masks[_key(transform, layer, "bias")] = np.ones(len(mask), bool)
    return masks


def _key(transform: int, layer: int, part: str) -> str:
    return f"transform.transforms.{transform}.hyper.{2 * layer}.{part}"


_MASKS = _masks()
PARAMETERS = sum(int(mask.sum()) for mask in _MASKS.values())


class Network(NamedTuple):
    """A flow for kernels: float32, a transform a row, weights as (inputs, outputs), hidden units
    sorted by degree.
    """

    from_context: Array  # (TRANSFORMS, 1 + CONTEXT, _UNITS); the first row is the bias
    from_features: Array  # (TRANSFORMS, FEATURES, _VARYING)
    middle_shared: Array  # (TRANSFORMS, 1 + _SHARED, _UNITS)
    middle: Array  # (TRANSFORMS, _VARYING, _VARYING)
    # (TRANSFORMS, 1 + _SHARED, 2 · FEATURES); a shift and a log scale for each feature.
    last_shared: Array
    last: Array  # (TRANSFORMS, _VARYING, 2 · FEATURES)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        return self


_IDENTITY = Network(*np.zeros((len(Network._fields), 0, 0, 0), np.float32))  # it has no transforms


class Flow:
    """A flow over 6 numbers, given a context of 101.

    Args:
        parameters: The unmasked weights, rounded to float16 at once so that a stored flow races to
            the same bits. With none it is the identity.
    """

    def __init__(self, parameters: npt.ArrayLike | None = None) -> None:
        with np.errstate(over="ignore"):
            self.parameters: Array = np.array(
                np.zeros(PARAMETERS) if parameters is None else parameters, np.float16
            )
        if self.parameters.shape != (PARAMETERS,) or not np.isfinite(self.parameters).all():
            raise ValueError(f"a flow needs {PARAMETERS} finite parameters, each within ±65504")
        self.parameters.flags.writeable = False
        self.is_identity = not self.parameters.view(np.uint16).any()

    def __reduce__(self) -> tuple[Any, ...]:
        return Flow, (None if self.is_identity else self.parameters,)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Flow":
        """The flow with the weights of one of zuko's.

        Args:
            state: Its `state_dict()`.
        """
        for name, mask in _MASKS.items():
            if name not in state or tuple(state[name].shape) != mask.shape:
                raise ValueError(
                    f"the state lacks {name} of shape {mask.shape}; take it from "
                    f"zuko.flows.MAF({FEATURES}, {CONTEXT}, transforms={TRANSFORMS}, "
                    f"hidden_features={HIDDEN, HIDDEN})"
                )
        return cls(np.concatenate([np.asarray(state[name])[mask] for name, mask in _MASKS.items()]))

    def state(self) -> dict[str, Array]:
        """Float32 weights under zuko's names, for `load_state_dict(..., strict=False)`.

        Masked entries are zero.
        """
        state = {}
        start = 0
        values = self.parameters.astype(np.float32)
        for name, mask in _MASKS.items():
            stop = start + int(np.count_nonzero(mask))
            state[name] = np.zeros(mask.shape, np.float32)
            state[name][mask] = values[start:stop]
            start = stop
        return state

    @functools.cached_property
    def network(self) -> Network:
        """Its weights as kernels take them."""
        if self.is_identity:
            return _IDENTITY
        state = self.state()
        transforms = [_arrange(state, transform) for transform in range(TRANSFORMS)]
        return Network(
            *(np.ascontiguousarray(np.stack(parts)) for parts in zip(*transforms, strict=True))
        )

    def transform(self, points: npt.ArrayLike, context: npt.ArrayLike) -> tuple[Array, Array]:
        """The points that these map to, and each one's log |det Jacobian|.

        Args:
            points: (N, 6).
            context: (101,), for all of them.
        """
        moved = np.array(points, np.float32, order="C")
        given = np.array(context, np.float32)
        if moved.ndim != 2 or moved.shape[1] != FEATURES or given.shape != (CONTEXT,):
            raise ValueError(
                f"a flow takes points (N, {FEATURES}) and a context ({CONTEXT},), "
                f"not {moved.shape} and {given.shape}"
            )
        return moved, self.move(moved, given)

    def move(self, points: Array, context: Array) -> Array:
        """`transform` in place and unchecked. Returns each log |det Jacobian|.

        Args:
            points: Contiguous float32 (N, 6).
            context: Contiguous float32 (101,).
        """
        log_jacobians = np.zeros(len(points), np.float32)
        if not self.is_identity:
            run_flow(self.network, context, points, log_jacobians)
        return log_jacobians

    def log_likelihood(self, goal: npt.ArrayLike, context: npt.ArrayLike) -> float:
        """The log density of one goal under this flow as a MAF.

        Args:
            goal: (6,).
            context: (101,).
        """
        noise, log_jacobians = self.transform(np.asarray(goal)[None], context)
        return log_density(noise[0], log_jacobians[0])


def _arrange(state: Mapping[str, Array], transform: int) -> Network:
    def with_bias(layer: int) -> Array:
        return np.vstack(
            [state[_key(transform, layer, "bias")], state[_key(transform, layer, "weight")].T]
        )

    def sorted_units(matrix: Array) -> Array:
        return np.hstack(
            [matrix[:, _BY_DEGREE], np.zeros((len(matrix), _UNITS - HIDDEN), np.float32)]
        )

    first = sorted_units(with_bias(0))
    middle = sorted_units(with_bias(1))
    last = with_bias(2)
    middle, last = (np.vstack([layer[:1], sorted_units(layer[1:].T).T]) for layer in (middle, last))
    return Network(
        from_context=np.vstack([first[:1], first[1 + FEATURES :]]),
        from_features=first[1 : 1 + FEATURES, _SHARED:],
        middle_shared=middle[: 1 + _SHARED],
        middle=middle[1 + _SHARED :, _SHARED:],
        last_shared=last[: 1 + _SHARED],
        last=last[1 + _SHARED :],
    )


@kernel(allocates=False)
def log_density(noise: Array, log_jacobian: float) -> float:
    """Of the goal that a MAF has turned into this `noise`."""
    squared = 0.0
    for number in noise:
        squared += np.float64(number) ** 2
    return log_jacobian - 0.5 * (squared + FEATURES * math.log(math.tau))


@kernel
def run_flow(network: Network, context: Array, points: Array, log_jacobians: Array) -> None:
    """Transform `points` (N, FEATURES) in place.

    What depends only on the context is worked out once.
    """
    batches = (len(points) + BATCH - 1) // BATCH
    features = np.zeros((batches, FEATURES, BATCH), np.float32)
    log_scales = np.zeros((batches, BATCH), np.float32)
    for point in range(len(points)):
        for feature in range(FEATURES):
            features[point // BATCH, feature, point % BATCH] = points[point, feature]
    biases = np.zeros((3, _UNITS), np.float32)
    hidden = np.zeros((3, _VARYING, BATCH), np.float32)
    for transform in range(len(network.middle)):
        _shared_part(network.from_context[transform], context, -math.inf, biases[0])
        _shared_part(network.middle_shared[transform], biases[0], 0.0, biases[1])
        _shared_part(network.last_shared[transform], biases[1], 0.0, biases[2])
        first_biases = biases[0][_SHARED:]
        middle_biases = biases[1][_SHARED:]
        last_biases = biases[2]
        first = network.from_features[transform]
        middle = network.middle[transform]
        last = network.last[transform]
        first_units = hidden[0]
        middle_units = hidden[1]
        affine = hidden[2]
        for batch in range(batches):
            inputs = features[batch]
            for unit in range(0, _VARYING, BLOCK):
                dense_block(first, first_biases, inputs, first_units, unit, FEATURES, 0.0)
            for unit in range(0, _VARYING, BLOCK):
                reach = _BLOCK_REACH[unit // BLOCK]
                dense_block(middle, middle_biases, first_units, middle_units, unit, reach, 0.0)
            for unit in range(0, 2 * FEATURES, BLOCK):
                dense_block(last, last_biases, middle_units, affine, unit, _VARYING, -math.inf)
            _shift_and_scale(affine, inputs, log_scales[batch].reshape((-1, SIMD_WIDTH)))
    for point in range(len(points)):
        log_jacobians[point] = log_scales[point // BATCH, point % BATCH]
        for feature in range(FEATURES):
            points[point, feature] = features[point // BATCH, feature, point % BATCH]


@kernel(allocates=False)
def _shared_part(weights: Array, inputs: Array, floor: float, sums: Array) -> None:
    """sums = bias + max(inputs, floor) · weights, where the first row of `weights` is the bias."""
    for unit in range(weights.shape[1]):
        sums[unit] = weights[0, unit]
    for row in range(1, len(weights)):
        value = np.float32(max(inputs[row - 1], floor))
        for unit in range(weights.shape[1]):
            sums[unit] += value * weights[row, unit]


@kernel(allocates=False)
def _shift_and_scale(affine: Array, features: Array, log_scales: Array) -> None:
    units = bundle(affine.reshape((-1, SIMD_WIDTH)))
    values = bundle(features.reshape((-1, SIMD_WIDTH)))
    sums = bundle(log_scales)
    for feature in range(FEATURES):
        for part in range(len(sums)):
            shift = units[2 * feature * len(sums) + part]
            raw = units[(2 * feature + 1) * len(sums) + part]
            log_scale = raw / (1.0 + abs(raw) * (1.0 / _MAX_LOG_SCALE))
            index = feature * len(sums) + part
            values[index] = values[index] * exp(log_scale) + shift
            sums[part] += log_scale
