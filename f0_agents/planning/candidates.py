"""A route that is being searched for, and what it is worth."""

import math

import numpy as np

from f0_agents.control.state import Record
from f0_agents.planning.corridor import Corridor
from f0_agents.planning.room import ROWS
from f0_gym.toolkit import Array, kernel

FOLLOWED, CHALLENGER, FREE = range(3)  # a car's candidates. The last takes no notice of hazards
CANDIDATE = np.dtype(
    [
        ("offsets", "f4", ROWS),  # m
        ("age", "f4"),  # plans since it was sketched
        # The rest are as in a SCORE.
        ("hold", "f4"),
        ("release", "f4"),
        ("attack", "f4"),
        ("time", "f4"),
        ("cost", "f4"),
        ("danger", "f4"),
        ("hindrance", "f4"),
        ("worst", "f4"),
        ("passed", "f4"),
    ]
)
LAST_ROWS = 3  # which stay on the line, or a route would end in a bend that nothing pays for
SLOWEST = 1.5  # m/s; a slower car is given the same shapes

_PASS_WORTH = 2.5  # s for each car that is passed, as it would hold the car up for long after
_CHALLENGER_WORTH = 30.0  # s, so that a challenger does not settle for following
# A challenger's danger counts by its logarithm, so that a rough pass lives to be polished.
_DANGER_WEIGHT = 3.0  # s
_DANGER_RATE = 0.3  # 1/s


@kernel(allocates=False, inline=True)
def net_cost(candidate: Record, is_challenger: bool) -> float:
    """In seconds."""
    if candidate.cost == math.inf:
        return math.inf
    return weigh(candidate.time, candidate.cost, candidate.danger, candidate.passed, is_challenger)


@kernel(allocates=False, inline=True)
def weigh(time: float, cost: float, danger: float, passed: float, is_challenger: bool) -> float:
    """The net cost of a route with these scores."""
    if not is_challenger:
        return cost - _PASS_WORTH * passed
    rough = _DANGER_WEIGHT * math.log1p(_DANGER_RATE * (cost - time + danger))
    return time + rough - _CHALLENGER_WORTH * passed


@kernel(allocates=False, inline=True)
def keep(rollout: Array, scores: Record, slot: int, candidate: Record) -> None:
    """Copy a slot of a rollout and its scores into a `candidate`."""
    for i in range(ROWS):
        candidate.offsets[i] = rollout[i].offset[slot]
    candidate.hold = scores.hold[slot]
    candidate.release = scores.release[slot]
    candidate.attack = scores.attack[slot]
    candidate.time = scores.time[slot]
    candidate.cost = scores.cost[slot]
    candidate.danger = scores.danger[slot]
    candidate.hindrance = scores.hindrance[slot]
    candidate.worst = scores.worst[slot]
    candidate.passed = scores.passed[slot]


@kernel(allocates=False, inline=True)
def rows_a_second(corridor: Corridor, row: float) -> float:
    """Roughly how many rows the car covers in a second around `row`."""
    distance = max(row, 0.0) * corridor.spacing
    reachable = math.sqrt(corridor.speed**2 + corridor.limits.grip * distance)
    speed = min(corridor.stations[min(max(int(row), 0), ROWS - 1)].speed, reachable)
    return max(speed, SLOWEST) / corridor.spacing


@kernel(allocates=False, inline=True)
def draw(rng: Array, low: float = 0.0, high: float = 1.0) -> float:
    """A uniform number, from Knuth's 64-bit congruential generator, whose state is one array."""
    rng[0] = rng[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return low + (high - low) * (np.int64(rng[0] >> np.uint64(40)) * 2.0**-24)
