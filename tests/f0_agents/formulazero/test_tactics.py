"""Members that react, and what the belief and the robust cost make of them, in whole races."""

import dataclasses

import numpy as np

import f0_agents
import f0_gym
from f0_agents.formulazero import TACTICS, FormulaZero, Population, self_play

SHIPPED = Population.load()
CONTENDER = SHIPPED.details["contender"]
QUICK = {"lidar": None, "substeps": 5}


def member(**tactics):
    return dataclasses.replace(SHIPPED.members[0], tactics=[tactics.get(one, 0) for one in TACTICS])


def mean_offset(own, rival, in_front=True):
    """To the left of the centreline, over a few laps."""
    track = f0_gym.load_track("hall")
    races = self_play(
        [own] * 3, track, range(3), laps=1, record=["trail"], rivals=[rival] * 3, in_front=in_front
    )
    return np.mean([track.to_frenet(race.trail[:, :2])[:, 1].mean() for race in races])


def test_a_habit_moves_a_member_to_its_side():
    left, right = (mean_offset(member(side=side), member()) for side in (1, -1))
    assert left > right + 0.2


def test_a_blocker_follows_its_rival_across_and_a_yielder_does_not():
    shifts = [
        mean_offset(member(cover=cover), member(side=1))
        - mean_offset(member(cover=cover), member(side=-1))
        for cover in (1, -1)
    ]
    assert shifts[0] > 0.15 > shifts[1]


def test_a_member_that_yields_and_lifts_is_passed_and_one_that_blocks_is_not():
    kept = [
        sum(
            race.won
            for race in self_play([own] * 6, "hall", range(6), rivals=[member()] * 6, in_front=True)
        )
        for own in (member(cover=-1, braking=-1), member(cover=1, inside=1))
    ]
    assert kept[0] <= 2 and kept[1] >= 5


def test_the_shipped_flows_recognise_their_prototypes():
    found = 0
    for truth, index in enumerate(SHIPPED.prototypes):
        ours = FormulaZero(member=CONTENDER)
        theirs = FormulaZero(member=index, arms=0)
        f0_agents.race([theirs, ours], "hall", seed=truth, lidar=None, substeps=2)
        found += ours.beliefs[0].argmax() == truth
    assert found >= 6  # one by chance


def close_calls(robustness, index, seed):
    """The steps with an iTTC under 0.5 s, in a lap from behind a prototype."""
    env = f0_gym.parallel_env(track="hall", laps=1, **QUICK)
    options = {"robustness": robustness, "adaptive": False, "guard": 0.0}
    drivers = {
        "car_0": FormulaZero(member=index, **options),
        "car_1": FormulaZero(member=CONTENDER, **options),
    }
    seen, _ = env.reset(seed=seed)
    for place, (car, driver) in enumerate(drivers.items()):
        driver.reset(env.race_info(car), 2 * seed + place)
    count = 0
    while len(env.agents) == 2:
        seen, *_, infos = env.step({car: driver.act(seen[car]) for car, driver in drivers.items()})
        count += infos["car_1"]["ittc"] < 0.5
    return count


def test_with_no_guard_a_robust_driver_has_fewer_close_calls():
    bold, robust = (
        sum(close_calls(one, index, seed) for index in SHIPPED.prototypes for seed in range(5))
        for one in (0.0, 1.0)
    )
    assert robust < 0.7 * bold
