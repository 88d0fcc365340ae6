import shutil
from pathlib import Path

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_gym.toolkit import limit_lap, load_arrays

pytest.importorskip("stable_baselines3")
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from f0_train.rl import train, trainer
from f0_train.rl.league.env import LeagueEnv
from f0_train.rl.league.ratings import rate
from f0_train.rl.league.rewards import RivalRewards
from f0_train.rl.league.scripted import ScriptedBatch
from f0_train.rl.settings import PRESETS, read_settings
from f0_train.rl.tracks import add_bulges

SMALL = {"preset": "league", "track": ["hall"], "random_tracks": 0}
TINY = {
    **SMALL,
    "envs": 6,
    "steps": 720,
    "hyper": {"net_arch": [4], "n_steps": 20, "batch_size": 40},
    "league": dict.fromkeys(PRESETS["league"]["league"])
    | {
        "duels": {"share": 2, "seats": ["learner", ["past", "follow-gap"]]},
        "field": {"share": 1, "seats": ["learner", "learner", ["scripted"]]},
    },
    "progress": False,
}


@pytest.fixture
def short_rounds(monkeypatch):
    monkeypatch.setattr(trainer, "_LEAGUE_ROUND", 40)
    monkeypatch.setattr("f0_train.rl.league.env._EPISODE", 1.0)
    monkeypatch.setattr("f0_train.rl.league.run._EVALUATION_STEPS", 2)


def test_a_killed_league_resumes_bit_for_bit_and_logs_ratings(tmp_path, monkeypatch, short_rounds):
    whole = train(tmp_path / "whole", **TINY)
    learn_round = trainer._learn_round

    def interrupted(model, *arguments):
        learn_round(model, *arguments)
        if model.num_timesteps == 480:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(trainer, "_learn_round", interrupted)
        train(tmp_path / "broken", **TINY)
    moved = (tmp_path / "broken").rename(tmp_path / "moved, once")
    resumed = train(moved, progress=False)
    assert [one["duels"] for one in resumed["curve"]] == [one["duels"] for one in whole["curve"]]
    assert {"follow-gap", "step 0"} == set(whole["curve"][0]["duels"])
    np.testing.assert_equal(
        *(
            load_arrays(run / "policy.safetensors", "policy", 2)
            for run in (moved, tmp_path / "whole")
        )
    )
    events = EventAccumulator(str(tmp_path / "whole" / "tensorboard")).Reload()
    assert [one.step for one in events.Scalars("rating/learner")] == [240, 480, 720]
    assert events.Scalars("rating/follow-gap")[-1].value > 0.0
    f0_agents.race([f"ppo,policy={moved / 'past' / '240.safetensors'}"], max_time=0.1)


def test_resumes_a_checkpoint_of_format_2(tmp_path, short_rounds):
    sample = Path(__file__).with_name("checkpoint_v2.safetensors")
    shutil.copy(sample, tmp_path / "checkpoint.safetensors")
    curve = train(tmp_path, steps=480, progress=False)["curve"]
    assert [point["steps"] for point in curve] == [240, 480]


def test_the_preset_keeps_its_size_as_its_shares_change():
    env = LeagueEnv(read_settings(SMALL | {"league": {"planners": None}}, None), 128, 1)
    env.past, scanning = ["ppo"], []
    for env.done in (0.0, 1.0):
        env.seed(0)
        observations = env.step(np.zeros((len(env.reset()), 2)))[0]
        assert len(observations) == env.num_envs == 128 and np.abs(observations).max() <= 1.0
        scanning.append(env.groups["scripted"].size)
    assert scanning[1] > 4 * scanning[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cars": 2}, "chooses its own opponents"),
        ({"league": {"x": {"share": 1, "seats": [["past"], "learner"]}}}, "learners first"),
        ({"league": {"x": {"share": 0, "seats": ["learner"]}}}, "share of the group"),
        ({"league": {"x": {"share": 1, "seats": ["learner", ["nobody"]]}}}, "nobody"),
        ({"league": {"x": {"share": 1, "seats": ["learner"], "options": {"laps": 1}}}}, "laps"),
    ],
)
@pytest.mark.filterwarnings("ignore:You have specified a mini-batch")
def test_a_bad_league_is_refused_and_leaves_no_run(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        train(tmp_path, **TINY | options | {"league": TINY["league"] | options.get("league", {})})
    assert not (tmp_path / "checkpoint.safetensors").exists()


def test_ratings_are_log_odds():
    curve = [{"steps": 5, "duels": {"step 0": [1000, 100], "spliner": [100, 1000]}}]
    assert rate(curve) == pytest.approx({"step 0": 0, "step 5": 400, "spliner": 800}, abs=3)


def test_a_pass_earns_twice_the_lead_and_only_a_near_car_crowds():
    rewards = RivalRewards(
        1, 1, 2, {"lead": 3.0, "crowding": -1.0, "rubbing": -0.5, "hindrance": -2.0}
    )
    rewards.reset(np.array([0]), np.array([[0.0, 20.0]]))
    info = {"progress": np.array([[50.0, 30.0]]), "touch": np.array([[0, 2]])}
    for across, expected in ((1.0, 6.0), (0.55, 0.0), (0.32, -1.0)):
        poses = np.array([[[0.0, 0.0, np.pi / 2], [across, 0.1, 0.0]]])
        assert rewards(poses, info, 0.25).item() == pytest.approx(expected - 0.5)


def test_scripted_cars_lap_at_many_paces_and_rarely_touch():
    track, count = f0_gym.load_track("serpent"), 40
    options = {"lidar": None, "share_poses": True, "car_contact": False, "start": "random"}
    batch = f0_gym.RaceBatch(count, track=track, rules="roboracer", substeps=2, **options)
    seen, drivers = batch.reset(0), ScriptedBatch(2 * count)
    for index in range(2 * count):
        drivers.reset(index, batch.race_info(0, 0), index)
    for _ in range(200):
        flat = {key: part.reshape(-1, *part.shape[2:]) for key, part in seen.items()}
        seen = batch.step(drivers.act(flat, np.arange(2 * count)).reshape(count, 2, 2))[0]
    paces = batch.info()["progress"] / 10.0 / (track.length / limit_lap(track, "roboracer"))
    assert 0.2 < np.quantile(paces, 0.1) < 0.5 < 0.65 < paces.max() < 0.95
    assert (batch.info()["touches"] == 0).mean() > 0.7


def test_bulges_narrow_a_track_but_leave_a_way():
    track = f0_gym.generate_track(1, length=40, width=1.2)
    narrowed = add_bulges(track, np.random.default_rng(0))
    assert 0.35 < narrowed.widths.min() < track.widths.min() - 0.05
