import gymnasium
import numpy as np
import pytest

import f0_agents
from f0_agents.learned.policy import load_policy

sb3 = pytest.importorskip("stable_baselines3")
import torch  # noqa: E402
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize  # noqa: E402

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
