"""Who races whom in a tournament, where, from which slot and with which seed."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_gym.toolkit import check_count, check_name

_MOST_RACES = 1_000_000


class Fixture(NamedTuple):
    grid: tuple[int, ...]  # the drivers, from the front
    track: int
    seed: int
    number: int  # among the races of these drivers on this track, from 0


def choose_pairings(names: Sequence[str], cars: int | None, pairings: Any) -> list[tuple[int, ...]]:
    """The groups of drivers that meet: those given, by name or index, or else every group of
    `cars`.
    """
    if pairings is None:
        size = 2 if cars is None else check_count("cars", cars, 1)
        if len(names) < size:
            remedy = "add drivers" + (
                ", or set cars to 1 for a time trial" if len(names) == 1 else ", or lower cars"
            )
            raise ValueError(
                f"races of {size} cars need at least {size} drivers, not {len(names)}; {remedy}"
            )
        _check_size(math.comb(len(names), size))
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
    groups: Sequence[tuple[int, ...]], tracks: int, races: int, seed: int
) -> list[Fixture]:
    """Round after round, so that a tournament cut short is still even.

    In a round each group races once from each rotation of its grid. All of a round's races on a
    track share one seed.
    """
    _check_size(len(groups) * tracks * races)
    size = len(groups[0])
    fixtures = []
    for first, track in itertools.product(range(0, races, size), range(tracks)):
        shared = int(np.random.SeedSequence([seed, track, first // size]).generate_state(1)[0])
        for group, number in itertools.product(groups, range(first, min(first + size, races))):
            # A round left unfinished on one track goes on at the next.
            turn = (number + track * races) % size
            fixtures.append(Fixture(group[turn:] + group[:turn], track, shared, number))
    return fixtures


def _find_driver(names: Sequence[str], driver: str | int) -> int:
    if isinstance(driver, str):
        return names.index(check_name("driver in pairings", driver, names))
    return check_count("a driver's index in pairings", driver, 0, len(names) - 1)


def _check_size(races: int) -> None:
    if races > _MOST_RACES:
        raise ValueError(
            f"that is {races:,} races or more, over the limit of {_MOST_RACES:,}; ask for fewer"
        )
