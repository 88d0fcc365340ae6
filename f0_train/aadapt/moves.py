"""The moves of the paper's Algorithm 1: hit-and-run proposals, annealing, and swaps between levels.

Levels are rows, the coldest first.
"""

import numpy as np

from f0_gym.toolkit import Array

_BISECTIONS = 40
_MOST_SWAPS = 1000  # times D·L²: the paper's count grows without bound as acceptance falls
_SWAPS_AT_ONCE = 100_000  # drawn together, which bounds memory


def hit_and_run(point: Array, rng: np.random.Generator) -> Array:
    """A uniform draw from the chord of the simplex through `point` in a uniform direction.

    The move is symmetric.
    """
    direction = rng.standard_normal(len(point))
    direction -= direction.mean()
    to_faces = -point / direction
    moved = (
        point
        + rng.uniform(to_faces[direction > 0].max(), to_faces[direction < 0].min()) * direction
    )
    moved = np.maximum(moved, 0.0)
    return moved / moved.sum()


def swap_acceptance(colder: Array, hotter: Array, gap: float) -> float:
    """The probability of accepting a swap between levels with these scores and this `gap` in β."""
    return float(np.exp(gap * np.minimum(colder[:, None] - hotter, 0.0)).mean())


def anneal(scores: Array, betas: Array, target: float, max_beta: float) -> Array:
    """The least βs, none below its old value, at which neighbours accept at most the share `target`
    of swaps.

    A swap that improves the colder level is always accepted, so no β may reach `target`. Each gap
    is therefore held to an equal part of `max_beta`, which also keeps the levels apart.
    """
    annealed = np.zeros(len(betas))
    for level in range(len(betas) - 2, -1, -1):
        low, high = 0.0, max_beta / (len(betas) - 1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_enough = swap_acceptance(scores[level], scores[level + 1], middle) <= target
            low, high = (low, middle) if is_enough else (middle, high)
        annealed[level] = max(betas[level], annealed[level + 1] + high)
    return annealed


def swap_count(levels: int, members: int, target: float) -> int:
    """The paper's E = D·L² / α^(t/(L−1)): enough accepted swaps for a member to cross levels."""
    return round(members * levels**2 / max(target, 1 / _MOST_SWAPS))


def swap(scores: Array, betas: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Propose `count` swaps.

    Returns each place's new member as a flat index, and the share accepted at each gap.
    """
    levels, members = scores.shape
    order = list(range(scores.size))
    score = scores.ravel().tolist()
    gaps = (betas[:-1] - betas[1:]).tolist()
    proposed = np.zeros(levels - 1)
    accepted = [0] * (levels - 1)
    for done in range(0, count if levels > 1 else 0, _SWAPS_AT_ONCE):
        size = min(count - done, _SWAPS_AT_ONCE)
        level = rng.integers(levels - 1, size=size)
        colder, hotter = (
            members * (level + below) + rng.integers(members, size=size) for below in (0, 1)
        )
        proposed += np.bincount(level, minlength=levels - 1)
        draws = (
            level.tolist(),
            colder.tolist(),
            hotter.tolist(),
            rng.exponential(size=size).tolist(),
        )
        for gap, a, b, slack in zip(*draws, strict=True):
            if gaps[gap] * (score[order[b]] - score[order[a]]) <= slack:
                order[a], order[b] = order[b], order[a]
                accepted[gap] += 1
    return np.reshape(order, scores.shape), np.array(accepted) / np.maximum(proposed, 1)
