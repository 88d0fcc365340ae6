import math

import numpy as np
import pytest

import f0_gym
from f0_agents.formulazero import COSTS, Flow, Member, SelfPlay, self_play
from f0_agents.formulazero.selfplay import Pairs
from f0_train.aadapt import Settings
from f0_train.aadapt.champion import polish_once
from f0_train.aadapt.racing import Racing

EVEN = np.full(len(COSTS), 1 / len(COSTS))


def racing(*tracks, **settings):
    return Racing(
        [f0_gym.load_track(track) for track in tracks],
        f0_gym.load_vehicle(),
        Settings(**{"laps": 1, "tactics": False} | settings),
    )


def test_on_one_track_the_score_is_the_race_time():
    score, chosen = racing("hall").evaluate(EVEN, Flow(), 3, math.inf)
    assert score == self_play([Member(EVEN)], "hall", [3], laps=1)[0].time < 12
    assert len(chosen.goals) > 50


def test_several_tracks_count_alike_and_a_limit_only_cuts_what_would_miss_it():
    objective, races = (
        racing("hall", "slalom"),
        self_play([Member(EVEN)] * 2, ["hall", "slalom"], [3, 3], laps=1),
    )
    score, chosen = objective.evaluate(EVEN, Flow(), 3, math.inf)
    expected = np.mean([race.time / race.par for race in races]) * np.mean(
        [race.par for race in races]
    )
    assert score == pytest.approx(expected)
    assert objective.evaluate(EVEN, Flow(), 3, score + 1e-9)[0] == score
    cut, fewer = objective.evaluate(EVEN, Flow(), 3, 0.9 * score)
    assert cut == math.inf and len(fewer.goals) < len(chosen.goals)


def test_a_crash_is_worse_than_any_finish_and_better_the_later_it_comes(monkeypatch):
    objective, nothing = racing("hall"), Pairs(np.zeros((0, 101)), np.zeros((0, 6)))

    def score(time, progress, crashed):
        race = SelfPlay(time, progress, 7.0, crashed, False, nothing, nothing, np.zeros((0, 3)))
        monkeypatch.setattr(objective, "race", lambda *_, **__: race)
        return objective.evaluate(EVEN, Flow(), 0, math.inf)[0]

    slow_finish, leader_crashed = score(24.0, 1.0, False), score(8.0, 1.0, True)
    late_time_out, early_crash = score(math.inf, 0.9, False), score(math.inf, 0.1, True)
    assert (
        slow_finish
        < objective.crash_score
        <= leader_crashed
        < late_time_out
        < early_crash
        < math.inf
    )


@pytest.mark.parametrize("seed", [4, 5])
def test_with_tactics_a_place_is_worth_a_share_of_par_from_either_slot(seed, monkeypatch):
    objective, nothing = racing("hall", tactics=True), Pairs(np.zeros((0, 101)), np.zeros((0, 6)))
    point = np.full(objective.dimensions, 1 / objective.dimensions)
    real = objective.evaluate(point, Flow(), seed, math.inf)[0]
    assert objective.evaluate(point, Flow(), seed, real + 1e-9)[0] == real

    def score(won):
        race = SelfPlay(8.0, 1.0, 7.0, False, False, nothing, nothing, np.zeros((0, 3)), won)
        monkeypatch.setattr(objective, "race", lambda *_, **__: race)
        return objective.evaluate(point, Flow(), seed, math.inf)[0]

    assert score(False) - score(True) == pytest.approx(0.02 * 7.0)


def test_a_trained_flow_beats_the_identity_in_races_it_never_saw():
    pytest.importorskip("zuko")
    # With few goals in a plan, how they are drawn tells within seconds of training.
    objective, flow, random = racing("hall", samples=8), Flow(), np.random.default_rng(0)
    weights = np.array(
        [4.0 if name in ("progress", "min_speed", "length") else 1.0 for name in COSTS]
    )
    weights /= weights.sum()
    for seed in range(12):
        flow = objective.train(flow, objective.evaluate(weights, flow, seed, math.inf)[1], random)
    trained, identity = (
        np.median(
            [objective.evaluate(weights, model, seed, math.inf)[0] for seed in range(100, 115)]
        )
        for model in (flow, Flow())
    )
    assert trained < identity - 0.1


def test_polish_makes_a_member_faster_on_a_track_that_it_never_saw():
    objective, member = racing("hall", polish=6, iaf_steps=0), Member(EVEN)
    for generation in range(6):
        member = polish_once(
            objective, member, generation, lambda function, jobs: [function(*job) for job in jobs]
        )
    polished, plain = (
        np.median([race.time for race in self_play([one] * 5, "slalom", range(5), laps=1)])
        for one in (member, Member(EVEN))
    )
    assert polished < 0.98 * plain
