"""Who races whom in a tournament, where, from which slot and with which seed."""

import collections
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_gym.toolkit import check_count, check_name

_MOST_RACES = 1_000_000


class Fixture(NamedTuple):
    """One race that is to be run."""

    grid: tuple[Any, ...]  # the drivers, from the front
    track: int
    seed: int
    number: int  # among the races of these drivers on this track, from 0
    stage: str | None = None  # of an event
    options: Mapping[str, Any] = {}  # the environment's, in place of the tournament's


class Size(NamedTuple):
    """What a tournament may gain after it has begun."""

    agents: Sequence[str]
    pairings: Sequence[Sequence[Any]] | None  # None for a round robin
    races: int  # for each group on each track

    def groups(self, cars: int) -> list[tuple[str, ...]]:
        chosen = choose_pairings(self.agents, cars, self.pairings)
        return [tuple(self.agents[driver] for driver in group) for group in chosen]


def choose_pairings(names: Sequence[str], cars: int | None, pairings: Any) -> list[tuple[int, ...]]:
    """The groups that meet: those given, by name or index, or else every group of `cars`."""
    if pairings is None:
        size = 2 if cars is None else check_count("cars", cars, 1)
        if len(names) < size:
            remedy = "set cars to 1 for a time trial" if len(names) == 1 else "lower cars"
            raise ValueError(
                f"races of {size} cars need at least {size} drivers, not {len(names)}; "
                f"add drivers, or {remedy}"
            )
        check_size(math.comb(len(names), size))
        return list(itertools.combinations(range(len(names)), size))
    given = list(pairings) if np.iterable(pairings) else []
    if not given or not all(isinstance(group, list | tuple) and group for group in given):
        raise ValueError(
            f"pairings must list groups of drivers, such as [(0, 1), (0, 2)]; not {pairings!r}"
        )
    groups = [tuple(_find_driver(names, driver) for driver in group) for group in given]
    if len({*map(len, groups), cars or len(groups[0])}) > 1:
        raise ValueError(
            "all pairings must have the same number of drivers, and match cars if that is given"
        )
    if any(len(set(group)) < len(group) for group in groups):
        raise ValueError(
            "a pairing names one driver twice; to race it against itself, enter it twice"
        )
    if len(set(map(frozenset, groups))) < len(groups):
        raise ValueError(
            "the same drivers are paired twice; list them once, as their slots are swapped anyway"
        )
    return groups


def plan_races(
    groups: Sequence[tuple[Any, ...]], tracks: int, races: int, seed: int, rotate: bool = True
) -> list[Fixture]:
    """Round after round, so that a tournament cut short is still even.

    In a round each group races once from each rotation of its grid. All of a round's races on a
    track share one seed. Without `rotate`, a round is one race with the grid as given.
    """
    check_size(len(groups) * tracks * races)
    size = len(groups[0]) if rotate else 1
    fixtures = []
    for first, track in itertools.product(range(0, races, size), range(tracks)):
        shared = race_seed(seed, track, first // size)
        for group, number in itertools.product(groups, range(first, min(first + size, races))):
            # A round left unfinished on one track goes on at the next.
            turn = (number + track * races) % size
            fixtures.append(Fixture(group[turn:] + group[:turn], track, shared, number))
    return fixtures


def plan_extended(
    sizes: Sequence[Size], cars: int, tracks: int, seed: int, rotate: bool = True
) -> dict[int, Fixture]:
    """The races of a tournament that grew through `sizes`, by number, in the order of its rounds.

    A race keeps its number, and each later size numbers only the races that it adds.
    """
    numbered: list[Fixture] = []
    for size in sizes:
        planned = plan_races(size.groups(cars), tracks, size.races, seed, rotate)
        lacking = collections.Counter(map(_round_of, planned))
        lacking.subtract(map(_round_of, numbered))
        taken = set(map(_identity, numbered))
        for fixture in planned:
            if lacking[_round_of(fixture)] > 0 and _identity(fixture) not in taken:
                lacking[_round_of(fixture)] -= 1
                numbered.append(fixture)
    place = {_identity(fixture): index for index, fixture in enumerate(planned)}
    return dict(sorted(enumerate(numbered), key=lambda one: place.get(_identity(one[1]), math.inf)))


def race_seed(seed: int, *place: int) -> int:
    """The seed of the races at one `place` in the schedule."""
    return int(np.random.SeedSequence([seed, *place]).generate_state(1)[0])


def _identity(fixture: Fixture) -> tuple[Any, ...]:
    return fixture.grid, fixture.track, fixture.seed


def _round_of(fixture: Fixture) -> tuple[Any, ...]:
    return frozenset(fixture.grid), fixture.track, fixture.seed


def _find_driver(names: Sequence[str], driver: str | int) -> int:
    if isinstance(driver, str):
        return names.index(check_name("driver in pairings", driver, names))
    return check_count("a driver's index in pairings", driver, 0, len(names) - 1)


def check_size(races: int) -> None:
    if races > _MOST_RACES:
        raise ValueError(
            f"that is {races:,} races or more, over the limit of {_MOST_RACES:,}; ask for fewer"
        )
