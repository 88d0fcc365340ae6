"""The `spliner` driver."""

import math

import numpy as np

from f0_agents.control.state import CarState
from f0_agents.planning.driver import PlanningDriver
from f0_agents.spliner.hazards import ROWS
from f0_agents.spliner.planner import Planner, Surroundings
from f0_gym import Overlay, RaceInfo
from f0_gym.toolkit import Array

PLAN_PERIOD = 0.05  # s
_SLOWEST = 0.5  # m/s


class Spliner(PlanningDriver):
    """Races the raceline, learns the other cars' habits, and passes them on an optimised spline.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        pace: The share of the raceline's speeds that it drives at.
    """

    _return_length = 3.0  # m over which a path swings back to the raceline
    _plan_interval = PLAN_PERIOD
    _own_path_shape = (ROWS, 3)

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        super()._prepare(race, seed)
        tracker = self._racer.tracker
        self._planner = Planner(race, tracker, self.max_speed, self.pace, self._return_length)

    def overlay(self) -> Overlay:
        """The `plan`, the `prediction` of each car ahead, and the `cars` and `obstacles` seen."""
        paths = dict(super().overlay().paths)
        if paths and len(predictions := self._planner.predictions()):
            paths["prediction"] = predictions
        return Overlay(paths)

    def _plan(self, scan: Array) -> None:
        traffic = self._traffic()
        control = self._racer.controls[0]
        car = CarState(*control["ahead"][:6].tolist())
        errors = np.full(len(traffic.opponents), self._race.pose_noise)
        if self._perception:
            errors = self._perception.opponent_errors[:, 0]
        moved = math.hypot(car.x - traffic.car.x, car.y - traffic.car.y)
        lead_time = moved / max(0.5 * (car.forward + traffic.car.forward), _SLOWEST)
        around = Surroundings(
            traffic.opponents, errors, traffic.obstacles, traffic.elapsed, lead_time
        )
        self._plan_path(car, float(control["grip"]), around)
        self._racer.own_path[:] = self._planner.path
        self._follow_own_path(self._planner.speed_cap)

    def _plan_path(self, car: CarState, grip: float, around: Surroundings) -> None:
        self._planner.plan(car, grip, around)
