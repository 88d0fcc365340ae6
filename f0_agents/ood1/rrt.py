"""RRT* (Karaman and Frazzoli, 2011) over the costmap ahead of the car.

A node is a row, an offset and a slope, and an edge is the cubic between two nodes, so every branch
is smooth. An edge costs the seconds that it takes plus the costmap along it. That depends on its
ends alone, so rewiring is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.tracker import SPEED, Tracker
from f0_agents.ood1.costmap import cost_at
from f0_agents.prediction.routes import (
    BEND,
    LEFT,
    OFFSET,
    RIGHT,
    ROW,
    SLOPE,
    Corridor,
    Root,
    hermite,
)
from f0_gym.toolkit import Array, kernel

NODE = np.dtype(
    [("row", "i8"), ("offset", "f8"), ("slope", "f8"), ("parent", "i8"), ("cost", "f8")]
)
DRAWS = 4  # uniform numbers that make a sample
SEED_STRIDE = 6  # rows between the nodes that are taken from the last route
_SHORTEST_EDGE = 3  # rows
_NEIGHBOURHOOD = 110.0  # rows; the γ of the radius γ·(log n / n)^(1/3)
_ON_LINE = 0.15  # the shares of samples on the raceline
_AT_GOAL = 0.08  # in the last row
_END_COST = 0.15  # s for ending a metre off the raceline, or at a slope of 1/3
_SKID_COST = 1.0  # s/m for a bend that the car cannot slow for, for each share of speed too much
_STEERING_COST = 0.03  # s/m for a curvature of 1/m away from the raceline's
_SWERVE_COST = 0.01  # s/m for a swerve that takes all of the grip


class Scene(NamedTuple):
    """What edges are costed against, in each row ahead."""

    costs: Array  # (K, COLUMNS)
    bends: Array  # 1/m (K,), the raceline's
    fastest: Array  # m/s (K,), the raceline's
    slowest: Array  # m/s (K,), what the car could brake to by then
    spacing: float  # m
    grip: float  # m/s²
    sharpest: float  # 1/m


@kernel
def set_scene(
    tracker: Tracker, corridor: Corridor, root: Root, speed: float, costs: Array
) -> Scene:
    bends = np.empty(len(costs))
    fastest = np.empty(len(costs))
    slowest = np.empty(len(costs))
    braking = 0.5 * min(tracker.braking, tracker.grip)
    for i in range(len(costs)):
        row = corridor.rows[(root.row + i) % len(corridor.rows)]
        bends[i] = row[BEND]
        fastest[i] = row[SPEED]
        slowest[i] = min(
            math.sqrt(max(speed * speed - 2.0 * braking * i * corridor.spacing, 0.0)), row[SPEED]
        )
    sharpest = 0.8 * math.tan(tracker.max_steering) / (tracker.to_front + tracker.to_rear)
    return Scene(costs, bends, fastest, slowest, corridor.spacing, tracker.grip, sharpest)


@kernel(allocates=False)
def grow_tree(
    scene: Scene, corridor: Corridor, root: Root, last_route: Array, draws: Array, tree: Array
) -> int:
    """Fill `tree` from the last route, the raceline and a sample for each row of `draws`; return
    its size.
    """
    rows = corridor.rows
    last = len(scene.costs) - 1
    tree[0].row = 0
    tree[0].offset = root.offset
    tree[0].slope = root.slope
    tree[0].parent = -1
    tree[0].cost = 0.0
    size = 1
    if last_route[0, ROW] >= 0.0:  # so that each plan goes on refining the one before
        passed = (root.row - int(last_route[0, ROW])) % len(rows)
        for i in range(passed + _SHORTEST_EDGE, len(last_route)):
            if int(last_route[i, ROW]) % SEED_STRIDE == 0:
                size = insert(
                    scene, tree, size, i - passed, last_route[i, OFFSET], last_route[i, SLOPE]
                )
    for row in range(last % SEED_STRIDE, last + 1, SEED_STRIDE):
        size = insert(scene, tree, size, row, 0.0, 0.0)
    for sample in range(len(draws)):
        kind, along, across, turn = draws[sample]
        row = (
            last if kind < _AT_GOAL else _SHORTEST_EDGE + int(along**1.3 * (last - _SHORTEST_EDGE))
        )
        here = (root.row + row) % len(rows)
        after = (root.row + row + 3) % len(rows)
        # A quarter of the samples lie on the corridor's edges, where passes are made, and run along
        # them.
        share = min(max(1.3 * across - 0.15, 0.0), 1.0)
        offset = max(rows[here, RIGHT], -1.8) * (1.0 - share) + min(rows[here, LEFT], 1.8) * share
        slope = 0.8 * (2.0 * turn - 1.0) ** 3
        if share == 0.0 or share == 1.0:
            side = LEFT if share == 1.0 else RIGHT
            slope = min(
                max((rows[after, side] - rows[here - 3, side]) / (6.0 * corridor.spacing), -0.8),
                0.8,
            )
        if kind > 1.0 - _ON_LINE:
            offset = slope = 0.0
        size = insert(scene, tree, size, row, offset, slope)
    return size


@kernel(allocates=False)
def insert(scene: Scene, tree: Array, size: int, row: int, offset: float, slope: float) -> int:
    """Join a node to its cheapest parent, then give it each neighbour that it makes cheaper.

    Return the new size.
    """
    new = tree[size]
    radius = _NEIGHBOURHOOD * (math.log(size + 2.0) / (size + 2.0)) ** (1 / 3)
    new.row = row
    new.offset = offset
    new.slope = slope
    new.parent = -1
    new.cost = math.inf
    for other in range(size):
        if _SHORTEST_EDGE <= row - tree[other].row <= radius:
            cost = tree[other].cost + edge_cost(
                scene, tree, other, size, new.cost - tree[other].cost
            )
            if cost < new.cost:
                new.parent = other
                new.cost = cost
    if new.parent < 0:
        return size
    for other in range(size):
        if _SHORTEST_EDGE <= tree[other].row - row <= radius:
            saving = (
                tree[other].cost
                - new.cost
                - edge_cost(scene, tree, size, other, tree[other].cost - new.cost)
            )
            if saving > 1e-9:
                tree[other].parent = size
                _pass_on(tree, size, other, saving)
    return size + 1


@kernel(allocates=False, inline=True)
def _pass_on(tree: Array, size: int, top: int, saving: float) -> None:
    """Take `saving` off the cost of node `top` and of all that descend from it."""
    for node in range(size):
        ancestor = node
        while tree[ancestor].row > tree[top].row:
            ancestor = tree[ancestor].parent
        if ancestor == top:
            tree[node].cost -= saving


@kernel(allocates=False)
def edge_cost(scene: Scene, tree: Array, parent: int, child: int, bound: float) -> float:
    """Seconds that an edge loses against the raceline, or infinity once that reaches `bound`."""
    a, b = tree[parent], tree[child]
    square, cube = hermite(a.offset, a.slope, b.offset, b.slope, (b.row - a.row) * scene.spacing)
    total = 0.0
    for i in range(a.row + 1, b.row + 1):
        s = (i - a.row) * scene.spacing
        offset = a.offset + s * (a.slope + s * (square + s * cube))
        slope = a.slope + s * (2.0 * square + 3.0 * s * cube)
        swerve = 2.0 * square + 6.0 * (s - 0.5 * scene.spacing) * cube
        along = max(1.0 - scene.bends[i] * offset, 0.3)
        stretch = math.sqrt(along * along + slope * slope)
        bend = abs(
            (along * (scene.bends[i] * along + swerve) + 2.0 * scene.bends[i] * slope * slope)
            / stretch**3
        )
        speed = min(math.sqrt(scene.grip / (bend + 1e-6)), scene.fastest[i])
        # A short cut earns nothing: the raceline has already weighed it against the speed that it
        # costs later.
        lost = max(stretch / speed - 1.0 / scene.fastest[i], 0.0)
        lost += (
            swerve * swerve * (_STEERING_COST + _SWERVE_COST * (speed * speed / scene.grip) ** 2)
        )
        skid = max(scene.slowest[i] / speed - 1.0, 0.0) + max(bend / scene.sharpest - 1.0, 0.0)
        total += scene.spacing * (lost + _SKID_COST * skid + cost_at(scene.costs, i, offset))
        if total >= bound:
            return math.inf
    return total


@kernel(allocates=False)
def read_best(scene: Scene, tree: Array, size: int, route: Array) -> None:
    """Write the offsets and slopes of the cheapest branch that reaches the last row."""
    node = 0
    least = math.inf
    for other in range(size):
        cost = tree[other].cost + _END_COST * (
            abs(tree[other].offset) + 3.0 * abs(tree[other].slope)
        )
        if tree[other].row == len(route) - 1 and cost < least:
            node = other
            least = cost
    while node > 0:
        a, b = tree[tree[node].parent], tree[node]
        square, cube = hermite(
            a.offset, a.slope, b.offset, b.slope, (b.row - a.row) * scene.spacing
        )
        for i in range(a.row, b.row + 1):
            s = (i - a.row) * scene.spacing
            route[i, OFFSET] = a.offset + s * (a.slope + s * (square + s * cube))
            route[i, SLOPE] = a.slope + s * (2.0 * square + 3.0 * s * cube)
        node = b.parent
