import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.prediction.reference_line import find_row, points_beside
from f0_agents.prediction.routes import route_line

TRACK = f0_gym.load_track("oval")
LINE = route_line(TRACK, f0_gym.load_vehicle("roboracer"), None)


def drive(name, seed=0, follower_offset=None, steps=480):
    """Its offset from the line and its speed at each step, alone or told of a car 2 m behind."""
    env = f0_gym.parallel_env(track=TRACK, rules="roboracer", cars=1, laps=None)
    driver = f0_agents.make(name, pace=0.6)
    seen = env.reset(seed=0)[0]["car_0"]
    race = env.race_info("car_0")
    driver.reset(f0_gym.RaceInfo(**vars(race) | {"cars": 2}), seed)
    trail = []
    for _ in range(steps):
        at, offset, heading = find_row(LINE, *env.ground_truth()["pose"][0, :2])
        trail.append((offset, seen["velocity"][0]))
        behind = points_beside(LINE, np.array(at - 10), np.array(follower_offset or 0.0))
        seen["opponents"] = np.array([[*behind, heading, 2.0, follower_offset is not None]])
        observations, *_, infos = env.step({"car_0": driver.act(seen)})
        seen = observations["car_0"]
    assert infos["car_0"]["touches"] == 0
    return np.array(trail)[80:].T


def test_the_blocker_covers_the_side_of_the_car_behind():
    right, alone, left = (drive("blocker", follower_offset=d)[0].mean() for d in (-0.5, None, 0.5))
    assert right + 0.2 < alone < left - 0.2
    assert abs(alone) < 0.05


def test_the_weaver_swings_widely_and_by_its_seed():
    first, second = (drive("weaver", seed)[0] for seed in (0, 1))
    assert min(np.ptp(first), np.ptp(second)) > 0.6
    assert np.abs(first - second).max() > 0.3


def test_the_braker_brakes_hard_on_the_line_and_by_its_seed():
    (offsets, first), (_, second) = (drive("braker", seed, 0.0) for seed in (0, 1))
    assert np.abs(offsets).max() < 0.2
    assert (first[:-20] - first[20:]).max() > 1.5  # m/s in half a second
    assert first.min() < 0.5 * np.median(first)
    assert np.abs(first - second).max() > 1.0


@pytest.mark.parametrize("name", ["blocker", "weaver", "braker"])
def test_it_laps_a_narrow_track_among_boxes_without_a_touch(name):
    track = "random:3,length=30,width=1.5"
    (car,) = f0_agents.race(
        [f"{name},pace=0.6"], track, rules="roboracer", obstacles=2, laps=1
    ).cars
    assert car.finished
    assert not car.touches
