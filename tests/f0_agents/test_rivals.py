"""What ood1 and ood2 must both do in a race."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_gym.track.io.names import built_in_tracks

pytestmark = pytest.mark.parametrize("rival", ["ood1", "ood2"])
QUICK = {"lidar": {"beams": 108}, "substeps": 2}


def start(rival, seed=0):
    env = f0_gym.parallel_env(**QUICK)
    seen, _ = env.reset(seed=seed)
    drivers = {"car_0": f0_agents.make("pure-pursuit,pace=0.7"), "car_1": f0_agents.make(rival)}
    for car, driver in drivers.items():
        driver.reset(env.race_info(car), seed)
    return env, seen, drivers


def drive_on(env, seen, drivers, steps):
    for _ in range(steps):
        seen = env.step({car: driver.act(seen[car]) for car, driver in drivers.items()})[0]
    return seen


@pytest.mark.parametrize("track", built_in_tracks())
def test_alone_it_is_within_15_percent_of_pure_pursuit(rival, track):
    own, par = (
        f0_agents.race([spec], track=track, laps=1, **QUICK).cars[0]
        for spec in (rival, "pure-pursuit")
    )
    assert own.time < 1.15 * par.time


@pytest.mark.parametrize("vehicle", ["formulazero", "f1tenth"])
def test_it_passes_a_slower_car_on_hall(rival, vehicle):
    result = f0_agents.race(["pure-pursuit,pace=0.6", rival], vehicle=vehicle, **QUICK)
    assert result.winner == 1
    assert result.cars[0].finished


def test_it_passes_a_slower_car_on_the_papers_track(rival, maps):
    # On this track, 0.6 is the limit of what ood2 passes, and one race there can go either way.
    for pace in (0.5, 0.6 if rival == "ood1" else 0.55):
        result = f0_agents.race([f"pure-pursuit,pace={pace}", rival], track=maps / "paper", **QUICK)
        assert result.winner == 1


def test_it_gets_around_a_car_that_has_all_but_stopped(rival):
    result = f0_agents.race([rival, "pure-pursuit,max_speed=0.2"], max_time=25, **QUICK)
    assert result.winner == 0


def test_it_races_in_a_crowd_with_no_lidar(rival):
    grid = ["pure-pursuit,pace=0.6", "pure-pursuit,pace=0.7", "pure-pursuit,pace=0.8", rival]
    assert f0_agents.race(grid, track="oval", laps=1, lidar=None, substeps=2).cars[3].finished


def test_max_speed_holds_it_back(rival):
    env, seen, drivers = start(f"{rival},max_speed=2")
    assert drive_on(env, seen, drivers, 150)["car_1"]["velocity"][0] == pytest.approx(1.9, abs=0.11)


def test_the_same_seed_and_a_copy_drive_the_same_race(rival):
    env, seen, drivers = start(rival)
    seen = drive_on(env, seen, drivers, 37)
    copies = [pickle.loads(pickle.dumps((env, seen, drivers))), copy.deepcopy((env, seen, drivers))]
    ends = [drive_on(*race, 40) for race in ((env, seen, drivers), *copies)] + [
        drive_on(*start(rival), 77)
    ]
    assert all(np.array_equal(end["car_1"]["pose"], ends[0]["car_1"]["pose"]) for end in ends)


def test_its_overlay_shows_a_plan_from_the_car(rival):
    env, seen, drivers = start(rival)
    assert "plan" not in drivers["car_1"].overlay().paths
    pose = drive_on(env, seen, drivers, 31)["car_1"]["pose"]
    paths = drivers["car_1"].overlay().paths
    assert set(paths) == {"ood1": {"tree", "prediction", "plan"}, "ood2": {"lanes", "plan"}}[rival]
    assert all(np.isfinite(path).all() and path.shape[-1] == 2 for path in paths.values())
    assert np.linalg.norm(paths["plan"][0] - pose[:2]) < 0.6


def test_it_races_without_torch(rival):
    code = (
        f"import sys, f0_agents; f0_agents.race([{rival!r}] * 2, max_time=0.2); "
        "exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
