import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import f0_agents
from f0_agents.arena.tournament.event import (
    SLOW_CAR,
    Entry,
    EventResult,
    first_round,
    longest_clean_run,
    run_event,
)
from f0_agents.arena.tournament.records import CarRecord, RaceRecord


def car(agent="a", rank=1, lap_times=(10.0,), finished=True, **more):
    laps = list(lap_times)
    more.setdefault("crash", None)
    return CarRecord(agent=agent, rank=rank, finished=finished, time=1.0, lap_times=laps, **more)


def scripted_event(laps, cars, *, strength=None, clumsy=()):
    """`laps` holds each driver's lap time. The least `strength(agent, slot)` wins a race."""
    fixtures = []

    def record(fixture):
        fixtures.append(fixture)
        pace = {**laps, SLOW_CAR: 999}
        if strength and fixture.stage not in ("qualification", "time trial"):
            pace = {agent: strength(agent, slot) for slot, agent in enumerate(fixture.grid)}
        order = sorted(fixture.grid, key=pace.get)
        grid = [
            car(agent, order.index(agent) + 1, [pace[agent]], touches=int(agent in clumsy))
            for agent in fixture.grid
        ]
        return RaceRecord(race=len(fixtures) - 1, track="", seed=0, winner=None, cars=grid)

    event = EventResult(entries=[Entry(agent=agent) for agent in laps])
    run_event(
        event, lambda stage: list(map(record, stage)), cars=cars, trial_runs=1, obstacles=3, seed=0
    )
    return event, fixtures


def test_brackets_are_the_usual_ones():
    assert first_round("12345678", 2) == [list(pair) for pair in ("18", "45", "27", "36")]
    assert first_round("12345", 2) == [list(pair) for pair in ("1", "45", "2", "3")]
    assert first_round("12345678", 4) == [list("1458"), list("2367")]


@given(
    st.integers(2, 19).flatmap(lambda count: st.permutations(range(count))), st.sampled_from([2, 4])
)
def test_if_the_faster_always_wins_the_places_are_the_seeds(speeds, cars):
    event, fixtures = scripted_event({f"car {speed}": 10.0 + speed for speed in speeds}, cars)
    assert [(entry.agent, entry.place, entry.seed) for entry in event.entries] == [
        (f"car {index}", index + 1, index + 1) for index in range(len(speeds))
    ]
    assert max(len(fixture.grid) for fixture in fixtures) <= cars
    assert event.rounds["final"][0].order == [f"car {i}" for i in range(min(cars, len(speeds)))]


def test_slots_are_swapped_and_a_third_race_is_run_only_to_decide():
    laps = {"a": 10.0, "b": 11.0}
    event, fixtures = scripted_event(laps, 2, strength=lambda agent, slot: slot)
    assert ["".join(one.grid) for one in fixtures if one.stage == "final"] == ["ab", "ba", "ab"]
    assert event.winner == "a"
    event, _ = scripted_event(laps, 2, strength=lambda agent, slot: agent == "a")
    assert event.rounds["final"][0].ranks == {"a": [2, 2], "b": [1, 1]}
    assert [(entry.agent, entry.seed) for entry in event.entries] == [("b", 2), ("a", 1)]


def test_a_driver_that_touches_in_qualification_is_out_unless_the_final_needs_it():
    laps = {"a": 10.0, "b": 11.0, "c": 12.0}
    event, fixtures = scripted_event(laps, 2, clumsy="a")
    assert [(one.agent, one.seed) for one in event.entries] == [("b", 1), ("c", 2), ("a", None)]
    attempts = [one.grid for one in fixtures if one.stage == "qualification"]
    assert (attempts.count(("a",)), attempts.count(("b",))) == (3, 1)
    event, _ = scripted_event(laps, 2, clumsy="ab")
    assert event.rounds["final"][0].agents == ["c", "a"]


def test_a_run_of_clean_laps_goes_on_across_runs_until_a_crash_or_a_retirement():
    three = [10.0] * 3
    runs = [car(lap_times=three, crash_laps=[0]), car(lap_times=three, crash_laps=[2])]
    assert longest_clean_run(runs) == 4
    assert longest_clean_run([car(finished=False), car(lap_times=three)]) == 3


def test_the_command_runs_an_event_resumes_it_and_shows_the_bracket(f0, tmp_path, browser):
    drivers = [f"follow-gap,max_speed={speed}" for speed in (2, 3, 2.5)]
    flags = ["--format", "event", "--rules", "roboracer", "--obstacles", 1, "--races", 1]
    flags += ["--laps", 1, "--max-time", 30, "--replays", 0, "--workers", 1, "--out", tmp_path]
    status, out, _ = f0("tournament", *drivers, *flags, "--json")
    document = json.loads(out)
    event = document["event"]
    assert status == 0 and document["standings"][0]["agent"] == event["winner"]
    text = (tmp_path / "races.jsonl").read_text()
    races = [json.loads(line) for line in text.splitlines()]
    (final,) = event["rounds"]["final"]
    winners = [races[race]["cars"][races[race]["winner"]]["agent"] for race in final["races"]]
    assert winners.count(event["winner"]) == 2
    trials = [race["cars"][0] for race in races if race["stage"] == "time trial"]
    assert {entry["agent"]: entry["best_lap"] for entry in event["entries"]} == {
        one["agent"]: one["time"] for one in trials
    }

    (tmp_path / "races.jsonl").write_text("".join(text.splitlines(keepends=True)[:-1]))
    assert f"{event['winner']} wins the event." in f0("tournament", *drivers, *flags)[1]
    assert (tmp_path / "races.jsonl").read_text() == text
    assert "agents was" in f0("tournament", *drivers, "ppo", *flags)[2]

    browser.open(tmp_path / "report.html")
    assert browser.texts("#bracket h3") == [name.capitalize() for name in event["rounds"]]
    assert browser.texts("#bracket .round:last-child .through .name") == [event["winner"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cars": 3}, "2 or 4 cars"),
        ({"track": ["hall", "oval"]}, "one track"),
        ({"pairings": [(0, 1)]}, "leave pairings"),
        ({"obstacles": -1}, "obstacles must be"),
        ({"format": "events"}, "did you mean 'event'"),
    ],
)
def test_mistakes_are_refused_before_a_folder_is_made(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        f0_agents.tournament(
            ["ppo", "ood1"], out=tmp_path / "out", **{"format": "event", **options}
        )
    assert not (tmp_path / "out").exists()
