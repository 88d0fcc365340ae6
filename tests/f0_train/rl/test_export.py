import gymnasium
import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.learned.policy import load_policy

sb3 = pytest.importorskip("stable_baselines3")
import torch  # noqa: E402
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize  # noqa: E402

from f0_train.rl import RaceVecEnv, as_agent, export_policy  # noqa: E402

OBSERVATIONS = np.random.default_rng(0).uniform(-1, 1, (64, 109)).astype(np.float32)


def untrained(algo, env, **options):
    """With weights large enough that every activation and limit matters."""
    options |= {"buffer_size": 10} if algo in ("SAC", "TD3") else {}
    model = getattr(sb3, algo)("MlpPolicy", env, seed=0, **options)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights += 0.05 * torch.randn_like(weights)
    return model


@pytest.mark.parametrize(
    ("algo", "options"),
    [
        ("PPO", {}),
        ("PPO", {"use_sde": True, "policy_kwargs": {"squash_output": True, "net_arch": []}}),
        ("A2C", {"policy_kwargs": {"activation_fn": torch.nn.ELU}}),
        ("SAC", {}),
        ("TD3", {}),
    ],
)
def test_the_file_agrees_with_torch(algo, options, tmp_path):
    model = untrained(algo, gymnasium.make("f0_gym:F0RaceRL-v0"), **options)
    export_policy(model, tmp_path / "policy")
    expected = model.predict(OBSERVATIONS, deterministic=True)[0]
    np.testing.assert_allclose(load_policy(tmp_path / "policy")(OBSERVATIONS), expected, atol=1e-5)
    assert expected.std(axis=0).min() > 0.01


def test_a_normalizer_is_folded_into_the_file(tmp_path):
    env = VecNormalize(RaceVecEnv(32, start="random"), clip_obs=2.0)
    model = untrained("PPO", env, n_steps=16, n_epochs=1).learn(1)
    export_policy(model, tmp_path / "policy")
    expected = model.predict(env.normalize_obs(OBSERVATIONS), deterministic=True)[0]
    np.testing.assert_allclose(load_policy(tmp_path / "policy")(OBSERVATIONS), expected, atol=1e-4)


@pytest.mark.parametrize("exported", [False, True])
def test_a_model_races_exactly_as_it_drove_in_its_own_env(exported, tmp_path):
    scaling = {"features": ["yaw_rate", "scan", "speed"], "min_speed": 1.0, "max_speed": 2.0}
    car = {
        "vehicle": {"max_steering": 0.3, "steering_delay": 0.1, "friction": 0.4},
        "lidar": {"beams": 21, "fov": 3.0},
    }
    env = gymnasium.make("f0_gym:F0RaceRL-v0", scaling=scaling, substeps=5, **car)
    model = untrained("PPO", env)
    export_policy(model, tmp_path / "policy")
    driver = f0_agents.make(f"ppo,policy={tmp_path / 'policy'}") if exported else as_agent(model)
    race = gymnasium.make("f0_gym:F0Race-v0", **car)
    (flat, _), (seen, _) = env.reset(seed=0), race.reset(seed=0)
    driver.reset(race.unwrapped.race_info(), 0)
    for _ in range(15):
        flat, *_, info = env.step(model.predict(flat, deterministic=True)[0])
        for _ in range(5):
            seen, *_, race_info = race.step(driver.act(seen))
    assert race_info["progress"] == pytest.approx(info["progress"], abs=1e-4)
    assert info["progress"] > 0.3
    np.testing.assert_allclose(env.unwrapped.scaling.observe(seen), flat, atol=1e-3)


def test_a_loaded_model_is_an_opponent_in_many_races(tmp_path):
    untrained("PPO", RaceVecEnv(2)).save(tmp_path / "model.zip")
    rival = as_agent(sb3.PPO.load(tmp_path / "model.zip"), max_speed=0.5)
    env = RaceVecEnv(3, opponents=[rival], max_time=1.0)
    env.reset()
    infos = [env.step(np.tile([0.0, -1.0], (3, 1)))[3] for _ in range(25)][-1]
    assert [info["time"] for info in infos] == pytest.approx([1.0] * 3)
    assert not f0_agents.race([rival], max_time=1.0).cars[0].crash


def test_refuses_models_that_it_would_get_wrong(tmp_path):
    with pytest.raises(ValueError, match="leave out wrappers"):
        as_agent(untrained("A2C", VecFrameStack(RaceVecEnv(2), 2)))
    with pytest.raises(ValueError, match="does not have scaled observations"):
        export_policy(
            sb3.A2C("MultiInputPolicy", gymnasium.make("f0_gym:F0Race-v0")), tmp_path / "policy"
        )
    with pytest.raises(ValueError, match="give a Stable-Baselines3 model"):
        as_agent("model.zip")
    assert not list(tmp_path.iterdir())


class Mirrored(gymnasium.ActionWrapper):
    def action(self, action):
        return action * (-1, 1)


class Doubled(gymnasium.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


def plain(**options):
    return gymnasium.make("f0_gym:F0RaceRL-v0", **options)


def briefly_trained(algo, env):
    options = {"n_steps": 8, "batch_size": 8, "n_epochs": 1} if algo == "PPO" else {}
    return untrained(algo, env, **options).learn(8)


@pytest.mark.parametrize("algo", ["PPO", "SAC"])
def test_a_loaded_model_needs_the_normalizer_that_it_was_trained_under(algo, tmp_path):
    env = VecNormalize(RaceVecEnv(2, start="random"))
    model = briefly_trained(algo, env)
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "statistics")
    loaded = type(model).load(tmp_path / "model.zip")
    for wrong in (None, plain(), VecNormalize(RaceVecEnv(1))):
        with pytest.raises(ValueError, match="trained under VecNormalize"):
            export_policy(loaded, tmp_path / "policy", env=wrong)
    with pytest.raises(ValueError, match="env="):
        as_agent(type(model).load(tmp_path / "model.zip", RaceVecEnv(2)))
    assert not (tmp_path / "policy").exists()
    right = VecNormalize.load(tmp_path / "statistics", RaceVecEnv(1))
    export_policy(loaded, tmp_path / "policy", env=right)
    seen = env.get_original_obs()
    expected = model.predict(env.normalize_obs(seen), deterministic=True)[0]
    np.testing.assert_allclose(load_policy(tmp_path / "policy")(seen), expected, atol=2e-3)


@pytest.mark.parametrize(
    "wrap",
    [
        Mirrored,
        lambda env: gymnasium.wrappers.TransformObservation(env, np.negative, None),
        lambda env: gymnasium.wrappers.MaxAndSkipObservation(env, 2),
        lambda env: gymnasium.wrappers.DelayObservation(env, 1),
    ],
)
def test_refuses_wrappers_that_keep_the_spaces(wrap, tmp_path):
    with pytest.raises(ValueError, match="may change observations or actions"):
        export_policy(untrained("PPO", wrap(plain())), tmp_path / "policy")


def test_takes_wrappers_that_change_only_rewards(tmp_path):
    env = gymnasium.wrappers.RecordEpisodeStatistics(Doubled(plain(max_episode_steps=9)))
    export_policy(untrained("PPO", env), tmp_path / "policy")
    assert load_policy(tmp_path / "policy").conditions.inputs == 109


def test_sees_the_wrappers_in_other_processes(tmp_path):
    env = SubprocVecEnv([lambda: Mirrored(plain())], start_method="fork")
    with pytest.raises(ValueError, match="Mirrored"):
        export_policy(untrained("PPO", env), tmp_path / "policy")
    env.close()


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_loaded_model_must_earn_what_it_did_in_training(mirrored, tmp_path):
    # By hand: it steers toward the longer of two beams, at 2 m/s.
    env = Mirrored(plain(max_time=8)) if mirrored else plain(max_time=8)
    options = {"policy_kwargs": {"net_arch": [], "log_std_init": -3}, "learning_rate": 0.0}
    model = sb3.PPO("MlpPolicy", env, n_steps=400, batch_size=400, n_epochs=1, seed=0, **options)
    with torch.no_grad():
        layer = model.policy.action_net
        layer.weight[:] = 0.0
        layer.weight[0, [36, 71]] = torch.tensor([-2.0, 2.0]) * (-1 if mirrored else 1)
        layer.bias[1] = -0.5
    model.learn(400).save(tmp_path / "model.zip")
    if mirrored:
        with pytest.raises(ValueError, match="trained with other options or wrappers"):
            export_policy(sb3.PPO.load(tmp_path / "model.zip"), tmp_path / "policy")
    else:
        export_policy(sb3.PPO.load(tmp_path / "model.zip"), tmp_path / "policy")
        assert f0_agents.race([f"ppo,policy={tmp_path / 'policy'}"], laps=1).cars[0].finished


@pytest.mark.parametrize(
    "scaling",
    [
        {},
        {"features": ["track", "cars", "obstacles", "vehicle"], "history": 2, "speed_change": 1},
        {"residual": "follow-gap", "history": 1, "history_features": ["scan"], "scan_sectors": 9},
    ],
)
def test_a_policy_with_memory_races_exactly_as_it_drove_in_v1(scaling, tmp_path):
    options = {"opponents": ["follow-gap"], "slot": 1, "obstacles": 2}
    env = gymnasium.make("f0_gym:F0RaceRL-v1", scaling={"min_speed": 1, **scaling}, **options)
    export_policy(untrained("PPO", env), tmp_path / "policy")
    policy = load_policy(tmp_path / "policy")
    driver = f0_agents.make(f"ppo,policy={tmp_path / 'policy'}")
    race = gymnasium.make("f0_gym:F0Race-v0", rules="roboracer", **options)
    (flat, _), (seen, _) = env.reset(seed=0), race.reset(seed=0)
    driver.reset(race.unwrapped.race_info(), 0)
    for _ in range(40):
        flat = env.step(policy(flat))[0]
        seen = race.step(driver.act(seen))[0]
    poses = env.unwrapped.ground_truth()["pose"]
    np.testing.assert_allclose(race.unwrapped.ground_truth()["pose"], poses, atol=1e-9)
    assert seen["velocity"][0] > 0.3


def test_self_play_gives_the_features_of_the_pettingzoo_env():
    options = {"cars": 2, "scaling": {"features": ["cars", "track"], "history": 1}}
    env = RaceVecEnv(4, version=1, **options)
    one = f0_gym.parallel_env(preset="rl-v1", rules="roboracer", **options)
    env.seed(0)
    many, seen = env.reset(), one.reset(seed=1)[0]
    for actions in np.random.default_rng(0).uniform(-0.5, 0.5, (10, 4, 2)):
        np.testing.assert_array_equal(many[2:], list(seen.values()))
        many, seen = env.step(actions)[0], one.step(dict(zip(seen, actions[2:], strict=True)))[0]
