"""The world of FormulaZero: tracks, cars, and the environments that race them."""

from f0_gym.agent.protocol import Agent, Observation, Overlay, RaceInfo
from f0_gym.sim.sensors import LidarParams
from f0_gym.track.generate import generate_track
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.load import load_track
from f0_gym.track.raceline import Raceline, plan_raceline
from f0_gym.track.track import Track, TrackError
from f0_gym.vehicle.params import VehicleParams, load_vehicle

__all__ = [
    "Agent",
    "LidarParams",
    "Observation",
    "OccupancyGrid",
    "Overlay",
    "RaceInfo",
    "Raceline",
    "Track",
    "TrackError",
    "VehicleParams",
    "generate_track",
    "load_track",
    "load_vehicle",
    "plan_raceline",
]
