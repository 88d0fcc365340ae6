"""A belief over opponents, learned online: the paper's Algorithm 2."""

import math

import numpy as np
import numpy.typing as npt

from f0_gym.toolkit import Array, check_count, check_number, kernel


class Exp3:
    """EXP3 with several pulls a round: `draw()` some options, then `update()` with their losses.

    Args:
        options: How many the belief is over.
        arms: Draws in a round.
        rounds: How many the default `step` is made for.
        step: By default sqrt(2 ln(options) / (z · rounds)) with z = (options − 1) / arms + 1, which
            holds the expected regret over `rounds` rounds to sqrt(2 z · rounds · ln(options)).
        share: Of the belief that is spread evenly after each round, so that an option that was
            written off can return.
        seed: Of the draws.
    """

    def __init__(
        self,
        options: int,
        arms: int = 8,
        *,
        rounds: int = 150,
        step: float | None = None,
        share: float = 0.0,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        options = check_count("options", options, 1)
        self.arms = check_count("arms", arms, 1)
        if step is None:
            z = (options - 1) / arms + 1
            step = math.sqrt(2 * math.log(options) / (z * check_count("rounds", rounds, 1)))
        self.step = check_number("step", step, 0.0)
        self.share = check_number("share", share, 0.0, 1.0)
        self.belief: Array = np.full(options, 1.0 / options)
        self._rng = np.random.default_rng(seed)

    def draw(self) -> Array:
        """The indices (arms,) of options drawn from the belief, with replacement."""
        drawn = np.empty(self.arms, np.int64)
        draw_options(self.belief, self._rng.random(self.arms), drawn)
        return drawn

    def update(self, drawn: npt.ArrayLike, losses: npt.ArrayLike) -> None:
        """Learn from one round.

        Args:
            drawn: The indices that `draw` gave.
            losses: One in [0, 1] for each of them.
        """
        indices = np.asarray(drawn)
        options = len(self.belief)
        if (
            indices.ndim != 1
            or indices.dtype.kind not in "iu"
            or not all(0 <= i < options for i in indices.tolist())
        ):
            raise ValueError(
                f"drawn must be indices from 0 to {options - 1}, as draw() gives them, "
                f"not {drawn!r}"
            )
        checked = _check_losses(losses, len(indices))
        self._descend(estimate_gradient(self.belief, indices.astype(np.int64), checked))

    def update_all(self, losses: npt.ArrayLike) -> None:
        """Take a step of full mirror descent.

        Args:
            losses: One in [0, 1] for every option.
        """
        self._descend(_check_losses(losses, len(self.belief)))

    def _descend(self, gradient: Array) -> None:
        self.belief = reweigh(self.belief, gradient, self.step, self.share)


def _check_losses(losses: npt.ArrayLike, count: int) -> Array:
    values = np.array(losses, dtype=float)
    if values.shape != (count,) or not all(0.0 <= loss <= 1.0 for loss in values.tolist()):
        raise ValueError(
            f"losses must be {count} numbers from 0 to 1; scale or clip these: {losses!r}"
        )
    return values


@kernel(allocates=False)
def draw_options(belief: Array, chances: Array, drawn: Array) -> None:
    """Fill `drawn` with the option on which each of the `chances` in [0, 1) falls."""
    total = 0.0
    for probability in belief:
        total += probability
    for arm in range(len(drawn)):
        option = 0
        reached = belief[0]
        while reached <= chances[arm] * total and option < len(belief) - 1:
            option += 1
            reached += belief[option]
        drawn[arm] = option


@kernel
def estimate_gradient(belief: Array, drawn: Array, losses: Array) -> Array:
    """Every option's loss, without bias, from those of the options `drawn`."""
    gradient = np.zeros(len(belief))
    for arm in range(len(drawn)):
        gradient[drawn[arm]] += losses[arm]
    for option in range(len(belief)):
        gradient[option] /= max(len(drawn) * belief[option], 1e-300)
    return gradient


@kernel
def reweigh(belief: Array, gradient: Array, step: float, share: float) -> Array:
    """belief · exp(−step · gradient), normalised.

    Logarithms keep a huge gradient from emptying it.
    """
    updated = np.empty(len(belief))
    largest = -math.inf
    total = 0.0
    for i in range(len(belief)):
        updated[i] = math.log(max(belief[i], 1e-300)) - step * gradient[i]
        largest = max(largest, updated[i])
    for i in range(len(belief)):
        updated[i] = math.exp(updated[i] - largest)
        total += updated[i]
    for i in range(len(belief)):
        updated[i] = (1.0 - share) * updated[i] / total + share / len(belief)
    return updated
