"""Train PPO with Stable-Baselines3, export it, and race it.

It needs the train extra. Usage: train_ppo.py [STEPS]
"""

import sys

from stable_baselines3 import PPO

import f0_agents
from f0_train.rl import RaceVecEnv, export_policy

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
model = PPO("MlpPolicy", RaceVecEnv(64, start="random"), n_steps=64, batch_size=512, seed=0).learn(
    steps
)
export_policy(model, "policy.safetensors")

car = f0_agents.race(["ppo,policy=policy.safetensors"], track="hall", max_time=60).cars[0]
print(f"After {steps:,} steps: laps {[round(lap, 2) for lap in car.lap_times]}, crash {car.crash}")
