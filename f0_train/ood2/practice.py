"""Many two-car races in which one car is ood2, stepped from one pick of a lane to the next.

The paper's return is -T + (T_opponent - T) for times T, or -100 for a crash. Here the same sum is
paid as it accrues: each second that the learner loses against the raceline costs 2, and each that
the opponent loses against its own pace earns 1. Over a race the two differ by a constant.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.estimator import estimate_from
from f0_agents.control.paths import SPEED
from f0_agents.control.state import Tracker, car_state, make_controls
from f0_agents.control.tracker import follow_path
from f0_agents.ood2.driver import FILTERS_PER_PICK
from f0_agents.ood2.lanes import LANES, RACELINE, Lanes, lay_lanes
from f0_agents.ood2.safety import FILTER_PERIOD, LANE_CHOICE, steer_for
from f0_agents.ood2.state import BEAMS, STATE_SIZE, scan_from_map, write_state
from f0_agents.prediction.parked import parked_cars, with_parked_cars
from f0_agents.prediction.routes import blank_route
from f0_gym import RaceBatch, Track, VehicleParams
from f0_gym.toolkit import Array, kernel

PICK_PERIOD = FILTERS_PER_PICK * FILTER_PERIOD  # s
CRASH_REWARD = -100.0
_STEPS_PER_FILTER = 5
_EPISODE = 15.0  # s
# Probabilities, and the opponents' paces at them as shares of the raceline's speed.
_PACE_QUANTILES = ((0.0, 0.1, 0.2, 1.0), (0.02, 0.1, 0.6, 1.0))
# The pace below which an opponent would not finish, so that its time does not count.
_CRAWLING = 0.2
_CHASING = 0.85  # the share of races begun behind
_WANDERING = 0.35  # the share of races against a car that changes lanes
_LANE_CHANGES = 0.12  # the share of picks at which that car draws a new lane
# Picks for which a chaser is held at the start, so that it also learns to close a gap.
_LONGEST_WAIT = 4
_ESCAPED = 12.0  # m of lead that end a race


class Cars(NamedTuple):
    """What each driver holds, with the axes (races, cars)."""

    lane_choices: Array  # LANE_CHOICE
    routes: Array
    picks: Array
    filtered: Array
    paces: Array
    controls: Array  # CONTROL


class Outcome(NamedTuple):
    """What became of the learner in each race, after one pick."""

    rewards: Array
    states: Array  # before any restart
    crashed: Array
    ended: Array  # by a crash or by the clock; the race has been restarted
    counts: Array  # False while it is held at the start


class Practice:
    """`races` endless races that share out `tracks`. `states` holds what each learner sees now."""

    def __init__(
        self,
        tracks: Sequence[Track],
        vehicle: VehicleParams,
        races: int,
        seed: int,
        rules: str = "paper",
        obstacles: int = 0,
    ) -> None:
        tracks = list(tracks[:races])
        timing: dict[str, Any] = {"timestep": FILTER_PERIOD / _STEPS_PER_FILTER / 2, "substeps": 2}
        self._batch = RaceBatch(
            races,
            track=tracks,
            rules=rules,
            obstacles=obstacles,
            share_poses=True,
            contact="retire",
            cars=2,
            laps=None,
            vehicle=vehicle,
            lidar=None,
            start="random",
            threads=1,
            **timing,
        )
        self._rng = np.random.default_rng(seed)
        self._seen = self._batch.reset(seed=seed)
        self._lanes = [lay_lanes(self._batch.race_info(race, 0)) for race in range(len(tracks))]
        self._races = np.arange(races)
        self._tracks = [tracks[race % len(tracks)] for race in range(races)]
        self._parked = np.zeros((races, obstacles, 5), np.float32)
        self._lap_times = np.array([lanes.reference.lap_time for lanes in self._lanes])[
            self._races % len(tracks), None
        ]
        shape = (races, 2)
        routes = np.zeros((*shape, *blank_route().shape))
        self._cars = Cars(
            np.zeros(shape, LANE_CHOICE),
            routes,
            np.zeros(shape, int),
            np.zeros(shape, bool),
            np.ones(shape),
            make_controls(self._batch.race_info(0, 0), shape),
        )
        self._blank_control = self._cars.controls[0, 0].copy()
        self._learner, self._waits, self._ages = np.zeros((3, races), int)
        self._begin(self._races)

    def step(self, picks: Array) -> Outcome:
        """Drive for PICK_PERIOD with the learner of each race asking for lane `picks[race]`."""
        cars = self._cars
        learner = (self._races, self._learner)
        opponent = (self._races, 1 - self._learner)
        changing = cars.filtered[opponent] & (self._rng.random(len(picks)) < _LANE_CHANGES)
        cars.picks[opponent] = np.where(
            changing, self._rng.integers(LANES, size=len(picks)), cars.picks[opponent]
        )
        cars.picks[learner] = picks
        counts = self._ages >= self._waits
        clocks = self._clocks
        actions = np.empty((*cars.picks.shape, 2))
        for _ in range(FILTERS_PER_PICK):
            self._for_each_track(_steer_all, cars)
            cars.lane_choices["speed_cap"][learner] *= np.where(counts, 1.0, 1e-9)
            for _ in range(_STEPS_PER_FILTER):
                _follow_all(self._lanes[0].tracker, cars, actions)
                self._seen, _, out, _ = self._batch.step(actions)
                self._estimate(np.ones(len(picks), bool))
        self._look()
        self._ages += 1

        half_lap = self._lap_times / 2
        gained = (self._clocks - clocks + half_lap) % self._lap_times - half_lap
        lost = np.where(out | (cars.paces < _CRAWLING), 0.0, PICK_PERIOD - gained / cars.paces)
        crashed = out[learner]
        progress = self._batch.info()["progress"]
        rewards = np.where(crashed, CRASH_REWARD, lost[opponent] - 2.0 * lost[learner])
        ended = (
            crashed
            | (self._ages * PICK_PERIOD >= _EPISODE)
            | (progress[learner] - progress[opponent] > _ESCAPED)
        )
        outcome = Outcome(rewards, self.states, crashed, ended, counts)
        if ended.any():
            for name, values in self._batch.reset(races=ended).items():
                self._seen[name][ended] = values
            self._begin(self._races[ended])
        return outcome

    def _begin(self, races: Array) -> None:
        """Choose the learner and its opponent's behaviour in races that have just been reset."""
        rng = self._rng
        cars = self._cars
        count = len(races)
        obstacles = self._batch.ground_truth()["obstacles"][races]
        self._parked[races] = parked_cars(obstacles, [self._tracks[race] for race in races])
        chasing = rng.random(count) < _CHASING
        learner = self._batch.info()["progress"][races].argmin(axis=1) ^ ~chasing
        self._learner[races] = learner
        self._ages[races] = 0
        self._waits[races] = chasing * np.maximum(
            rng.integers(-_LONGEST_WAIT, _LONGEST_WAIT + 1, count), 0
        )
        cars.controls[races] = self._blank_control
        self._estimate(np.isin(self._races, races))
        cars.lane_choices[races] = -1
        cars.routes[races] = blank_route()
        cars.picks[races] = RACELINE
        cars.filtered[races] = True
        cars.paces[races] = 1.0
        cars.filtered[races, 1 - learner] = rng.random(count) < _WANDERING
        cars.paces[races, 1 - learner] = np.where(
            chasing, np.interp(rng.random(count), *_PACE_QUANTILES), 1.0
        )
        self._look()

    def _estimate(self, races: Array) -> None:
        """Take in what the cars of the races in this mask have just observed."""
        poses, velocities = (np.ascontiguousarray(self._seen[key]) for key in ("pose", "velocity"))
        _estimate_all(self._lanes[0].tracker, self._cars.controls, races, poses, velocities)

    def _look(self) -> None:
        states = np.empty((*self._cars.picks.shape, STATE_SIZE), np.float32)
        self._clocks = np.empty(self._cars.picks.shape)
        self._for_each_track(_look_all, (states, self._clocks))
        self.states = states[self._races, self._learner]

    def _for_each_track(self, act: Callable[..., None], subject: tuple[Array, ...]) -> None:
        opponents = with_parked_cars(self._seen["opponents"], self._parked)
        seen = self._cars.controls, opponents.astype(float, order="C")
        for first, lanes in enumerate(self._lanes):
            act(lanes, first, len(self._lanes), seen, subject)


@kernel
def _steer_all(
    lanes: Lanes, first: int, stride: int, seen: tuple[Array, Array], cars: Cars
) -> None:
    controls, opponents = seen
    for race in range(first, len(controls), stride):
        for car in range(2):
            at = race, car
            lane_choice = cars.lane_choices[at]
            route = cars.routes[at]
            steer_for(
                lanes,
                lane_choice,
                route,
                cars.picks[at],
                cars.filtered[at],
                car_state(controls[at].mean),
                opponents[at],
            )
            lane_choice.speed_cap = min(lane_choice.speed_cap, lanes.tracker.top_speed)
            for i in range(len(route)):
                route[i, SPEED] *= cars.paces[at]


@kernel(allocates=False)
def _estimate_all(
    tracker: Tracker, controls: Array, races: Array, poses: Array, velocities: Array
) -> None:
    for at in np.ndindex(controls.shape):
        if races[at[0]]:
            estimate_from(tracker, controls[at], poses[at], velocities[at])


@kernel(allocates=False)
def _follow_all(tracker: Tracker, cars: Cars, actions: Array) -> None:
    for at in np.ndindex(cars.controls.shape):
        speed_cap = cars.lane_choices[at].speed_cap
        actions[at][0], actions[at][1] = follow_path(
            tracker, cars.controls[at], cars.routes[at], False, 0, speed_cap
        )


@kernel
def _look_all(
    lanes: Lanes,
    first: int,
    stride: int,
    seen: tuple[Array, Array],
    out: tuple[Array, Array],
) -> None:
    controls, opponents = seen
    states, clocks = out
    ranges = np.empty(BEAMS, np.float32)
    for race in range(first, len(controls), stride):
        for car in range(2):
            at = race, car
            own = car_state(controls[at].mean)
            scan_from_map(lanes, own, opponents[at], ranges)
            clocks[at] = write_state(lanes, ranges, own, opponents[at], states[at])


class Score(NamedTuple):
    """How well a way of picking lanes did."""

    # for each second of racing; crashes are left out, as one would swamp a short trial
    reward: float
    crashes: float  # for each minute


def score(practice: Practice, pick: Callable[[Array], Array], seconds: float) -> Score:
    """Drive every race for `seconds`, with `pick` turning states into lanes."""
    outcomes = [
        practice.step(pick(practice.states)) for _ in range(math.ceil(seconds / PICK_PERIOD))
    ]
    time = PICK_PERIOD * sum(int(outcome.counts.sum()) for outcome in outcomes)
    reward = sum(
        float(outcome.rewards[outcome.counts & ~outcome.crashed].sum()) for outcome in outcomes
    )
    return Score(
        reward / time,
        60.0 * sum(int(outcome.crashed[outcome.counts].sum()) for outcome in outcomes) / time,
    )
