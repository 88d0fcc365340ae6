"""The `pure-pursuit` driver: it follows the raceline, brakes for a car in its way, and never
swerves to pass.
"""

import numpy as np

from f0_agents.control.tracker import (
    Tracker,
    follow_path,
    keep_distance,
    keep_off_walls,
    make_tracker,
    read_motion,
    read_opponents,
)
from f0_gym import Observation, Overlay, RaceInfo, plan_raceline
from f0_gym.toolkit import Array, ClearanceField, check_number, kernel


class PurePursuit:
    """Drives the raceline at `pace` times its speeds, and at most `max_speed` m/s."""

    def __init__(self, max_speed: float | None = None, pace: float = 1.0) -> None:
        self.max_speed = (
            None if max_speed is None else check_number("max_speed", max_speed, positive=True)
        )
        self.pace = check_number("pace", pace, high=2.0, positive=True)

    def reset(self, race: RaceInfo, seed: int) -> None:
        line = plan_raceline(race.track, race.vehicle, self.max_speed)
        self._tracker = make_tracker(race, self.max_speed)
        self._path = np.column_stack([line.points, self.pace * line.speeds])
        self._clearance = race.track.grid.clearance
        self._station_points = line.station_points
        self._stations_per_metre = len(line.station_points) / race.track.length

    def act(self, observation: Observation) -> tuple[float, float]:
        station = int(observation["frenet"].item(0) * self._stations_per_metre) % len(
            self._station_points
        )
        near = self._station_points.item(station)
        opponents = read_opponents(observation)
        pose = observation["pose"]
        velocity = observation["velocity"]
        return _pursue(self._tracker, self._path, self._clearance, near, pose, velocity, opponents)

    def overlay(self) -> Overlay:
        return Overlay(paths={"raceline": self._path[:, :2]})


@kernel(allocates=False)
def _pursue(
    tracker: Tracker,
    path: Array,
    clearance: ClearanceField,
    near: int,
    pose: Array,
    velocity: Array,
    opponents: Array,
) -> tuple[float, float]:
    motion = read_motion(pose, velocity)
    behind_cars = keep_distance(tracker, motion, path, True, near, opponents)
    off_walls = keep_off_walls(tracker, motion, path, True, near, clearance)
    return follow_path(tracker, motion, path, True, near, min(behind_cars, off_walls))
