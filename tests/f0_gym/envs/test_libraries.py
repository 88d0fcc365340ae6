"""Flat infos, the global state and Gymnasium's vector API, as other libraries use them."""

import gymnasium
import numpy as np
import pytest
from pettingzoo.test.state_test import state_test

import f0_gym

V1 = "f0_gym:F0RaceRL-v1"
SHORT = {"track": "oval", "max_time": 0.25}
DRIFTER = "tests.f0_gym.envs.test_opponents:BatchedDrifter"
POOL = {"opponent_pool": [DRIFTER, DRIFTER + ",speed=2"], "slot": "random"}
MEMORY = {"features": ["speed", "offset"], "history": 2, "residual": "follow-gap"}


@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL")
@pytest.mark.parametrize("make", [f0_gym.parallel_env, f0_gym.env])
def test_torchrl_rolls_out_the_pettingzoo_env(make):
    envs = pytest.importorskip("torchrl.envs")
    race = make(rules="roboracer", preset="rl", infos="flat", **SHORT)
    env = envs.PettingZooWrapper(
        race, group_map={"car": race.possible_agents}, use_mask=True, return_state=True, seed=0
    )
    envs.check_env_specs(env)
    last = env.rollout(50)[-1]["next"]
    assert last["done"].all()
    assert last["car", "info", "time"].tolist() == pytest.approx([0.25, 0.25])
    assert np.array_equal(last["state"], race.state())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari_records_the_infos(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    pool = {"follow-gap": 1, "follow-gap,max_speed=1": 2}
    env = minari.DataCollector(gymnasium.make(V1, opponent_pool=pool, **SHORT), record_infos=True)
    seen = [env.reset(seed=0)[1]]
    seen += [env.step(np.array([0.0, 0.5], np.float32))[4] for _ in range(10)]
    episode = env.create_dataset("race/test-v0")[0]
    assert {key: values.tolist() for key, values in episode.infos.items()} == {
        key: [info[key] for info in seen] for key in seen[0]
    }


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_numpy_to_torch_converts_every_info(mode):
    torch = pytest.importorskip("torch")
    pytest.importorskip("array_api_compat")
    plain = gymnasium.make_vec(V1, 3, autoreset_mode=mode, **SHORT, **POOL)
    envs = gymnasium.wrappers.vector.NumpyToTorch(plain)
    envs.reset(seed=0)
    steps = [envs.step(torch.zeros(3, 2)) for _ in range(12)]
    assert steps[9][3].all()
    infos = steps[9][4].get("final_info", steps[9][4])
    assert infos["time"].tolist() == pytest.approx([0.25] * 3)
    assert all(torch.isfinite(value).all() for value in infos.values())


def test_flat_infos_hold_the_nested_ones():
    options = {"track": "oval", "rules": "roboracer", "lidar": None, "laps": 3}
    nested = gymnasium.make("f0_gym:F0Race-v0", **options)
    flat = gymnasium.make("f0_gym:F0Race-v0", infos="flat", **options)
    vector = gymnasium.make_vec("f0_gym:F0Race-v0", 1, infos="flat", **options)
    observation = nested.reset(seed=0)[0]
    flat.reset(seed=0)
    vector.reset(seed=0)
    is_over = False
    while not is_over:
        _, offset, heading_error = observation["frenet"]
        action = [-0.5 * offset - heading_error, 2.5 if observation["time"] < 20 else 2.0]
        observation, _, is_over, _, info = nested.step(action)
        own = flat.step(action)[4]
        batched = vector.step([action])[4]
        assert own == {key: batched[key].item() for key in batched if key[0] != "_"}
    assert own["best_lap_time"] == min(info["lap_times"]) < info["lap_times"][-1]
    assert own["last_lap_time"] == info["lap_times"][-1]
    assert {name: own[f"reward_{name}"] for name in info["rewards"]} == info["rewards"]
    assert (own["crash"], own["ittc"], info["crash"], info["ittc"]) == (0, 60.0, None, np.inf)


def test_the_state_is_the_truth_whatever_the_senses_say():
    options = {"obstacles": 2, "start": "fight", "lidar": None, "vehicle": "roboracer"}
    exact = f0_gym.parallel_env(**options)
    noisy = f0_gym.parallel_env(pose_noise=0.3, odometry="wheels", **options)
    for env in (noisy, exact):
        env.reset(seed=1)
        observations, *_, infos = env.step(dict.fromkeys(env.agents, (0.3, 2.0)))
    senses = ("pose", "velocity", "steering", "frenet")
    cars = [
        [*np.concatenate([seen[name] for name in senses]), infos[car]["progress"], 1.0]
        for car, seen in observations.items()
    ]
    expected = [*np.ravel(cars), *exact.ground_truth()["obstacles"].ravel(), 0.01]
    assert noisy.state() == pytest.approx(expected, abs=1e-5)
    assert noisy.state() in noisy.state_space
    state_test(f0_gym.env(**options), f0_gym.parallel_env(**options), num_cycles=5)
    for name in ("F0Race-v0", "F0RaceRL-v0", "F0RaceRL-v1"):
        for env in (gymnasium.make(name).unwrapped, gymnasium.make_vec(name, 2)):
            env.reset(seed=0)
            assert env.state() in env.state_space


@pytest.mark.parametrize("scaling", [{}, MEMORY])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_limits_and_masks_work_as_in_gymnasiums_own_vector_env(mode, scaling):
    options = {"max_episode_steps": 7, "start": "fight", "scaling": scaling, "track": "oval"}
    options |= {"lidar": {"beams": 32}, **POOL}
    ours = gymnasium.make_vec(V1, 3, autoreset_mode=mode, **options)
    theirs = gymnasium.make_vec(V1, 3, "sync", {"autoreset_mode": mode}, **options)

    def same(call):
        own, expected = call(ours), call(theirs)
        for one, other in zip(own[:-1], expected[:-1], strict=True):
            assert np.array_equal(one, other)
        for key in expected[-1].keys() - {"final_info", "final_obs"}:
            valid = expected[-1].get("_" + key, slice(None))
            assert np.array_equal(own[-1][key][valid], expected[-1][key][valid]), key
        for env in np.flatnonzero(expected[-1].get("_final_obs", [])):
            assert np.array_equal(own[-1]["final_obs"][env], expected[-1]["final_obs"][env])
        return own

    same(lambda envs: envs.reset(seed=5))
    rng = np.random.default_rng(0)
    truncations = 0
    for step in range(30):
        actions = rng.uniform(-1.0, 1.0, (3, 2))
        truncated = same(lambda envs, actions=actions: envs.step(actions))[3]
        truncations += truncated.sum()
        mask = truncated & (mode == "Disabled") | (np.arange(3) == step % 11)
        seed = [None, step, [step, None, 2]][step % 3]
        if mask.any():
            same(lambda envs, seed=seed, on=mask: envs.reset(seed=seed, options={"reset_mask": on}))
    assert truncations >= 6


def test_without_autoreset_an_env_that_has_ended_waits():
    envs = gymnasium.make_vec(V1, 2, autoreset_mode="Disabled", max_episode_steps=5, start="fight")
    envs.reset(seed=0)
    envs.step(np.zeros((2, 2)))
    envs.reset(options={"reset_mask": np.array([False, True])})
    steps = [envs.step(np.zeros((2, 2))) for _ in range(5)]
    assert [step[3].tolist() for step in steps[2:]] == [[False, False], [True, False], [True, True]]
    assert np.array_equal(steps[3][0][0], steps[4][0][0])
    assert steps[4][1][0] == 0.0 < steps[4][1][1]
    with pytest.raises(ValueError, match="reset_mask must be 2 booleans"):
        envs.reset(options={"reset_mask": [0, 1]})


@pytest.mark.parametrize("kind", ["single", "vector", "parallel"])
def test_a_state_holds_what_the_features_remember(kind):
    options = {"scaling": MEMORY, "lidar": {"beams": 32}, "start": "fight"}
    env, action = {
        "single": lambda: (gymnasium.make(V1, **options).unwrapped, [0.3, 0.2]),
        "vector": lambda: (gymnasium.make_vec(V1, 2, **options), [[0.3, 0.2]] * 2),
        "parallel": lambda: (f0_gym.parallel_env(cars=1, **options), {"car_0": [0.3, 0.2]}),
    }[kind]()
    env.reset(seed=0)
    seen = [env.step(action)[0] for _ in range(3)][-1]
    saved = env.get_state()
    future = [env.step(action)[0] for _ in range(4)]
    np.testing.assert_equal(env.set_state(saved), seen)
    np.testing.assert_equal([env.step(action)[0] for _ in range(4)], future)
