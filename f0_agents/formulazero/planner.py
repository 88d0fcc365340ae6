"""One car's plan: draw goals, join them, and choose.

A second round of cautious goals follows if the best is unsafe, or comes near a prototype's plan.
"""

from typing import NamedTuple

import numpy as np

from f0_agents.formulazero.choice import Caution, Forecast, choose
from f0_agents.formulazero.flows.flow import FEATURES, Network, run_flow
from f0_agents.formulazero.population import Member
from f0_agents.formulazero.state import PlanningState
from f0_agents.formulazero.tactics import TACTICS, Fight, react
from f0_agents.formulazero.trajectory.goals import Candidates, lay_out, make_candidates, take_row
from f0_agents.formulazero.trajectory.spiral import POINT, POINTS, trim_path
from f0_agents.formulazero.trajectory.style import Style, style_of
from f0_agents.prediction.reference_line import ReferenceLine
from f0_gym.toolkit import Array, kernel

_KEPT = 2  # goals that are the latest chosen, so that a good move, once found, is carried through
_TOLERATED_CONFLICT = 0.3  # of cost; beyond it, hanging back may be cheaper than any first goal
# The second round's goals are nearer, slower and more varied than the prior's: (mean, spread) of
# each number.
_CAUTIOUS = np.array(
    [(-1.5, 1.8), (0.0, 2.4), (0.0, 2.8), (-2.5, 2.4), (0.0, 1.5), (0.0, 1.5)], np.float32
).T.copy()
_LATEST = np.dtype(
    [
        ("goal", "f4", FEATURES),
        ("hazard", "f8"),  # 0 if it is safe
        ("is_cautious", "?"),  # whether it is from the second round
        ("has_path", "?"),
        ("has_goal", "?"),  # whether the member's flow proposed it
    ],
    align=True,
)


class Model(NamedTuple):
    """A member, for kernels."""

    weights: Array
    style: Style
    tactics: Array
    iaf: Network
    maf: Network


class Planner(NamedTuple):
    """All that one car plans with. A plan's arrays are reused by the next."""

    reference: ReferenceLine
    weights: Array
    style: Style
    tactics: Array
    iaf: Network
    caution: Caution
    proposed: Candidates
    cautious: Candidates
    goals: Array  # float32 (samples, FEATURES)
    fresh: int  # how many of those are newly drawn for each plan
    path: Array  # POINT (POINTS,): the chosen one
    rest: Array  # what was left of the one before
    latest: Array  # _LATEST (1,)


def model_of(member: Member) -> Model:
    tactics = np.zeros(len(TACTICS)) if member.tactics is None else member.tactics.copy()
    return Model(
        member.weights, style_of(member.weights), tactics, member.iaf.network, member.maf.network
    )


def make_planner(
    reference: ReferenceLine, member: Member, samples: int, robustness: float, guard: float
) -> Planner:
    model = model_of(member)
    return Planner(
        reference=reference,
        weights=model.weights,
        style=model.style,
        tactics=model.tactics,
        iaf=model.iaf,
        caution=Caution(float(robustness), float(guard)),
        proposed=make_candidates(samples),
        cautious=make_candidates(samples, braking=True),
        goals=np.zeros((samples, FEATURES), np.float32),
        fresh=samples - _KEPT if samples > 2 * _KEPT else samples,
        path=np.zeros(POINTS, POINT),
        rest=np.zeros(POINTS, POINT),
        latest=np.zeros(1, _LATEST),
    )


@kernel(allocates=False)
def draw_noise(rng: np.random.Generator, noise: Array) -> None:
    """Fill `noise` (N, FEATURES) with standard normal numbers."""
    for row in range(len(noise)):
        for feature in range(FEATURES):
            noise[row, feature] = rng.standard_normal(dtype=np.float32)


@kernel
def plan_path(
    planner: Planner,
    state: PlanningState,
    context: Array,
    fight: Fight,
    forecast: Forecast,
    rng: np.random.Generator,
) -> None:
    """Choose the planner's next `path`, and describe it in `latest`."""
    reference = planner.reference
    goals = planner.goals
    fresh = planner.fresh
    latest = planner.latest[0]
    has_rest = latest.has_path and trim_path(planner.path, state.x, state.y, planner.rest)
    previous = planner.rest[: POINTS if has_rest else 0]
    draw_noise(rng, goals[:fresh])
    run_flow(planner.iaf, context, goals[:fresh], np.empty(fresh, np.float32))
    style = react(planner.style, planner.tactics, fight)
    lay_out(reference, style, state, goals, previous, planner.proposed)
    lags = np.full(len(forecast.kinds), np.nan)
    best = choose(reference, planner.proposed, planner.weights, forecast, planner.caution, lags)
    latest.has_goal = best.hazard == 0.0
    latest.is_cautious = False
    if latest.has_goal:
        _note_goal(goals, fresh, best.row, latest.goal)
    else:
        style = Style(planner.style.drive, planner.style.cornering, 0.0, 0.0, 0.0)
    if not latest.has_goal or best.conflict > _TOLERATED_CONFLICT:
        cautious = np.empty((len(goals), FEATURES), np.float32)
        _draw_cautiously(rng, cautious)
        lay_out(reference, style, state, cautious, previous, planner.cautious)
        second = choose(
            reference, planner.cautious, planner.weights, forecast, planner.caution, lags
        )
        is_better = second.cost < best.cost if latest.has_goal else second.hazard < best.hazard
        if is_better:
            best = second
            latest.is_cautious = True
    latest.hazard = best.hazard
    latest.has_path = best.row >= 0
    if latest.has_path:
        paths = planner.cautious.paths if latest.is_cautious else planner.proposed.paths
        take_row(paths, best.row, planner.path)


@kernel(allocates=False, inline=True)
def _note_goal(goals: Array, fresh: int, row: int, chosen: Array) -> None:
    """Copy the `chosen` goal. If it is a fresh one, it takes the place of the oldest kept."""
    for feature in range(FEATURES):
        chosen[feature] = goals[row, feature]
        if row < fresh < len(goals):
            for kept in range(fresh, len(goals) - 1):
                goals[kept, feature] = goals[kept + 1, feature]
            goals[-1, feature] = chosen[feature]


@kernel(allocates=False, inline=True)
def _draw_cautiously(rng: np.random.Generator, goals: Array) -> None:
    draw_noise(rng, goals)
    for row in range(len(goals)):
        for feature in range(FEATURES):
            goals[row, feature] = (
                _CAUTIOUS[0, feature] + _CAUTIOUS[1, feature] * goals[row, feature]
            )
