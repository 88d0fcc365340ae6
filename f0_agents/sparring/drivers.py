"""The drivers `blocker`, `weaver` and `braker`.

Each is `spliner` with a bad habit. It keeps off the walls, the obstacles and the cars ahead, but
gives no room to a car that is behind it or abreast.
"""

import collections
import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.state import CarState
from f0_agents.prediction.reference_line import LEFT, RIGHT
from f0_agents.spliner.driver import Spliner
from f0_agents.spliner.hazards import ROWS
from f0_agents.spliner.planner import Surroundings
from f0_gym import RaceInfo
from f0_gym.toolkit import Array

_SWERVE_LENGTH = 0.9  # m over which a path swings to the offsets that a partner wants

# Pairs are the ranges of uniform draws.
_BLOCKING_RANGE = 4.0  # m behind it within which a car is blocked
_REACTION_TIME = (0.15, 0.4)  # s, drawn for each race
_ABREAST_GAP = 0.1  # m from its tail to a nose, within which it no longer moves across

_WAVELENGTH = (6.0, 10.0)  # m, drawn for each race
_AMPLITUDE = (0.4, 0.7)  # m, where there is room
_IRREGULARITY = 1.2  # rad by which the phase wanders, so that no lap is like the last
_WANDER_WAVES = (2.3, 3.7)  # wavelengths in which it does

_BRAKING_INTERVAL = (4.0, 10.0)  # s
_TAILGATING = 3.0  # m behind it, within which a car makes it brake
_TAILGATING_RATE = 3.0  # times as often
_BRAKING_TIME = (0.6, 1.3)  # s
_BRAKED_SHARE = (0.0, 0.4)  # of its speed that it brakes to


class _Position(NamedTuple):
    """Where a partner is on its reference line, and the nearest car behind it or abreast."""

    s: float  # m
    offset: float  # m
    lead: float  # m by which it is ahead of that car; infinite if there is none
    their_offset: float  # m


class _Partner(Spliner):
    needs_poses = True
    _return_length = _SWERVE_LENGTH

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        super()._prepare(race, seed)
        self._rng = np.random.default_rng(seed)

    def _plan_path(self, car: CarState, grip: float, around: Surroundings) -> None:
        planner = self._planner
        s, offset, _ = planner.locate(car.x, car.y)
        position = _Position(s, offset, math.inf, 0.0)
        cars = around.cars.copy()
        for other in cars:
            if other[4] and np.isfinite(other).all():
                their_s, their_offset, _ = planner.locate(other[0], other[1])
                lead = math.remainder(s - their_s, planner.reference.frame.length)
                lead -= car.forward * around.lead_time  # as `car` is where ours will be
                if lead > -self._racer.tracker.length:
                    other[4] = 0.0
                    if lead < position.lead:
                        position = _Position(s, offset, lead, their_offset)
        wanted, speed_cap = self._misbehave(position, car.forward, around.elapsed)
        planner.plan(car, grip, around._replace(cars=cars), wanted)
        planner.speed_cap = min(planner.speed_cap, speed_cap)

    def _misbehave(
        self, position: _Position, speed: float, elapsed: float
    ) -> tuple[Array | float, float]:
        """The offsets that it wants in the plan's rows, and its most speed."""
        raise NotImplementedError


class Blocker(_Partner):
    """Moves across in front of the car behind, and holds its offset once that car is abreast.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        pace: The share of the raceline's speeds that it drives at.
    """

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        super()._prepare(race, seed)
        plans = self._rng.uniform(*_REACTION_TIME) / (self._racer.steps_per_plan * race.period)
        self._sightings: collections.deque[float] = collections.deque(maxlen=round(plans) + 1)
        self._held_offset: float | None = None

    def _misbehave(self, position: _Position, speed: float, elapsed: float) -> tuple[float, float]:
        self._sightings.append(position.their_offset if position.lead < _BLOCKING_RANGE else 0.0)
        if position.lead > self._racer.tracker.length + _ABREAST_GAP:
            self._held_offset = None
            return self._sightings[0], math.inf
        self._held_offset = position.offset if self._held_offset is None else self._held_offset
        return self._held_offset, math.inf


class Weaver(_Partner):
    """Swings from side to side, whoever is beside it.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        pace: The share of the raceline's speeds that it drives at.
    """

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        super()._prepare(race, seed)
        self._wavenumber = math.tau / self._rng.uniform(*_WAVELENGTH)
        self._amplitude = self._rng.uniform(*_AMPLITUDE)
        self._wander_waves = self._rng.uniform(*_WANDER_WAVES)
        # m driven, from a start that sets the phase
        self._distance = self._rng.uniform(0.0, 1000.0)

    def _misbehave(self, position: _Position, speed: float, elapsed: float) -> tuple[Array, float]:
        reference = self._planner.reference
        self._distance += speed * elapsed
        rows = self._planner.first_row(position.s) + np.arange(ROWS)
        phase = self._wavenumber * (self._distance + rows * reference.spacing - position.s)
        wave = np.sin(phase + _IRREGULARITY * np.sin(phase / self._wander_waves))
        right, left = reference.rows[:, [RIGHT, LEFT]].take(rows, axis=0, mode="wrap").T
        amplitude = np.minimum(self._amplitude, 0.5 * (left - right))
        middle = np.clip(0.0, right + amplitude, left - amplitude)
        return middle + amplitude * wave, math.inf


class Braker(_Partner):
    """Keeps to the raceline and brakes hard without warning, more often with a car close behind.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        pace: The share of the raceline's speeds that it drives at.
    """

    def _prepare(self, race: RaceInfo, seed: int) -> None:
        super()._prepare(race, seed)
        self._waiting = self._rng.uniform(*_BRAKING_INTERVAL)  # s
        self._braking = 0.0  # s left
        self._braked_speed = math.inf

    def _misbehave(self, position: _Position, speed: float, elapsed: float) -> tuple[float, float]:
        if self._braking > 0.0:
            self._braking -= elapsed
            return 0.0, self._braked_speed
        self._waiting -= elapsed * (_TAILGATING_RATE if position.lead < _TAILGATING else 1.0)
        if self._waiting <= 0.0:
            self._waiting = self._rng.uniform(*_BRAKING_INTERVAL)
            self._braking = self._rng.uniform(*_BRAKING_TIME)
            self._braked_speed = self._rng.uniform(*_BRAKED_SHARE) * max(speed, 0.0)
        return 0.0, math.inf
