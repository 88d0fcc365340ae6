"""What every driver that plans does at each step: estimate, perceive, plan, follow, recover."""

import math

import numpy as np

from f0_agents.control.controller import Controller
from f0_agents.control.state import CarState
from f0_agents.perception import Perception
from f0_agents.planning import route_planner
from f0_agents.planning.recovery import SHUNTING_SPEED
from f0_agents.planning.room import measure_room
from f0_agents.planning.route_planner import Traffic, make_memory
from f0_gym import Observation, Overlay, RaceInfo
from f0_gym.jit.dispatch import fix_types
from f0_gym.toolkit import Array, check_number

PLAN_PERIOD = 0.1  # s
_CHECK_PERIOD = 0.025  # s between checks of the distance to the car ahead
_TRUSTED_GRIP = 0.96  # of the line's, about what the tracker uses on tyres that let go
_HELD_UP = 0.3  # m/s, a cap below which the car is waiting for something
# s for which an unsafe planner's route stays unused, so that the car does not waver
_REJECTED_TIME = 0.6
_NO_OBSTACLES = np.zeros((0, 4))


class PlanningDriver:
    """A driver whose subclass decides only its route, ten times a second, in `_plan`.

    By itself it takes the quickest route past whatever is in its way.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        pace: The share of the raceline's speeds that it drives at.
    """

    _passes = True  # else it stays behind what is on its line

    def __init__(self, max_speed: float | None = None, pace: float = 1.0) -> None:
        self.max_speed = (
            None if max_speed is None else check_number("max_speed", max_speed, positive=True)
        )
        self.pace = check_number("pace", pace, high=2.0, positive=True)
        self._controller: Controller | None = None

    def reset(self, race: RaceInfo, seed: int) -> None:
        self._race = race
        self._room = measure_room(race.track, race.vehicle, self.max_speed, self.pace)
        self._controller = Controller(race, self.max_speed, self.pace)
        self._tracker = self._controller.tracker
        self._limits = self._room.reference.limits
        if race.vehicle.tyres != "linear" and self.pace >= 1.0:
            self._limits = self._limits._replace(grip=_TRUSTED_GRIP * self._limits.grip)
        must_look = race.obstacles or (race.cars > 1 and not race.share_poses)
        self._perception = Perception(race) if must_look and race.lidar else None
        self._steps_per_plan = max(round(PLAN_PERIOD / race.period), 1)
        self._steps_per_check = max(round(_CHECK_PERIOD / race.period), 1)
        self._look = fix_types(route_planner.look)
        self._propose = fix_types(route_planner.propose)
        self._take = fix_types(route_planner.take)
        self._cap_behind = fix_types(route_planner.speed_cap)
        self._is_clear = fix_types(route_planner.is_clear)
        self._get_unstuck = fix_types(route_planner.get_unstuck)
        self._warm_up()
        self._memory = make_memory(race.cars - 1, len(self._room.reference.rows))
        self._path = self._memory.route  # what the tracker follows
        self._speed_cap = math.inf
        self._held: tuple[float, float] | None = None  # the recovery's command
        self._steps = 0
        self._rejected = -math.inf  # the step at which a subclass's route was last unsafe
        self._planned = self._looked = -self._steps_per_plan  # the steps at which it last did

    def act(self, observation: Observation) -> tuple[float, float]:
        controller = self._controller
        if controller is None:
            raise ValueError("call reset(race, seed) before act")
        self._perceive(observation)
        car = controller.observe(observation)
        if car is None:
            return controller.hold(0.0, 0.0)  # with no idea where it is, it can only stop
        since_plan = self._steps - self._planned
        if since_plan >= self._steps_per_plan:
            self._planned = self._steps
            traffic = self._traffic(car, observation)
            self._plan(traffic, observation)
            self._recover(traffic._replace(elapsed=since_plan * self._race.period), controller)
        elif since_plan % self._steps_per_check == 0 and self._is_following():
            self._traffic(car, observation)
            self._keep_distance()
        self._steps += 1
        if self._held:
            return controller.hold(*self._held)
        return controller.follow(self._path, self._speed_cap)

    def overlay(self) -> Overlay:
        """The `plan`, and the `cars` and `obstacles` that it found in its scans."""
        if self._controller is None or not self._steps:
            return Overlay()
        paths = {"plan": self._path[:, :2].copy()}
        if self._perception:
            paths |= self._perception.overlay_paths()
        return Overlay(paths={name: path for name, path in paths.items() if len(path)})

    def _plan(self, traffic: Traffic, observation: Observation) -> None:
        """Set `_path` and `_speed_cap`."""
        self._take_route(self._propose_routes())

    def _propose_routes(self) -> int:
        """Fill the memory's candidates, and return how many there are."""
        reference, walls = self._room
        return self._propose(
            self._tracker, walls, reference.spacing, self._limits, self._memory, self._passes
        )

    def _take_route(self, candidates: int) -> None:
        """Follow the cheapest of the routes just proposed."""
        self._take(self._memory, candidates)
        self._path = self._memory.route
        self._keep_distance()

    def _is_following(self) -> bool:
        return self._path is self._memory.route and self._speed_cap < math.inf

    def _keep_distance(self) -> None:
        reference = self._room.reference
        self._speed_cap = self._cap_behind(
            self._tracker, reference.spacing, len(reference.rows), self._memory, self._passes
        )

    def _follow_if_clear(self, traffic: Traffic, route: Array, speed_cap: float) -> None:
        """Follow a subclass's own `route`, unless it meets a wall or an obstacle, or stalls."""
        is_stalled = self._held is not None or max(speed_cap, traffic.car.forward) < _HELD_UP
        if is_stalled or not self._is_clear(self._tracker, self._room.walls, route, traffic):
            self._rejected = self._steps
        if (self._steps - self._rejected) * self._race.period > _REJECTED_TIME:
            self._memory.route[: len(route)] = route
            self._path = route
            self._speed_cap = speed_cap
        else:
            self._take_route(self._propose_routes())
            route[:] = self._path[: len(route)]

    def _perceive(self, observation: Observation) -> None:
        race = self._race
        if not self._perception and race.cars > 1 and race.lidar and "opponents" not in observation:
            self._perception = Perception(race)
        if self._perception:
            self._perception.update(observation)

    def _traffic(self, car: CarState, observation: Observation) -> Traffic:
        """What is around the car now. It also brings the route planner up to date."""
        elapsed = (self._steps - self._looked) * self._race.period
        self._looked = self._steps
        if self._perception:
            traffic = Traffic(car, self._perception.opponents, self._perception.obstacles, elapsed)
        else:
            traffic = Traffic(car, np.zeros((self._race.cars - 1, 5)), _NO_OBSTACLES, elapsed)
            if "opponents" in observation:
                traffic.opponents[:] = observation["opponents"]
        self._look(self._tracker, self._room, self._memory, traffic)
        return traffic

    def _recover(self, traffic: Traffic, controller: Controller) -> None:
        is_held_up = self._speed_cap < _HELD_UP
        shunts, lock, direction = self._get_unstuck(
            self._tracker,
            self._room.reference.walls,
            self._memory,
            traffic,
            controller.controls,
            self._path,
            is_held_up,
            self._passes,
        )
        speed = direction * min(SHUNTING_SPEED, self._tracker.top_speed)
        self._held = (lock * self._tracker.max_steering, speed) if shunts else None

    def _warm_up(self) -> None:
        """Run each kernel once, so that none is compiled or loaded while the car moves."""
        assert self._controller
        x, y = self._room.reference.rows[0, :2].tolist()
        traffic = Traffic(CarState(x, y, 0.0, 0.0, 0.0, 0.0), np.zeros((0, 5)), _NO_OBSTACLES, 0.0)
        self._memory = make_memory(0, 1)
        self._look(self._tracker, self._room, self._memory, traffic)
        self._take_route(self._propose_routes())
        self._is_clear(self._tracker, self._room.walls, self._path, traffic)
        self._recover(traffic, self._controller)
