"""The world of FormulaZero: tracks, cars, and the environments that race them."""

import gymnasium

from f0_gym import compat
from f0_gym.agent.batch import AgentBatch
from f0_gym.agent.protocol import Agent, ForfeitError, Observation, Overlay, RaceInfo
from f0_gym.envs.batch import RaceBatch
from f0_gym.envs.parallel import env, parallel_env
from f0_gym.envs.scaler import Scaler
from f0_gym.envs.scaling import Scaling
from f0_gym.hardware import real_parallel_env
from f0_gym.hardware.errors import CarError
from f0_gym.render.video import VideoWriter
from f0_gym.sim.sensors import LidarParams
from f0_gym.track.generate.random_track import generate_track
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.io.load import load_track
from f0_gym.track.raceline.plan import Raceline, plan_raceline
from f0_gym.track.track import Track, TrackError
from f0_gym.vehicle.params import VehicleParams, load_vehicle

__all__ = [
    "Agent",
    "AgentBatch",
    "CarError",
    "ForfeitError",
    "LidarParams",
    "Observation",
    "OccupancyGrid",
    "Overlay",
    "RaceBatch",
    "RaceInfo",
    "Raceline",
    "Scaler",
    "Scaling",
    "Track",
    "TrackError",
    "VehicleParams",
    "VideoWriter",
    "compat",
    "env",
    "generate_track",
    "load_track",
    "load_vehicle",
    "parallel_env",
    "plan_raceline",
    "real_parallel_env",
]

for _id, _options in (
    ("F0Race-v0", {}),
    ("F0RaceRL-v0", {"preset": "rl"}),
    ("F0RaceRL-v1", {"preset": "rl-v1", "rules": "roboracer", "infos": "flat"}),
):
    gymnasium.register(
        _id,
        "f0_gym.envs.single:RaceEnv",
        vector_entry_point="f0_gym.envs.vector:RaceVectorEnv",
        kwargs=_options,
    )
# Gymnasium's checker breaks if the first reset fails, which a real car's may.
gymnasium.register(
    "F0RealCar-v0",
    "f0_gym.hardware.envs:RealCarEnv",
    nondeterministic=True,
    disable_env_checker=True,
)
# With no wrappers: f1tenth_gym's scripts reach for the env's own attributes, such as `env.track`.
for _id, _module, _arguments in (
    ("f110-v0", "f0_gym.compat", {"free_above": compat.maps.FREE_ABOVE}),
    ("f1tenth-v0", "f0_gym.compat.v1", {}),
):
    gymnasium.register(
        _id, f"{_module}:F110Env", kwargs=_arguments, order_enforce=False, disable_env_checker=True
    )
