"""A determinantal point process of fixed size, which picks points that are unlike each other.

The method is Kulesza and Taskar's for a k-DPP: choose k eigenvectors, then draw from the projection
that they span.
"""

import numpy as np

from f0_gym.toolkit import Array

_LEAST_EIGENVALUE = 1e-12  # as if equal points differed slightly, so that any size can be drawn


def similarity(points: Array, scale: float) -> Array:
    """The kernel exp(−‖x − x′‖² / scale²) between `points` (N, dimensions)."""
    return np.exp(-np.square(points[:, None] - points).sum(axis=-1) / scale**2)


def sample_dpp(kernel: Array, size: int, rng: np.random.Generator) -> list[int]:
    """`size` distinct indices in rising order.

    A subset's probability is in proportion to its determinant in `kernel`.
    """
    values, vectors = np.linalg.eigh(kernel)
    vectors = vectors[
        :, _choose_eigenvectors(np.log(np.maximum(values, _LEAST_EIGENVALUE)), size, rng)
    ]
    projection = vectors @ vectors.T
    chosen: list[int] = []
    for _ in range(size):
        probabilities = np.maximum(projection.diagonal(), 0.0)
        probabilities[chosen] = 0.0
        index = int(rng.choice(len(probabilities), p=probabilities / probabilities.sum()))
        projection = (
            projection - np.outer(projection[index], projection[index]) / projection[index, index]
        )
        chosen.append(index)
    return sorted(chosen)


def _choose_eigenvectors(log_values: Array, size: int, rng: np.random.Generator) -> list[int]:
    """A subset, with a probability in proportion to the product of its eigenvalues."""
    # sums[n, k] is the log of the elementary symmetric polynomial of degree k in the first n
    # eigenvalues.
    sums = np.full((len(log_values) + 1, size + 1), -np.inf)
    sums[:, 0] = 0.0
    for n, log_value in enumerate(log_values):
        sums[n + 1, 1:] = np.logaddexp(sums[n, 1:], log_value + sums[n, :-1])
    chosen: list[int] = []
    for n in reversed(range(len(log_values))):
        wanted = size - len(chosen)
        if wanted and rng.random() < np.exp(
            log_values[n] + sums[n, wanted - 1] - sums[n + 1, wanted]
        ):
            chosen.append(n)
    return chosen
