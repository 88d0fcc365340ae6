"""The `ood2` driver: pick a lane, filter the pick, and track the lane."""

import os

import numpy as np

from f0_agents.ood2.lanes import LANES, SIGHT, Lanes, lay_lanes
from f0_agents.ood2.policy import SHIPPED_POLICY, load_policy
from f0_agents.ood2.safety import LANE_CHOICE, steer_for
from f0_agents.ood2.state import STATE_SIZE, scan_from_map, write_state
from f0_agents.planning.driver import PlanningDriver
from f0_agents.planning.route_planner import Traffic
from f0_agents.prediction.beams import match_beams
from f0_agents.prediction.reference_line import points_beside
from f0_agents.prediction.routes import blank_route
from f0_gym import LidarParams, Observation, Overlay, RaceInfo
from f0_gym.toolkit import Array

FILTERS_PER_PICK = 3
_BEAM_TOLERANCE = 0.03  # rad between a beam that the network expects and the LIDAR's nearest
_FAVOUR_SHARPNESS = 10.0  # of the softmax over the lanes' values that the overlay shows


class Ood2(PlanningDriver):
    """Drives in the lanes that a network picks.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        policy: The network's file or folder; by default the shipped one.
        lane: In the network's place, behind the same filter: "random", or 0 (right) to 4.
        pace: The share of the raceline's speeds that it drives at.
    """

    def __init__(
        self,
        max_speed: float | None = None,
        policy: str | os.PathLike[str] | None = None,
        lane: int | str | None = None,
        pace: float = 1.0,
    ) -> None:
        super().__init__(max_speed, pace)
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
        super().reset(race, seed)
        self._lanes: Lanes = lay_lanes(race, self.max_speed, self.pace)
        # The network knows other cars by their whole bodies, which such a scan does not show.
        self._beams = None if race.car_box else _sight_beams(race.lidar)
        self._rng = np.random.default_rng(seed)
        self._route = blank_route()
        self._lane_choice = np.full(1, -1, LANE_CHOICE)
        self._values = np.zeros(LANES, np.float32)
        self._plans = 0

    def _plan(self, traffic: Traffic, observation: Observation) -> None:
        if self._plans % FILTERS_PER_PICK == 0:
            self._values = self._value_lanes(traffic, observation)
        self._plans += 1
        pick = int(self._values.argmax())
        choice = self._lane_choice[0]
        steer_for(self._lanes, choice, self._route, pick, True, traffic.car, traffic.opponents)
        self._follow_if_clear(traffic, self._route, float(choice["speed_cap"]))

    def overlay(self) -> Overlay:
        """The lanes, the route, and how much the network favours each lane, from right to left."""
        reference = self._lanes.reference
        offsets = self._lanes.offsets
        paths = {"lanes": points_beside(reference, np.arange(offsets.shape[1]), offsets)}
        paths |= super().overlay().paths
        favour = np.exp(_FAVOUR_SHARPNESS * (self._values - self._values.max()))
        return Overlay(paths=paths, bars={"lanes": favour / favour.sum()})

    def _value_lanes(self, traffic: Traffic, observation: Observation) -> Array:
        if self._network is None:
            lane = self._rng.integers(LANES) if self.lane == "random" else int(self.lane or 0)
            return np.eye(LANES)[lane]
        ranges = np.empty(SIGHT.beams, np.float32)
        state = np.empty(STATE_SIZE, np.float32)
        if self._beams is None:
            scan_from_map(self._lanes, traffic.car, traffic.opponents, ranges)
        else:
            ranges[:] = observation["scan"][self._beams]
        write_state(self._lanes, ranges, traffic.car, traffic.opponents, state)
        return self._network(state)


def _sight_beams(lidar: LidarParams | None) -> Array | None:
    """The LIDAR's beam for each that the network expects, or None if it lacks some."""
    if lidar is None or lidar.max_range < SIGHT.max_range:
        return None
    beams = match_beams(lidar, SIGHT, _BEAM_TOLERANCE)
    return beams if (beams >= 0).all() else None
