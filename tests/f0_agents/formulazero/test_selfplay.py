import math

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.formulazero import Flow, FormulaZero, Member, Population, self_play
from f0_agents.formulazero.flows.flow import PARAMETERS

QUICK = Member(Population.load().members[0].weights)
GENTLE = Member(np.full(13, 1 / 13), Flow(np.random.default_rng(0).normal(0.0, 0.01, PARAMETERS)))
EVERYTHING = ["chosen", "observed", "trail"]


def test_a_result_depends_only_on_its_member_track_and_seed():
    together = self_play(
        [GENTLE, QUICK, GENTLE], ["hall", "oval", "hall"], [1, 2, 3], laps=1, record=EVERYTHING
    )
    alone = self_play([GENTLE], "hall", [3], laps=1, limits=[together[2].time])[0]
    assert together[0].time != together[2].time == alone.time < math.inf
    assert together[1].par == f0_gym.plan_raceline(f0_gym.load_track("oval")).lap_time
    assert len(alone.chosen.goals) == len(alone.observed.goals) == len(alone.trail) == 0


def test_a_member_scores_as_its_driver_races():
    drivers = [FormulaZero(population=Population([GENTLE], [0]), arms=0) for _ in range(2)]
    raced = [
        f0_agents.race(drivers, seed=seed, laps=1, substeps=5).cars[1].time for seed in range(4)
    ]
    scored = [result.time for result in self_play([GENTLE] * 4, "hall", range(4), laps=1)]
    assert np.mean(scored) == pytest.approx(np.mean(raced), rel=0.03)


def test_a_hopeless_race_stops_early_and_one_that_just_meets_its_limit_does_not():
    tracks = ["hall", "corridor", "oval"]
    times = [result.time for result in self_play([QUICK] * 3, tracks, range(3), laps=1)]
    assert [
        result.time for result in self_play([QUICK] * 3, tracks, range(3), laps=1, limits=times)
    ] == times
    (stopped,) = self_play([QUICK], "hall", [0], laps=1, limits=[0.85 * times[0]])
    assert (stopped.gave_up, stopped.time, stopped.crashed) == (True, math.inf, False)
    assert stopped.progress < 0.7


def test_records_suit_a_flow():
    (result,) = self_play([QUICK], "hall", [0], record=EVERYTHING)
    for contexts, goals in (result.chosen, result.observed):
        assert contexts.shape == (len(goals), 101) and goals.shape[1] == 6
        assert 15 * result.time < len(goals) < 20 * result.time
        assert ((contexts >= 0) & (contexts <= 1)).all()
        assert (np.abs(goals.mean(axis=0)) < 2).all() and (
            (goals.std(axis=0) > 0.3) & (goals.std(axis=0) < 2)
        ).all()
    steps = np.hypot(*np.diff(result.trail[:, :2], axis=0).T)
    assert steps.sum() == pytest.approx(0.1 * result.trail[:, 2].sum(), rel=0.02)


@pytest.mark.parametrize(
    ("seeds", "options", "complaint"),
    [([0, 1], {}, "seeds"), ([-1], {}, "seed"), ([0], {"record": ["all"]}, "record")],
)
def test_refuses_bad_input(seeds, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        self_play([QUICK], "hall", seeds, **options)


def test_the_rules_choose_the_car_and_obstacles_are_driven_around():
    (race,) = self_play([QUICK], "oval", [0], laps=1, rules="roboracer")
    assert race.par == f0_gym.plan_raceline(f0_gym.load_track("oval"), "roboracer").lap_time
    assert race.progress > 0.1
    clear, blocked = (
        self_play([QUICK] * 3, "oval", range(3), laps=1, obstacles=count, record="trail")
        for count in (0, 3)
    )
    assert sum(race.progress == 1.0 for race in blocked) >= 2
    assert not np.array_equal(clear[0].trail, blocked[0].trail)
