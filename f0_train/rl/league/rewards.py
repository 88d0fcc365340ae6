"""The rewards that a league adds to the env's own terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from f0_gym.toolkit import Array

RIVAL_TERMS = ("lead", "crowding", "rubbing", "hindrance")
_LEAD = 1.5  # m ahead of a car, at which three quarters of the reward for leading it are earned
# m between two cars' middles, along and across, within which they crowd each other
_CROWDED = (0.9, 0.5)


class RivalRewards:
    """For the first `learners` cars of each race, the sum of four terms, by their `weights`.

    - `lead`: the change of tanh(metres ahead / 1.5) against each other car, so a pass earns 2.
    - `crowding`: from 0 to 1 in each step, as another car comes within about 20 cm. Touches are too
      rare to teach a margin by themselves.
    - `rubbing`: 1 for each step in contact, as a long touch counts only once.
    - `hindrance`: from 0 to 1 in each step, as the car's own lane is blocked in the feature `gaps`.
      Without it, a policy settles for following, as a swerve pays only once it ends in a pass.
    """

    def __init__(self, races: int, learners: int, cars: int, weights: Mapping[str, float]) -> None:
        self._learners = learners
        self._weights = weights
        self._leads = np.zeros((races, learners))
        self._is_other = ~np.eye(learners, cars, dtype=bool)

    def reset(self, races: Array, progress: Array) -> None:
        self._leads[races] = self._lead(progress)

    def __call__(self, poses: Array, info: Mapping[str, Any], hindrance: Array | float) -> Array:
        """From the true `poses` (races, cars, 3) and the batch's `info`."""
        weights = self._weights
        rewards = weights["rubbing"] * (info["touch"][:, : self._learners] > 0)
        rewards += weights["hindrance"] * hindrance
        if poses.shape[1] > 1:
            leads = self._lead(info["progress"])
            rewards += weights["lead"] * (leads - self._leads)
            rewards += weights["crowding"] * self._crowding(poses)
            self._leads = leads
        return rewards

    def _lead(self, progress: Array) -> Array:
        ahead = progress[:, : self._learners, None] - progress[:, None]
        return np.tanh(ahead / _LEAD).sum(axis=2)

    def _crowding(self, poses: Array) -> Array:
        own = poses[:, : self._learners, None]
        dx = poses[:, None, :, 0] - own[..., 0]
        dy = poses[:, None, :, 1] - own[..., 1]
        cos, sin = np.cos(own[..., 2]), np.sin(own[..., 2])
        along = np.abs(dx * cos + dy * sin) / _CROWDED[0]
        across = np.abs(dy * cos - dx * sin) / _CROWDED[1]
        # Bodies touch at about two thirds of those distances.
        depth = (3.0 * (1.0 - np.maximum(along, across))).clip(0.0, 1.0)
        return (depth * self._is_other).sum(axis=2)
