"""Drive the emulated car in real time, over the link that a real one uses.

It needs the car extra.
"""

import subprocess
import sys

import gymnasium

import f0_agents

# With a real car, `f0 car bridge` runs on it instead.
command = [
    sys.executable,
    "-m",
    "f0_cli",
    "car",
    "emulate",
    "--track",
    "hall",
    "--address",
    "tcp://127.0.0.1:0",
]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulator:
    try:
        address = emulator.stdout.readline().split()[2].rstrip(",")  # listening on ADDRESS, ...
        env = gymnasium.make(
            "f0_gym:F0RealCar-v0", address=address, track="hall", max_time=4, timeout=5
        )
        observation, info = env.reset(seed=0)
        driver = f0_agents.make("pure-pursuit,max_speed=2")
        driver.reset(env.unwrapped.race_info(), 0)
        ended = False
        while not ended:
            observation, _, terminated, truncated, info = env.step(driver.act(observation))
            ended = terminated or truncated
        env.close()
    finally:
        emulator.terminate()
print(f"Drove {info['progress']:.1f} m in {info['time']:.1f} s, crash {info['crash']}")
