"""The shipped weights, in today's simulator and with today's perception and raceline."""

import pytest

import f0_agents
import f0_gym
from f0_gym.toolkit import limit_lap

REAL = {"rules": "roboracer", "laps": 2, "max_time": 60}


@pytest.mark.parametrize("name", ["hall", "random:5"])
def test_laps_near_the_limit_with_no_touch(name):
    track = f0_gym.load_track(name)
    car = f0_agents.race(["champion"], track, **REAL).cars[0]
    assert car.finished and not car.touches
    assert 1.0 < car.lap_times[1] / limit_lap(track, "roboracer") < 1.12


def test_stays_stable_on_long_straights():
    track = "random:1,length=350,width=2.2,tightness=0"
    car = f0_agents.race(["champion"], track, **REAL | {"laps": 1}).cars[0]
    assert car.finished and not car.touches


def test_finds_boxes_in_its_scan_and_drives_round_them():
    cars = [
        f0_agents.race(["champion"], "hall", obstacles=3, seed=seed, **REAL).cars[0]
        for seed in range(5)
    ]
    assert sum(car.finished and not car.touches for car in cars) >= 4


def test_passes_a_slower_car_whose_pose_it_is_not_told():
    result = f0_agents.race(["pure-pursuit,pace=0.6", "champion"], "hall", **REAL)
    assert result.winner == 1 and not result.cars[1].touches


@pytest.mark.parametrize("options", [{}, {"vehicle": "f1tenth"}, {"lidar": None}])
def test_laps_under_the_papers_rules(options):
    assert f0_agents.race(["champion"], "hall", max_time=60, **options).cars[0].finished
