"""Beliefs about the other cars, and forecasts of them made by letting the drawn prototypes plan."""

import functools
import math
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero.belief.bandit import draw_options, estimate_gradient, reweigh
from f0_agents.formulazero.belief.observer import (
    WINDOW,
    Observer,
    context_slot,
    make_observer,
    note_situation,
    recover,
    see,
)
from f0_agents.formulazero.choice import (
    EXTRAPOLATED,
    IGNORED,
    MODELLED,
    PLANNED,
    SAFE_GAP,
    Caution,
    Forecast,
    choose,
)
from f0_agents.formulazero.flows.context import ON_TRACK, cast_context
from f0_agents.formulazero.flows.flow import FEATURES, log_density, run_flow
from f0_agents.formulazero.planner import draw_noise, model_of
from f0_agents.formulazero.population import Member
from f0_agents.formulazero.state import PlanningState
from f0_agents.formulazero.tactics import Fight, react, read_fight
from f0_agents.formulazero.trajectory.costs import COSTS, LONG, POSE
from f0_agents.formulazero.trajectory.goals import Candidates, lay_out, take_row
from f0_agents.formulazero.trajectory.spiral import POINT
from f0_agents.prediction.reference_line import ReferenceLine
from f0_gym.jit.simd import SIMD_WIDTH
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, Scanner, kernel, wrap

UPDATES = (None, "exp3", "mirror")  # how beliefs learn, if they do
_NO_UPDATE, _EXP3, _MIRROR = range(3)
_MOST_MODELLED = 2  # the most opponents for which prototypes plan; any others are extrapolated
# A car further off along the track than this cannot be met within the horizon.
_NEAR = 4.0  # m at rest
_NEAR_TIME = 1.0  # s of travel on top
_RACING = 0.5  # of the line's speed. No prototype foresees that a car slower than this stays so
_LOSS_RANGE = 4.0  # nats below the likeliest prototype at which a loss reaches 1
# Three times the step of Proposition 2 for 150 plans, as a pass cannot wait. With more, the belief
# can settle on a wrong prototype, and then seldom draws the true one.
_STEP = 0.35
_ALONE = 0.3  # of the step, for a car that is too far from us to show its tactics
SHARE = 0.003  # of the belief, spread evenly at each plan
_NOBODY = Member(np.full(len(COSTS), 1.0 / len(COSTS)))  # stands in where there are no prototypes
_OPPONENT = np.dtype(
    [
        ("state", "f8", len(PlanningState._fields)),  # at the latest plan
        ("distance", "f8"),  # m along the line, ahead or behind; infinite once it is dealt with
        ("in_sight", "i8"),  # plans since it was last only remembered
    ]
)
_STATUS = np.dtype([("nearest", "i8"), ("forecast_cars", "i8")])


class Forecaster(NamedTuple):
    """All that one car knows of the others. With no `arms` it only extrapolates them.

    Among a forecast's trajectories, the first is each car's extrapolation in turn, and the
    prototypes' plans follow.
    """

    reference: ReferenceLine
    scanner: Scanner  # of FLOW_LIDAR
    prototypes: Table  # of Model
    has_tactics: bool  # whether they have
    arms: int
    update: int  # a place in UPDATES
    goals: int  # that a prototype draws
    observer: Observer  # its last row is our own car, as they see it
    opponents: Array  # _OPPONENT (others,)
    beliefs: Array  # (others, prototypes)
    draws: Array  # int (others, arms): the prototypes last drawn from each belief
    forecast: Forecast  # with room for every car
    seen_by_them: Forecast
    status: Array  # _STATUS (1,); `nearest` is -1 if no car is on the track


def make_forecaster(
    reference: ReferenceLine,
    scanner: Scanner,
    others: int,
    prototypes: tuple[Member, ...],
    arms: int,
    update: str | None,
    goals: int,
) -> Forecaster:
    options = max(len(prototypes), 1)
    rows = others + _MOST_MODELLED * min(arms, len(prototypes))
    opponents = np.zeros(others, _OPPONENT)
    opponents["in_sight"] = WINDOW
    return Forecaster(
        reference=reference,
        scanner=scanner,
        prototypes=_models(prototypes if arms else ()),
        has_tactics=any(member.tactics is not None for member in prototypes),
        arms=arms,
        update=UPDATES.index(update),
        goals=goals,
        observer=make_observer(others + 1),
        opponents=opponents,
        beliefs=np.full((others, options), 1.0 / options),
        draws=np.zeros((others, arms), np.int64),
        forecast=Forecast(
            np.zeros((rows, LONG), POSE),
            np.zeros(rows, np.int64),
            np.zeros((others, max(arms, 1)), np.int64),
        ),
        seen_by_them=Forecast(
            np.zeros((1, LONG), POSE), np.full(1, EXTRAPOLATED), np.zeros((1, 1), np.int64)
        ),
        status=np.array([(-1, 0)], _STATUS),
    )


@functools.lru_cache(4)
def _models(prototypes: tuple[Member, ...]) -> Table:
    return Table.of(*map(model_of, prototypes or [_NOBODY]))


@kernel(allocates=False, inline=True)
def latest_forecast(forecaster: Forecaster) -> Forecast:
    """It holds the nearest car, and all that are near enough to matter."""
    trajectories, kinds, drawn = forecaster.forecast
    return Forecast(trajectories, kinds, drawn[: forecaster.status[0].forecast_cars])


@kernel(allocates=False, inline=True)
def nearest_fight(forecaster: Forecaster, reference: ReferenceLine, state: PlanningState) -> Fight:
    """That of our own car with the nearest."""
    nearest = forecaster.status[0].nearest
    if nearest < 0:
        return read_fight(reference, state, math.nan, 0.0)
    s, d = forecaster.opponents[nearest].state[-2:]
    return read_fight(reference, state, s, d)


@kernel
def forecast_cars(
    forecaster: Forecaster,
    state: PlanningState,
    cars: Array,
    elapsed: float,
    rng: np.random.Generator,
    scratch: Candidates,
) -> None:
    """Look at the `cars`, whose last row is our own, update each belief, and forecast them."""
    opponents = forecaster.opponents
    observer = forecaster.observer
    _, kinds, drawn = forecaster.forecast
    status = forecaster.status[0]
    others = len(opponents)
    if forecaster.arms and others:
        mirrored = forecaster.seen_by_them.trajectories[0]
        see(forecaster.reference, observer, others, cars[others], elapsed, mirrored)
    for row in range(others):
        opponents[row].distance = math.inf
        if cars[row, ON_TRACK]:
            _watch(forecaster, state, cars, row, elapsed, rng)
        else:
            observer.sightings[row] = 0
    for trajectory in range(len(kinds)):
        kinds[trajectory] = IGNORED
    count = 0
    free = others
    row = status.nearest = _nearest(opponents)
    while row >= 0:
        x, y, heading, curvature, speed, s, d = opponents[row].state
        is_near = opponents[row].distance < _NEAR + _NEAR_TIME * max(state.speed, speed)
        if is_near or not count:
            kinds[row] = EXTRAPOLATED
            for arm in range(drawn.shape[1]):
                drawn[count, arm] = row
            if forecaster.arms and is_near and count < _MOST_MODELLED:
                theirs = PlanningState(x, y, heading, curvature, speed, s, d)
                fight = read_fight(forecaster.reference, theirs, state.s, state.d)
                free = _let_plan(forecaster, row, theirs, fight, drawn[count], free, rng, scratch)
                if observer.samples[row, -1].pace > _RACING:
                    kinds[row] = MODELLED
            count += 1
        opponents[row].distance = math.inf
        row = _nearest(opponents)
    status.forecast_cars = count


@kernel(allocates=False)
def _nearest(opponents: Array) -> int:
    nearest = -1
    least = math.inf
    for row in range(len(opponents)):
        if opponents[row].distance < least:
            nearest = row
            least = opponents[row].distance
    return nearest


@kernel(inline=True)
def _watch(
    forecaster: Forecaster,
    state: PlanningState,
    cars: Array,
    row: int,
    elapsed: float,
    rng: np.random.Generator,
) -> None:
    """Extrapolate a car, draw from the belief about it, and update that."""
    reference = forecaster.reference
    observer = forecaster.observer
    opponent = forecaster.opponents[row]
    belief = forecaster.beliefs[row]
    if forecaster.arms:
        context = observer.contexts[row, context_slot(observer, row, 0)]
        body = reference.car
        cast_context(forecaster.scanner, body.half_length, body.half_width, cars, row, context)
    trajectory = forecaster.forecast.trajectories[row]
    theirs = see(reference, observer, row, cars[row], elapsed, trajectory)
    for field in range(len(theirs)):
        opponent.state[field] = theirs[field]
    opponent.distance = abs(wrap(theirs.s - state.s, reference.frame.length))
    if not forecaster.arms:
        return
    step = _STEP
    if forecaster.has_tactics:
        fight = read_fight(reference, theirs, state.s, state.d)
        note_situation(reference, observer, row, theirs, fight)
        step *= _ALONE + (1.0 - _ALONE) * (fight.leading + fight.trailing)
    opponent.in_sight += 1
    drawn = forecaster.draws[row]
    chances = np.empty(len(drawn))
    for arm in range(len(drawn)):
        chances[arm] = rng.random()
    draw_options(belief, chances, drawn)
    if forecaster.update == _NO_UPDATE or opponent.in_sight <= WINDOW:
        return
    judged = drawn if forecaster.update == _EXP3 else np.arange(len(belief))
    losses = np.empty(len(judged))
    if find_losses(forecaster, row, judged, losses):
        gradient = (
            estimate_gradient(belief, drawn, losses) if forecaster.update == _EXP3 else losses
        )
        updated = reweigh(belief, gradient, step, SHARE)
        for option in range(len(belief)):
            belief[option] = updated[option]


@kernel(inline=True)
def find_losses(forecaster: Forecaster, row: int, judged: Array, losses: Array) -> bool:
    """`_judge`, without the cost of passing all of a forecaster."""
    observer, grip = forecaster.observer, forecaster.reference.limits.grip
    return _judge(
        observer, row, grip, forecaster.prototypes, forecaster.has_tactics, judged, losses
    )


@kernel
def _judge(
    observer: Observer,
    row: int,
    grip: float,
    prototypes: Table,
    has_tactics: bool,
    judged: Array,
    losses: Array,
) -> bool:
    """Fill `losses` with how far each `judged` prototype falls short of the likeliest, from 0 to 1.

    False if it is too early.
    """
    goal = np.empty(FEATURES, np.float32)
    slot = recover(observer, row, grip, has_tactics, goal)
    if slot < 0:
        return False
    context = observer.situations[row, slot] if has_tactics else observer.contexts[row, slot]
    noise = np.empty((1, FEATURES), np.float32)
    log_jacobians = np.empty(1, np.float32)
    best = -math.inf
    for place in range(len(judged)):
        first = 0
        while judged[first] != judged[place]:
            first += 1
        if first < place:
            losses[place] = losses[first]
            continue
        for feature in range(FEATURES):
            noise[0, feature] = goal[feature]
        run_flow(prototypes[judged[place]].maf, context, noise, log_jacobians)
        losses[place] = log_density(noise[0], log_jacobians[0])
        if math.isfinite(losses[place]):
            best = max(best, losses[place])
    for place in range(len(judged)):
        shortfall = (best - losses[place]) / _LOSS_RANGE
        losses[place] = shortfall if 0.0 <= shortfall < 1.0 else 1.0
    return True


@kernel(inline=True)
def _let_plan(
    forecaster: Forecaster,
    row: int,
    state: PlanningState,
    fight: Fight,
    trajectory_of_arm: Array,
    free: int,
    rng: np.random.Generator,
    scratch: Candidates,
) -> int:
    """Plan from a car's `state` once for each prototype drawn, and point its arms at that plan.

    The prototypes share the state, the scan, the noise and their view of us. Their plans become
    the forecast's trajectories from `free` on. Returns the next that is then free.
    """
    reference = forecaster.reference
    trajectories, kinds, _ = forecaster.forecast
    drawn = forecaster.draws[row]
    context = forecaster.observer.contexts[row, context_slot(forecaster.observer, row, 1)]
    used = (forecaster.goals + SIMD_WIDTH - 1) // SIMD_WIDTH
    candidates = Candidates(
        scratch.paths[:used],
        scratch.trajectories[:used],
        scratch.costs[:used],
        scratch.hazards[:used],
    )
    noise = np.empty((forecaster.goals, FEATURES), np.float32)
    log_jacobians = np.empty(forecaster.goals, np.float32)
    no_path = np.empty(0, POINT)
    draw_noise(rng, noise)
    for option in range(forecaster.beliefs.shape[1]):
        is_drawn = False
        for arm in range(len(drawn)):
            is_drawn |= drawn[arm] == option
        if not is_drawn:
            continue
        prototype = forecaster.prototypes[option]
        goals = noise.copy()
        run_flow(prototype.iaf, context, goals, log_jacobians)
        lay_out(
            reference,
            react(prototype.style, prototype.tactics, fight),
            state,
            goals,
            no_path,
            candidates,
        )
        best = choose(
            reference,
            candidates,
            prototype.weights,
            forecaster.seen_by_them,
            Caution(0.0, SAFE_GAP),
            np.full(1, np.nan),
        ).row
        if best >= 0:
            take_row(candidates.trajectories, best, trajectories[free])
            kinds[free] = PLANNED
            for arm in range(len(drawn)):
                if drawn[arm] == option:
                    trajectory_of_arm[arm] = free
            free += 1
    return free
