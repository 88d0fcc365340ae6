"""Fit flows by maximum likelihood.

This is the only module of AAdaPT that imports torch, and only workers load it.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import zuko

# The class Adam would import torch's compiler, which doubles a worker's start.
from torch.optim.adam import adam

from f0_agents.formulazero import Flow
from f0_agents.formulazero.flows.flow import CONTEXT, FEATURES, HIDDEN, TRANSFORMS
from f0_agents.formulazero.selfplay import Pairs
from f0_gym.toolkit import Array

_IAF_BATCH = 96
_MAF_BATCH = 256
_MAX_LOG_SCALE = -math.log(1e-3)  # zuko's soft limit
# Spreads of the prior. Far goals saturate at the walls and at top pace, so a flow could drift for
# ever.
_MAX_GOAL = 4.0
_MAX_GRADIENT = 5.0  # in norm
_SPOILT = 0.5  # of a MAF's batch
_LIDAR_ERRORS = (0.4, 0.15, 0.35, 0.8, 0.3, 0.7)  # of a recovered goal's numbers, on perception
_SECTOR = 5  # beams that are scrambled alike
_CHECK_EVERY = 50  # steps
_threads = threading.local()  # a Dask worker may run jobs side by side

LogLikelihood = Callable[[Any, torch.Tensor, torch.Tensor], torch.Tensor]


def train_iaf(
    flow: Flow,
    chosen: Pairs,
    rng: np.random.Generator,
    *,
    steps: int,
    learning_rate: float,
    prior_share: float,
) -> Flow:
    """Make the `chosen` goals likelier.

    They are the best of the flow's own draws, so on those alone it would shrink to a point.
    Instead, `prior_share` of each batch is drawn from the prior, which sets a floor under the
    spread.
    """
    with _opened(flow, rng) as module:
        optimiser = _Adam(module)
        for _ in range(steps):
            contexts, goals = _batch(chosen, _IAF_BATCH, rng)
            goals.clamp_(-_MAX_GOAL, _MAX_GOAL)
            from_prior = round(prior_share * len(goals))
            goals[:from_prior] = torch.from_numpy(
                rng.standard_normal((from_prior, FEATURES), np.float32)
            )
            optimiser.descend(-iaf_log_likelihood(module, contexts, goals).mean(), learning_rate)
        return _export(module, flow)


def train_maf(
    flow: Flow,
    observed: Pairs,
    held_out: Pairs,
    rng: np.random.Generator,
    *,
    steps: int,
    learning_rate: float,
    reads_scans: bool = True,
) -> Flow:
    """Fit the `observed` goals. Returns the flow that did best on those `held_out`.

    Part of each batch is spoilt: its scans if the contexts are such, and else its goals.
    """
    with _opened(flow, rng) as module:
        optimiser = _Adam(module)
        best = flow
        best_score = -math.inf
        for step in range(1, steps + 1):
            contexts, goals = _batch(observed, _MAF_BATCH, rng)
            spoilt = round(_SPOILT * _MAF_BATCH)
            if reads_scans:
                _scramble_scans(contexts.numpy()[:spoilt], rng)
            else:
                goals[:spoilt] += _tensor(rng.normal(0.0, _LIDAR_ERRORS, (spoilt, FEATURES)))
            loss = -maf_log_likelihood(module, contexts, goals).mean()
            optimiser.descend(
                loss, learning_rate * min(step / 10, 2 * (1 - (step - 1) / steps), 1.0)
            )
            if step % _CHECK_EVERY == 0 or step == steps:
                with torch.no_grad():
                    score = float(maf_log_likelihood(module, *map(_tensor, held_out)).mean())
                if score > best_score:
                    best = _export(module, best)
                    best_score = score
        return best


def maf_log_likelihood(module: Any, contexts: torch.Tensor, goals: torch.Tensor) -> torch.Tensor:
    return module(contexts).log_prob(goals)


def iaf_log_likelihood(module: Any, contexts: torch.Tensor, goals: torch.Tensor) -> torch.Tensor:
    """The log density of `goals` (N, 6) when zuko's transform turns noise into goals.

    That takes the inverse, a feature at a time. zuko's own is several times slower, as each of its
    passes masks the weights, reads the context and works out every feature again.
    """
    values = list(goals.T)
    log_scales = []
    for transform in reversed(module.transform.transforms):
        first, middle, last = (transform.hyper[layer] for layer in (0, 2, 4))
        from_features, from_context = (first.mask * first.weight).split([FEATURES, CONTEXT], dim=1)
        between = middle.mask * middle.weight
        columns = from_features.unbind(1)
        outputs = (last.mask * last.weight).split(2)
        output_biases = last.bias[:, None].split(2)
        sums = torch.addmm(first.bias[:, None], from_context, contexts.T)
        biases = middle.bias[:, None]
        for feature in transform.order.argsort().tolist():
            hidden = torch.addmm(biases, between, sums.relu()).relu_()
            shift, raw = torch.addmm(output_biases[feature], outputs[feature], hidden)
            log_scales.append(torch.nn.functional.softsign(raw / _MAX_LOG_SCALE) * _MAX_LOG_SCALE)
            values[feature] = (values[feature] - shift) / log_scales[-1].exp()
            sums = torch.addr(sums, columns[feature], values[feature])
    return module.base().log_prob(torch.stack(values, dim=1)) - torch.stack(log_scales).sum(dim=0)


def to_zuko(flow: Flow) -> Any:
    """zuko's module with the weights of `flow`.

    Each thread has one, which the next call overwrites.
    """
    if not hasattr(_threads, "module"):
        with torch.random.fork_rng(devices=[]):
            _threads.module = zuko.flows.MAF(
                FEATURES, CONTEXT, transforms=TRANSFORMS, hidden_features=(HIDDEN, HIDDEN)
            )
    state = {name: torch.from_numpy(values) for name, values in flow.state().items()}
    _threads.module.load_state_dict(state, strict=False)
    return _threads.module


@contextlib.contextmanager
def _opened(flow: Flow, rng: np.random.Generator) -> Iterator[Any]:
    """The module to train, on one thread so that its sums come out the same on any worker."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        module = to_zuko(flow)
        if flow.is_identity:  # with all weights at zero only the last biases would learn
            for transform in module.transform.transforms:
                for layer in (transform.hyper[0], transform.hyper[2]):
                    _randomise(layer.weight, rng)
        with torch.enable_grad():
            yield module
    finally:
        torch.set_num_threads(threads)


def _randomise(weight: torch.Tensor, rng: np.random.Generator) -> None:
    values = rng.standard_normal(tuple(weight.shape), np.float32) * math.sqrt(2 / weight.shape[1])
    weight.detach().copy_(torch.from_numpy(values))


def _export(module: Any, fallback: Flow) -> Flow:
    """The module's flow, or `fallback` if training has diverged."""
    state: dict[str, Array] = {name: values.numpy() for name, values in module.state_dict().items()}
    is_sound = all(np.abs(values).max() < np.finfo(np.float16).max for values in state.values())
    return Flow.from_state(state) if is_sound else fallback


def _batch(pairs: Pairs, size: int, rng: np.random.Generator) -> tuple[torch.Tensor, torch.Tensor]:
    rows = rng.integers(len(pairs.goals), size=size)
    return _tensor(pairs.contexts[rows]), _tensor(pairs.goals[rows])


def _tensor(values: Array) -> torch.Tensor:
    return torch.from_numpy(values.astype(np.float32))


def _scramble_scans(contexts: Array, rng: np.random.Generator) -> None:
    """Give each row another's scan, distorted.

    A MAF so learns to ignore a scan that is unlike any it has seen.
    """
    count = len(contexts)
    beams = CONTEXT - 1
    stretch = rng.normal(0.2, 0.5, (count, 1)) + rng.normal(0.0, 0.5, (count, beams // _SECTOR))
    contexts[:, :beams] = np.minimum(
        contexts[rng.permutation(count), :beams] * np.exp(stretch).repeat(_SECTOR, 1), 1
    )


class _Adam:
    def __init__(self, module: Any) -> None:
        self._parameters = list(module.parameters())
        self._means, self._squares = (
            [torch.zeros_like(values) for values in self._parameters] for _ in range(2)
        )
        self._steps = [torch.zeros(()) for _ in self._parameters]

    def descend(self, loss: torch.Tensor, rate: float) -> None:
        gradients = [
            gradient.contiguous() for gradient in torch.autograd.grad(loss, self._parameters)
        ]
        norm = math.hypot(*(float(gradient.norm()) for gradient in gradients))
        if not math.isfinite(norm):
            return
        options: dict[str, Any] = {
            "beta1": 0.9,
            "beta2": 0.999,
            "eps": 1e-8,
            "weight_decay": 0.0,
            "lr": rate,
        }
        options |= {"amsgrad": False, "maximize": False, "fused": True}
        shrink = torch.tensor(max(norm / _MAX_GRADIENT, 1.0))
        with torch.no_grad():
            adam(
                self._parameters,
                gradients,
                self._means,
                self._squares,
                [],
                self._steps,
                grad_scale=shrink,
                **options,
            )
