"""A member as a point on the sampler's simplex.

The first numbers are in proportion to its weights. With tactics, a pair (a, b) follows for each,
which stands for (a − b) / (a + b). A uniform point then has uniform weights and uniform tactics.
"""

import numpy as np

from f0_agents.formulazero import COSTS, TACTICS, Flow, Member
from f0_gym.toolkit import Array

_TINY = 1e-12


def dimensions(has_tactics: bool) -> int:
    return len(COSTS) + 2 * len(TACTICS) * has_tactics


def member_at(point: Array, iaf: Flow) -> Member:
    if len(point) == len(COSTS):
        return Member(point, iaf)
    weights, pairs = np.split(np.maximum(point, _TINY), [len(COSTS)])
    plus, minus = pairs.reshape(-1, 2).T
    return Member(weights / weights.sum(), iaf, tactics=(plus - minus) / (plus + minus))
