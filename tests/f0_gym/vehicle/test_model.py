from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st

import f0_gym
from f0_gym.vehicle.model import VEHICLE, Motion, advance, rates, vehicle_values

# The reference model has one cornering stiffness for both axles.
EVEN = f0_gym.VehicleParams(stiffness_front=5.0, stiffness_rear=5.0, friction=0.9)
REFERENCE = SimpleNamespace(
    tire=SimpleNamespace(p_dy1=0.9, p_ky1=-5.0 * 0.9),
    steering=SimpleNamespace(min=-0.4189, max=0.4189, v_min=-3.2, v_max=3.2),
    longitudinal=SimpleNamespace(v_min=-5.0, v_max=20.0, v_switch=7.319, a_max=9.51),
    a=0.15875,
    b=0.17145,
    h_s=0.074,
    m=3.74,
    I_z=0.04712,
)


def record(vehicle):
    return np.array([vehicle_values(vehicle)], VEHICLE)[0]


def reference_rates(motion, steering, speed_goal):
    x, y, yaw, speed, yaw_rate, slip = motion
    state = [x, y, steering, speed, yaw, yaw_rate, slip]
    dx, dy, _, dv, dyaw, dr, dslip = vehicle_dynamics_st(
        state, [0.0, (speed_goal - speed) / 0.1], REFERENCE
    )
    return [dx, dy, dyaw, dv, dr, dslip]


@given(
    st.floats(1.0, 19.0),
    st.floats(-0.4, 0.4),
    st.floats(-1.5, 1.5),
    st.floats(-0.2, 0.2),
    st.floats(-5, 20),
)
def test_rates_are_commonroads(speed, steering, yaw_rate, slip, goal):
    motion = Motion(1.0, 2.0, 0.7, speed, yaw_rate, slip)
    assert rates(record(EVEN), motion, steering, 0.0, goal) == pytest.approx(
        reference_rates(motion, steering, goal), rel=1e-9, abs=1e-9
    )


def test_error_against_commonroad_falls_with_the_fourth_power_of_the_step():
    start = Motion(0.0, 0.0, 0.0, 4.0, 0.0, 0.0)
    exact = solve_ivp(
        lambda _, m: reference_rates(m, 0.2, 4.5),
        (0, 0.2),
        start,
        rtol=1e-13,
        atol=1e-13,
        method="DOP853",
    )
    errors = []
    for steps in (20, 40, 80):
        motion = start
        for _ in range(steps):
            motion, _ = advance(record(EVEN), motion, 0.2, 0.2, 4.5, 0.2 / steps)
        errors.append(np.abs(motion - exact.y[:, -1]).max())
    assert errors[0] < 1e-4
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(4.0, abs=0.3)


def test_steady_cornering_has_the_textbook_understeer(posed, hold, field):
    car = f0_gym.load_vehicle()
    env, _ = posed(field, (0, 0, 0))
    gradient = (1 / car.stiffness_front - 1 / car.stiffness_rear) / (car.friction * 9.81)
    yaw_rate = hold(env, 10, (0.1, 4.0))[0]["car_0"]["velocity"][2]
    assert yaw_rate == pytest.approx(4.0 * 0.1 / (car.wheelbase + gradient * 16.0), rel=1e-4)


def test_slow_cars_follow_the_kinematic_model(posed, hold, field):
    forward, leftward, yaw_rate = hold(posed(field, (0, 0, 0))[0], 3, (0.3, 0.3))[0]["car_0"][
        "velocity"
    ]
    assert np.arctan2(leftward, forward) == pytest.approx(0.159, abs=5e-4)
    assert yaw_rate == pytest.approx(0.277, abs=1e-3)


def test_nothing_jumps_on_a_ramp_from_rest(posed, hold, field):
    env, _ = posed(field, (0, 0, 0))
    hold(env, 1, (0.3, 0.0))
    velocities = np.array(
        [env.step({"car_0": (0.3, v)})[0]["car_0"]["velocity"] for v in np.arange(0.005, 2, 0.005)]
    )
    assert np.abs(np.diff(velocities[:, 2])).max() < 0.006
    assert np.abs(np.diff(np.arctan2(velocities[5:, 1], velocities[5:, 0]))).max() < 0.002


def test_full_lock_in_reverse_turns_at_the_kinematic_rate(posed, hold, field):
    yaw_rate = hold(posed(field, (0, 0, 0))[0], 10, (0.4189, -5.0))[0]["car_0"]["velocity"][2]
    assert yaw_rate == pytest.approx(-5.0 / np.hypot(0.3302 / np.tan(0.4189), 0.17145), rel=1e-4)
    assert abs(yaw_rate) < 10


@pytest.mark.parametrize("timestep", [0.001, 0.01, 0.05])
@pytest.mark.parametrize(
    "vehicle", ["formulazero", "f1tenth", {"tyres": "saturating"}, {"inertia": 0.005}]
)
def test_any_actions_stay_finite_and_physical(field, timestep, vehicle):
    batch = f0_gym.RaceBatch(
        16, track=field, cars=1, laps=None, lidar=None, vehicle=vehicle, timestep=timestep
    )
    last, rng = batch.reset(seed=0), np.random.default_rng(0)
    for _ in range(20):
        actions = rng.uniform((-1, -15), (1, 25), (16, 1, 2)) * rng.choice(
            [0.0, 0.05, 1.0, 1.0, 1e30], (16, 1, 1)
        )
        for _ in range(min(round(0.5 / timestep), 150)):
            now = batch.step(actions)[0]
            assert (
                np.linalg.norm((now["pose"] - last["pose"])[..., :2], axis=-1).max()
                <= 20 * timestep + 1e-4
            )
            last = now
        assert np.linalg.norm(now["velocity"][..., :2], axis=-1).max() <= 20.001
        assert np.abs(now["velocity"][..., 2]).max() <= 15


def test_saturating_tyres_never_corner_harder_than_friction(posed, field):
    def hardest_cornering(tyres):
        env, _ = posed(field, (0, 0, 0), vehicle={"tyres": tyres})
        seen = [env.step({"car_0": (0.4 * (step > 200), 7.0)})[0]["car_0"] for step in range(500)]
        course = np.unwrap(
            [
                one["pose"][2] + np.arctan2(one["velocity"][1], one["velocity"][0])
                for one in seen[199:]
            ]
        )
        return np.abs(np.diff(course)).max() / 0.01 * 7.0

    assert (
        hardest_cornering("saturating") <= 0.523 * 9.81 * 1.001 < hardest_cornering("linear") / 1.5
    )


def test_acceleration_falls_off_above_the_switching_speed(posed, hold, field):
    speed = hold(posed(field, (0, 0, 0))[0], 1.5, (0.0, 20.0))[0]["car_0"]["velocity"][0]
    assert speed == pytest.approx(
        np.sqrt(7.319**2 + 2 * 9.51 * 7.319 * (1.5 - 7.319 / 9.51)), rel=1e-4
    )


@pytest.mark.parametrize(("timestep", "metres"), [(0.01, 2.0), (0.02, 4.0)])
def test_a_hundred_steps_cover_what_the_timestep_says(posed, hold, field, timestep, metres):
    env, _ = posed(field, (0, 0, 0), timestep=timestep)
    before = hold(env, 3, (0.0, 2.0))[0]["car_0"]["pose"][0]
    assert hold(env, 100 * timestep, (0.0, 2.0))[0]["car_0"]["pose"][0] - before == pytest.approx(
        metres, abs=1e-4
    )


@pytest.mark.parametrize("timestep", [0.001, 0.01, 0.015, 0.05])
@pytest.mark.parametrize(("command", "goal"), [(0.2, 0.2), (-3.0, -0.4189)])
def test_steering_waits_its_delay_in_seconds_then_ramps_and_settles(
    posed, field, timestep, command, goal
):
    env, _ = posed(field, (0, 0, 0), timestep=timestep, vehicle={"steering_delay": 0.037})
    times = timestep * np.arange(1, round(0.3 / timestep))
    for _ in range(2):  # the second time after a reset, with old commands still on their way
        angles = [env.step({"car_0": (command, 0.0)})[0]["car_0"]["steering"][0] for _ in times]
        assert angles == pytest.approx(
            np.sign(goal) * np.clip(3.2 * (times - 0.037), 0, abs(goal)), abs=1e-6
        )
        env.reset()


def test_each_car_has_its_own_parameters(posed, hold, field):
    env, _ = posed(
        field, (0, 0, 0), (0, 5, 0), vehicle=[{"max_speed": 3.0}, {"speed_delay": 0.505}]
    )
    observations = hold(env, 1, (0.0, 15.0), (0.0, 15.0))[0]
    assert observations["car_0"]["velocity"][0] == pytest.approx(3.0, abs=0.01)
    assert observations["car_1"]["velocity"][0] == pytest.approx(0.495 * 9.51, abs=1e-4)
