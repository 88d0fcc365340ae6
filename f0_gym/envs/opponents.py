"""The drivers of all cars but the learner's, in every race of a batch."""

import copy
import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from f0_gym.agent.actions import read_actions
from f0_gym.agent.batch import AgentBatch, make_batch
from f0_gym.agent.protocol import Agent, ForfeitError, Overlay, end_race
from f0_gym.agent.specs import make_agent
from f0_gym.envs.races import Races
from f0_gym.support.arrays import Array

_NOBODY = -1
_POOL_STREAM = 1 << 16  # past every car's number, which `Races.driver_seed` puts in this place


@dataclass(eq=False)
class Lineup:
    """A driver for each of the other cars: the env's `opponents`, or one member of its pool."""

    specs: Sequence[str | Agent]
    batches: list[AgentBatch]  # one for each car; a driver's index is its race's
    needs_poses: list[bool]

    @property
    def names(self) -> list[str]:
        return [spec if isinstance(spec, str) else type(spec).__name__ for spec in self.specs]

    def end_race(self) -> None:
        for batch in self.batches:
            end_race(batch)


def make_lineups(specs: Sequence[Sequence[str | Agent]], races: int) -> list[Lineup]:
    """A lineup for each list of `specs`, with a driver for each of the `races`.

    A driver that is given ready-made drives one car only; other cars get copies.
    """
    in_use: set[int] = set()
    lineups = []
    for of_lineup in specs:
        own = []
        for spec in of_lineup:
            own.append(copy.deepcopy(spec) if id(spec) in in_use else spec)
            in_use.add(id(spec))
        drivers = [make_agent(spec) for spec in own]
        batches = [
            make_batch(driver if races == 1 else spec, races)
            for spec, driver in zip(own, drivers, strict=True)
        ]
        needs_poses = [bool(getattr(driver, "needs_poses", False)) for driver in drivers]
        lineups.append(Lineup(of_lineup, batches, needs_poses))
    return lineups


class Opponents:
    """Draws a lineup for each race as it starts, and asks its drivers for their commands.

    Args:
        cars: The cars that they drive.
        races: How many races there are.
        lineups: To draw from.
        shares: The chance of each lineup.
        hides_poses: Whether only drivers that need the other cars' poses are told them.
    """

    def __init__(
        self, cars: list[int], races: int, lineups: list[Lineup], shares: Array, hides_poses: bool
    ) -> None:
        self._cars = cars
        self._hides_poses = hides_poses
        self._pool = lineups
        self._limits = np.cumsum(shares)
        self._racing: list[Lineup | None] = [None] * races
        self._groups: list[tuple[Lineup, Array]] = []  # each lineup that races, and where
        self.drawn = np.full(races, _NOBODY)  # each race's place in the pool

    def make_pool(self, specs: Sequence[Sequence[str | Agent]]) -> list[Lineup]:
        """Lineups for `change_pool`. Specs are made anew, as a checkpoint may have changed."""
        ready_made = {
            id(lineup.specs[0]): lineup
            for lineup in self._lineups()
            if not isinstance(lineup.specs[0], str)
        }
        new = iter(
            make_lineups([one for one in specs if id(one[0]) not in ready_made], len(self.drawn))
        )
        return [ready_made.get(id(one[0])) or next(new) for one in specs]

    def change_pool(self, lineups: list[Lineup], shares: Array) -> None:
        """Draw from these from now on. Races that are under way keep their drivers."""
        before = self._lineups()
        self._pool = lineups
        self._limits = np.cumsum(shares)
        self._end_unused(before)

    def start(self, races: Races, started: Iterable[int]) -> None:
        """Draw and reset the drivers of the races that have just `started`."""
        has_changed = False
        for race in started:
            self.drawn[race] = self._draw(races, race)
            lineup = self._pool[self.drawn[race]]
            has_changed |= lineup is not self._racing[race]
            self._racing[race] = lineup
            for place, car in enumerate(self._cars):
                info = races.race_info(race, car)
                if self._hides_poses and not lineup.needs_poses[place]:
                    info = dataclasses.replace(info, share_poses=False)
                lineup.batches[place].reset(race, info, races.driver_seed(race, car))
        if has_changed:
            before = self._lineups()
            self._regroup()
            self._end_unused(before)

    def act(self, races: Races, rows: Array, running: Array, commands: Array) -> None:
        """Fill the `commands` of their `running` cars (races, cars), from what those saw last."""
        for lineup, raced in self._groups:
            for place, car in enumerate(self._cars):
                chosen = raced[running[raced, car]]
                if not len(chosen):
                    continue
                observations = races.layout.many(rows[chosen, car], car)
                if self._hides_poses and not lineup.needs_poses[place]:
                    observations.pop("opponents", None)
                batch = lineup.batches[place]
                try:
                    actions = batch.act(observations, chosen.copy())
                    forfeits = getattr(batch, "forfeits", {})
                except ForfeitError as reason:
                    actions = np.zeros((len(chosen), 2))
                    forfeits = dict.fromkeys(chosen.tolist(), str(reason))
                whose = f"each race of the opponent in car_{car}"
                commands[chosen, car] = read_actions(actions, (len(chosen), 2), whose)
                for race, why in forfeits.items():
                    warnings.warn(f"the opponent in car_{car} forfeits: {why}", stacklevel=3)
                    races.retire(race, car)

    def shown(self) -> list[tuple[int, "_FirstOverlay", str]]:
        """Each car of the first race, with the source of its overlay and its name."""
        lineup = self._racing[0] or self._pool[0]
        return list(zip(self._cars, map(_FirstOverlay, lineup.batches), lineup.names, strict=True))

    def copy(self) -> "Opponents":
        """A copy that drives on as these would."""
        unchanging = {id(lineup.specs): lineup.specs for lineup in self._lineups()}
        try:
            return copy.deepcopy(self, unchanging)
        except Exception as error:  # copying runs the driver's own code
            raise ValueError(
                f"a state holds a copy of each opponent, and one cannot be copied ({error}); "
                "drive it yourself in f0_gym.parallel_env, whose state holds only the cars"
            ) from error

    def close(self) -> None:
        """Have all drivers give back what they hold."""
        for lineup in self._lineups():
            lineup.end_race()

    def _lineups(self) -> list[Lineup]:
        return list(dict.fromkeys([*self._pool, *(lineup for lineup, _ in self._groups)]))

    def _end_unused(self, lineups: list[Lineup]) -> None:
        in_use = self._lineups()
        for lineup in lineups:
            if lineup not in in_use:
                lineup.end_race()

    def _draw(self, races: Races, race: int) -> int:
        if len(self._pool) == 1:
            return 0
        chance = races.driver_seed(race, _POOL_STREAM) / 2**32
        return int(np.searchsorted(self._limits, chance * self._limits[-1], side="right"))

    def _regroup(self) -> None:
        raced: dict[Lineup, list[int]] = {}
        for race, lineup in enumerate(self._racing):
            if lineup:
                raced.setdefault(lineup, []).append(race)
        self._groups = [(lineup, np.array(races)) for lineup, races in raced.items()]


@dataclass
class _FirstOverlay:
    batch: Any

    def overlay(self) -> Overlay | None:
        return self.batch.overlay(0) if hasattr(self.batch, "overlay") else None
