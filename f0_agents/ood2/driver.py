"""The `ood2` driver: pick a lane, filter the pick, and track the lane."""

import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.readings import NONE, Readings, no_readings
from f0_agents.ood2.lanes import LANES, SIGHT, Lanes, lay_lanes
from f0_agents.ood2.policy import SHIPPED_POLICY, load_policy
from f0_agents.ood2.safety import LANE_CHOICE, steer_for
from f0_agents.ood2.state import BEAMS, STATE_SIZE, scan_from_map, write_state
from f0_agents.planning.driver import PlanningDriver
from f0_agents.planning.racer import follow_if_clear, traffic_of
from f0_agents.prediction.beams import match_beams
from f0_agents.prediction.reference_line import points_beside
from f0_agents.prediction.routes import blank_route
from f0_gym import LidarParams, Overlay, RaceInfo
from f0_gym.jit.memory import on_stack
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, kernel

FILTERS_PER_PICK = 3
_BEAM_TOLERANCE = 0.03  # rad between a beam that the network expects and the LIDAR's nearest
_FAVOUR_SHARPNESS = 10.0  # of the softmax over the lanes' values that the overlay shows


class _Chooser(NamedTuple):
    """One car's choice of lanes, as a row of a table."""

    lanes: Lanes
    beams: Array  # the LIDAR's for each that the network expects, in order; none to use the map
    choice: Array  # LANE_CHOICE (1,)
    values: Array  # float32 (LANES,), at the latest pick
    plans: Array  # int (1,), so far


class Ood2(PlanningDriver):
    """Drives in the lanes that a network picks.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        policy: The network's file or folder; by default the shipped one.
        lane: In the network's place, behind the same filter: "random", or 0 (right) to 4.
        pace: The share of the raceline's speeds that it drives at.
    """

    _own_path_shape = blank_route().shape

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

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        super()._prepare(race, seed)
        # The network knows other cars by their whole bodies, which such a scan does not show.
        beams = None if race.car_box else _sight_beams(race.lidar)
        self._chooser = _Chooser(
            lanes=lay_lanes(race, self.max_speed, self.pace),
            beams=NONE if beams is None else beams.astype(np.int64),
            choice=np.full(1, -1, LANE_CHOICE),
            values=np.zeros(LANES, np.float32),
            plans=np.zeros(1, np.int64),
        )
        self._tables["choosers"] = Table.of(self._chooser)
        self._rng = np.random.default_rng(seed) if self.lane == "random" else None
        # So that nothing is compiled or loaded while the car moves.
        self._plan_all(self._tables, (), NONE, NONE, no_readings())

    def _plan_all(
        self,
        tables: dict[str, Table],
        drivers: Sequence[Any],
        indices: Array,
        rows: Array,
        readings: Readings,
    ) -> None:
        choosers = tables["choosers"]
        racers = tables["racers"]
        picking = np.empty(len(indices), np.int64)
        states = np.empty((len(indices), 1, STATE_SIZE), np.float32)
        count = choosers.run(_write_states, racers, indices, rows, readings.scans, picking, states)
        values = np.zeros((count, LANES), np.float32)
        if self._network is None:
            for row, index in enumerate(picking[:count].tolist()):
                rng = drivers[index]._rng
                values[row, rng.integers(LANES) if rng else int(self.lane or 0)] = 1.0
        elif count:  # as a stack of single rows, since a product of matrices would round otherwise
            values[:] = self._network(states[:count])[:, 0]
        choosers.run(_steer_all, racers, indices, values)
        follow_if_clear(racers, indices)

    def overlay(self) -> Overlay:
        """The lanes, the route, and how much the network favours each lane, from right to left."""
        reference = self._chooser.lanes.reference
        offsets = self._chooser.lanes.offsets
        values = self._chooser.values
        paths = {"lanes": points_beside(reference, np.arange(offsets.shape[1]), offsets)}
        paths |= super().overlay().paths
        favour = np.exp(_FAVOUR_SHARPNESS * (values - values.max()))
        return Overlay(paths=paths, bars={"lanes": favour / favour.sum()})


@kernel(allocates=False)
def _write_states(
    choosers: Table,
    racers: Table,
    indices: Array,
    rows: Array,
    scans: Array,
    picking: Array,
    states: Array,
) -> int:
    """List the cars that are `picking` a lane in this plan, with their `states`, and count them."""
    ranges = on_stack(BEAMS, np.float32)
    count = 0
    for place in range(len(indices)):
        chooser = choosers[indices[place]]
        if chooser.plans[0] % FILTERS_PER_PICK:
            continue
        traffic = traffic_of(racers[indices[place]], 0.0)
        if len(chooser.beams) and chooser.beams[-1] < scans.shape[1]:
            for beam in range(BEAMS):
                ranges[beam] = scans[rows[place], chooser.beams[beam]]
        else:
            scan_from_map(chooser.lanes, traffic.car, traffic.opponents, ranges)
        write_state(chooser.lanes, ranges, traffic.car, traffic.opponents, states[count, 0])
        picking[count] = indices[place]
        count += 1
    return count


@kernel(allocates=False)
def _steer_all(choosers: Table, racers: Table, indices: Array, values: Array) -> None:
    """Route each car to its best lane. Those that are picking one take the next of the `values`."""
    count = 0
    for index in indices:
        chooser = choosers[index]
        racer = racers[index]
        if chooser.plans[0] % FILTERS_PER_PICK == 0:
            for lane in range(LANES):
                chooser.values[lane] = values[count, lane]
            count += 1
        chooser.plans[0] += 1
        pick = 0
        for lane in range(LANES):
            pick = lane if chooser.values[lane] > chooser.values[pick] else pick
        choice = chooser.choice[0]
        traffic = traffic_of(racer, 0.0)
        steer_for(chooser.lanes, choice, racer.own_path, pick, True, traffic.car, traffic.opponents)
        racer.status[0].speed_cap = choice.speed_cap


@functools.lru_cache(8)
def _sight_beams(lidar: LidarParams | None) -> Array | None:
    """The LIDAR's beam for each that the network expects, or None if it lacks some."""
    if lidar is None or lidar.max_range < SIGHT.max_range:
        return None
    beams = match_beams(lidar, SIGHT, _BEAM_TOLERANCE)
    return beams if (beams >= 0).all() else None
