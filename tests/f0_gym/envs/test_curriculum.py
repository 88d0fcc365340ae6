"""What is drawn for each episode, and changing that between episodes."""

import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import f0_agents
import f0_gym
from tests.f0_gym.envs.test_opponents import BatchedDrifter, Drifter

V1 = "f0_gym:F0RaceRL-v1"
BLIND = {"lidar": {"beams": 4}, "preset": None}


def test_the_pool_is_drawn_by_its_weights_and_the_info_names_who_drives():
    pool = [(BatchedDrifter(0.0), 1), (BatchedDrifter(1.0), 0), (BatchedDrifter(2.0), 3)]
    envs = gymnasium.make_vec(V1, 400, opponent_pool=pool, track="oval", **BLIND)
    drawn = envs.reset(seed=0)[1]["opponent"]
    assert np.bincount(drawn) / 400 == pytest.approx([0.25, 0.0, 0.75], abs=0.06)
    for _ in range(6):
        infos = envs.step(np.zeros((400, 2)))[4]
    assert np.array_equal(infos["opponent"], drawn)
    assert np.array_equal(envs.ground_truth()["velocity"][:, 1, 0] > 0.3, drawn == 2)
    single = gymnasium.make(V1, opponent_pool=pool, track="oval", **BLIND)
    assert [single.reset(seed=seed)[1]["opponent"] for seed in range(12)] == drawn[:12].tolist()


def test_a_checkpoint_in_the_pool_drives_as_its_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("007").mkdir()
    shipped = Path(f0_agents.__file__).parent / "learned" / "ppo.safetensors"
    shutil.copy(shipped, "007/policy.safetensors")
    ends = []
    for member in ("ppo", "007", tmp_path / "007", "007/policy.safetensors"):
        env = gymnasium.make(V1, opponent_pool=[member])
        env.reset(seed=0)
        for _ in range(20):
            env.step([0.0, -1.0])
        ends.append(env.unwrapped.state().tolist())
    assert ends == [ends[0]] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"opponent_pool": ["runs/old"]}, "checkpoint runs/old, which does not exist"),
        ({"opponent_pool": ["pure-persuit"]}, "pure-pursuit"),
        ({"opponent_pool": []}, "must be a list of drivers"),
        ({"opponent_pool": {"follow-gap": 0}}, "every weight"),
        ({"opponent_pool": {"follow-gap": -1}}, "weight of follow-gap"),
        ({"opponent_pool": ["follow-gap"], "opponents": ["follow-gap"]}, "not both"),
        ({"opponent_pool": ["follow-gap"], "cars": 1}, "cars"),
        ({"slot": "any"}, "random"),
        ({"infos": "plain"}, "flat"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make(V1, **options)


def test_a_random_slot_is_each_place_of_the_same_grid():
    options = {"opponents": [Drifter(), Drifter()], "track": "oval", **BLIND}
    fixed = gymnasium.make_vec(V1, 1, **options)
    fixed.reset(seed=0)
    grid = fixed.ground_truth()["pose"][0]
    envs = gymnasium.make_vec(V1, 90, slot="random", **options)
    infos = envs.reset(seed=0)[1]
    assert np.array_equal(envs.ground_truth()["pose"][:, 0], grid[infos["slot"]])
    assert np.bincount(infos["slot"]).min() > 18
    assert (infos["progress"] < 0.0).all()


@pytest.mark.parametrize("track", ["hall", "circuit", "random:3"])
def test_a_fight_starts_close_at_speed_and_with_time_to_react(track):
    options = {"rules": "roboracer", "lidar": None, "start": "fight", "obstacles": 2}
    batch = f0_gym.RaceBatch(200, track=track, **options)
    batch.reset(seed=0)
    speeds = batch.ground_truth()["velocity"][..., 0]
    gaps = np.diff(batch.info()["progress"])[:, 0]
    assert speeds.min() > 0.5
    assert np.median(speeds) > 2.0
    assert abs(gaps).max() < 2.6
    assert (abs(gaps) < 0.57).any()  # side by side
    assert 0.35 < (gaps > 0.0).mean() < 0.65
    for _ in range(10):
        batch.step(np.stack([np.zeros_like(speeds), speeds], axis=-1))
    assert not batch.info()["touches"].any()


def test_configure_changes_the_next_episodes_and_not_those_under_way():
    options = {"opponent_pool": [BatchedDrifter(1.0)], "track": "oval", **BLIND}
    options |= {"randomize": {"friction": (0.5, 0.6)}, "autoreset_mode": "Disabled"}
    envs, twin = (gymnasium.make_vec(V1, 4, **options) for _ in range(2))
    actions = np.random.default_rng(0).uniform((-0.1, 1.0), (0.1, 2.0), (30, 4, 2))
    for both in (envs, twin):
        both.reset(seed=0)
        for action in actions[:7]:
            both.step(action)
    before = envs.get_state()
    envs.configure(
        track_pool=["circuit"],
        opponent_pool=[(Drifter(), 0), BatchedDrifter(3.0)],
        randomize={"steering_delay": (0.3, 0.4)},
    )
    mask = np.array([True, False, True, False])
    infos = envs.reset(options={"reset_mask": mask})[1]
    after = envs.get_state()
    for action in actions[7:]:
        observations = envs.step(action)[0]
        twin.step(action)
    end = envs.state()
    assert np.array_equal(end[~mask], twin.state()[~mask])
    assert observations in envs.observation_space
    assert infos["opponent"].tolist() == [1, 0, 1, 0]
    new, old = (envs.unwrapped._ego.races.race_info(race, 0) for race in range(2))
    assert (new.track.name, new.vehicle.friction) == ("circuit", 0.7)
    assert new.vehicle.steering_delay >= 0.3
    assert (old.track.name, old.vehicle.steering_delay) == ("oval", 0.06)
    assert old.vehicle.friction <= 0.6
    for saved, expected in ((before, twin.state()), (after, end)):
        envs.set_state(saved)
        for action in actions[7:]:
            envs.step(action)
        assert np.array_equal(envs.state(), expected)


def test_a_configured_env_is_one_that_was_made_so():
    changes = {"track_pool": ["hall", "circuit"], "randomize": {"mass": (3, 4)}, "start": "fight"}
    made = f0_gym.parallel_env(lidar=None, **changes)
    configured = f0_gym.parallel_env(lidar=None, track="oval", randomize={"friction": (0.3, 0.4)})
    configured.reset(seed=9)
    configured.configure(**changes)
    for seed in range(4):
        for env in (made, configured):
            env.reset(seed=seed)
            env.step(dict.fromkeys(env.agents, (0.2, 3.0)))
        assert np.array_equal(made.state(), configured.state())


def test_a_refused_change_changes_nothing():
    env = gymnasium.make(V1, opponent_pool=[Drifter()], track="oval", **BLIND).unwrapped
    for changes, message in (
        ({"track_pool": ["hall"], "opponent_pool": ["nobody"]}, "nobody"),
        ({"opponent_pool": [(Drifter(), 0), Drifter()], "randomize": {"mass": 1}}, "low, high"),
        ({"laps": 3}, "option to configure"),
    ):
        with pytest.raises(ValueError, match=message):
            env.configure(**changes)
    assert env.reset(seed=0)[1]["opponent"] == 0
    assert env.race_info().track.name == "oval"
