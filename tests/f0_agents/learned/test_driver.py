import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import f0_agents
from f0_agents.learned.policy import load_policy
from f0_gym.toolkit import load_arrays, save_arrays

SAMPLE = Path(__file__).with_name("policy_v1.safetensors")


def lap(agent="ppo", track="random:5", **options):
    return f0_agents.race([agent], track=track, laps=1, max_time=60, **options).cars[0]


def started(spec="ppo", **options):
    env, driver = gymnasium.make("f0_gym:F0Race-v0", **options), f0_agents.make(spec)
    observation, _ = env.reset(seed=0)
    driver.reset(env.unwrapped.race_info(), 0)
    return driver, observation


@pytest.mark.parametrize(
    "vehicle", ["formulazero", "f1tenth", {"tyres": "saturating"}, {"steering_delay": 0.12}]
)
@pytest.mark.parametrize("track", ["hall", "serpent", "random:5"])
def test_laps_with_any_car(track, vehicle):
    assert lap(track=track, vehicle=vehicle).finished


@pytest.mark.parametrize(
    "options",
    [
        {"timestep": 0.002},
        {"timestep": 0.025},
        {"substeps": 10},
        {"lidar": {"beams": 54}},
        {"lidar": {"beams": 181, "fov": np.pi}},
        {"lidar": {"beams": 720, "fov": 2 * np.pi}},
        {"lidar": {"max_range": 8.0, "noise": 0.03, "dropout": 0.05}},
    ],
)
def test_laps_alike_with_any_period_and_lidar(options):
    assert lap(**options).time == pytest.approx(lap().time, rel=0.25)


def test_needs_only_scan_and_speed_and_bears_missing_beams():
    class Patchy(type(f0_agents.make("ppo"))):
        rng = np.random.default_rng(0)

        def act(self, observation):
            scan = np.where(self.rng.random(1080) < 0.3, np.nan, observation["scan"])
            return super().act(
                {"scan": scan, "velocity": observation["velocity"] * (1, np.nan, np.nan)}
            )

    assert lap(Patchy()).time == pytest.approx(lap().time, rel=0.05)


@pytest.mark.parametrize("sense", ["scan", "velocity"])
def test_stops_when_blind(sense):
    driver, observation = started()
    assert driver.act({**observation, sense: observation[sense] * np.nan}) == (0.0, 0.0)


def test_keeps_to_max_speed():
    slow = lap("ppo,max_speed=2", "oval")
    assert 77 / 2 * 0.85 < slow.time < 77 / 2 * 1.1


def test_racing_imports_no_torch():
    script = (
        "import sys, f0_agents; f0_agents.race(['ppo'], max_time=0.1); "
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_reads_a_file_of_format_1():
    # The sample is one layer: it steers by half of the left beam less the right one, and asks for
    # its speed + 0.5.
    driver, observation = started(f"ppo,policy={SAMPLE}", lidar={"beams": 3})
    seen = {
        **observation,
        "scan": np.array([2.5, 1.0, 10.0]),
        "velocity": np.array([2.0, 0.0, 0.0]),
    }
    assert driver.act(seen) == pytest.approx((0.5 * 0.4, 4.0 * (1 + 0.25 + 0.5)))


def test_refuses_what_it_cannot_drive_with(tmp_path):
    with pytest.raises(ValueError, match="drives by LIDAR"):
        lap(lidar=None)
    with pytest.raises(ValueError, match="export_policy"):
        f0_agents.make("ppo,policy=model.zip")
    with pytest.raises(ValueError, match="no such policy file"):
        f0_agents.make(f"ppo,policy={tmp_path}")
    arrays, details = load_arrays(SAMPLE, "policy", 1)
    details["habitat"]["lidar"]["beams"] = 4
    save_arrays(tmp_path / "odd", "policy", 1, arrays, details)
    with pytest.raises(ValueError, match="odd is a damaged policy file"):
        load_policy(tmp_path / "odd")


def test_reads_a_file_of_format_2():
    sample = SAMPLE.with_name("policy_v2.safetensors")
    scaling = load_policy(sample).conditions.scaling
    assert (scaling.history, scaling.speed_change, scaling.features[3]) == (3, 1.3, "track")
    driver, observation = started(f"ppo,policy={sample}", rules="roboracer")
    assert driver.act(observation) == pytest.approx((0.0, 0.0), abs=0.05)  # it is untrained
