"""The analysis at the paper's size, on invented races with known effects."""

import collections

import numpy as np
import pytest
from scipy import stats

import f0_agents
from f0_agents.arena.tournament.records import CarRecord, RaceRecord
from f0_agents.arena.tournament.schedule import choose_pairings, plan_races
from f0_agents.arena.tournament.standings import Standing, TournamentResult
from f0_gym.toolkit import read_spec
from f0_train.experiments.running import run_experiment

plots = pytest.importorskip("f0_train.experiments.plots")


@pytest.fixture
def invented(monkeypatch):
    """By our robustness and adaptivity, then by opponent, seed and slot: whether we won, and our
    low iTTC (%).
    """
    truth, random = collections.defaultdict(dict), np.random.default_rng(0)

    def tournament(drivers, tracks, *, pairings, races, seed, **_):
        names, records = list(drivers), []
        for index, fixture in enumerate(
            plan_races(choose_pairings(names, 2, pairings), len(tracks), races, seed)
        ):
            options = [read_spec(drivers[names[driver]])[1] for driver in fixture.grid]
            slot = int(names[fixture.grid[0]].startswith("prototype"))
            ours, theirs = options[slot], options[1 - slot]
            assert (theirs["robustness"], theirs["adaptive"]) == (ours["robustness"], False)
            won = random.random() < 0.7 - 0.2 * slot - 0.2 * ours["robustness"] * (
                not ours["adaptive"]
            )
            share = random.normal(6 - 0.5 * np.log(ours["robustness"]))
            truth[ours["robustness"], ours["adaptive"]][theirs["member"], fixture.seed, slot] = (
                won,
                share,
            )
            winner = slot if won else 1 - slot
            cars = [
                CarRecord(
                    agent=names[driver],
                    rank=1 + (place != winner),
                    finished=True,
                    time=14.0 + (place != winner),
                    lap_times=[],
                    crash=None,
                    forfeit="raised KeyError" if index == 5 and place != winner else None,
                    low_ittc_share=share / 100 if place == slot else 0.5,
                )
                for place, driver in enumerate(fixture.grid)
            ]
            records.append(
                RaceRecord(race=index, track="hall", seed=fixture.seed, winner=winner, cars=cars)
            )
        blank = dict.fromkeys(Standing.__dataclass_fields__)
        return TournamentResult(
            races=records, standings=[Standing(**blank | {"agent": name}) for name in names]
        )

    monkeypatch.setattr(f0_agents, "tournament", tournament)
    monkeypatch.setattr(plots, "draw", lambda *_: None)
    return truth


def paired(invented, one, other, column):
    keys = sorted(invented[one])
    return [
        np.array([invented[setting][key][column] for key in keys], float)
        for setting in (one, other)
    ]


def test_win_rates_and_their_paired_tests(invented, tmp_path):
    tables = run_experiment("adaptivity", tmp_path).to_dict()["tables"]
    assert [row["robustness"] for row in tables["wins"]] == [0.001, 0.025, 0.2, 0.4, 0.75, 1.0]
    for row in tables["wins"]:
        after, before = paired(invented, (row["robustness"], True), (row["robustness"], False), 0)
        assert row["races"] == len(after) == 400
        assert (row["adaptive"]["value"], row["fixed"]["value"]) == (after.mean(), before.mean())
        assert row["p"] == pytest.approx(stats.ttest_rel(after, before).pvalue)
    assert tables["wins"][-1]["gain"]["low"] > 0
    behind = [won for (_, _, slot), (won, _) in invented[1.0, True].items() if slot]
    assert tables["details"][-1]["wins_from_behind"]["value"] == np.mean(behind)


def test_close_calls_their_trend_and_a_forfeit(invented, tmp_path):
    findings = run_experiment("robustness", tmp_path).to_dict()
    row = findings["tables"]["low_ittc"][1]
    shares, boldest = paired(invented, (0.025, False), (0.001, False), 1)
    assert row["low_ittc"]["value"] == pytest.approx(shares.mean())
    assert row["change"]["low"] == pytest.approx(
        stats.ttest_rel(shares, boldest).confidence_interval().low
    )
    assert [term["ours"]["value"] for term in findings["tables"]["trend"]] == pytest.approx(
        [6, -0.5], abs=0.08
    )
    assert "there were 1" in findings["notes"][-1] and "KeyError" in findings["notes"][-1]
