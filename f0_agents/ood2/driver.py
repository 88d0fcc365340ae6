"""The `ood2` driver: pick a lane, filter the pick, and track the lane."""

import os

import numpy as np

from f0_agents.control.tracker import read_opponents
from f0_agents.ood2.lanes import LANES, SIGHT, Lanes, lay_lanes
from f0_agents.ood2.policy import SHIPPED_POLICY, load_policy
from f0_agents.ood2.safety import FILTER_PERIOD, LANE_CHOICE, steer_for
from f0_agents.ood2.state import STATE_SIZE, scan_from_map, write_state
from f0_agents.prediction.beams import match_beams
from f0_agents.prediction.reference_line import points_beside
from f0_agents.prediction.routes import blank_route, follow_route
from f0_gym import LidarParams, Observation, Overlay, RaceInfo
from f0_gym.toolkit import Array, check_number

FILTERS_PER_PICK = 3
_BEAM_TOLERANCE = 0.03  # rad between a beam that the network expects and the LIDAR's nearest
_FAVOUR_SHARPNESS = 10.0  # of the softmax over the lanes' values that the overlay shows


class Ood2:
    """Drives at most `max_speed` m/s in the lanes that the network in the file or folder `policy`
    picks.

    `lane` takes the network's place, behind the same filter: "random", or a fixed lane from 0
    (right) to 4.
    """

    def __init__(
        self,
        max_speed: float | None = None,
        policy: str | os.PathLike[str] | None = None,
        lane: int | str | None = None,
    ) -> None:
        self.max_speed = (
            None if max_speed is None else check_number("max_speed", max_speed, positive=True)
        )
        if isinstance(lane, bool) or lane not in (None, "random", *range(LANES)):
            raise ValueError(
                f"lane must be 'random' or a whole number from 0 (right) to {LANES - 1}, "
                f"not {lane!r}"
            )
        if lane is not None and policy is not None:
            raise ValueError("lane takes the place of the policy; give one or the other")
        self.lane = lane
        self._network = (
            load_policy(SHIPPED_POLICY if policy is None else str(policy)) if lane is None else None
        )

    def reset(self, race: RaceInfo, seed: int) -> None:
        self._lanes: Lanes = lay_lanes(race, self.max_speed)
        self._beams = _sight_beams(race.lidar)
        self._rng = np.random.default_rng(seed)
        self._route = blank_route()
        self._lane_choice = np.full(1, -1, LANE_CHOICE)
        self._values = np.zeros(LANES, np.float32)
        self._steps = 0
        self._steps_per_filter = max(round(FILTER_PERIOD / race.period), 1)

    def act(self, observation: Observation) -> tuple[float, float]:
        pose = observation["pose"]
        velocity = observation["velocity"]
        if self._steps % self._steps_per_filter == 0:
            if self._steps % (FILTERS_PER_PICK * self._steps_per_filter) == 0:
                self._values = self._value_lanes(observation)
            pick = int(self._values.argmax())
            lane_choice = self._lane_choice[0]
            opponents = read_opponents(observation)
            steer_for(self._lanes, lane_choice, self._route, pick, True, pose, velocity, opponents)
            self._speed_cap = float(lane_choice["speed_cap"])
        self._steps += 1
        return follow_route(self._lanes.tracker, self._route, self._speed_cap, pose, velocity)

    def overlay(self) -> Overlay:
        """The lanes, the route, and how much the network favours each lane, from right to left."""
        reference = self._lanes.reference
        offsets = self._lanes.offsets
        paths = {"lanes": points_beside(reference, np.arange(offsets.shape[1]), offsets)}
        if self._steps:
            paths["plan"] = self._route[:, :2].copy()
        favour = np.exp(_FAVOUR_SHARPNESS * (self._values - self._values.max()))
        return Overlay(paths=paths, bars={"lanes": favour / favour.sum()})

    def _value_lanes(self, observation: Observation) -> Array:
        if self._network is None:
            lane = self._rng.integers(LANES) if self.lane == "random" else int(self.lane or 0)
            return np.eye(LANES)[lane]
        pose = observation["pose"]
        opponents = read_opponents(observation)
        ranges = np.empty(SIGHT.beams, np.float32)
        state = np.empty(STATE_SIZE, np.float32)
        if self._beams is None:
            scan_from_map(self._lanes, pose, opponents, ranges)
        else:
            ranges[:] = observation["scan"][self._beams]
        write_state(self._lanes, ranges, pose, observation["velocity"], opponents, state)
        return self._network(state)


def _sight_beams(lidar: LidarParams | None) -> Array | None:
    """The LIDAR's beam for each that the network expects, or None if it lacks some."""
    if lidar is None or lidar.max_range < SIGHT.max_range:
        return None
    beams = match_beams(lidar, SIGHT, _BEAM_TOLERANCE)
    return beams if (beams >= 0).all() else None
