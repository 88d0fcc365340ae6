"""The χ² robust cost: the worst expected cost over beliefs near the one that was sampled."""

import math

import numpy as np
import numpy.typing as npt

from f0_gym.toolkit import Array, check_number, kernel


def robust_cost(costs: npt.ArrayLike, robustness: float) -> float:
    """The largest q·costs over distributions q with ‖q − 1/N‖² ≤ `robustness`.

    Args:
        costs: N numbers. An infinite one makes the result infinite.
        robustness: The paper's ρ/N_w. Zero gives the mean, and 1 − 1/N or more the maximum.
    """
    robustness = check_number("robustness", robustness, 0.0)
    values = np.array(costs, dtype=float)
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"costs must be a list of one or more numbers, not an array of shape {values.shape}"
        )
    if not (values > -math.inf).all():
        raise ValueError("costs must be numbers or +inf; these hold NaN or -inf")
    scale = float(np.abs(values).max())  # dividing by it keeps the squares from overflowing
    if scale in (0.0, math.inf):
        return scale
    return scale * worst_expectation(-np.sort(-values / scale), robustness)


@kernel(allocates=False)
def worst_expectation(costs: Array, robustness: float) -> float:
    """`robust_cost` of finite `costs`, which it sorts in place, largest first.

    The worst q rests on the k largest costs. With their mean m and summed squared deviation S it is
    worth m + sqrt((robustness − 1/k + 1/N) · S), provided that its least weight is not negative.
    """
    count = len(costs)
    for i in range(1, count):  # an insertion sort: the planner has a handful of costs
        j = i
        while j > 0 and costs[j - 1] < costs[j]:
            costs[j - 1], costs[j] = costs[j], costs[j - 1]
            j -= 1
    worst = -math.inf
    mean = 0.0
    squares = 0.0
    for k in range(1, count + 1):
        step = costs[k - 1] - mean
        mean += step / k
        squares += step * (costs[k - 1] - mean)
        slack = robustness - (1.0 / k - 1.0 / count)
        if slack >= 0.0:
            # Past this much slack the least weight would be negative, and a smaller k does better.
            usable = squares / (k * (mean - costs[k - 1])) ** 2 if mean > costs[k - 1] else 0.0
            worst = max(worst, mean + math.sqrt(min(slack, usable) * max(squares, 0.0)))
    return worst
