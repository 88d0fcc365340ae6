"""The `spliner` driver."""

import math

import numpy as np

from f0_agents.control.state import CarState
from f0_agents.planning.driver import PlanningDriver
from f0_agents.planning.route_planner import Traffic
from f0_agents.spliner.planner import Planner, Surroundings
from f0_gym import Observation, Overlay, RaceInfo

PLAN_PERIOD = 0.05  # s
_SLOWEST = 0.5  # m/s


class Spliner(PlanningDriver):
    """Races the raceline, learns the other cars' habits, and passes them on an optimised spline.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        pace: The share of the raceline's speeds that it drives at.
    """

    _return_length = 3.0  # m over which a path swings back to the raceline

    def reset(self, race: RaceInfo, seed: int) -> None:
        super().reset(race, seed)
        self._steps_per_plan = max(round(PLAN_PERIOD / race.period), 1)
        self._planner = Planner(race, self._tracker, self.max_speed, self.pace, self._return_length)

    def overlay(self) -> Overlay:
        """The `plan`, the `prediction` of each car ahead, and the `cars` and `obstacles` seen."""
        paths = dict(super().overlay().paths)
        if paths and len(predictions := self._planner.predictions()):
            paths["prediction"] = predictions
        return Overlay(paths)

    def _plan(self, traffic: Traffic, observation: Observation) -> None:
        assert self._controller
        control = self._controller.controls[0]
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
        self._path = self._planner.path
        self._speed_cap = self._planner.speed_cap

    def _plan_path(self, car: CarState, grip: float, around: Surroundings) -> None:
        self._planner.plan(car, grip, around)
