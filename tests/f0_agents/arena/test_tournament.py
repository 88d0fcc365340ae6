import csv
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.arena.tournament.ratings import bradley_terry
from f0_agents.arena.tournament.results_store import ResultsStore, lock_folder

FAST, SLOW = "pure-pursuit", "pure-pursuit,max_speed=3"
HOSTILE = "=1+1,<img src=x onerror=alert(1)>\"'</script>.py:Rammer"
QUICK = {"laps": 1, "lidar": None, "timestep": 0.02, "replays": 0, "workers": 1}
DRIVERS = """
import os, signal, sys, time
from f0_agents.classic.pure_pursuit import PurePursuit

class Rammer(PurePursuit):
    def act(self, seen):
        return super().act({**seen, "opponents": 0 * seen["opponents"]})

class Faulty(PurePursuit):
    def __init__(self, fault, marker=None):
        super().__init__()
        self.fault, self.marker = fault, marker
        if fault == "init":
            raise KeyError("no weights")

    def act(self, seen):
        if seen["time"][0] < 0.49:
            return super().act(seen)
        if self.fault == "once":  # as if from outside
            if not os.path.exists(self.marker):
                os.mkdir(self.marker)
                os.kill(os.getpid(), signal.SIGKILL)
            return super().act(seen)
        return {
            "raise": lambda: 1 / 0,
            "babble": lambda: (0.0, float("nan")),
            "quit": sys.exit,
            "hang": lambda: sum(range(10**15)),
            "exit": lambda: os._exit(7),
            "kill": lambda: os.kill(os.getpid(), signal.SIGKILL),
        }[self.fault]()

class Sleepy:
    def reset(self, race, seed): pass
    def act(self, seen):
        time.sleep(0.003)
        return 0.0, 0.0
"""


def lines(folder):
    return [json.loads(line) for line in (folder / "races.jsonl").read_text().splitlines()]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "drivers.py").write_text(DRIVERS)
    return tmp_path


@pytest.fixture(scope="module")
def cup(tmp_path_factory):
    """A finished round robin from the command line: its home, its arguments and what it printed."""
    home = tmp_path_factory.mktemp("cup")
    (home / HOSTILE.partition(":")[0]).parent.mkdir()
    (home / HOSTILE.partition(":")[0]).write_text(DRIVERS)
    arguments = [
        FAST,
        SLOW,
        HOSTILE,
        "--track",
        "oval",
        "--track",
        "corridor",
        "--races",
        "2",
        "--laps",
        "1",
    ]
    arguments += ["--max-time", "30", "--pose-noise", "0.01", "--seed", "5", "--replays", "1"]
    command = [sys.executable, "-m", "f0_cli", "tournament", *arguments]
    done = subprocess.run(
        [*command, "--workers", "2", "--out", "out", "--json"], cwd=home, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return home, command, json.loads(done.stdout)


def test_standings_agree_with_a_count_of_the_lines(cup):
    home, _, printed = cup
    races = lines(home / "out")
    assert [race["race"] for race in races] == list(range(12)) and printed["races"] == 12
    names = [row["agent"] for row in printed["standings"]]
    beats = np.zeros((3, 3))
    for race in races:
        if race["winner"] is not None:
            beats[
                tuple(
                    names.index(race["cars"][slot]["agent"])
                    for slot in (race["winner"], 1 - race["winner"])
                )
            ] += 1
    table = list(csv.DictReader((home / "out/standings.csv").open()))
    for row, wins, rating, name in zip(
        table, beats.sum(axis=1), bradley_terry(beats), names, strict=True
    ):
        cars = [car for race in races for car in race["cars"] if car["agent"] == name]
        assert row["agent"] == (f"'{name}" if name == HOSTILE else name)
        assert (int(row["races"]), int(row["wins"]), float(row["win_rate"])) == (8, wins, wins / 8)
        assert [
            float(row[key]) for key in ("rating", "rating_low", "rating_high")
        ] == pytest.approx(rating, abs=0.01)
        assert float(row["mean_lap"]) == pytest.approx(
            np.mean([lap for car in cars for lap in car["lap_times"]])
        )
        crashes = [
            int(row[key]) for key in ("wall_crashes", "car_crashes_behind", "car_crashes_ahead")
        ]
        assert sum(crashes) == sum(car["crash"] is not None for car in cars)


def test_the_report_shows_the_results_and_its_links_and_commands_work(
    cup, browser, f0, monkeypatch
):
    home, _, printed = cup
    rows, races = printed["standings"], lines(home / "out")
    browser.open(home / "out/report.html")
    assert browser.texts("#standings tbody th") == [row["agent"] for row in rows]
    assert browser.texts("img") == [] and browser.problems == [] and len(browser.requests) == 1
    won = [int(cell.split("–")[0]) for cell in browser.texts("#matrix button")]
    assert [won[0] + won[1], won[2] + won[3], won[4] + won[5]] == [row["wins"] for row in rows]
    browser.click("#matrix button")
    assert browser.texts("#shown") == ["4 of 12"]
    monkeypatch.chdir(home)
    again = json.loads(f0(*shlex.split(browser.texts("code")[5])[1:], "--json")[1])
    assert (
        HOSTILE in [car["agent"] for car in again["cars"]] and again["winner"] == races[5]["winner"]
    )
    assert all(
        car.items() <= kept.items()
        for car, kept in zip(again["cars"], races[5]["cars"], strict=True)
    )
    links = browser.run("[...document.links].map((link) => link.getAttribute('href'))")
    assert len(links) == 6 and all((home / "out" / link).is_file() for link in links)
    browser.open(home / "out" / links[0])
    assert browser.texts(".car .name") == [FAST, SLOW]


def test_on_a_phone_the_results_and_the_replay_links_are_on_screen(cup, browser):
    screen = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **screen)
    try:
        browser.open(cup[0] / "out/report.html")
        shown = "#races a, #races li span, #standings tbody td:nth-child(-n + 6)"
        edges = browser.run(
            f"[...document.querySelectorAll('{shown}')].map((one) => "
            "one.getBoundingClientRect().right)"
        )
    finally:
        browser.call("Emulation.clearDeviceMetricsOverride")
    assert len(edges) > 30 and max(edges) <= 390


def test_a_killed_tournament_resumes_to_the_same_bytes_with_other_workers(cup):
    home, command, _ = cup
    command, file = (
        [*command, "--workers", "1", "--out", "again", "--replays", "0"],
        home / "again/races.jsonl",
    )
    with subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL) as first:
        while not (file.exists() and file.read_bytes().count(b"\n") >= 2):
            assert first.poll() is None
            time.sleep(0.005)
        first.send_signal(signal.SIGKILL)
    kept = (home / "again/thinking.jsonl").read_text().splitlines()[:2]
    with file.open("a") as torn:
        torn.write('{"race": 11, "track": "ov')
    resumed = subprocess.run(command, cwd=home, capture_output=True, text=True, check=True)
    assert 2 <= int(resumed.stderr.split()[0]) < 12 and HOSTILE in resumed.stdout
    assert file.read_bytes() == (home / "out/races.jsonl").read_bytes()
    assert (home / "again/thinking.jsonl").read_text().splitlines()[:2] == kept


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--seed", 6], "seed was 5, not 6"),
        (["--races", 1], "races was 2, not 1"),
        (["--vehicle", "f1tenth"], "vehicle was the default, not"),
        (["--track", "hall"], "tracks was"),
        (["follow-gap", "--laps", 2], "laps was 1, not 2"),
        (None, "the code or weights of =1+1"),
    ],
)
def test_different_settings_are_refused(cup, f0, tmp_path, monkeypatch, change, message):
    home, command, _ = cup
    monkeypatch.chdir(shutil.copytree(home, tmp_path / "copy"))
    if change is None:
        Path(HOSTILE.partition(":")[0]).write_text(DRIVERS + "# tuned\n")
    status, _, err = f0(*command[3:], "--out", "out", *(change or []))
    assert status == 2 and message in err and err.count("\n") == 1
    assert lines(Path("out")) == lines(home / "out")


def test_failing_drivers_forfeit_and_the_rest_go_on(here):
    reasons = {
        "init": "raised KeyError: 'no weights' (in loading, drivers.py:14)",
        "raise": "raised ZeroDivisionError: division by zero (in act, drivers.py:25)",
        "babble": "returned (0.0, nan), not two finite numbers (steering, speed)",
        "quit": "raised SystemExit (in act, drivers.py:24)",
        "hang": "hung: no answer within the timeout of 1.5 s (in act)",
        "exit": "killed its process: exit status 7 (in act)",
        "kill": "killed its process: signal 9 (in act)",
        "once": None,
    }
    agents = {fault: f"drivers.py:Faulty,fault={fault},marker=marker" for fault in reasons} | {
        "sound": SLOW
    }
    pairings = [(fault, "sound") for fault in reasons]
    result = f0_agents.tournament(
        agents, "oval", out="out", pairings=pairings, races=1, timeout=1.5, **QUICK
    )
    assert {race.cars[0].agent: race.cars[0].forfeit for race in result.races} == reasons
    assert [race.winner for race in result.races] == [1] * 7 + [0]
    # However the other car failed.
    assert len({race.cars[1].time for race in result.races[1:7]}) == 1
    assert {row.agent: row.forfeits for row in result.standings} == {
        "sound": 0,
        "once": 0,
    } | dict.fromkeys(list(reasons)[:7], 1)
    assert "killed its process" in (here / "out/report.html").read_text()


def test_crashes_ittc_and_thinking_are_measured(here):
    agents = {"sleepy": "drivers.py:Sleepy", "rammer": "drivers.py:Rammer"}
    options = {**QUICK, "max_time": 1.0, "vehicle": {"width": 1.5}}  # too wide to pass
    result = f0_agents.tournament(agents, "oval", out="out", races=1, **options)
    rows = {row.agent: row for row in result.standings}
    assert [(row.car_crashes_behind, row.car_crashes_ahead) for row in map(rows.get, agents)] == [
        (0, 1),
        (1, 0),
    ]
    assert rows["sleepy"].thinking_mean_ms >= 3
    (race,) = result.races
    del options["replays"], options["workers"]
    f0_agents.race(
        list(agents.values()), "oval", seed=race.seed, record="again.safetensors", **options
    )
    ittc = f0_agents.load_recording("again.safetensors").cars[1].samples["ittc"][1:]
    assert 0 < np.mean(ittc < 0.5) == race.cars[1].low_ittc_share == rows["rammer"].low_ittc_share
    assert (race.winner, race.cars[1].min_ittc, race.cars[1].ittc_steps) == (None, 0.0, len(ittc))


def test_time_trials_rank_by_time_and_say_when_races_repeat(here):
    agents = [SLOW, f0_agents.make("drivers.py:Faulty,fault=once,marker=."), SLOW]
    result = f0_agents.tournament(agents, "oval", out="out", cars=1, races=2, **QUICK)
    assert [(row.agent, row.wins) for row in result.standings] == [
        ("Faulty", 2),
        (SLOW, 0),
        (f"{SLOW} #2", 0),
    ]
    assert result.standings[1].rating == result.standings[2].rating < result.standings[0].rating
    assert result.outcomes("Faulty").tolist() == [True, True]
    assert "3 of 6 races repeat" in (here / "out/report.html").read_text()
    f0_agents.tournament(agents, "oval", out="out", cars=1, races=2, **{**QUICK, "replays": 1})
    assert len(lines(here / "out")) == 6 and len(os.listdir("out/replays")) == 3


def test_many_cars_take_each_slot_in_turn(here):
    result = f0_agents.tournament(
        {name: FAST for name in "abc"}, "oval", out="out", cars=3, races=3, **QUICK
    )
    assert ["".join(car.agent for car in race.cars) for race in result.races] == [
        "abc",
        "bca",
        "cab",
    ]
    assert [(row.wins, row.rating) for row in result.standings] == [(1, 1000)] * 3
    assert sum(result.outcomes(name, "a") for name in "abc").tolist() == [1, 1, 1]


def test_a_users_files_reach_a_cluster_that_cannot_see_them(cluster, here):
    (here / "team/data").mkdir(parents=True)
    (here / "team/data/half.txt").write_text("1.5")
    (here / "other half.txt").write_text("1.5")
    (here / "team/team_helper.py").write_text(
        "from pathlib import Path\nHALF = float((Path(__file__).parent / 'data' / "
        "'half.txt').read_text())"
    )
    (here / "team/agent.py").write_text(
        "from team_helper import HALF\nfrom f0_agents.classic.pure_pursuit import PurePursuit\n"
        "def make(rest): return PurePursuit(max_speed=HALF + float(open(rest).read()))"
    )
    shutil.copytree(Path(__file__).parents[3] / "tracks/oval", here / "mine")
    track = f0_gym.load_track("mine")

    def take_the_files_away(done, total):
        for name in ("team", "mine") * (done == 0):
            shutil.rmtree(name)

    options = {
        "races": 2,
        "pose_noise": 0.01,
        **QUICK,
        "workers": None,
        "scheduler": cluster.address,
    }
    agents = [FAST, "team/agent.py:make,rest=other half.txt"]
    result = f0_agents.tournament(
        agents, "mine", out="out", progress=take_the_files_away, **options
    )
    for race, grid in zip(result.races, ([FAST, SLOW], [SLOW, FAST]), strict=True):
        local = f0_agents.race(
            grid, track, seed=race.seed, laps=1, lidar=None, timestep=0.02, pose_noise=0.01
        )
        assert [car.time for car in race.cars] == [car.time for car in local.cars] != [None, None]


def test_a_driver_edited_midway_stops_the_tournament(here):
    def edit(done, total):
        if done == 1:
            (here / "drivers.py").write_text(DRIVERS + "# tuned\n")

    with pytest.raises(ValueError, match="changed during the tournament"):
        f0_agents.tournament(
            [FAST, "drivers.py:Rammer"], "oval", out="out", races=4, progress=edit, **QUICK
        )
    assert (
        len(lines(here / "out")) == 1
        and "Unfinished: 1 of 4" in (here / "out/report.html").read_text()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([FAST, "pure-persuit"], "did you mean 'pure-pursuit'"),
        ([FAST], "time trial"),
        ([FAST, SLOW, "--races", 0], "races must be"),
        ([FAST, SLOW, "--track", "nowhere"], "unknown track"),
        ([FAST, SLOW, "--vehicle", "bus"], "unknown vehicle"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_folder(f0, here, arguments, message):
    status, _, err = f0("tournament", *arguments, "--out", "out", "--workers", 1)
    assert status == 2 and message in err and err.count("\n") == 1 and not (here / "out").exists()


def test_a_folder_takes_one_tournament_at_a_time_and_keeps_other_files(tmp_path):
    with lock_folder(tmp_path / "a"), pytest.raises(ValueError, match="is running"):
        lock_folder(tmp_path / "a").__enter__()
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(ValueError, match=r"has report\.html but no"):
        f0_agents.tournament([FAST, SLOW], "oval", out=tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.fixture
def released(tmp_path):
    """A folder that release 0.1.0 made, and a function that repeats its call."""
    folder = shutil.copytree(Path(__file__).with_name("tournament_v1"), tmp_path / "old")

    def repeat(track="oval", **changes):
        made = f0_agents.make("pure-pursuit,max_speed=4")
        made.gained_later = 1.0
        options = {"races": 2, "laps": 1, "vehicle": "f1tenth", "pose_noise": 0.01, **changes}
        agents = {"made": made, "named": "follow-gap"}
        return f0_agents.tournament(agents, track, out=folder, replays=0, workers=1, **options)

    return folder, repeat


def test_a_tournament_of_release_0_1_rebuilds_its_report_unchanged(released, monkeypatch):
    folder, repeat = released
    kept = {path: path.read_bytes() for path in folder.glob("*.json*")}
    before = list(csv.DictReader((folder / "standings.csv").read_text().splitlines()))
    monkeypatch.setattr("importlib.metadata.version", lambda name: "9.0")
    assert len(repeat().races) == 2
    after = list(csv.DictReader((folder / "standings.csv").read_text().splitlines()))
    assert all(old.items() <= new.items() for old, new in zip(before, after, strict=True))
    assert {path: path.read_bytes() for path in kept} == kept
    assert "leads" in (folder / "report.html").read_text()
    with pytest.raises(ValueError, match="vehicle was"):
        repeat(vehicle={"preset": "f1tenth", "mass": 4})
    with pytest.raises(ValueError, match="the map or lines of oval changed"):
        repeat(f0_gym.load_track("oval", reverse=True))


def test_a_tournament_of_release_0_1_resumes_and_grows_with_a_warning(released):
    folder, repeat = released
    first, _ = (folder / "races.jsonl").read_text().splitlines(keepends=True)
    (folder / "races.jsonl").write_text(first)
    with pytest.warns(UserWarning, match="begun by another release"):
        result = repeat(races=3)
    assert [race.cars[0].agent for race in result.races] == ["made", "named", "made"]
    assert (folder / "races.jsonl").read_text().startswith(first)
    assert repeat(races=3) == result


def test_an_extended_tournament_of_format_2_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("tournament_v2"), tmp_path / "old")
    options = {"rules": "roboracer", "laps": 1, "races": 1, "replays": 0, "workers": 1}
    result = f0_agents.tournament(["follow-gap", FAST, SLOW], "hall", out=folder, **options)
    assert [race.race for race in result.races] == [1, 2, 0]
    assert [race.to_dict() for race in result.races] == [lines(folder)[race] for race in (1, 2, 0)]
    assert (
        sum(row.races for row in result.standings) == 6 and result.standings[0].faults is not None
    )


def test_damage_costs_only_its_race(released):
    folder, _ = released
    first, second = (folder / "races.jsonl").read_text().splitlines(keepends=True)
    (folder / "races.jsonl").write_text(first[:40] + "\n" + second + second)
    with pytest.warns(UserWarning, match="damaged line"):
        assert list(ResultsStore(folder).races) == [1]
    assert (folder / "races.jsonl").read_text() == second


def test_a_finished_tournament_takes_a_driver_and_more_races_and_runs_only_those(here):
    options = {**QUICK, "track": "oval", "pose_noise": 0.01}
    grown = ["pure-pursuit,max_speed=4", FAST, SLOW]
    f0_agents.tournament(grown[1:], out="out", races=2, **options)
    kept = {name: (here / "out" / name).read_text() for name in ("races.jsonl", "thinking.jsonl")}
    shown = []
    result = f0_agents.tournament(
        grown, out="out", races=3, progress=lambda *counts: shown.append(counts), **options
    )
    assert shown == [(done, 9) for done in range(2, 10)]
    assert all((here / "out" / name).read_text().startswith(text) for name, text in kept.items())
    fresh = f0_agents.tournament(grown, out="fresh", races=3, **options)
    assert [(race.seed, race.cars) for race in result.races] == [
        (race.seed, race.cars) for race in fresh.races
    ]
    with pytest.raises(ValueError, match="agents was"):
        f0_agents.tournament(grown[1:], out="out", races=3, **options)
