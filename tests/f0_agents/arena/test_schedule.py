import collections
import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from f0_agents.arena.tournament.schedule import Size, choose_pairings, plan_extended, plan_races


@given(
    st.integers(1, 3),
    st.integers(3, 5),
    st.integers(1, 3),
    st.integers(1, 7),
    st.integers(0, 2**70),
)
def test_each_group_meets_on_each_track_with_shared_seeds_and_even_slots(
    cars, drivers, tracks, races, seed
):
    groups = choose_pairings("abcde"[:drivers], cars, None)
    fixtures = plan_races(groups, tracks, races, seed)
    seeds, slots = collections.defaultdict(list), collections.Counter()
    for fixture in fixtures:
        group = tuple(sorted(fixture.grid))
        seeds[group, fixture.track].append(fixture.seed)
        slots.update((group, driver, slot) for slot, driver in enumerate(fixture.grid))
    assert set(seeds) == set(
        itertools.product(itertools.combinations(range(drivers), cars), range(tracks))
    )
    for (_, track), of_group in seeds.items():
        assert of_group == seeds[groups[0], track]
        assert of_group == [one for one in dict.fromkeys(of_group) for _ in range(cars)][:races]
    assert max(slots.values()) == -(-races * tracks // cars)
    assert not {fixture.seed for fixture in fixtures} & {
        one.seed for one in plan_races(groups, tracks, races, seed + 1)
    }


@pytest.mark.parametrize(
    ("cars", "pairings", "message"),
    [
        (4, None, "at least 4 drivers"),
        (None, [], "must list groups"),
        (None, ["a", "b"], "must list groups"),
        (None, [("a", "z")], "unknown driver"),
        (None, [(0, 3)], "from 0 to 2"),
        (None, [(0, "a")], "one driver twice"),
        (None, [(0, 1), (1, 0)], "paired twice"),
        (None, [(0, 1), (0, 1, 2)], "same number"),
        (3, [(0, 1)], "match cars"),
    ],
)
def test_bad_pairings_are_refused(cars, pairings, message):
    with pytest.raises(ValueError, match=message):
        choose_pairings(["a", "b", "c"], cars, pairings)


@given(st.integers(1, 3), st.integers(1, 3), st.lists(st.integers(1, 7), min_size=2, max_size=4))
def test_a_growing_tournament_keeps_its_races_and_repeats_none(cars, tracks, counts):
    sizes = [Size("edcba"[-3 - step :], None, races) for step, races in enumerate(sorted(counts))]
    before = plan_extended(sizes[:-1], cars, tracks, seed=1)
    after = plan_extended(sizes, cars, tracks, seed=1)
    assert before.items() <= after.items()
    assert sorted(after) == list(range(len(after)))
    assert len({fixture[:3] for fixture in after.values()}) == len(after)
    assert len(after) == len(sizes[-1].groups(cars)) * tracks * sizes[-1].races
