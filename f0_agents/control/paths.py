"""Paths: arrays (K, 3 or more) of x, y and speed, with K ≥ 2 and any spacing."""

import math

from f0_gym.toolkit import Array, kernel

X, Y, SPEED = range(3)  # a path's columns


@kernel(allocates=False)
def project(path: Array, closed: bool, near: int, x: float, y: float) -> tuple[float, float]:
    """The fractional index of the path's nearest point, by a walk from point `near`, and the
    distance to it.
    """
    count = len(path)
    segments = count if closed else count - 1
    index = min(max(near, 0), segments - 1)
    direction = 0
    share = 0.0
    distance = 0.0
    for _ in range(segments):
        after = (index + 1) % count
        dx, dy = path[after, X] - path[index, X], path[after, Y] - path[index, Y]
        squared = dx * dx + dy * dy
        along = (
            ((x - path[index, X]) * dx + (y - path[index, Y]) * dy) / squared
            if squared > 1e-12
            else 2.0
        )
        share = min(max(along, 0.0), 1.0)
        distance = math.hypot(path[index, X] + share * dx - x, path[index, Y] + share * dy - y)
        step = 1 if along > 1.0 else -1 if along < 0.0 else 0
        if step == 0 or step == -direction or not (closed or 0 <= index + step < segments):
            break
        index = (index + step) % segments
        direction = step
    return index + share, distance
