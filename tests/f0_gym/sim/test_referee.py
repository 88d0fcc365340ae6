import math

import numpy as np
import pytest

import f0_gym


def drive(env, circle, speeds, **reset):
    """Circle the ring at these speeds until all cars have ended.

    Returns each car's summed reward terms.
    """
    observations, _ = env.reset(seed=0, **reset)
    totals = {car: {} for car in env.agents}
    while env.agents:
        observations, _, _, _, infos = env.step(
            {car: (circle(observations[car]), speeds[car]) for car in env.agents}
        )
        for car, info in infos.items():
            totals[car] = {
                name: totals[car].get(name, 0.0) + value for name, value in info["rewards"].items()
            }
    return totals


@pytest.mark.parametrize(("timestep", "substeps"), [(0.01, 1), (0.05, 1), (0.01, 4)])
def test_flying_laps_of_the_ring_are_timed_between_steps(ring, circle, timestep, substeps):
    env = f0_gym.parallel_env(
        track=ring, cars=1, laps=3, lidar=None, timestep=timestep, substeps=substeps
    )
    totals = drive(env, circle, {"car_0": 2.0})["car_0"]
    info = env.standings()["car_0"]
    assert info["finished"] and info["laps"] == 3 and info["crash"] is None
    assert info["lap_times"][1:] == pytest.approx([15.71, 15.71], abs=0.05)
    assert info["lap_times"][1] == pytest.approx(info["lap_times"][2], abs=2e-3)
    assert info["lap_times"][0] > info["lap_times"][1] + 0.2
    assert info["time"] == pytest.approx(sum(info["lap_times"]))
    assert (totals["lap"], totals["finish"], totals["win"], totals["crash"]) == (3, 1, 1, 0)
    assert totals["progress"] == pytest.approx(3 * ring.length + 0.34, abs=0.11)


def test_shuttling_over_the_line_is_no_lap(ring, hold):
    env = f0_gym.parallel_env(track=ring, cars=1, lidar=None)
    env.reset()
    for speed in [1, -1] * 5:
        info = hold(env, 1.5, (0.066, speed))[4]["car_0"]
        assert (info["progress"] > 0) == (speed > 0)
    assert info["laps"] == 0 and info["lap_times"] == []


def test_a_loop_the_wrong_way_is_no_lap(ring, posed, hold):
    env, _ = posed(ring, (5, 0, -math.pi / 2), laps=2)
    info = hold(env, 40, (-0.067, 1.0))[4]["car_0"]
    assert info["crash"] is None and info["laps"] == 0 and info["progress"] < -ring.length


def test_cutting_across_an_open_infield_is_no_lap(ring, posed, hold):
    open_floor = f0_gym.Track(
        f0_gym.OccupancyGrid(np.ones((280, 280)), 0.05, ring.grid.origin), ring.centerline
    )
    env, _ = posed(open_floor, (5, 0.001, math.pi), laps=1)
    info = hold(env, 5, (0, 2))[4]["car_0"]
    assert info["crash"] is None and info["progress"] < 0


def test_a_lap_from_given_poses_is_a_full_loop(ring, circle):
    env = f0_gym.parallel_env(track=ring, cars=1, laps=1, lidar=None)
    totals = drive(env, circle, {"car_0": 2.0}, options={"poses": [(0, -5, 0)]})
    assert totals["car_0"]["progress"] == pytest.approx(ring.length, abs=0.03)


def test_free_driving_keeps_every_lap_time(ring, circle):
    env = f0_gym.parallel_env(
        track=ring, cars=1, laps=None, lidar=None, timestep=0.05, max_time=800
    )
    drive(env, circle, {"car_0": 3.0})
    info = env.standings()["car_0"]
    assert not info["finished"] and info["laps"] == len(info["lap_times"]) > 70
    assert np.ptp(info["lap_times"][1:]) < 0.01


def test_the_faster_car_passes_and_wins(ring):
    env = f0_gym.parallel_env(track=ring, laps=1, lidar=None)

    def own_lane(observation):
        d, heading_error = observation["frenet"][1:]
        return 0.066 - (d - math.copysign(0.8, d)) - 1.2 * heading_error

    assert [info["rank"] for info in env.reset()[1].values()] == [1, 2]
    totals = drive(env, own_lane, {"car_0": 1.5, "car_1": 3.0})
    assert [(info["rank"], info["finished"]) for info in env.standings().values()] == [
        (2, True),
        (1, True),
    ]
    assert [(terms["win"], terms["overtake"]) for terms in totals.values()] == [(0, -1), (1, 1)]


def test_a_crashed_leader_ranks_behind_a_car_that_stands(ring, hold):
    env = f0_gym.parallel_env(track=ring, lidar=None)
    env.reset()
    infos = hold(env, 9, (0, 3), (0, 0))[4]
    assert [(info["rank"], info["crash"]) for info in infos.values()] == [(2, "wall"), (1, None)]


def test_time_runs_out_at_max_time_even_within_an_action(ring, hold):
    env = f0_gym.parallel_env(track=ring, cars=1, lidar=None, max_time=0.3, substeps=4)
    env.reset()
    observations, _, terminations, truncations, _ = hold(env, 9, (0, 0))
    assert truncations["car_0"] and not terminations["car_0"] and env.agents == []
    assert observations["car_0"]["time"] == pytest.approx([0.3])


def test_ittc_is_the_gap_between_bodies_over_the_closing_speed(posed, hold, lane):
    env, _ = posed(lane, (1, 0, 0), (20, 0.2, 0), (30, 1.5, 0))
    observations, _, _, _, infos = hold(env, 3, (0, 4), (0, 1), (0, 0))
    gap = observations["car_1"]["pose"][0] - observations["car_0"]["pose"][0] - 0.58
    assert [info["ittc"] for info in infos.values()] == pytest.approx(
        [gap / 3, gap / 3, math.inf], rel=1e-4
    )


def test_the_reward_is_the_weighted_sum_of_its_terms(ring):
    weights = {"progress": 2.0, "time": -1.0, "steering": -0.5, "crash": -3.0}
    env = f0_gym.parallel_env(track=ring, cars=1, lidar=None, reward=weights, substeps=4)
    progress, steering = env.reset()[1]["car_0"]["progress"], 0.0
    while env.agents:
        observations, rewards, _, _, infos = env.step({"car_0": (-0.2, 2)})
        info, turned = infos["car_0"], steering - observations["car_0"]["steering"][0]
        expected = (
            2 * (info["progress"] - progress)
            - info["rewards"]["time"]
            - turned / 2
            - 3 * (not env.agents)
        )
        assert rewards["car_0"] == pytest.approx(expected, abs=1e-6)
        progress, steering = info["progress"], steering - turned
    assert info["crash"] == "wall"
