"""RRT* (Karaman and Frazzoli, 2011) over the costmap ahead of the car.

A node is a row, an offset and a slope, and an edge is the cubic between two nodes, so every branch
is smooth. An edge costs the seconds that it takes plus the costmap along it. That depends on its
ends alone, so rewiring is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Tracker
from f0_agents.ood1.costmap import cost_at
from f0_agents.prediction.reference_line import CURVATURE, LEFT, RIGHT, ReferenceLine
from f0_agents.prediction.routes import OFFSET, ROW, SLOPE, Root, hermite
from f0_gym.toolkit import Array, kernel

NODE = np.dtype(
    [("row", "i8"), ("offset", "f8"), ("slope", "f8"), ("parent", "i8"), ("cost", "f8")]
)
DRAWS = 4  # uniform numbers that make a sample
SEED_STRIDE = 6  # rows between the nodes that are taken from the last route
_SHORTEST_EDGE = 3  # rows
_NEIGHBOURHOOD = 110.0  # rows; the γ of the radius γ·(log n / n)^(1/3)
_ON_LINE = 0.15  # the share of samples on the raceline
_AT_GOAL = 0.08  # in the last row
_NEAR_BIAS = 1.3  # the power of a uniform draw that gives its row, as near rows matter more
# Of the room's width: draws reach this far past each edge and are put on it, as passes are made
# there.
_PAST_EDGE = 0.15
_WIDEST = 1.8  # m from the raceline
_STEEPEST = 0.8  # a sample's slope
_EDGE_ROWS = 3  # to each side, over which an edge's slope is measured
_BRAKING_SHARE = 0.5  # of the grip, for a car that is also turning
_STEERING_SHARE = 0.8  # of the lock; the rest is for the tracker
_LEAST_STRETCH = 0.3  # m driven for a metre of the line; inside a tight bend it would reach 0
_END_COST = 0.15  # s for ending a metre off the raceline
_END_SLOPE_DISTANCE = 3.0  # m for which the last slope is taken to last
_SKID_COST = 1.0  # s/m for a bend that the car cannot slow for, for each share of speed too much
_STEERING_COST = 0.03  # s/m for a curvature of 1/m away from the raceline's
_SWERVE_COST = 0.01  # s/m for a swerve that takes all of the grip


class Scene(NamedTuple):
    """What edges are costed against, in each row ahead."""

    costs: Array  # (K, COLUMNS)
    curvatures: Array  # 1/m (K,), the raceline's
    fastest: Array  # m/s (K,), the raceline's
    slowest: Array  # m/s (K,), what the car could brake to by then
    spacing: float  # m
    grip: float  # m/s²
    sharpest: float  # 1/m


@kernel
def set_scene(
    tracker: Tracker, reference: ReferenceLine, root: Root, speed: float, costs: Array
) -> Scene:
    curvatures = np.empty(len(costs))
    fastest = np.empty(len(costs))
    slowest = np.empty(len(costs))
    braking = _BRAKING_SHARE * min(tracker.braking, tracker.grip)
    for i in range(len(costs)):
        row = reference.rows[(root.row + i) % len(reference.rows)]
        curvatures[i] = row[CURVATURE]
        fastest[i] = row[SPEED]
        slowest[i] = min(
            math.sqrt(max(speed * speed - 2.0 * braking * i * reference.spacing, 0.0)), row[SPEED]
        )
    sharpest = _STEERING_SHARE * tracker.max_curvature
    return Scene(costs, curvatures, fastest, slowest, reference.spacing, tracker.grip, sharpest)


@kernel(allocates=False)
def grow_tree(
    scene: Scene, reference: ReferenceLine, root: Root, last_route: Array, draws: Array, tree: Array
) -> int:
    """Fill `tree` from the last route, the raceline and a sample for each row of `draws`; return
    its size.
    """
    rows = reference.rows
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
        row, offset, slope = _sample(reference, root, last, draws[sample])
        size = insert(scene, tree, size, row, offset, slope)
    return size


@kernel(allocates=False)
def _sample(
    reference: ReferenceLine, root: Root, last: int, draw: Array
) -> tuple[int, float, float]:
    """The row up to `last`, the offset and the slope that DRAWS uniform numbers stand for."""
    kind, along, across, turn = draw
    row = last
    if kind >= _AT_GOAL:
        row = _SHORTEST_EDGE + int(along**_NEAR_BIAS * (last - _SHORTEST_EDGE))
    if kind > 1.0 - _ON_LINE:
        return row, 0.0, 0.0
    rows = reference.rows
    here = (root.row + row) % len(rows)
    share = min(max((1.0 + 2.0 * _PAST_EDGE) * across - _PAST_EDGE, 0.0), 1.0)
    right, left = max(rows[here, RIGHT], -_WIDEST), min(rows[here, LEFT], _WIDEST)
    offset = right * (1.0 - share) + left * share
    if 0.0 < share < 1.0:
        return row, offset, _STEEPEST * (2.0 * turn - 1.0) ** 3
    side = LEFT if share == 1.0 else RIGHT  # a sample on an edge runs along it
    rise = rows[(here + _EDGE_ROWS) % len(rows), side] - rows[here - _EDGE_ROWS, side]
    slope = rise / (2.0 * _EDGE_ROWS * reference.spacing)
    return row, offset, min(max(slope, -_STEEPEST), _STEEPEST)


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
            budget = new.cost - tree[other].cost
            cost = tree[other].cost + edge_cost(scene, tree, other, size, budget)
            if cost < new.cost:
                new.parent = other
                new.cost = cost
    if new.parent < 0:
        return size
    for other in range(size):
        if _SHORTEST_EDGE <= tree[other].row - row <= radius:
            budget = tree[other].cost - new.cost
            saving = budget - edge_cost(scene, tree, size, other, budget)
            if saving > 1e-9:
                tree[other].parent = size
                _lower_costs(tree, size, other, saving)
    return size + 1


@kernel(allocates=False, inline=True)
def _lower_costs(tree: Array, size: int, top: int, saving: float) -> None:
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
        along = max(1.0 - scene.curvatures[i] * offset, _LEAST_STRETCH)
        stretch = math.sqrt(along * along + slope * slope)
        curvature = abs(
            (
                along * (scene.curvatures[i] * along + swerve)
                + 2.0 * scene.curvatures[i] * slope * slope
            )
            / stretch**3
        )
        speed = min(math.sqrt(scene.grip / (curvature + 1e-6)), scene.fastest[i])
        # A short cut earns nothing: the raceline has already weighed it against the speed that it
        # costs later.
        lost = max(stretch / speed - 1.0 / scene.fastest[i], 0.0)
        lost += (
            swerve * swerve * (_STEERING_COST + _SWERVE_COST * (speed * speed / scene.grip) ** 2)
        )
        skid = max(scene.slowest[i] / speed - 1.0, 0.0) + max(curvature / scene.sharpest - 1.0, 0.0)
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
            abs(tree[other].offset) + _END_SLOPE_DISTANCE * abs(tree[other].slope)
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
