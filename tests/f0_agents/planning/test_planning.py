from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import f0_agents
import f0_gym
from f0_agents.planning import smoothing
from f0_agents.planning.racer import propose_routes
from f0_agents.planning.room import ROWS
from f0_gym.jit.table import Table
from f0_gym.toolkit import limit_lap

TIGHT = Path(__file__).parents[2] / "data" / "maps"
PLANNERS = ["formulazero", "pure-pursuit", "ood1"]


@pytest.mark.parametrize("seed", range(3))
def test_smoothing_agrees_with_bounded_least_squares(seed):
    rng, spacing, speed = np.random.default_rng(seed), 0.2, 3.0
    problem = np.tile([-1.0, 1.0, 0.0, 10.0, speed], (ROWS, 1))
    left, right = rng.integers(20, 40), rng.integers(60, 90)
    problem[left : left + 5, smoothing.LOW], problem[right : right + 5, smoothing.HIGH] = 0.4, -0.3
    offsets = np.zeros(ROWS)
    smoothing.smooth(problem, spacing, 10.0, 3, offsets)
    eye, rate = np.eye(ROWS), speed / spacing
    terms = [
        smoothing._RETURN_RATE**2 * eye,
        rate**2 * np.diff(eye, 2, axis=0),
        rate**3 * smoothing._JERK_TIME * np.diff(eye, 3, axis=0),
    ]
    matrix = np.vstack(terms)[:, 3:]
    exact = lsq_linear(matrix, np.zeros(len(matrix)), problem[3:, :2].T, method="bvls").x
    assert offsets[3:] == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("driver", PLANNERS)
def test_it_laps_near_the_limit_on_tyres_that_let_go(driver):
    track = f0_gym.generate_track(301, width=1.6, length=40)
    car = f0_agents.race([driver], track, rules="roboracer", laps=2).cars[0]
    assert car.touches == 0
    assert car.lap_times[1] < 1.12 * limit_lap(track, "roboracer")


@pytest.mark.filterwarnings("ignore:.*steer")
@pytest.mark.parametrize("rules", ["paper", "roboracer"])
@pytest.mark.parametrize("name", ["chicane", "tight_corner"])
@pytest.mark.parametrize("driver", PLANNERS[:2])
def test_it_gets_through_tight_places(driver, name, rules):
    result = f0_agents.race([driver], TIGHT / f"{name}.yaml", rules=rules, laps=1, lidar=None)
    assert result.cars[0].finished and not result.cars[0].touches


@pytest.mark.parametrize("seed", range(3))
def test_it_drives_around_boxes_that_only_its_lidar_shows(seed):
    result = f0_agents.race(["formulazero"], "corridor", rules="roboracer", obstacles=3, seed=seed)
    assert result.cars[0].finished and result.cars[0].touches == 0


def test_pure_pursuit_waits_before_a_box_on_its_line():
    track = f0_gym.load_track("oval")
    x, y = f0_gym.plan_raceline(track, "roboracer", objective="time").points[100]
    options = {"rules": "roboracer", "obstacles": [(x, y, 0.4)], "max_time": 10.0}
    car = f0_agents.race(["pure-pursuit"], track, **options).cars[0]
    assert (car.lap_times, car.touches) == ([], 0)


@pytest.mark.parametrize("driver", ["formulazero", "ood1"])
def test_it_passes_a_slow_car_that_only_its_lidar_shows(driver):
    result = f0_agents.race(["pure-pursuit,pace=0.5", driver], "oval", rules="roboracer", laps=1)
    assert result.winner == 1 and result.cars[1].faults == 0


def test_it_passes_a_car_at_four_fifths_of_its_pace_with_no_touch():
    track = f0_gym.generate_track(302, width=2.2, length=45)
    result = f0_agents.race(["pure-pursuit,pace=0.8", "formulazero"], track, rules="roboracer")
    assert result.winner == 1 and result.cars[1].touches == 0


@pytest.mark.parametrize("turn", [1.5, 3.1, -2.2])
def test_it_drives_on_after_a_spin(turn):
    env = f0_gym.parallel_env(cars=1, rules="roboracer", laps=None, lidar=None)
    pose = env.reset(seed=0)[0]["car_0"]["pose"] + (0.0, 0.0, turn)
    seen, _ = env.reset(seed=0, options={"poses": [pose]})
    driver = f0_agents.make("pure-pursuit")
    driver.reset(env.race_info("car_0"), 0)
    for _ in range(480):
        seen, _, _, _, infos = env.step({"car_0": driver.act(seen["car_0"])})
    assert infos["car_0"]["progress"] > 10.0


@pytest.mark.parametrize("spec", ["formulazero", "ood1"])
@pytest.mark.parametrize(
    ("world", "is_loaded"),
    [({}, False), ({"rules": "roboracer"}, True), ({"odometry": "wheels"}, True)],
)
def test_the_route_search_is_loaded_before_the_start_except_in_the_papers_world(
    spec, world, is_loaded, monkeypatch
):
    """A real car has wheel odometry, and must never wait for the compiler."""
    env = f0_gym.parallel_env(**world)
    env.reset(seed=0)
    called, run = [], Table.run

    def note(table, kernel, *rest):
        called.append(kernel)
        return run(table, kernel, *rest)

    monkeypatch.setattr(Table, "run", note)
    f0_agents.make(spec).reset(env.race_info("car_0"), 0)
    assert (propose_routes in called) == is_loaded
