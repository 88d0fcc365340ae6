"""Monte Carlo localisation on the simulator's ray marcher.

Poses here are the middle of the rear axle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from f0_gym.hardware.link.readings import OdometryGain, Travel, move_pose, pose_changes
from f0_gym.hardware.localization.matching import HINT_REACH, ScanMatcher, are_distinct, mismatch
from f0_gym.jit.compiler import kernel
from f0_gym.sim.lidar import Scanner, cast_scans
from f0_gym.support.arrays import Array

# Shares of a scan that the map must explain. Any corridor explains much of any other, so a search
# asks the most.
FOUND_FIT = 0.8
CONFIRMED_FIT = 0.6
LOST_FIT = 0.5
LOST_SPREAD = 0.7  # m, one standard deviation
_BEAMS = 32  # that weigh each particle; others at each update
_SHARPNESS = 0.8  # log-likelihood lost for each beam that misses
_AS_GOOD = 0.02  # a difference in fit that decides nothing
_LEAST_COVARIANCE = np.diag([0.02, 0.02, 0.01]) ** 2


class Fix(NamedTuple):
    """Where a car is."""

    pose: Array  # x, y, yaw
    covariance: Array  # (3, 3)
    fit: float  # the share of the scan that the map explains from there

    @property
    def spread(self) -> float:
        """Metres: the standard deviation of the position."""
        return math.sqrt(max(self.covariance[0, 0] + self.covariance[1, 1], 0.0))

    @property
    def is_doubtful(self) -> bool:
        return not (self.fit >= LOST_FIT and self.spread <= LOST_SPREAD)


class ParticleFilter:
    """Follows a car from a known pose."""

    def __init__(self, pose: Array, count: int, seed: int | None) -> None:
        self._random = np.random.default_rng(seed)
        self._particles = pose + self._random.normal(size=(count, 3)) * (0.03, 0.03, 0.02)
        self._pose = pose
        self._gain = OdometryGain()

    def update(self, matcher: ScanMatcher, travel: Travel) -> Fix:
        """Move by odometry, weigh by the scan and resample.

        The whole scan then polishes the mean.
        """
        particles = self._particles
        random = self._random
        count = len(self._particles)
        distance = math.hypot(travel.ahead, travel.left)
        # Odometry knows nothing of sliding, and its yaw rate is that of the commanded steering,
        # which the car lags.
        noise = random.standard_normal((count, 3), np.float32) * (
            0.002 + 0.04 * math.sqrt(distance),
            0.002 + 0.2 * distance,
            0.002 + 0.05 * distance + 0.3 * abs(travel.turn) + 0.5 * travel.swerve,
        )
        _move(particles, travel, self._gain.value, noise)
        weights = np.full(count, 1.0 / count)
        if not matcher.is_blind:
            beams = ((np.arange(_BEAMS) + random.random()) * len(matcher.ranges) / _BEAMS).astype(
                int
            )
            ranges = matcher.ranges[beams]
            scanner = matcher.scanner(matcher.angles[beams], matcher.laser_ahead)
            ranges = ranges.astype(np.float32)
            expected = np.empty((count, _BEAMS), np.float32)
            _count_misses(scanner, particles, ranges, (0.1 + 0.03 * ranges) ** 2, expected, weights)
            weights = np.exp(_SHARPNESS * (weights.min() - weights))
            weights /= weights.sum()
        mean = weights @ particles  # yaw is never wrapped, so it averages
        deviations = particles - mean
        covariance = (deviations.T * weights) @ deviations + _LEAST_COVARIANCE
        picks = np.searchsorted(np.cumsum(weights), (np.arange(count) + random.random()) / count)
        self._particles = particles.take(picks, axis=0, mode="clip")
        if matcher.is_blind:
            self._pose = move_pose(mean, 0.0)
            return Fix(self._pose, covariance, 0.0)
        pose = matcher.polish(mean, covariance)
        self._particles += (*(pose - mean)[:2], math.remainder(pose[2] - mean[2], math.tau))
        self._gain.add(pose_changes(self._pose, pose)[0], travel.ahead, matcher.pins(pose))
        self._pose = pose
        return Fix(pose, covariance, matcher.fit(pose))


def find_car(matcher: ScanMatcher, hints: Sequence[Array], everywhere: bool) -> Array:
    """The pose that explains a scan.

    Among places that look alike, the one nearest the first hint that has any.

    Where there is none, or no telling which, the ValueError says so.
    """
    found = matcher.search(hints, everywhere)
    if not found:
        raise ValueError("its scan has almost no returns; check the LIDAR")
    if found[0][0] < (FOUND_FIT if everywhere else CONFIRMED_FIT):
        where = "on the map" if everywhere else "near the given pose"
        raise ValueError(
            f"no place {where} explains more than {found[0][0]:.0%} of its scan; "
            "check the map, or give its pose"
        )
    poses = np.array([pose for fit, pose in found if fit >= found[0][0] - _AS_GOOD])
    for hint in hints:
        gaps = np.linalg.norm(poses[:, :2] - hint[:2], axis=1) + HINT_REACH * (
            1.0 - np.cos(poses[:, 2] - hint[2])
        )
        if gaps.min() < HINT_REACH:
            return poses[gaps.argmin()]
    if matcher.track.has_loop:  # a straight looks the same from both ends
        onward = (
            matcher.track.to_world(matcher.track.to_frenet(poses[:, :2]) + np.array([0.1, 0.0]))
            - poses[:, :2]
        )
        forward = onward[:, 0] * np.cos(poses[:, 2]) + onward[:, 1] * np.sin(poses[:, 2]) > 0.0
        poses = poses[forward] if forward.any() else poses
    others = poses[are_distinct(poses, poses[0])]
    if len(others):
        places = " and ".join(
            f"({x:.1f}, {y:.1f}, {yaw:.2f})" for x, y, yaw in (poses[0], others[0])
        )
        raise ValueError(f"{places} look alike; put it on the starting grid, or give its pose")
    return poses[0]


@kernel(allocates=False)
def _move(particles: Array, travel: Travel, gain: float, noise: Array) -> None:
    for i in range(len(particles)):
        particle = particles[i]
        ahead = travel.ahead * gain + noise[i, 0]
        left = travel.left * gain + noise[i, 1]
        cos, sin = math.cos(particle[2] + noise[i, 2] / 2), math.sin(particle[2] + noise[i, 2] / 2)
        particle[0] += ahead * cos - left * sin
        particle[1] += ahead * sin + left * cos
        particle[2] += travel.turn + noise[i, 2]


@kernel(allocates=False)
def _count_misses(
    scanner: Scanner,
    particles: Array,
    measured: Array,
    tolerances: Array,
    expected: Array,
    misses: Array,
) -> None:
    cast_scans(scanner, particles.reshape(-1), len(measured), expected.reshape(-1), len(measured))
    for i in range(len(particles)):
        misses[i] = mismatch(expected[i], measured, tolerances)
