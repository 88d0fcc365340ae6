"""A whole race as one array of true values, for a critic: PettingZoo's `state()`."""

import math

import numpy as np
from gymnasium.spaces import Box

from f0_gym.envs.spaces import observation_space
from f0_gym.sim.options import Options
from f0_gym.sim.state import World
from f0_gym.support.arrays import Array

_SENSES = ("pose", "velocity", "steering", "frenet")  # in the order of a car's first ten values
_LARGEST_DRAWN_SIDE = 1.0  # m, with room to spare


def state_space(options: Options) -> Box:
    """The bounds of `global_state` in one race."""
    senses: dict[str, Box] = dict(observation_space(options).spaces)  # type: ignore[arg-type]
    duration = float(senses["time"].high[0])
    way = duration * float(senses["velocity"].high[0]) + float(senses["frenet"].high[0])
    side = options.obstacles[:, 2].max(initial=_LARGEST_DRAWN_SIDE)
    bounds = []
    for end, progress, most in (("low", -way, 0.0), ("high", way, 1.0)):
        car = [*np.concatenate([getattr(senses[name], end) for name in _SENSES]), progress, most]
        obstacle = [car[0], car[1], most * side]
        race = car * len(options.vehicles) + obstacle * len(options.obstacles) + [most * duration]
        bounds.append(np.array(race, np.float32))
    return Box(bounds[0], bounds[1], dtype=np.float32)


def global_state(world: World, space: Box) -> Array:
    """Float32 (races, size): twelve values for each car, three for each obstacle, and the time."""
    cars = world.cars
    heading_error = (cars["yaw"] - cars["heading"] + math.pi) % math.tau - math.pi
    has_loop = world.tracks["length"][world.races["track"], None] > 0.0
    of_cars = [
        *(cars[name] for name in ("x", "y", "yaw")),
        cars["speed"] * np.cos(cars["slip"]),
        cars["speed"] * np.sin(cars["slip"]),
        *(cars[name] for name in ("yaw_rate", "steering", "s", "d")),
        heading_error * has_loop,
        world.scores["progress"],
        cars["present"],
    ]
    parts = [
        np.stack(of_cars, axis=-1).reshape(len(cars), -1),
        world.obstacles.reshape(len(cars), -1),
        world.races["time"][:, None],
    ]
    return np.concatenate(parts, axis=1, dtype=np.float32).clip(space.low, space.high)
