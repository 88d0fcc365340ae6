"""The `ood1` driver: predict, write the costmap, plan, and track."""

import math

import numpy as np

from f0_agents.control.paths import X, Y
from f0_agents.control.readings import NONE, ONLY
from f0_agents.control.state import CarState, Tracker
from f0_agents.ood1.costmap import COLUMNS, map_ahead, map_walls
from f0_agents.ood1.mpc import Predictor
from f0_agents.ood1.rrt import DRAWS, NODE, SEED_STRIDE, grow_tree, read_best, set_scene
from f0_agents.planning.driver import PlanningDriver
from f0_agents.planning.racer import follow_if_clear
from f0_agents.prediction.reference_line import HEADING, ReferenceLine, points_beside
from f0_agents.prediction.routes import (
    ROUTE_ROWS,
    Root,
    blank_route,
    find_root,
    finish_route,
    route_speed,
)
from f0_agents.prediction.traffic import (
    AHEAD,
    ASIDE,
    FORECAST_STEPS,
    Rival,
    extrapolate,
    give_way,
    sight_rival,
)
from f0_gym import Overlay, RaceInfo
from f0_gym.toolkit import Array, check_count, kernel, wrap

_PREDICTED = 2  # the nearest cars get the MPC; the rest are extrapolated
_BEHIND = 3.0  # m; a car further behind is ignored
_BEYOND = 16.0  # m; one further ahead is only extrapolated
_MAX_COURSE = 1.0  # rad from the raceline, beyond which the MPC's linear model fails


class Ood1(PlanningDriver):
    """Plans ten times a second with RRT*.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        samples: Of RRT*, for each plan.
        pace: The share of the raceline's speeds that it drives at.
    """

    _own_path_shape = blank_route().shape

    def __init__(
        self, max_speed: float | None = None, samples: int = 120, pace: float = 1.0
    ) -> None:
        super().__init__(max_speed, pace)
        self.samples = check_count("samples", samples, 1, 5000)

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        super()._prepare(race, seed)
        self._tracker = self._racer.tracker
        self._route = self._racer.own_path
        follow_if_clear(self._tables["racers"], NONE)
        self._reference = self._racer.room.reference
        self._predictor = Predictor(race.vehicle, self._tracker, self._reference)
        self._walls = map_walls(self._tracker, self._reference)
        self._tree = np.zeros(self.samples + 4 * ROUTE_ROWS // SEED_STRIDE, NODE)
        self._plan_period = self._racer.steps_per_plan * race.period
        self._forget(seed)
        # A warm-up, so that the solver is not loaded in mid-race, when the first car comes near.
        own, other = self._reference.rows[np.ix_([0, 10], [X, Y, HEADING])].tolist()
        opponents = np.array([[*other, 1.0, 1.0]])[: race.cars - 1]
        self._grow_route(CarState(own[0], own[1], own[2], 0.0, 0.0, 0.0), opponents)
        self._forget(seed)

    def overlay(self) -> Overlay:
        if not self._tree_size:
            return Overlay()
        nodes = self._tree[: self._tree_size]
        root = self._root
        points = points_beside(self._reference, root.row + nodes["row"], nodes["offset"])
        ahead = self._forecasts[..., AHEAD]
        aside = self._forecasts[..., ASIDE]
        paths = {
            "tree": np.stack([points[nodes["parent"][1:]], points[1:]], axis=1),
            "prediction": points_beside(
                self._reference, root.at + ahead / self._reference.spacing, aside
            ),
            **super().overlay().paths,
        }
        return Overlay(paths={name: path for name, path in paths.items() if len(path)})

    def _forget(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._route[:] = blank_route()
        self._root = Root(0, 0.0, 0.0, 0.0)
        self._tree_size = 0
        self._forecasts = np.zeros((0, FORECAST_STEPS + 1, 2))
        self._last_yaws: Array | None = None

    def _plan(self, scan: Array) -> None:
        traffic = self._traffic()
        self._follow_own_path(self._grow_route(traffic.car, traffic.opponents))
        follow_if_clear(self._tables["racers"], ONLY)

    def _grow_route(self, car: CarState, opponents: Array) -> float:
        """Replace the route, and return the most speed on it."""
        tracker = self._tracker
        reference = self._reference
        self._root = find_root(reference, self._route, car)
        self._forecasts, extrapolated = self._predict(opponents)
        draws = self._rng.random((self.samples, DRAWS))
        speed = max(car.forward, 0.0)
        self._tree_size = _search(
            tracker,
            reference,
            self._walls,
            self._root,
            speed,
            self._forecasts,
            draws,
            self._tree,
            self._route,
        )
        speed_cap = route_speed(tracker, reference, self._route)
        # It also brakes for a car that does not race as predicted.
        for forecast in (*self._forecasts, *extrapolated):
            speed_cap = min(
                speed_cap, give_way(tracker, reference.spacing, self._route, speed, forecast)
            )
        return speed_cap

    def _predict(self, opponents: Array) -> tuple[Array, Array]:
        """The best forecast of each car that matters, the nearest first, and each one's plain
        extrapolation.
        """
        yaws = opponents[:, 2].astype(float)
        turns = yaws - (yaws if self._last_yaws is None else self._last_yaws)
        self._last_yaws = yaws
        rivals: list[tuple[Rival, float]] = []
        for opponent, turn in zip(opponents, turns, strict=True):
            if opponent[4] > 0.5:
                rival = sight_rival(self._tracker, self._reference, self._root.at, opponent)
                if rival.gap > -_BEHIND:
                    rivals.append((rival, wrap(turn, math.tau) / self._plan_period))
        rivals.sort(key=lambda pair: abs(pair[0].gap))
        forecasts, extrapolated = np.empty((2, len(rivals), FORECAST_STEPS + 1, 2))
        for index, (rival, yaw_rate) in enumerate(rivals):
            matters = index < _PREDICTED and rival.gap < _BEYOND and abs(rival.course) < _MAX_COURSE
            states = self._predictor.predict(rival, yaw_rate) if matters else None
            extrapolate(self._reference, rival, extrapolated[index])
            forecasts[index] = extrapolated[index] if states is None else states[:, :2]
        return forecasts, extrapolated


@kernel
def _search(
    tracker: Tracker,
    reference: ReferenceLine,
    walls: Array,
    root: Root,
    speed: float,
    forecasts: Array,
    draws: Array,
    tree: Array,
    route: Array,
) -> int:
    """Replace `route` by the best that RRT* finds, and return the size of its tree."""
    costs = np.empty((len(route), COLUMNS), np.float32)
    map_ahead(tracker, reference, walls, root, speed, forecasts, costs)
    scene = set_scene(tracker, reference, root, speed, costs)
    size = grow_tree(scene, reference, root, route, draws, tree)
    read_best(scene, tree, size, route)
    finish_route(tracker, reference, root, speed, route)
    return size
