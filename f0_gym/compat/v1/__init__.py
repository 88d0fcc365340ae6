"""The interface of f1tenth_gym's v1.0.0 branch: `gymnasium.make("f0_gym:f1tenth-v0")`."""

from f0_gym.compat.v1.env import F110Env
from f0_gym.compat.v1.lines import CubicSpline2D, Raceline
from f0_gym.compat.v1.observations import observation_factory
from f0_gym.compat.v1.track import Track, TrackSpec

__all__ = ["CubicSpline2D", "F110Env", "Raceline", "Track", "TrackSpec", "observation_factory"]
