import math

import numpy as np
import pytest
from scipy import optimize

import f0_agents
import f0_gym
from f0_agents.prediction.routes import route_line
from f0_agents.spliner.offsets import FIXED, smoothness, solve_offsets
from f0_agents.spliner.opponent import OFFSET, PACE, OpponentModel


@pytest.mark.parametrize("seed", range(5))
def test_offsets_are_those_of_a_general_least_squares_solver(seed):
    rng, count, spacing, pull = np.random.default_rng(seed), 60, 0.25, 0.06
    curvatures, weights = rng.uniform(-0.5, 0.5, count), rng.uniform(0.5, 2.0, count)
    start, wanted = rng.uniform(-0.2, 0.2) + 0.02 * np.arange(FIXED), rng.uniform(-0.3, 0.3, count)
    low, high = np.full(count, -0.8), np.full(count, 0.8)
    low[15:22], high[40:44] = 0.5, -0.4
    offsets = np.append(start, np.zeros(count - FIXED))
    solve_offsets(
        smoothness(curvatures, weights, spacing, pull),
        pull * wanted,
        low,
        high,
        np.ones((2, count)),
        offsets,
    )

    unit, roots = np.eye(count), np.sqrt(weights)[:, None]
    bending = np.diff(unit, 2, axis=0) / spacing**2 + (curvatures[:, None] ** 2 * unit)[1:-1]
    jerk = 0.5 * np.diff(unit, 3, axis=0) / spacing**3
    matrix = np.vstack([roots[1:-1] * bending, roots[1:-2] * jerk, math.sqrt(pull) * unit])
    target = np.append(np.zeros(len(matrix) - count), math.sqrt(pull) * wanted)
    best = optimize.lsq_linear(
        matrix[:, FIXED:], target - matrix[:, :FIXED] @ start, (low[FIXED:], high[FIXED:]), "bvls"
    )
    assert offsets == pytest.approx(np.append(start, best.x), abs=0.02)


def test_habits_are_learned_in_a_lap_and_doubted_where_unseen():
    reference = route_line(f0_gym.load_track("oval"), f0_gym.load_vehicle(), None)
    rows, rng, model = len(reference.rows), np.random.default_rng(0), OpponentModel(reference)
    phases = 4 * math.pi * np.arange(rows) / rows
    truth = np.column_stack([0.3 * np.sin(phases), 0.7 + 0.1 * np.cos(phases)])
    for row in range(rows + 30):
        if row == rows // 2:
            doubts = model.habits(row - 20, 60)[1]
            assert doubts[5] < 0.06 < 0.15 < doubts[-1]
        offset, pace = truth[row % rows] + rng.normal(0.0, 0.02, 2)
        model.learn(row % rows, offset, pace, 4.0, reference.spacing / 4.0)
    means = model.habits(rows - 30, 60)[0]
    expected = truth.take(np.arange(-30, 30), axis=0, mode="wrap")
    assert means[:, OFFSET] == pytest.approx(expected[:, OFFSET], abs=0.04)
    assert means[:, PACE] == pytest.approx(expected[:, PACE], abs=0.03)


@pytest.mark.parametrize("rules", ["roboracer", "paper"])
def test_it_passes_a_slower_car_without_a_touch(rules):
    result = f0_agents.race(["pure-pursuit,pace=0.7", "spliner"], "oval", rules=rules, laps=2)
    assert result.cars[1].rank == 1
    assert not any(car.crash or car.touches for car in result.cars)


def test_it_steers_around_boxes_on_the_raceline():
    line = f0_gym.plan_raceline(f0_gym.load_track("oval"), "roboracer").points
    boxes = [(*line[int(share * len(line))], 0.3) for share in (0.3, 0.55, 0.8)]
    times = []
    for obstacles in (0, boxes):
        (car,) = f0_agents.race(["spliner"], "oval", rules="roboracer", obstacles=obstacles).cars
        assert car.finished
        assert not car.touches
        times.append(car.time)
    assert times[0] < times[1] < 1.25 * times[0]


def test_it_stops_before_a_track_that_is_closed():
    track = f0_gym.load_track("oval")
    across = track.to_world([(10.0, d) for d in np.arange(-1.5, 1.51, 0.1)])
    boxes = [
        (x, y, 0.2)
        for x, y in across
        if f0_gym.toolkit.clearance_at(track.grid.clearance, x, y) > 0.2
    ]
    env = f0_gym.parallel_env(track=track, rules="roboracer", cars=1, obstacles=boxes)
    driver = f0_agents.make("spliner")
    seen = env.reset(seed=0)[0]
    driver.reset(env.race_info("car_0"), 0)
    for _ in range(240):
        seen, *_, infos = env.step({"car_0": driver.act(seen["car_0"])})
    assert 6.0 < infos["car_0"]["progress"] < 10.0
    assert infos["car_0"]["touches"] == 0
    assert len(driver.overlay().paths["obstacles"]) >= 2
