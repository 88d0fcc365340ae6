import concurrent.futures
import copy
import math
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.formulazero import COSTS, Flow, FormulaZero, Member, Population, self_play
from f0_agents.formulazero.planning_loop import PlanningLoop

QUICK = {"substeps": 4, "lidar": {"beams": 108}}


def start(driver, cars=2, poses=None, **options):
    """An env, the name of its last car, and that car's first observation, with `driver` ready to
    drive it.
    """
    env = f0_gym.parallel_env(cars=cars, **QUICK | options)
    seen, _ = env.reset(seed=0, options={"poses": poses} if poses else None)
    own = env.agents[-1]
    driver.reset(env.race_info(own), 0)
    return env, own, seen[own]


def step(env, own, action):
    seen, _, _, _, infos = env.step(dict.fromkeys(env.agents, (0.0, 0.0)) | {own: action})
    return seen[own], infos[own]


@pytest.mark.parametrize(
    "options",
    [
        {"substeps": 1},
        {"substeps": 3, "lidar": None},
        {"substeps": 5, "lidar": {"beams": 7}},
        {"vehicle": "f1tenth"},
    ],
)
def test_alone_it_laps_about_as_fast_as_pure_pursuit(options):
    ours, par = (
        f0_agents.race([spec], "corridor", laps=1, **QUICK | options).cars[0].time
        for spec in ("formulazero", "pure-pursuit")
    )
    assert ours < 1.15 * par


def test_it_clears_square_corners_after_long_straights():
    free = np.zeros((280, 520), bool)  # corridors 1.8 m wide around a block
    free[2:-2, 2:-2], free[38:-38, 38:-38] = True, False
    track = f0_gym.Track(
        f0_gym.OccupancyGrid(free, 0.05, (0.0, 0.0, 0.0)),
        [(9, 1), (25, 1), (25, 13), (1, 13), (1, 1)],
    )
    assert not any(
        result.crashed for result in self_play([Population.load().members[0]] * 6, track, range(6))
    )


def test_it_finishes_on_a_real_map(maps):
    assert f0_agents.race(["formulazero"], maps / "paper", **QUICK).cars[0].time < 16.0


def test_it_passes_a_slow_car_through_noise_and_dropped_beams():
    noise = {
        "pose_noise": 0.02,
        "yaw_noise": 0.01,
        "lidar": {"beams": 108, "noise": 0.03, "dropout": 0.2},
    }
    for seed in range(3):
        assert (
            f0_agents.race(
                ["pure-pursuit,pace=0.7", "formulazero"], seed=seed, **QUICK | noise
            ).winner
            == 1
        )


def test_a_field_of_eight_finishes_with_a_belief_about_each():
    drivers = [FormulaZero() for _ in range(8)]
    assert all(car.finished for car in f0_agents.race(drivers, "oval", laps=1, **QUICK).cars)
    assert drivers[-1].beliefs.sum(axis=1) == pytest.approx(np.ones(7))


def test_it_goes_round_a_stopped_car_within_max_speed():
    driver, track = FormulaZero(max_speed=2.0), f0_gym.load_track("oval")
    line = f0_gym.plan_raceline(track).points
    poses = [[*line[i], math.atan2(*(line[i + 1] - line[i])[::-1])] for i in (40, 0)]
    env, own, seen = start(driver, poses=poses, track=track, laps=None)
    for _ in range(120):
        action = driver.act(seen)
        seen, info = step(env, own, action)
        assert action[1] <= 2.0 and not info["crash"]
    assert math.dist(seen["pose"][:2], line[0]) > 7.0  # the other stands 4 m on


@pytest.mark.parametrize("turn", [math.pi, 1.6, -2.3])
def test_it_turns_itself_around_in_a_corridor(turn):
    driver, track = FormulaZero(), f0_gym.load_track("corridor")
    here, ahead = track.to_world([[1.0, 0.0], [1.1, 0.0]])
    pose = [*here, math.atan2(*(ahead - here)[::-1]) + turn]
    env, own, seen = start(driver, 1, [pose], track=track, laps=None)
    for _ in range(300):
        seen, info = step(env, own, driver.act(seen))
        assert not info["crash"]
    assert info["progress"] > 10.0


def gaussian(goals):
    state = Flow().state()
    biases = state["transform.transforms.0.hyper.4.bias"]
    biases[0::2], biases[1::2] = -goals.mean(axis=0) / goals.std(axis=0), -np.log(goals.std(axis=0))
    return Flow.from_state(state)


@pytest.fixture(scope="module")
def three_styles():
    sensible, members = Population.load().members[0].weights, []
    for cost in ("progress", "max_acceleration", "max_lateral_acceleration"):
        weights = 0.7 * sensible + 0.3 * np.eye(13)[COSTS.index(cost)]
        results = self_play([Member(weights)] * 3, "hall", [9, 10, 11], record=["observed"])
        goals = np.vstack([result.observed.goals for result in results])
        members.append(Member(weights, maf=gaussian(goals)))
    return Population(members, range(3))


@pytest.mark.parametrize(
    ("update", "member"), [("exp3", 0), ("exp3", 1), ("exp3", 2), ("mirror", 1)]
)
def test_the_belief_finds_the_opponent_from_its_poses(three_styles, update, member):
    beliefs = []
    for seed in range(5):  # two of the styles overlap, and single races confuse them
        driver = FormulaZero(population=three_styles, update=update)
        opponent = FormulaZero(population=three_styles, member=member, arms=0)
        f0_agents.race([opponent, driver], seed=seed, **QUICK)
        beliefs.append(driver.beliefs[0])
    mean = np.mean(beliefs, axis=0)
    assert mean.argmax() == member and mean[member] > 0.45


def test_with_no_adapting_the_belief_stays_even_though_the_losses_differ(three_styles):
    driver = FormulaZero(population=three_styles, adaptive=False)
    f0_agents.race(
        [FormulaZero(population=three_styles, member=1, arms=0), driver], max_time=3.0, **QUICK
    )
    assert (driver.beliefs == 1 / 3).all()
    assert 0.0 == driver.losses.min() < driver.losses.max() <= 1.0


def test_the_overlay_shows_the_plan():
    driver = FormulaZero()
    assert not driver.overlay().paths
    _, _, seen = start(driver)
    driver.act(seen)
    paths, bars = driver.overlay().paths, driver.overlay().bars
    assert any((paths["chosen"] == path).all() for path in paths["candidates"])
    assert paths["chosen"][0] == pytest.approx(seen["pose"][:2])
    assert len(paths["predicted"]) > 1
    assert np.abs(paths["predicted"][:, 0] - seen["opponents"][0, :2]).max() < 0.2
    assert bars["belief"] == pytest.approx(driver.beliefs[0])


@pytest.mark.parametrize("name", ["scan", "pose", "velocity", "opponents"])
def test_no_faulty_reading_yields_a_command_that_is_not_finite(name):
    driver, random = FormulaZero(), np.random.default_rng(0)
    env, own, seen = start(driver)
    for _ in range(60):
        faulty = seen[name].copy()
        spoiled = random.random(faulty.shape) < 0.2
        faulty[spoiled] = random.choice([np.nan, np.inf, -np.inf, -1.0, 1e30, 1e5], spoiled.sum())
        action = driver.act(seen | {name: faulty})
        assert np.isfinite(action).all() and np.isfinite(driver.beliefs).all()
        if own in env.agents:
            seen, _ = step(env, own, action)


def test_a_copy_made_mid_race_drives_on_alike():
    driver = FormulaZero()
    env, own, seen = start(driver)
    copies = []
    for count in range(40):
        if count == 17:
            copies = [copy.deepcopy(driver), pickle.loads(pickle.dumps(driver))]
        action = driver.act(seen)
        assert all(other.act(seen) == action for other in copies)
        seen, _ = step(env, own, action)


def test_in_the_background_it_follows_the_last_path_and_brakes_when_that_grows_stale(monkeypatch):
    driver, plan, resume = FormulaZero(background=True), PlanningLoop.plan, threading.Event()
    env, own, seen = start(driver, 1)
    monkeypatch.setattr(
        "f0_agents.formulazero.driver.wait", lambda futures, _: _wait_unless(futures, stalled)
    )
    stalled, speeds = False, []
    for count in range(75):
        if count == 30:
            stalled = True
            monkeypatch.setattr(
                PlanningLoop, "plan", lambda *arguments: resume.wait(30) and plan(*arguments)
            )
        seen, info = step(env, own, driver.act(seen))
        speeds.append(seen["velocity"][0])
    resume.set()
    assert min(speeds[25:38]) > 2.0 and speeds[-1] < 0.3 and not info["crash"]
    assert "chosen" in driver.overlay().paths


def _wait_unless(futures, stalled):
    """Stands in for the clock: a plan takes no time, or for ever."""
    return concurrent.futures.wait(futures, 0.0 if stalled else None)


@pytest.mark.parametrize(
    "option",
    [
        "robustness=-1",
        "adaptive=3",
        "arms=1.5",
        "samples=0",
        "member=999",
        "update=bayes",
        "population=nowhere",
    ],
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(ValueError, match=option.split("=")[0]):
        f0_agents.make(f"formulazero,{option}")


@pytest.mark.parametrize("options", ["samples=1,arms=1", "samples=5,arms=30,robustness=1"])
def test_it_drives_at_the_ends_of_its_options(options):
    result = f0_agents.race(["pure-pursuit", f"formulazero,{options}"], laps=1, **QUICK)
    assert result.cars[1].finished


def test_it_loads_on_first_use_and_without_torch():
    script = (
        "import sys, f0_agents; assert 'f0_agents.formulazero' not in sys.modules;"
        "assert f0_agents.formulazero.robust_cost([1, 3], 0) == 2; "
        "assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
