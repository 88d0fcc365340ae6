import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import f0_gym
from f0_gym.toolkit import Box, time_to_touch

QUICK = {"max_acceleration": 1000.0, "switching_speed": 100.0, "speed_response": 0.01}
sides, places, angles = st.floats(0.1, 1.0), st.floats(-3.0, 3.0), st.floats(-math.pi, math.pi)
boxes = st.builds(
    lambda x, y, yaw, a, b: Box(x, y, math.cos(yaw), math.sin(yaw), a, b),
    places,
    places,
    angles,
    sides,
    sides,
)


@given(boxes, boxes, st.integers(-4, 4), st.integers(-4, 4))
def test_time_to_touch_is_the_first_time_that_a_point_lies_in_both(a, b, vx, vy):
    rows, limits = [], []
    for box, velocity in ((a, (0, 0)), (b, (vx, vy))):
        for axis, half in (
            ((box.cos, box.sin), box.half_length),
            ((-box.sin, box.cos), box.half_width),
        ):
            for normal in (np.array(axis), -np.array(axis)):
                rows.append([*normal, -normal @ velocity])
                limits.append(half + normal @ (box.x, box.y))
    first = linprog([0, 0, 1], rows, limits, bounds=[(None, None), (None, None), (0, None)])
    assert time_to_touch(a, b, float(vx), float(vy)) == pytest.approx(
        first.fun if first.success else math.inf, abs=1e-5
    )


@pytest.mark.parametrize("lidar", [None, {}])
def test_a_gap_of_five_centimetres_at_speed_is_no_crash(posed, hold, lane, lidar):
    env, _ = posed(lane, (1, 2 - 0.155 - 0.05, 0), (20, 2 - 0.155 - 0.05 - 0.36, 0), lidar=lidar)
    observations, _, terminations, _, _ = hold(env, 5, (0, 8), (0, 0))
    assert observations["car_0"]["pose"][0] > 35
    assert not any(terminations.values())


@pytest.mark.parametrize("start", np.linspace(1, 2, 7))
def test_a_wall_of_one_cell_stops_a_car_at_full_speed_and_the_longest_step(
    posed, hold, lane, start
):
    observations, rewards, terminations, _, infos = hold(
        posed(lane, (start, 0, 0), timestep=0.05)[0], 9, (0, 20)
    )
    assert terminations["car_0"] and infos["car_0"]["crash"] == "wall" and rewards["car_0"] < -8
    assert observations["car_0"]["pose"][0] == pytest.approx(50 - 0.29, abs=1e-4)


@pytest.mark.parametrize("start", np.linspace(40, 42, 7))
def test_oncoming_cars_cannot_pass_through_each_other(posed, hold, lane, start):
    env, _ = posed(lane, (1, 0, 0), (start, 0.3, math.pi), timestep=0.05, vehicle=QUICK)
    observations, _, _, _, infos = hold(env, 5, (0, 20), (0, 20))
    assert [(info["crash"], info["ittc"]) for info in infos.values()] == [("car", 0.0)] * 2
    assert observations["car_1"]["pose"][0] - observations["car_0"]["pose"][0] == pytest.approx(
        0.58, abs=1e-4
    )


def outline(pose, grow):
    """Points 5 mm apart on a body's edge, grown by `grow` metres."""
    along, across = np.linspace(-1, 1, 120) * (0.29 + grow), np.linspace(-1, 1, 64) * (0.155 + grow)
    edge = np.concatenate(
        [
            along + 1j * across[0],
            along + 1j * across[-1],
            along[0] + 1j * across,
            along[-1] + 1j * across,
        ]
    )
    points = edge * np.exp(1j * pose[2]) + complex(*pose[:2])
    return np.column_stack([points.real, points.imag])


@pytest.mark.parametrize("timestep", [0.01, 0.05])
def test_wild_cars_crash_when_they_touch_a_speck_and_only_then(timestep):
    rng = np.random.default_rng(0)
    grid = f0_gym.OccupancyGrid(rng.random((300, 300)) > 0.001, 0.05, (-2.0, -9.0, 0.8))
    batch = f0_gym.RaceBatch(
        64, track=f0_gym.Track(grid, None), cars=1, laps=None, lidar=None, timestep=timestep
    )
    batch.reset(seed=0, options={"start": "random"})
    for _ in range(40):
        actions = rng.uniform((-0.4, -3), (0.4, 8), (64, 1, 2))
        for _ in range(round(0.3 / timestep)):
            observations, _, crashed, _ = batch.step(actions)
        for pose, has_crashed in zip(
            observations["pose"][:, 0].astype(float), crashed[:, 0], strict=True
        ):
            assert grid.is_free(outline(pose, -0.004 if has_crashed else -1e-5)).all()
            assert not has_crashed or not grid.is_free(outline(pose, 0.006)).all()
    assert crashed.mean() > 0.9


def test_a_retired_car_leaves_the_track(posed, hold, lane):
    env, _ = posed(lane, (48, 0, 0), (44, 0, 0), lidar={"beams": 1})
    observations = hold(env, 5, (0, 2), (0, 0))[0]
    assert env.agents == ["car_1"]
    assert observations["car_1"]["opponents"][0, 4] == 0
    assert observations["car_1"]["scan"][0] == pytest.approx(6 - 0.10355, abs=1e-4)
    assert hold(env, 5, (0, 0), (0, 2))[4]["car_1"]["crash"] == "wall"


def test_a_crashed_car_can_stay_as_an_obstacle(posed, hold, lane):
    env, _ = posed(lane, (48, 0, 0), (44, 0, 0), lidar={"beams": 1}, contact="obstacle")
    observations = hold(env, 5, (0, 2), (0, 0))[0]
    assert env.agents == ["car_1"]
    assert observations["car_1"]["opponents"][0, 4] == 1
    assert observations["car_1"]["scan"][0] == pytest.approx(6 - 0.10355 - 0.58, abs=0.021)
    assert hold(env, 5, (0, 0), (0, 2))[4]["car_1"]["crash"] == "car"
    assert env.standings()["car_0"]["crash"] == "wall"


def test_a_car_can_carry_on_with_each_contact_reported(posed, hold, lane):
    env, _ = posed(lane, (48, 0, 0), contact="continue")
    observations, _, terminations, _, infos = hold(env, 3, (0, 2))
    assert infos["car_0"]["crash"] == "wall" and not terminations["car_0"]
    assert 49.7 < observations["car_0"]["pose"][0] <= 49.71
    observations, _, _, _, infos = hold(env, 2, (0, -1))
    assert infos["car_0"]["crash"] is None and observations["car_0"]["pose"][0] < 48


def test_cars_that_carry_on_never_overlap(ring):
    batch = f0_gym.RaceBatch(4, track=ring, cars=12, lidar=None, contact="continue", timestep=0.05)
    batch.reset(seed=0, options={"start": "random"})
    rng, contacts = np.random.default_rng(0), 0
    for _ in range(150):
        poses = batch.step(rng.uniform((-0.4, -3), (0.4, 8), (4, 12, 2)))[0]["pose"].astype(float)
        contacts += (batch.info()["crash"] == 2).sum()
        for race in poses:
            bodies = [Box(x, y, math.cos(yaw), math.sin(yaw), 0.2899, 0.1549) for x, y, yaw in race]
            assert all(
                time_to_touch(a, b, 0.0, 0.0) > 0 for i, a in enumerate(bodies) for b in bodies[:i]
            )
    assert contacts > 50
