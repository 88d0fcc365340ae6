import dataclasses
import math

import numpy as np
import pytest

import f0_gym
from f0_agents.control import state
from f0_agents.control.estimator import estimate
from f0_agents.control.paths import project
from f0_agents.control.tracker import follow_path

SQUARE = np.array([[0.0, 0.0, 1.0], [2.0, 0.0, 2.0], [2.0, 2.0, 3.0], [0.0, 2.0, 4.0]])
TOLD = f0_gym.load_vehicle("roboracer")


def drive(seconds, told=TOLD, seed=0, **changes):
    """Ask for 10 m/s along the raceline. Yields the record, the estimated and true state."""
    vehicle = dataclasses.replace(told, **changes)
    env = f0_gym.parallel_env(
        track="hall", cars=1, rules="roboracer", vehicle=vehicle, lidar=None, laps=None
    )
    seen, _ = env.reset(seed=seed)
    race = dataclasses.replace(env.race_info("car_0"), vehicle=told)
    line = f0_gym.plan_raceline(race.track, told).points[:, :2]
    tracker = state.make_tracker(race)
    control = state.make_controls(race)[0]
    for _ in range(round(seconds / race.period)):
        estimate(
            tracker,
            control,
            np.hstack([seen["car_0"]["pose"], seen["car_0"]["velocity"]], dtype=float),
        )
        car = state.CarState(*control["mean"][:6])
        first = np.hypot(*(line - car[:2]).T).argmin() - 1
        ahead = line.take(range(first, first + len(line) // 2), axis=0, mode="wrap")
        path = np.column_stack([ahead, np.full(len(ahead), 10.0)])
        command = follow_path(tracker, control, path, False, 0, math.inf)
        yield control, car, env.ground_truth()
        seen, _, _, _, infos = env.step({"car_0": command})
        assert infos["car_0"]["touches"] == 0
    assert infos["car_0"]["progress"] > 3.0 * seconds


def test_points_are_found_across_the_seam():
    assert project(SQUARE, True, 0, -0.25, 1.5) == pytest.approx((3.25, 0.25))


def test_it_finds_the_sideways_speed_that_no_sensor_gives():
    pairs = np.array([(car.leftward, truth["velocity"][0, 1]) for _, car, truth in drive(12.0)])
    found, true = pairs[len(pairs) // 3 :].T
    assert np.std(true) > 0.05
    assert np.std(found - true) < 0.5 * np.std(true)


@pytest.mark.parametrize("share", [0.8, 1.0])
def test_it_learns_the_grip(share):
    *_, (control, _, _) = drive(15.0, friction=share * TOLD.friction)
    assert math.exp(control["mean"][state.GRIP]) == pytest.approx(share, abs=0.07)


def test_it_learns_a_delay_that_it_was_not_told_of():
    *_, (control, _, _) = drive(15.0, steering_delay=TOLD.steering_delay + 0.05)
    assert control["mean"][state.STEERING_DELAY] == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_it_stays_on_the_track_in_cars_that_differ_in_everything(seed):
    names = ("friction", "inertia", "steering_delay", "steering_gain", "speed_response")
    factors = np.random.default_rng(seed).uniform(
        [0.9, 0.7, 0.5, 0.92, 0.6], [1.2, 1.4, 1.6, 1.08, 1.4]
    )
    changes = {name: getattr(TOLD, name) * k for name, k in zip(names, factors, strict=True)}
    for control, _, _ in drive(10.0, seed=seed, **changes):
        assert np.linalg.eigvalsh(control["covariance"]).min() > -1e-9


def test_it_looks_past_a_long_delay():
    slow = dataclasses.replace(TOLD, steering_delay=0.2)
    steps = [(c["ahead"][:2].copy(), truth["pose"][0, :2]) for c, _, truth in drive(8.0, slow)]
    foreseen, true = np.array(steps).swapaxes(0, 1)
    later = round(0.2 / 0.025)
    assert np.median(np.hypot(*(foreseen[:-later] - true[later:]).T)) < 0.06
