"""The real-car envs against the emulator, on a clock that the test owns."""

import contextlib
import copy
import math
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

import f0_agents
import f0_gym
from f0_gym import CarError
from f0_gym.hardware.emulator import Network
from f0_gym.hardware.link.client import CarLink

PERFECT = Network(latency=0.0, jitter=0.0, loss=0.0)


@pytest.fixture
def connect(emulate):
    """An emulator, its clock, and an env on it that has been reset."""
    with contextlib.ExitStack() as stack:

        def make(emulated=None, track="hall", **options):
            emulator, clock = emulate(track, **emulated or {})
            options = {
                "address": emulator.addresses[0],
                "track": track,
                "particles": 200,
                **options,
            }
            env = stack.enter_context(gymnasium.make("f0_gym:F0RealCar-v0", **options))
            env.reset(seed=0)
            return emulator, clock, env

        yield make


def speed_of(emulator, car=0):
    return float(emulator.races.world.cars["speed"][0, car])


def creep(env, steps=12):
    for _ in range(steps):
        result = env.step((0.0, 1.0))
    return result


@pytest.mark.parametrize(
    ("name", "options"), [("F0Race-v0", {}), ("F0RaceRL-v0", {"preset": "rl"})]
)
def test_it_shows_what_the_simulator_shows(connect, name, options):
    _, _, real = connect({"network": PERFECT}, **options)
    simulated = gymnasium.make(f"f0_gym:{name}", track="hall")
    assert (real.observation_space, real.action_space) == (
        simulated.observation_space,
        simulated.action_space,
    )
    (seen, info), (expected, expected_info) = real.reset(seed=0), simulated.reset(seed=0)
    assert info == {**expected_info, "progress": pytest.approx(expected_info["progress"], abs=0.02)}
    totals, action = np.zeros(2), np.float32([0.05, -0.6 if options else 1.5])
    while info["time"] < 1.0:
        seen, reward, _, _, info = real.step(action)
        totals[0] += reward
        assert seen in real.observation_space
    while expected_info["time"] < info["time"] - 0.02:
        expected, reward, _, _, expected_info = simulated.step(action)
        totals[1] += reward
    assert totals[0] == pytest.approx(totals[1], abs=0.1) and totals[0] > 1.0
    for key, values in ({"all": seen} if options else seen).items():
        gaps = np.abs(values - (expected if options else expected[key]))
        assert (np.median(gaps) if key in ("all", "scan") else gaps.max()) < 0.08, key


def test_the_checkers_of_both_libraries_pass(connect):
    emulator, _, env = connect(preset="rl", max_time=0.2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=True)
        env.close()
        options = {"address": emulator.addresses, "preset": "rl", "max_time": 0.2, "particles": 200}
        with contextlib.closing(f0_gym.real_parallel_env(**options)) as parallel:
            parallel_api_test(parallel, num_cycles=10)


def test_the_rl_preset_keeps_its_period(connect):
    _, _, env = connect(preset="rl")
    times = [env.step((0.0, -1.0))[4]["time"] for _ in range(41)]
    assert (
        np.diff(times).mean() == pytest.approx(env.unwrapped.race_info().period, rel=0.05) == 0.04
    )


def test_two_laps_at_racing_speed_with_our_own_localisation(connect):
    emulator, clock, env = connect({"max_speed": 20.0}, particles=500)
    truth = {}
    clock.on_tick = lambda: truth.update({round(clock.time, 3): emulator.pose(0)})
    driver, (observation, _), errors, ended = (
        f0_agents.make("pure-pursuit"),
        env.reset(seed=1),
        [],
        False,
    )
    driver.reset(env.unwrapped.race_info(), 0)
    while not ended:
        observation, _, ended, _, info = env.step(driver.act(observation))
        scanned = env.unwrapped._env._real.driven[0].estimator.scan.time
        errors.append(math.dist(observation["pose"][:2], truth[round(scanned, 3)][:2]))
    simulated = f0_agents.race(["pure-pursuit"], "hall").cars[0]
    assert info["finished"] and not emulator.contacts.any()
    assert info["lap_times"] == pytest.approx(simulated.lap_times, rel=0.04)
    assert np.sqrt(np.mean(np.square(errors))) < 0.03
    clock.sleep(1.5)
    assert abs(speed_of(emulator)) < 0.01


@pytest.mark.parametrize("name", ["ppo", "champion", "formulazero"])
def test_other_drivers_finish_unchanged(connect, name):
    emulator, _, env = connect({"max_speed": 5.0})
    driver, (observation, _), ended = f0_agents.make(name), env.reset(seed=0), False
    driver.reset(env.unwrapped.race_info(), 0)
    while not ended:
        observation, _, ended, _, info = env.step(driver.act(observation))
    assert info["laps"] == 2 and not emulator.contacts.any()


def test_two_cars_race_on_shared_poses_and_the_winner_makes_room(emulate):
    emulator, clock = emulate("hall", cars=2, max_speed=4.0)
    env = f0_gym.real_parallel_env(address=emulator.addresses, track="hall", laps=1, particles=200)
    with contextlib.closing(env):
        observations, _ = env.reset(seed=0)
        drivers = {car: f0_agents.make("pure-pursuit") for car in env.agents}
        for car, driver in drivers.items():
            driver.reset(env.race_info(car), 0)
        while env.agents:
            observations, *_ = env.step(
                {car: drivers[car].act(observations[car]) for car in env.agents}
            )
            if "car_1" in env.agents:
                assert observations["car_1"]["opponents"][0, :2] == pytest.approx(
                    emulator.pose(0)[:2], abs=0.3
                )
        clock.sleep(1.0)
        assert [(info["finished"], info["rank"]) for info in env.standings().values()] == [
            (True, 1),
            (True, 2),
        ]
    assert not emulator.contacts.any() and abs(speed_of(emulator)) < 0.01


def test_a_car_that_another_program_drives_is_seen_through_its_bridge(emulate):
    emulator, clock = emulate("hall", cars=2, network=PERFECT)
    ours, theirs = emulator.addresses
    options = {
        "address": ours,
        "opponents": [theirs],
        "track": "hall",
        "particles": 200,
        "reset_timeout": 1.0,
    }
    with (
        gymnasium.make("f0_gym:F0RealCar-v0", **options) as env,
        contextlib.closing(CarLink(theirs)) as rival,
    ):
        with pytest.raises(CarError, match="start the program that drives that car"):
            env.reset()

        def share():
            rival.receive()
            rival.drive(0.0, speed, rival.seen)
            x, y, yaw = emulator.pose(1)
            rival.send("share", time=clock.time, x=x, y=y, yaw=yaw, speed=speed_of(emulator, 1))

        speed, clock.on_tick = 0.0, share
        assert env.reset()[1]["rank"] == 1
        speed = 1.0
        for _ in range(20):
            observation, *_ = env.step((0.0, 0.0))
        assert observation["opponents"][0] == pytest.approx([*emulator.pose(1), 1.0, 1.0], abs=0.03)


def test_an_opponent_may_come_from_the_cars_own_bridge(emulate):
    emulator, clock = emulate("hall", network=PERFECT)
    (x, y), (server,) = emulator.races.track(0).to_world((5.0, 0.0)), emulator.servers
    report = {"x": x, "y": y, "yaw": 0.0, "variance": 0.0, "speed": 0.0}
    clock.on_tick = lambda: server.publish("opponent", clock.time, time=clock.time, **report)
    with gymnasium.make(
        "f0_gym:F0RealCar-v0", address=server.address, opponents="onboard", particles=200
    ) as env:
        observation, info = env.reset()
    assert observation["opponents"][0] == pytest.approx([x - 0.10355, y, 0.0, 0.0, 1.0], abs=1e-4)
    assert info["rank"] == 2


def test_a_slow_driver_gets_a_fresh_scan_and_its_old_command_is_dropped(connect):
    emulator, clock, env = connect()
    before = creep(env)[4]["time"]
    clock.sleep(3.0)
    observation, _, _, _, info = env.step((0.0, 2.0))
    assert info["time"] - before == pytest.approx(3.0, abs=0.3)
    assert emulator.servers[0].speed == 0.0 == pytest.approx(observation["velocity"][0], abs=0.01)
    assert observation["pose"] == pytest.approx(emulator.pose(0), abs=0.03)
    assert creep(env)[0]["velocity"][0] > 0.8


def test_reset_stops_the_car_where_it_is(connect):
    emulator, _, env = connect()
    creep(env, 60)
    observation, info = env.reset()
    assert abs(speed_of(emulator)) < 0.05 and info["time"] == 0.0
    assert observation["pose"] == pytest.approx(emulator.pose(0), abs=0.03)
    assert 1.0 < observation["frenet"][0] < 2.0


@pytest.mark.parametrize(
    ("dies", "cause"), [("bridge", "gone silent"), ("scan", "fresh scan"), ("odometry", "odom")]
)
def test_a_failure_stops_the_car_and_raises_within_a_second(connect, monkeypatch, dies, cause):
    emulator, clock, env = connect()
    creep(env)
    began = clock.time
    with monkeypatch.context() as patch:
        patch.setattr(emulator, "advance" if dies == "bridge" else f"_send_{dies}", lambda *_: None)
        with pytest.raises(CarError, match=cause):
            creep(env, 100)
        assert clock.time - began < 1.0
        assert dies == "bridge" or emulator.servers[0].speed == 0.0
    with pytest.raises(CarError, match="call reset"):
        env.step((0.0, 1.0))
    env.reset()
    assert creep(env)[0]["velocity"][0] > 0.8


def test_a_lost_car_stops_and_is_found_again(connect):
    emulator, clock, env = connect()
    creep(env)
    cars, began = emulator.races.world.cars, clock.time
    cars["x"], cars["y"] = emulator.races.track(0).to_world((15.0, 0.0))
    with pytest.raises(CarError, match="is lost"):
        creep(env, 100)
    clock.sleep(0.03)
    assert clock.time - began < 0.4 and emulator.servers[0].speed == 0.0
    assert env.reset()[0]["pose"] == pytest.approx(emulator.pose(0), abs=0.03)


@pytest.mark.parametrize(("cap", "speed"), [(2.0, 2.0), (20.0, 20.0), (2.0, 0.3), (2.0, -1.0)])
def test_reversed_odometry_stops_the_car_within_half_a_metre(connect, cap, speed):
    emulator, clock, env = connect({"max_speed": cap})
    send, start = emulator._send_odometry, emulator.pose(0)
    emulator._send_odometry = lambda server, car, true, now: send(server, car, -true, now)
    with pytest.raises(CarError, match="--odom-sign"):
        for _ in range(100):
            env.step((0.0, speed))
    clock.sleep(1.0)
    assert math.dist(emulator.pose(0)[:2], start[:2]) < 0.5


def test_a_car_that_shuttles_is_not_taken_for_reversed(connect):
    _, _, env = connect({"vehicle": {"speed_delay": 0.1}})
    for steps, speed in [(4, 2.0), (6, -2.0), (3, 0.0), (8, 2.0), (20, -1.0)]:
        for _ in range(steps):
            observation, *_ = env.step((0.0, speed))
    assert observation["velocity"][0] < -0.5


def test_a_crash_ends_the_episode_and_the_next_can_begin(connect):
    emulator, _, env = connect()
    for _ in range(200):
        _, reward, terminated, _, info = env.step((0.15, 2.0))
        if terminated:
            break
    assert info["crash"] == "wall" and reward < -9.0
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step((0.0, 0.0))
    assert env.reset()[0]["pose"] == pytest.approx(emulator.races.world.grids[0, 0], abs=0.03)


def test_the_cars_own_poses_are_moved_to_the_centre_of_gravity(connect):
    emulator, _, env = connect({"send_poses": True}, max_time=0.5)
    assert env.unwrapped.status()["pose_source"] == "car"
    poses, truncated = [], False
    while not truncated:
        observation, _, _, truncated, info = env.step((0.0, 0.0))
        poses.append(observation["pose"])
    assert (
        np.mean(poses, axis=0) == pytest.approx(emulator.pose(0), abs=0.015) and info["time"] == 0.5
    )


def test_drivers_are_told_the_speed_cap_the_period_and_the_delay(connect):
    emulator, _, env = connect({"network": Network(latency=0.02, jitter=0.0, loss=0.0)})
    race = env.unwrapped.race_info()
    assert (race.vehicle.max_speed, race.period) == (2.0, 0.025)
    assert race.vehicle.steering_delay == pytest.approx(0.02 + 2 * 0.02, abs=0.01)
    with pytest.raises(ValueError, match="finite"):
        env.step((0.0, math.nan))
    for _ in range(30):
        env.step((0.0, 9.0))
    assert speed_of(emulator) == pytest.approx(2.0, abs=0.01)
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(env)


def test_reset_says_why_it_cannot_start(connect):
    emulator, clock, first = connect()

    def refusal(**options):
        options = {
            "address": emulator.addresses[0],
            "track": "hall",
            "reset_timeout": 0.6,
            **options,
        }
        with (
            gymnasium.make("f0_gym:F0RealCar-v0", **options) as env,
            pytest.raises(CarError) as caught,
        ):
            env.reset()
        return str(caught.value)

    first.close()
    assert "nothing answers" in refusal(address="inproc://nobody")
    assert "cannot be placed on oval" in refusal(track="oval")
    assert "sends no poses" in refusal(pose_source="car")
    with contextlib.closing(CarLink(emulator.addresses[0])) as other:
        clock.on_tick = lambda: (other.receive(), other.drive(0.0, 0.0, other.seen))
        clock.sleep(0.5)
        assert "another client is driving" in refusal()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"adress": "inproc://a"}, "did you mean 'address'"),
        ({"address": ["inproc://a", "inproc://a"]}, "address of its own"),
        ({"opponents": ["pure-pursuit"]}, "address of its bridge"),
        ({"randomize": {"friction": (0.5, 1.0)}}, "only a simulator"),
        ({"substeps": 30}, "commanded often"),
        ({"cars": 2}, "leave cars out"),
        ({"log": "."}, "cannot be written"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        f0_gym.real_parallel_env(**{"address": "inproc://unused", **options})
