"""One car's plans: from its state and what it perceives to a path with speeds."""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED, X, Y
from f0_agents.control.state import CarState, Tracker
from f0_agents.prediction.reference_line import (
    COS,
    CURVATURE,
    HEADING,
    LEFT,
    RIGHT,
    SIN,
    Layout,
    find_row,
    load_reference_line,
)
from f0_agents.spliner.hazards import (
    FOLLOW,
    HAZARD,
    ROWS,
    STANDING,
    STEP,
    forecast_car,
    place_obstacle,
)
from f0_agents.spliner.offsets import FIXED, smoothness
from f0_agents.spliner.opponent import OpponentModel
from f0_agents.spliner.rollout import COLUMNS, FASTEST, FIRST, OFFSET, Scene
from f0_agents.spliner.search import WALL_GAP, search
from f0_gym import RaceInfo
from f0_gym.jit.dispatch import fix_types
from f0_gym.toolkit import Array

_LAYOUT = Layout(spacing=0.25, wall_gap=WALL_GAP, max_offset=2.0, most_inward=0.6, room_slope=0.6)
_LOST = 0.25  # m off its path at which a car plans from where it is, not from where it should be
_ROLLING = 0.5  # m/s; a slower car always does
_STEEPEST = 0.8  # rad from the line at which a path may begin
_BEHIND = 1.0  # m; a car further behind is to keep clear of us
_LEVEL = 0.15  # m by which we lead a car, from which we no longer give way to it
_SEEN = 0.15  # m of error, within which a car's place teaches its habits
_ROOM_BLUR = 1.0  # rows
_ROOM_BLURS = 4  # each begins within the measured room again
_WAITS = (4, 13, 8, 19, 6, 10, 16)  # rows of following before a pass, of which each plan tries one
_FAR = 1e6  # a pose or a speed beyond this is a fault
_REFLEX_GAP = 0.12  # m from our nose to a tail, and
_REFLEX_SIDE = 0.03  # m between two cars' sides, within which we brake whatever the plan
_REFLEX_SHARE = 0.4  # of the car's braking, as the other may brake too
_REFLEX_TIME = 0.2  # s that the brakes take


class Surroundings(NamedTuple):
    """What a plan is made around."""

    cars: Array  # like an observation's `opponents`
    errors: Array  # m, the standard deviation of each one's position
    obstacles: Array  # (N, 4), as perception gives them
    elapsed: float  # s since the last plan
    lead_time: float  # s by which the state that the plan starts from is later than these


class Planner:
    """Plans along the raceline, past the cars and the obstacles that are in the way.

    Its paths swing back to the offsets that are wanted over about `return_length` metres.
    """

    def __init__(
        self,
        race: RaceInfo,
        tracker: Tracker,
        max_speed: float | None,
        pace: float,
        return_length: float,
    ) -> None:
        self.reference = load_reference_line(
            race.track, race.vehicle, max_speed, _LAYOUT, max(pace, 1.0)
        )
        self._theirs = load_reference_line(race.track, race.vehicle, None, _LAYOUT)
        self._rows = _smooth_room(self.reference.rows)
        self._tracker = tracker
        self._limits = self.reference.limits
        self._pace = pace if pace < 1.0 else math.inf
        self._pull = return_length**-4
        self._models = [OpponentModel(self._theirs) for _ in range(race.cars - 1)]
        self._choices: dict[int, tuple[int, int]] = {}  # for each car, with the row of its release
        self._plans = 0
        self._find_row = fix_types(find_row)
        self._search = fix_types(search)
        self._plan = np.zeros((ROWS, COLUMNS))
        self._first: int | None = None  # the plan's first row in the reference line
        self._line = self.reference.rows[:0]
        self._hazards = np.zeros(0, HAZARD)
        self.path = np.zeros((ROWS, 3))  # x, y and speed
        self.speed_cap = math.inf
        self._warm_up(race.cars - 1)

    def _warm_up(self, others: int) -> None:
        """Plan once, so that nothing is compiled or loaded while the car moves."""
        own, other = self.reference.rows[[0, FIXED]][:, [X, Y, HEADING]].tolist()
        cars = np.tile([*other, 0.0, 1.0], (others, 1))
        around = Surroundings(cars, np.zeros(others), np.array([[*other[:2], 0.1, 0.0]]), 0.0, 0.0)
        self.plan(CarState(own[0], own[1], own[2], 0.0, 0.0, 0.0), self._limits.grip, around)
        self._first = None
        self._choices = {}
        self._hazards = self._hazards[:0]

    def locate(self, x: float, y: float) -> tuple[float, float, float]:
        """A world point's metres along the reference line, its offset, and the line's heading."""
        at, offset, heading = self._find_row(self.reference, float(x), float(y))
        return at * self.reference.spacing, offset, heading

    def first_row(self, s: float) -> int:
        """The reference line's row at which a plan for a car at `s` begins."""
        return math.floor(s / self.reference.spacing) - 1

    def plan(
        self,
        car: CarState,
        grip: float,
        around: Surroundings,
        wanted: Array | float = 0.0,
    ) -> None:
        """Replace `path` and `speed_cap`.

        Args:
            car: Our own state, when the next command takes hold.
            grip: The m/s² that the tracker now corners with.
            around: The other cars and the obstacles.
            wanted: The offsets (ROWS,) to drive at where nothing is in the way.
        """
        reference = self.reference
        spacing = reference.spacing
        s, offset, heading = self.locate(car.x, car.y)
        first = self.first_row(s)
        rows = np.arange(first, first + ROWS)
        line = self._rows.take(rows, axis=0, mode="wrap")
        scene = Scene(
            line=line,
            spacing=spacing,
            limits=self._limits._replace(grip=min(self._limits.grip, grip)),
            max_curvature=self._tracker.max_curvature,
            pace=self._pace,
            ahead=s - first * spacing,
            speed=max(car.forward, 0.0),
            time=around.lead_time,
        )
        before = self._carry_over(scene, first, car, offset, heading)
        self.speed_cap = math.inf
        hazards = [
            *self._car_hazards(scene, first, offset, around),
            *self._obstacle_hazards(scene, first, around.obstacles, before),
        ]
        hazards.sort(key=lambda hazard: hazard["ahead"][0])
        self._hazards = np.array(hazards, HAZARD)
        # A bend that is added at speed costs more grip.
        weights = (line[:, SPEED] / line[:, SPEED].mean()) ** 2
        bands = smoothness(line[:, CURVATURE].copy(), weights, spacing, self._pull)
        self._plan[:FIXED, OFFSET] = before[:FIXED]
        linear = np.full(ROWS, self._pull) * wanted
        wait = _WAITS[self._plans % len(_WAITS)]
        self._search(scene, bands, linear, wait, self._hazards, self._plan)

        self._first = first
        self._line = line
        self._plans += 1
        self._choices = {
            row: (choice, release)
            for row, choice, release in self._hazards[["row", "choice", "release"]].tolist()
        }
        self.path[:, :2] = self._points(self._plan[:, OFFSET])
        self.path[:, SPEED] = self._plan[:, FASTEST]
        if not self.path[FIRST:, SPEED].any():
            self.speed_cap = 0.0

    def predictions(self) -> Array:
        """The paths (N, ROWS, 2) that the moving cars are expected to take."""
        paths = []
        for hazard in self._hazards[self._hazards["doubt"] > 0.0]:
            rows = np.arange(ROWS).clip(
                round(hazard["ahead"][0] / self.reference.spacing), ROWS - 1
            )
            paths.append(self._points(hazard["offsets"])[rows])
        return np.array(paths).reshape(-1, ROWS, 2)

    def _points(self, offsets: Array) -> Array:
        line = self._line
        return np.column_stack(
            [line[:, X] - offsets * line[:, SIN], line[:, Y] + offsets * line[:, COS]]
        )

    def _carry_over(
        self, scene: Scene, first: int, car: CarState, offset: float, heading: float
    ) -> Array:
        """The last plan's offsets in this one's rows, begun anew at the car if it has left them."""
        places = scene.spacing * np.arange(ROWS)
        offsets = np.zeros(ROWS)
        passed = self._rows_passed(first)
        if passed < ROWS - FIXED:
            offsets = self._plan[:, OFFSET].take(np.arange(ROWS) + passed, mode="clip")
            if (
                abs(np.interp(scene.ahead, places, offsets) - offset) < _LOST
                and scene.speed > _ROLLING
            ):
                return offsets
        slip = math.atan2(car.leftward, max(car.forward, _ROLLING))
        course = min(max(math.remainder(car.yaw + slip - heading, math.tau), -_STEEPEST), _STEEPEST)
        slope = math.tan(course) * (1.0 - scene.line[1, CURVATURE] * offset)
        offsets[:FIXED] = offset + slope * (places[:FIXED] - scene.ahead)
        return offsets

    def _rows_passed(self, first: int) -> int:
        """From the last plan's first row to this one's. The estimate may also step back by one."""
        if self._first is None:
            return ROWS
        return (first - self._first + 1) % len(self.reference.rows) - 1

    def _ahead_of(self, first: int, s: float) -> float:
        """The metres from row `first` to `s`.

        Only what is just behind that row counts as behind.
        """
        return (
            s - first * self.reference.spacing + _BEHIND
        ) % self.reference.frame.length - _BEHIND

    def _car_hazards(
        self, scene: Scene, first: int, own_offset: float, around: Surroundings
    ) -> list[Array]:
        """Learn from each car, and forecast those that may be met."""
        tracker = self._tracker
        line = self._theirs.rows.take(np.arange(first, first + ROWS), axis=0, mode="wrap")
        hazards = []
        for index, (x, y, yaw, speed, is_tracked) in enumerate(around.cars.tolist()):
            if not (is_tracked and abs(x) + abs(y) + abs(yaw) + abs(speed) < _FAR):
                continue
            error = float(around.errors[index])
            s, offset, course, speed = self._watch(index, x, y, yaw, speed, error, around.elapsed)
            ahead = self._ahead_of(first, s)
            lead = ahead + speed * scene.time - scene.ahead
            is_in_line = abs(offset - own_offset) < tracker.width + _REFLEX_SIDE
            is_following = lead < (-0.5 * tracker.length if is_in_line else -_BEHIND)
            if is_following or ahead > ROWS * scene.spacing:
                continue
            hazard = np.zeros(1, HAZARD)[0]
            habits = self._models[index].habits(first, ROWS)
            state = ahead, offset, course, speed, error
            forecast_car(
                line, scene.spacing, state, *habits, (tracker.length, tracker.width), hazard
            )
            if is_in_line and lead > 0.0:
                self.speed_cap = min(self.speed_cap, self._reflex_speed(scene, lead, hazard))
            hazard["row"] = index
            hazard["headway"] = self._models[index].headway
            hazard["is_ahead"] = lead > -_LEVEL
            side = math.copysign(1, own_offset - offset)
            choice, release = self._choices.get(index, (FOLLOW, 0)) if lead > -_LEVEL else (side, 0)
            hazard["choice"] = hazard["held"] = choice
            hazard["release"] = max(release - self._rows_passed(first), 0)
            hazards.append(hazard)
        return hazards

    def _reflex_speed(self, scene: Scene, lead: float, hazard: Array) -> float:
        """The most speed behind a car that is `lead` m straight ahead, whatever the plan."""
        speeds = np.diff(hazard["ahead"][: round(_REFLEX_TIME / STEP) + 2]) / STEP
        speed = float(speeds.min())
        room = max(lead - self._tracker.length - _REFLEX_GAP, 0.0)
        return speed + math.sqrt(
            2.0 * _REFLEX_SHARE * min(self._limits.braking, scene.limits.grip) * room
        )

    def _watch(
        self, index: int, x: float, y: float, yaw: float, speed: float, error: float, elapsed: float
    ) -> tuple[float, float, float, float]:
        """Learn from a car.

        Returns its `s`, offset, course, and the speed that it will soon have.
        """
        s, offset, heading = self.locate(x, y)
        row = int(s / self._theirs.spacing) % len(self._theirs.rows)
        line_speed, curvature = self._theirs.rows[row, [SPEED, CURVATURE]].tolist()
        grip, car = self._limits.grip, self._theirs.car
        slip = car.to_rear * curvature - car.slip * min(max(speed**2 * curvature, -grip), grip)
        course = math.remainder(yaw + slip * (speed > STANDING) - heading, math.tau)
        speed = max(speed, 0.0) * (abs(course) < math.pi / 2)
        model = self._models[index]
        if error < _SEEN:
            model.learn(row, offset, speed / line_speed, speed, elapsed)
        return s, offset, course, model.coming_speed(speed, line_speed, elapsed)

    def _obstacle_hazards(
        self, scene: Scene, first: int, obstacles: Array, before: Array
    ) -> list[Array]:
        """The obstacles ahead, at first to be passed on the side that the plan `before` took."""
        hazards = []
        for x, y, radius, _ in obstacles.tolist():
            s, offset, _ = self.locate(x, y)
            ahead = self._ahead_of(first, s)
            if ahead < ROWS * scene.spacing:
                hazard = np.zeros(1, HAZARD)[0]
                place_obstacle(
                    ahead, offset, radius, self._tracker.length, self._tracker.width, hazard
                )
                row = max(int(ahead / scene.spacing), 0)
                hazard["is_ahead"] = ahead > scene.ahead
                hazard["choice"] = hazard["held"] = math.copysign(1, before[row] - offset)
                hazards.append(hazard)
        return hazards


def _smooth_room(rows: Array) -> Array:
    """A reference line's rows with edges that a path can run along, free of the map's steps."""
    from scipy import ndimage

    rows = rows.copy()
    for column, sign in ((RIGHT, -1.0), (LEFT, 1.0)):
        room = measured = sign * rows[:, column]
        for _ in range(_ROOM_BLURS):
            room = ndimage.gaussian_filter1d(np.minimum(room, measured), _ROOM_BLUR, mode="wrap")
        rows[:, column] = sign * room
    return rows
