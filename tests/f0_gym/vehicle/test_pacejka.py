import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from f0_gym import load_vehicle
from f0_gym.vehicle.model import VEHICLE, Motion, advance, speed_and_slip, vehicle_values

G = 9.81


def car(**overrides):
    return load_vehicle({"preset": "roboracer", **overrides})


def run(vehicle, velocity, commands, step=0.01):
    """Rows of x, y, yaw, forward, leftward, yaw rate and wheel angle, one after each command."""
    record = np.array([vehicle_values(vehicle)], VEHICLE)[0]
    speed, slip = speed_and_slip(float(velocity[0]), float(velocity[1]))
    motion, wheels, rows = Motion(0.0, 0.0, 0.0, speed, float(velocity[2]), slip), 0.0, []
    for steering, speed in commands:
        motion, wheels = advance(record, motion, wheels, float(steering), float(speed), step)
        forward, leftward = motion.speed * np.array([np.cos(motion.slip), np.sin(motion.slip)])
        rows.append([*motion[:3], forward, leftward, motion.yaw_rate, wheels])
    return np.array(rows)


def curve(slip, b):
    return math.sin(1.5 * math.atan(b * slip - 0.3 * (b * slip - math.atan(b * slip))))


def textbook_rates(_, state, steering, speed):
    _, _, yaw, vx, vy, r, delta = state
    m, inertia, lf, lr, h, mu = 3.6, 0.06, 0.162, 0.158, 0.05, 0.7
    ax = np.clip((speed - vx) / 0.1, -mu * G, min(mu * G, 9.51 * min(4 / vx, 1)))
    front, rear = m * (G * lr - ax * h) / (lf + lr), m * (G * lf + ax * h) / (lf + lr)
    ellipse = math.sqrt(max(1 - (ax / (mu * G)) ** 2, 0))
    fy_front = mu * front * curve(delta - math.atan((vy + lf * r) / vx), 6) * ellipse
    fy_rear = mu * rear * curve(-math.atan((vy - lr * r) / vx), 9) * ellipse
    along = front * ax / G * math.cos(delta) - fy_front * math.sin(delta)
    across = front * ax / G * math.sin(delta) + fy_front * math.cos(delta)
    return [
        vx * math.cos(yaw) - vy * math.sin(yaw),
        vx * math.sin(yaw) + vy * math.cos(yaw),
        r,
        (along + rear * ax / G) / m + vy * r,
        (across + fy_rear) / m - vx * r,
        (lf * across - lr * fy_rear) / inertia,
        np.clip((steering - delta) / 0.08, -3.2, 3.2),
    ]


def test_it_matches_an_independent_integration():
    phases = [(0.1, 4.3), (-0.35, 4.0), (0.05, 6.0), (0.2, 5.2), (0.0, 3.0)]
    state = [0, 0, 0, 4.0, 0, 0, 0]
    for command in phases:
        state = solve_ivp(textbook_rates, (0, 0.4), state, args=command, rtol=1e-9, atol=1e-9).y
        state = state[:, -1]
    ours = run(car(), (4, 0, 0), np.repeat(phases, 200, axis=0), step=0.002)[-1]
    assert ours == pytest.approx(state, abs=2e-3)


@pytest.mark.parametrize("speed", [2.0, 4.0, 6.0])
def test_steady_cornering_needs_the_steering_of_the_closed_form(speed):
    _, _, _, vx, _, r, wheels = run(car(), (speed, 0, 0), [(0.06, speed)] * 600)[-1]
    used = vx * r / (0.7 * G)
    front, rear = (brentq(lambda slip, b=b: curve(slip, b) - used, 0, 1.5 / b) for b in (6, 9))
    assert wheels == pytest.approx(0.32 * r / vx + front - rear, rel=0.02)


def test_braking_is_limited_by_friction():
    rows = run(car(speed_response=0.01), (8, 0, 0), [(0, 0)] * 200)
    assert rows[-1, 0] == pytest.approx(8**2 / (2 * 0.7 * G), rel=1e-3)


def test_a_slow_car_rolls_without_sliding():
    _, _, _, vx, vy, r, _ = run(car(), (0, 0, 0), [(0.3, 0.3)] * 200)[-1]
    assert (r / vx, vy / vx) == pytest.approx(np.tan(0.3) / 0.32 * np.array([1, 0.158]), rel=0.02)


def test_a_spin_goes_all_the_way_round_and_ends_at_rest():
    rows = run(car(), (7, 0, 12), [(0, 0)] * 400)
    assert rows[:, 3].min() < -1 and rows[:, 2].max() > math.pi
    energy = 3.6 * (rows[:, 3:5] ** 2).sum(axis=1) + 0.06 * rows[:, 5] ** 2
    assert (np.diff(energy) <= 1e-9).all() and energy[-1] < 1e-6


def test_the_wheels_follow_with_lag_gain_and_offset():
    wheels = run(car(steering_gain=1.4, steering_offset=0.02), (0, 0, 0), [(0.1, 0)] * 8)[-1, 6]
    assert wheels == pytest.approx(0.16 * (1 - math.exp(-1)))


@given(st.integers(0, 10_000), st.sampled_from([0.001, 0.01, 0.05]), st.floats(0.2, 1.2))
def test_no_commands_beat_the_grip(seed, step, friction):
    rng = np.random.default_rng(seed)
    commands = rng.uniform((-1, -8), (1, 15), (20, 2)).repeat(15, axis=0)
    rows = run(car(friction=friction), rng.uniform(-5, 5, 3), commands, step)
    velocity = (rows[:, 3] + 1j * rows[:, 4]) * np.exp(1j * rows[:, 2])
    assert np.isfinite(rows).all()
    assert np.abs(np.diff(velocity)).max() / step <= 1.001 * friction * G


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"tyre_e_rear": 1.2}, "tyre_e_rear"),
        ({"cog_height": 0.3}, "lift an axle"),
        ({"steering_offset": 0.5}, "cannot drive straight"),
    ],
)
def test_an_impossible_vehicle_is_refused(overrides, cause):
    with pytest.raises(ValueError, match=cause):
        car(**overrides)
