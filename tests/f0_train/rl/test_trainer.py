import json
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import f0_agents
import f0_cli
import f0_gym
from f0_agents.learned.policy import load_policy
from f0_gym.toolkit import load_arrays

sb3 = pytest.importorskip("stable_baselines3")
import torch  # noqa: E402
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator  # noqa: E402

from f0_train.rl import train, trainer  # noqa: E402
from f0_train.rl.tracks import add_rooms, pointed_track  # noqa: E402

TINY = {
    "envs": 2,
    "env": {"lidar": {"beams": 5}, "substeps": 10},
    "max_speed": 8.0,
    "progress": False,
}
TINY_HYPER = {
    "ppo": {"net_arch": [4], "n_steps": 10, "batch_size": 10, "n_epochs": 1},
    "sac": {"net_arch": [4], "batch_size": 4, "learning_starts": 10, "buffer_size": 30},
    "td3": {"net_arch": [4], "batch_size": 4, "learning_starts": 10},
}


@pytest.fixture
def short_rounds(monkeypatch):
    monkeypatch.setattr(trainer, "_ROUND_STEPS", (10, 10))
    monkeypatch.setattr("f0_train.rl.evaluation._LAPS", 2)
    monkeypatch.setattr("f0_train.rl.evaluation._SLOWEST", 100.0)


@pytest.fixture
def f0(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["f0", "train", "rl", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            f0_cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_plain_ppo_learns_on_the_env_as_it_is():
    torch.set_num_threads(1)
    model = sb3.PPO("MlpPolicy", gymnasium.make("f0_gym:F0RaceRL-v0"), seed=0)
    before = np.mean([episode["r"] for episode in model.learn(2048).ep_info_buffer])
    after = np.mean(
        [episode["r"] for episode in model.learn(8192, reset_num_timesteps=False).ep_info_buffer][
            -10:
        ]
    )
    assert after > before + 10.0  # metres


@pytest.mark.parametrize(
    ("algo", "steps", "envs", "hyper"),
    [
        ("ppo", 32_000, 64, {}),
        ("sac", 16_000, 32, {"batch_size": 128, "learning_starts": 2000, "net_arch": [64, 64]}),
        ("td3", 16_000, 32, {"batch_size": 128, "learning_starts": 2000, "net_arch": [64, 64]}),
    ],
)
def test_each_trainer_learns_laps_that_its_file_then_drives(algo, steps, envs, hyper, tmp_path):
    easy = {"lidar": {"beams": 11}, "substeps": 10, "scaling": {"min_speed": 2.0}}
    run = train(
        tmp_path,
        algo=algo,
        steps=steps,
        envs=envs,
        hyper=hyper,
        env=easy,
        max_speed=4.0,
        progress=False,
    )
    assert run["best"]["completion"] >= 0.7  # an untrained policy drives straight into a wall
    races = [
        f0_agents.race([f"ppo,policy={tmp_path}"], laps=1, start="random", seed=seed)
        for seed in range(4)
    ]
    assert sum(race.cars[0].finished for race in races) >= 2


@pytest.mark.parametrize(("algo", "cars"), [("ppo", 2), ("sac", 1), ("td3", 1)])
def test_a_resumed_run_equals_an_unbroken_one(algo, cars, tmp_path, monkeypatch, short_rounds):
    options = {
        **TINY,
        "algo": algo,
        "cars": cars,
        "steps": 60,
        "hyper": TINY_HYPER[algo],
        "randomize": "all",
    }
    train(tmp_path / "whole", **options)
    learn_round = trainer._learn_round

    def interrupted(model, *arguments):
        learn_round(model, *arguments)
        if model.num_timesteps == 60:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(trainer, "_learn_round", interrupted)
        train(tmp_path / "broken", **options)
    assert [point["steps"] for point in train(tmp_path / "broken", progress=False)["curve"]] == [
        20,
        40,
        60,
    ]
    for name, kind in (("checkpoint", "RL checkpoint"), ("policy", "policy")):
        whole, broken = (
            load_arrays(tmp_path / run / f"{name}.safetensors", kind, 2)[0]
            for run in ("whole", "broken")
        )
        np.testing.assert_equal(broken, whole)


def test_resumes_a_checkpoint_of_format_1(tmp_path, short_rounds):
    (tmp_path / "checkpoint.safetensors").write_bytes(
        Path(__file__).with_name("checkpoint_v1.safetensors").read_bytes()
    )
    assert [point["steps"] for point in train(tmp_path, steps=40, progress=False)["curve"]] == [
        20,
        40,
    ]


def test_the_command_trains_logs_and_guards_its_folder(f0, tmp_path, short_rounds):
    out = tmp_path / "[red]run"
    hyper = [f"--hyper={name}={value}" for name, value in TINY_HYPER["ppo"].items()]
    world = [
        "--track=hall",
        "--track=oval",
        "--opponents=follow-gap",
        "--randomize=mass=3:4",
        "--reward=crash=-5",
    ]
    status, printed, progress = f0("--out", out, "--steps=20", "--envs=2", "--json", *hyper, *world)
    assert (status, json.loads(printed)) == (0, json.loads((out / "curve.json").read_text()))
    assert json.loads(printed)["settings"]["randomize"] == {"mass": [3.0, 4.0]}
    assert "of laps" in progress
    assert {"eval/completion", "train/value_loss"} <= set(
        EventAccumulator(str(out / "tensorboard")).Reload().Tags()["scalars"]
    )
    stored = (out / "checkpoint.safetensors").read_bytes()
    assert "holds a run with algo='ppo'" in f0("--out", out, "--algo=sac")[2]
    assert f"f0 race 'ppo,policy={out}" in f0("--out", out)[1]
    assert (out / "checkpoint.safetensors").read_bytes() == stored
    (out / "checkpoint.safetensors").write_bytes(stored[:100])
    assert "is damaged" in f0("--out", out)[2]
    (out / "checkpoint.safetensors").unlink()
    assert "choose another folder" in f0("--out", out)[2]


@pytest.mark.parametrize(
    ("option", "complaint"),
    [
        ("--algo=dqn", "choose from: ppo, sac, td3"),
        ("--steps=0", "steps must be"),
        ("--track=hal", "hall"),
        ("--randomize=friction", "friction=0.5:1.1"),
        ("--randomize=frction=0.5:1", "did you mean 'friction'"),
        ("--hyper=gama=0.9", "did you mean 'gamma'"),
        ("--hyper=batch_size=many", "batch_size must be"),
        ("--hyper=net_arch=wide", "cannot use the hyperparameters"),
        ("--hyper=ent_coef=high", "ent_coef must be"),
        ("--opponents=nobody", "unknown driver"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_folder(option, complaint, f0, tmp_path):
    status, _, error = f0("--out", tmp_path / "run", option)
    assert (status, error.strip().count("\n"), complaint in error) == (2, 0, True)
    assert not (tmp_path / "run").exists()


def test_without_the_extra_the_command_names_it(tmp_path):
    script = (
        "import sys, f0_cli; sys.modules['stable_baselines3'] = sys.modules['torch'] = None; "
        "f0_cli.main()"
    )
    ran = subprocess.run(
        [sys.executable, "-c", script, "train", "rl", "--out", tmp_path],
        capture_output=True,
        text=True,
    )
    assert (ran.returncode, ran.stderr.count("\n"), '".[train]"' in ran.stderr) == (2, 1, True)


@pytest.mark.parametrize("seed", range(3))
def test_rooms_add_floor_but_no_shortcut(seed):
    plain = f0_gym.generate_track(seed, length=40.0, tightness=1.0)
    track = add_rooms(plain, np.random.default_rng(seed))
    assert track.grid.is_free(plain.centerline).all()
    assert track.grid.free.sum() > 1.05 * plain.grid.free.sum()
    # What is left of the infield still keeps the car from cutting the lap short.
    from skimage.graph import MCP_Geometric

    cells = ((track.centerline - track.grid.origin[:2]) / track.grid.resolution).astype(int)[
        :, ::-1
    ]
    ways, _ = MCP_Geometric(np.where(track.grid.free, track.grid.resolution, -1.0)).find_costs(
        [cells[0]]
    )
    assert ways[tuple(cells[len(cells) // 2])] > 0.6 * track.length / 2


@pytest.mark.parametrize("seed", range(5))
def test_a_pointed_track_is_one_loop_with_room_for_a_car(seed):
    from scipy import ndimage

    track = pointed_track(1.5, np.random.default_rng(seed))
    assert ndimage.label(~track.grid.free)[1] == 2  # the infield and the outside
    assert track.widths.min() > 0.2


@pytest.mark.parametrize("cars", [1, 2])
def test_a_policy_trained_under_roboracer_rules_races_as_it_trained(tmp_path, short_rounds, cars):
    options = {**TINY, "cars": cars, "hyper": TINY_HYPER["ppo"], "reward": {"touch": -1}}
    options["env"] = {**TINY["env"], "max_time": 2}
    summary = train(tmp_path, steps=20, rules="roboracer", obstacles=2, **options)
    assert summary["settings"]["vehicle"] == ["roboracer"]
    conditions = load_policy(tmp_path / "policy.safetensors").conditions
    assert (conditions.period, conditions.delay) == pytest.approx((0.25, 0.14))
    assert (conditions.friction, conditions.saturating) == ((0.7, 0.7), True)
    assert (conditions.lidar.beams, conditions.lidar.max_range) == (5, 10.0)
    result = f0_agents.race([f"ppo,policy={tmp_path}"], rules="roboracer", max_time=0.5)
    assert result.cars[0].forfeit is None and result.cars[0].crashes is not None
    with pytest.raises(ValueError, match="rules='roboracer', not 'paper'"):
        train(tmp_path, rules="paper")
