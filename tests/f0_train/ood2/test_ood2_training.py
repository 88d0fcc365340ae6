import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import f0_agents
import f0_gym
from f0_agents.ood2.lanes import LANES, RACELINE
from f0_agents.ood2.policy import SHIPPED_POLICY, load_policy
from f0_agents.ood2.state import STATE_SIZE
from f0_train.cli import app
from f0_train.ood2 import training
from f0_train.ood2.practice import CRASH_REWARD, PICK_PERIOD, Outcome, Practice, score
from f0_train.ood2.replay import DISCOUNT, Batch, Replay

torch = pytest.importorskip("torch")
from f0_train.ood2.learner import Learner  # noqa: E402 (needs torch)

HALL, CAR = [f0_gym.load_track("hall")], f0_gym.load_vehicle()


@pytest.fixture
def small(monkeypatch):
    """Runs of a fraction of a second."""
    for name, value in {
        "_RACES": 4,
        "_TRIAL_RACES": 2,
        "_TRIAL_TIME": 2.0,
        "_STAGES": 2,
        "_UPDATES": 1,
    }.items():
        monkeypatch.setattr(training, name, value)


def test_it_learns_to_beat_the_raceline_and_random_lanes(tmp_path, monkeypatch):
    for name, value in {"_RACES": 60, "_TRIAL_RACES": 2, "_STAGES": 1}.items():
        monkeypatch.setattr(training, name, value)
    training.train(tmp_path, track="hall", steps=7000, seed=0)
    network, rng = load_policy(tmp_path), np.random.default_rng(0)
    learned, raceline, random = (
        score(Practice(HALL, CAR, 32, seed=99), pick, 12.0).reward
        for pick in (
            lambda states: network(states).argmax(axis=1),
            lambda states: np.full(len(states), RACELINE),
            lambda states: rng.integers(LANES, size=len(states)),
        )
    )
    # The raceline is the quickest way round, so the lanes gain only what a pass is worth.
    assert learned > max(raceline + 0.005, random + 0.05)


def test_the_shipped_policy_agrees_with_torch():
    network, twin, states = (
        load_policy(SHIPPED_POLICY),
        Learner(0).target[0],
        Practice(HALL, CAR, 16, seed=0).states,
    )
    for layer, linear in zip(network.layers, twin[::2], strict=True):
        linear.load_state_dict(
            {"weight": torch.tensor(layer.weight), "bias": torch.tensor(layer.bias)}
        )
    assert network(states) == pytest.approx(twin(torch.tensor(states)).numpy(), abs=1e-4)


def test_the_target_takes_the_first_networks_pick_at_the_lesser_value():
    learner = Learner(0)
    values = {
        learner.online[0]: [0, 9, 0, 0, 0],
        learner.target[0]: [7, 4, 7, 7, 7],
        learner.target[1]: [8, 3, 8, 8, 8],
    }
    for network, bias in values.items():
        network[-1].load_state_dict({"weight": 0 * network[-1].weight, "bias": torch.tensor(bias)})
    states = np.zeros((2, STATE_SIZE), np.float32)
    batch = Batch(states, np.zeros(2, int), np.float32([1, -100]), np.float32([0.5, 0]), states)
    assert learner.targets(batch).tolist() == [2.5, -100]


def test_returns_span_several_picks_but_never_two_races():
    replay, states = Replay(capacity=3, races=3), np.zeros((3, STATE_SIZE), np.float32)
    for step, reward in enumerate([50.0, 1.0, 2.0, 4.0]):  # the first falls out of the buffer
        crashed, ended = (
            np.array([False, step == 2, False]),
            np.array([False, step == 2, step == 1]),
        )
        replay.add(
            states,
            np.zeros(3, int),
            Outcome(np.full(3, reward), states, crashed, ended, np.ones(3, bool)),
        )
    batch = replay.sample(np.random.default_rng(0), 64)
    expected = [
        (1, DISCOUNT),
        (1 + 2 * DISCOUNT, 0),
        (1 + 2 * DISCOUNT + 4 * DISCOUNT**2, DISCOUNT**3),
    ]
    assert np.unique(np.column_stack([batch.returns, batch.discounts]), axis=0) == pytest.approx(
        np.array(expected)
    )
    assert set(batch.picks[::2]) == {LANES - 1}  # mirrored


def test_rewards_are_the_papers_paid_as_they_accrue():
    """Held behind a car at 70% of the pace, the learner loses 0.3 s each second, which the paper
    counts twice.
    """
    practice = Practice([f0_gym.load_track("random:0,width=1,length=80")], CAR, 1, seed=1)
    practice._cars.paces[0, 1 - practice._learner[0]] = 0.7
    rewards = [practice.step(np.array([RACELINE])).rewards[0] for _ in range(48)]
    assert np.mean(rewards[15:]) / PICK_PERIOD == pytest.approx(-0.6, abs=0.06)
    assert min(rewards) > CRASH_REWARD


def test_the_same_seed_gives_the_same_policy_and_the_command_resumes(small, tmp_path):
    def run(folder, *options):
        result = CliRunner().invoke(
            app, ["ood2", "--out", str(tmp_path / folder), "--json", *options]
        )
        return json.loads(result.stdout)

    first, second = (run(folder, "--track", "hall", "--steps", "40") for folder in "ab")
    assert Path(first["policy"]).read_bytes() == Path(second["policy"]).read_bytes()
    assert run("a") == first
    longer = run("a", "--steps", "80")["curve"]
    assert [row["steps"] for row in longer] == [0, 20, 40, 80]
    assert len((tmp_path / "a" / "curve.csv").read_text().splitlines()) == 5
    assert f0_agents.race([f"ood2,policy={tmp_path / 'a'}"], laps=1, substeps=2).winner == 0


def test_a_learner_is_restored_whole():
    rng = np.random.default_rng(0)
    states = rng.random((8, STATE_SIZE), np.float32)
    batch = Batch(states, rng.integers(LANES, size=8), *rng.random((2, 8), np.float32), states)
    learner, restored = Learner(0), Learner(1)
    learner.update(batch, 1e-3)
    restored.restore(learner.to_arrays())
    for one in (learner, restored):
        one.update(batch, 1e-3)
    assert all(
        np.array_equal(array, restored.to_arrays()[name])
        for name, array in learner.to_arrays().items()
    )


def test_a_stored_checkpoint_resumes(small, tmp_path, monkeypatch):
    monkeypatch.setattr("f0_train.ood2.learner._HIDDEN", 4)  # which keeps the sample small
    shutil.copy(
        Path(__file__).with_name("checkpoint-v1.safetensors"), tmp_path / training.CHECKPOINT
    )
    curve = training.train(tmp_path, track="hall", vehicle="formulazero", steps=8)
    assert [row["steps"] for row in curve] == [0, 4, 8]


def test_a_folder_that_holds_something_else_is_left_alone(small, tmp_path):
    training.train(tmp_path, track="hall", steps=4)
    policy = (tmp_path / "policy.safetensors").read_bytes()
    for options, message in (
        ({"seed": 1}, "seed"),
        ({"track": "oval"}, "tracks"),
        ({"steps": 0}, "steps"),
    ):
        with pytest.raises(ValueError, match=message):
            training.train(tmp_path, **options)
    (tmp_path / training.CHECKPOINT).write_bytes(b"cut short")
    with pytest.raises(ValueError, match="damaged"):
        training.train(tmp_path)
    (tmp_path / training.CHECKPOINT).unlink()
    with pytest.raises(ValueError, match="choose another folder"):
        training.train(tmp_path)
    assert (tmp_path / "policy.safetensors").read_bytes() == policy


def test_the_rules_choose_the_car_and_the_learner_sees_obstacles(small, tmp_path):
    training.train(tmp_path, track="hall", rules="roboracer", obstacles=1, steps=4)
    with pytest.raises(ValueError, match="differs in its rules"):
        training.train(tmp_path, rules="paper")
    assert len(training.train(tmp_path, vehicle="roboracer", steps=8)) == 3
    clear, blocked = (Practice(HALL, CAR, 8, 0, obstacles=count) for count in (0, 3))
    assert blocked.states.shape == clear.states.shape
    seen = blocked.states.copy()
    blocked._parked[..., 4] = 0.0
    blocked._look()
    assert not np.array_equal(blocked.states, seen)
