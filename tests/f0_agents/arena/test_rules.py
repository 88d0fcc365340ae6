"""The arena under the roboracer rules: the referee's counts, true poses, obstacles and scans."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.arena.replay.race_events import find_events

OVAL = f0_gym.load_track("oval")
SAMPLE = Path(__file__).with_name("recording_v2.safetensors")


class Straight:
    """Drives straight on, and outlines the other car if it is told where that is."""

    def __init__(self, speed, needs_poses=False):
        self.speed = speed
        self.needs_poses = needs_poses

    def reset(self, race, seed):
        self.race = race

    def act(self, observation):
        assert ("opponents" in observation) == self.needs_poses
        self.seen = observation
        return 0.0, self.speed

    def overlay(self):
        square = 0.3 * np.array([(1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1)])
        others = self.seen.get("opponents", np.zeros((0, 5)))
        return f0_gym.Overlay({"cars": others[:, None, :2] + square})


# So wide that the second car runs into the first.
SHUNT = {"rules": "roboracer", "vehicle": {"width": 0.5}, "max_time": 1.0, "obstacles": 2}


@pytest.fixture(scope="module")
def shunt(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shunt")
    files = {"record": folder / "race.safetensors", "replay": folder / "race.html"}
    result = f0_agents.race([Straight(0.0), Straight(6.0, True)], OVAL, **SHUNT, **files)
    return result, f0_agents.load_recording(files["record"]), files["replay"]


def test_the_result_and_the_recording_are_what_the_env_reports(shunt):
    result, recording, _ = shunt
    env = f0_gym.parallel_env(track=OVAL, share_poses=[False, True], **SHUNT)
    env.reset(seed=0)
    poses = []
    restarts = []
    while env.agents:
        observations, _, _, _, infos = env.step({"car_0": (0.0, 0.0), "car_1": (0.0, 6.0)})
        poses.append(env.ground_truth()["pose"][1])
        restarts += [infos["car_1"]["time"]] * infos["car_1"]["restarted"]
    counts = [[info[name] for name in ("touches", "crashes", "faults")] for info in infos.values()]
    assert [[car.touches, car.crashes, car.faults] for car in result.cars] == counts
    assert [counts[0][2], counts[1][2]] == [0, len(restarts)] and restarts
    hit, rammer = recording.cars
    assert rammer.samples["pose"][1:] == pytest.approx(np.array(poses), abs=1e-5)
    assert rammer.samples["pose"][-1] != pytest.approx(observations["car_1"]["pose"], abs=1e-3)
    assert rammer.restarts == rammer.faults == pytest.approx(restarts) and hit.faults == []
    assert np.array_equal(recording.obstacles, env.ground_truth()["obstacles"])
    assert rammer.scans[-1].min() == pytest.approx(observations["car_1"]["scan"].min(), abs=0.01)
    assert [event.text for event in find_events(recording) if event.kind == "crash"][:2] == [
        "is not at fault in a crash with Straight",
        "is at fault in a crash with Straight",
    ]


def test_the_page_draws_obstacles_restarts_the_scan_and_what_was_perceived(shunt, browser):
    _, recording, page = shunt
    browser.open(page, "#t=0.2&follow=1")
    assert browser.texts("#view label") == ["scan", "cars"]
    assert len(browser.texts("#events .restart")) == 2 * len(recording.cars[1].restarts)
    assert np.array(browser.run("race.obstacles")) == pytest.approx(recording.obstacles, abs=1e-3)
    points = np.array(browser.run("scanPoints(race.cars[1])"))
    things = np.vstack([recording.obstacles[:, :2], recording.cars[0].samples["pose"][:1, :2]])
    to_things = np.linalg.norm(points[:, None] - things, axis=2)
    _, d = OVAL.to_frenet(points[to_things.min(axis=1) > 0.4]).T
    assert to_things[:, -1].min() < 0.3  # the other car's box
    assert np.median(np.abs(d)) == pytest.approx(np.median(OVAL.widths), abs=0.08)
    pictures = {browser.run("$('map').toDataURL()")}
    for box in (1, 2):
        browser.click(f"#view label:nth-of-type({box})")
        pictures.add(browser.run("$('map').toDataURL()"))
    assert len(pictures) == 3


def test_a_recording_of_format_2_opens(f0, tmp_path):
    recording = f0_agents.load_recording(SAMPLE)
    assert (recording.rules, recording.obstacles.shape) == ("roboracer", (1, 3))
    assert [len(car.faults) for car in recording.cars] == [0, 1]
    assert recording.cars[0].scans.shape[1] == recording.lidar.beams == 9
    assert f0("replay", SAMPLE, "--out", tmp_path / "race.html")[0] == 0
    assert "is at fault in a crash" in (tmp_path / "race.html").read_text()


def test_a_tournament_counts_contact_and_shares_poses_as_a_race_does(tmp_path, shunt):
    drivers = {"still": Straight(0.0), "rammer": Straight(6.0, True)}
    options = {"races": 2, "rotate": False, "workers": 1, **SHUNT}
    result = f0_agents.tournament(
        drivers, OVAL, out=tmp_path, replays=lambda race: race.race == 1, **options
    )
    assert [car.forfeit for race in result.races for car in race.cars] == [None] * 4
    assert [path.name for path in (tmp_path / "replays").iterdir()] == ["00001.html"]
    lines = [json.loads(line) for line in (tmp_path / "races.jsonl").read_text().splitlines()]
    assert lines[0]["seed"] != lines[1]["seed"]
    rows = {row["agent"]: row for row in csv.DictReader((tmp_path / "standings.csv").open())}
    for slot, name in enumerate(drivers):
        for count in ("touches", "crashes", "faults"):
            assert int(rows[name][count]) == sum(line["cars"][slot][count] for line in lines)
    assert int(rows["rammer"]["faults"]) >= 2 and rows["still"]["faults"] == "0"
    assert "at fault" in (tmp_path / "report.html").read_text()
    stored = json.loads((tmp_path / "tournament.json").read_text())["settings"]["vehicle"]
    assert (stored["tyres"], stored["width"]) == ("pacejka", 0.5)


def test_the_command_leaves_to_the_rules_what_it_is_not_given(f0):
    flags = ["--rules", "roboracer", "--obstacles", 1, "--max-time", 8, "--laps", 1]
    status, out, _ = f0("race", "follow-gap,max_speed=3", *flags, "--json")
    options = {"rules": "roboracer", "obstacles": 1, "max_time": 8, "laps": 1}
    assert json.loads(out) == f0_agents.race(["follow-gap,max_speed=3"], **options).to_dict()
    assert status == 0 and "Faults" in f0("race", "follow-gap", *flags)[1]
    assert f0("race", "follow-gap", "--rules", "f1")[0] == 2
