import csv
import warnings

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_gym.track.io.names import built_in_tracks


def drive(spec="pure-pursuit", **options):
    return f0_agents.race([spec], lidar=None, **options).cars[0]


@pytest.mark.parametrize("vehicle", ["formulazero", "f1tenth"])
@pytest.mark.parametrize(
    "track", [*built_in_tracks(), "random:3,width=1.2,tightness=1", "random:4,obstacles=6"]
)
def test_a_flying_lap_takes_the_planned_time(track, vehicle):
    planned = f0_gym.plan_raceline(f0_gym.load_track(track), vehicle, objective="time").lap_time
    # Linear tyres never let go, so it plans with 15% more grip than that line, and less at speed.
    assert 0.99 / 1.15**0.5 < drive(track=track, vehicle=vehicle).lap_times[1] / planned < 1.08


@pytest.mark.parametrize(
    "options",
    [
        {"vehicle": {"tyres": "saturating"}},
        {"vehicle": {"steering_delay": 0.08, "speed_delay": 0.05}},
        {"vehicle": {"friction": 0.25}},
        {"substeps": 5},
        {"pose_noise": 0.03, "yaw_noise": 0.02},
    ],
    ids=str,
)
def test_it_finishes_with_other_cars_rates_and_noise(options):
    assert drive(track="circuit", laps=1, **options).finished


def test_it_finds_its_line_from_any_start():
    assert all(drive(laps=1, start="random", seed=seed).finished for seed in range(10))


def test_pace_and_max_speed_hold_it_back():
    assert drive("pure-pursuit,pace=0.7").lap_times[1] == pytest.approx(
        drive().lap_times[1] / 0.7, rel=0.02
    )
    length = f0_gym.plan_raceline(f0_gym.load_track("hall"), objective="time").length
    assert drive("pure-pursuit,max_speed=2").lap_times[1] == pytest.approx(length / 2, rel=0.02)


def test_it_trails_a_slower_car_without_touching_it():
    slow, fast = f0_agents.race(
        ["pure-pursuit,pace=0.5", "pure-pursuit"],
        track="corridor",
        laps=1,
        lidar=None,
        grid="roboracer",
    ).cars
    assert slow.time < fast.time < slow.time + 1.0


def test_it_shows_its_line():
    agent = f0_agents.make("pure-pursuit")
    drive(agent, max_time=0.1)
    line = f0_gym.plan_raceline(f0_gym.load_track("hall"), objective="time").points
    shown = agent.overlay().paths["raceline"]
    assert np.linalg.norm(shown[:, None] - line, axis=2).min(axis=1).max() < 0.06


@pytest.mark.parametrize("option", ["pace=0", "pace=fast", "max_speed=-1"])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=option.partition("=")[0]):
        f0_agents.make(f"pure-pursuit,{option}")


def test_it_finishes_every_real_map(maps):
    with (maps / "expected.csv").open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        paths = [maps / row["folder"] / row["yaml"] for row in csv.DictReader(file)]
        assert [path for path in paths if not drive(track=path, substeps=2).finished] == []


@pytest.mark.parametrize(
    ("name", "published"), [("aut", 16.79), ("esp", 35.92), ("gbr", 31.24), ("mco", 28.08)]
)
def test_it_beats_the_published_lap_time(maps, name, published):
    assert (
        drive("pure-pursuit,max_speed=8", track=maps / name, vehicle="f1tenth", laps=1).time
        < published
    )
