"""Monte Carlo localisation on the simulator's ray marcher.

Poses here are the middle of the rear axle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from f0_gym.hardware.link.readings import OdometryGain, Travel, move_pose, pose_changes
from f0_gym.hardware.localization.matching import ScanMatcher, are_distinct, mismatch
from f0_gym.jit.compiler import kernel
from f0_gym.sim.lidar import Scanner, cast_scans
from f0_gym.support.arrays import Array

# The fits that a search needs. Any corridor explains much of any other, so one over the whole map
# asks the most.
FOUND_FIT = 0.8
CONFIRMED_FIT = 0.6
_AS_GOOD = 0.02  # a difference in fit that decides nothing
_HINT_REACH = 2.5  # m within which a hint decides between places that look alike

_LOST_AGREEMENT = 0.55
_LOST_SPREAD = 0.7  # m, one standard deviation

_BEAMS = 32  # that weigh each particle; others at each update
_BEAM_TOLERANCE = 0.1  # m, plus a share of the range, beyond which a beam misses
_BEAM_GROWTH = 0.03
_SHARPNESS = 0.8  # log-likelihood lost for each beam that misses
_FIRST_SPREAD = (0.03, 0.03, 0.02)  # m, m and rad
_LEAST_COVARIANCE = np.diag([0.02, 0.02, 0.01]) ** 2

# Standard deviations of a move. Odometry knows nothing of sliding, and its yaw rate is that of the
# commanded steering, which the car lags.
_LEAST_NOISE = 0.002  # m or rad
_AHEAD_NOISE = 0.04  # m for each √m
_SIDEWAYS_NOISE = 0.2  # m for each m
_DRIFT_NOISE = 0.05  # rad for each m
_TURN_NOISE = 0.3  # rad for each rad
_SWERVE_NOISE = 0.5  # rad for each rad

# In a spin the wheels say nothing of the car's course. So some particles keep their momentum.
_SLIDING_SHARE = 0.2
_SLOWEST_SLIDE = 1.5  # m/s; a slower car has grip, and its wheels know best
_VELOCITY_MEMORY = 0.06  # s
_LONGEST_SLIDE = 0.25  # s between scans, beyond which the last velocity says nothing

# When the fit of a fast car falls, the places to which it may have slid are searched. A slow one
# has been carried off, and a search would only find a place that looks alike.
_SEARCH_BELOW_FIT = 0.6
_SEARCH_AFTER_FALL = 0.2  # below the usual fit
_FIT_MEMORY = 40  # scans
_LONGEST_SPIN = 1.5  # s
_SEARCH_PERIOD = 0.045  # s, as a search costs several updates
_SEARCH_RADII = (0.45, 1.5)  # m, at first and at most
_SEARCH_WIDENING = 5.0  # m/s
_RECOVERED_FIT = 0.7
_RECOVERY_GAIN = 0.15  # in both fit and agreement, for the filter to move there


class Fix(NamedTuple):
    """Where a car is."""

    pose: Array  # x, y, yaw
    covariance: Array  # (3, 3)
    # As in Match.
    fit: float
    agreement: float

    @property
    def spread(self) -> float:
        """Metres: the standard deviation of the position."""
        return math.sqrt(max(self.covariance[0, 0] + self.covariance[1, 1], 0.0))

    @property
    def is_doubtful(self) -> bool:
        return not (self.agreement >= _LOST_AGREEMENT and self.spread <= _LOST_SPREAD)


class ParticleFilter:
    """Follows a car from a known pose."""

    def __init__(self, pose: Array, count: int, seed: int | None) -> None:
        self._random = np.random.default_rng(seed)
        self._count = count
        self._scatter(pose)
        self._pose = pose
        self._gain = OdometryGain()
        self._velocity = np.zeros(2)  # m/s along the map's axes
        # When the last scan was, the last that fitted well, and the last search.
        self._time = self._fitted_at = self._searched_at = -math.inf
        self._usual_fit = 1.0
        self._fast_at = -math.inf  # when the car was last fast enough to slide

    @property
    def _is_fast(self) -> bool:
        return math.hypot(*self._velocity) > _SLOWEST_SLIDE

    def update(self, matcher: ScanMatcher, travel: Travel) -> Fix:
        """Move by odometry, weigh by the scan and resample. The whole scan polishes the mean."""
        duration = matcher.scan.time - self._time
        self._time = matcher.scan.time
        is_recent = 0.0 < duration < _LONGEST_SLIDE
        self._predict(travel, duration if is_recent else 0.0)
        mean, covariance = self._resample(self._weigh(matcher))
        if matcher.is_blind:
            self._pose = move_pose(mean, 0.0)
            return Fix(self._pose, covariance, 0.0, 0.0)
        pose = matcher.polish(mean, covariance)
        self._particles += (*(pose - mean)[:2], math.remainder(pose[2] - mean[2], math.tau))
        fix = Fix(pose, covariance, *matcher.match(pose))
        if recovered := self._recover(matcher, fix):
            fix = recovered
            self._scatter(fix.pose)
        else:
            moved = pose_changes(self._pose, pose)[0]
            self._gain.add(moved, travel.ahead, matcher.fixes_distance(pose))
            if is_recent:
                surprise = (pose - self._pose)[:2] / duration - self._velocity
                self._velocity -= math.expm1(-duration / _VELOCITY_MEMORY) * surprise
        if not is_recent:
            self._velocity[:] = 0.0
        self._pose = fix.pose
        return fix

    def _scatter(self, pose: Array) -> None:
        self._particles = pose + self._random.normal(size=(self._count, 3)) * _FIRST_SPREAD

    def _predict(self, travel: Travel, duration: float) -> None:
        distance = math.hypot(travel.ahead, travel.left)
        turning = _TURN_NOISE * abs(travel.turn) + _SWERVE_NOISE * travel.swerve
        spreads = _LEAST_NOISE + np.array(
            [
                _AHEAD_NOISE * math.sqrt(distance),
                _SIDEWAYS_NOISE * distance,
                _DRIFT_NOISE * distance + turning,
            ]
        )
        noise = self._random.standard_normal((self._count, 3), np.float32) * spreads
        may_slide = duration > 0.0 and self._is_fast
        sliding = self._random.random(self._count) < _SLIDING_SHARE * may_slide
        slide = self._velocity * duration
        slid = self._particles[sliding, :2] + slide
        _move(self._particles, travel, self._gain.value, noise)
        scatter = _LEAST_NOISE + _SIDEWAYS_NOISE * math.hypot(*slide)
        self._particles[sliding, :2] = slid + self._random.normal(0.0, scatter, slid.shape)

    def _weigh(self, matcher: ScanMatcher) -> Array:
        misses = np.zeros(self._count)
        if not matcher.is_blind:
            spread = (np.arange(_BEAMS) + self._random.random()) / _BEAMS
            totals = np.cumsum(matcher.weights, dtype=float)
            beams = np.searchsorted(totals, spread * totals[-1])
            ranges = matcher.ranges[beams].astype(np.float32)
            tolerances = (_BEAM_TOLERANCE + _BEAM_GROWTH * ranges) ** 2
            scanner = matcher.scanner(matcher.angles[beams], matcher.laser_ahead)
            expected = np.empty((self._count, _BEAMS), np.float32)
            _count_misses(scanner, self._particles, ranges, tolerances, expected, misses)
        weights = np.exp(_SHARPNESS * (misses.min() - misses))
        return weights / weights.sum()

    def _resample(self, weights: Array) -> tuple[Array, Array]:
        """Draw new particles by weight. Return the weighted mean and covariance."""
        mean = weights @ self._particles  # yaw is never wrapped, so it averages
        deviations = self._particles - mean
        covariance = (deviations.T * weights) @ deviations + _LEAST_COVARIANCE
        marks = (np.arange(self._count) + self._random.random()) / self._count
        picks = np.searchsorted(np.cumsum(weights), marks)
        self._particles = self._particles.take(picks, axis=0, mode="clip")
        return mean, covariance

    def _recover(self, matcher: ScanMatcher, fix: Fix) -> Fix | None:
        """A clearly better pose nearby, if this one fits badly and there is one."""
        now = self._time
        if self._is_fast:
            self._fast_at = now
        self._usual_fit += (fix.fit - self._usual_fit) / _FIT_MEMORY
        if fix.fit >= max(_SEARCH_BELOW_FIT, self._usual_fit - _SEARCH_AFTER_FALL):
            self._fitted_at = now
            return None
        if now - self._fast_at > _LONGEST_SPIN:
            return None
        if now - self._searched_at < _SEARCH_PERIOD or fix.agreement > 1.0 - _RECOVERY_GAIN:
            return None
        self._searched_at = now
        radius = np.clip(_SEARCH_WIDENING * (now - self._fitted_at), *_SEARCH_RADII)
        _, pose = matcher.search([fix.pose], False, radius)[0]
        found = Fix(pose, fix.covariance, *matcher.match(pose))
        gain = min(found.fit - fix.fit, found.agreement - fix.agreement)
        return found if found.fit >= _RECOVERED_FIT and gain >= _RECOVERY_GAIN else None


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
        turned = 1.0 - np.cos(poses[:, 2] - hint[2])
        gaps = np.linalg.norm(poses[:, :2] - hint[:2], axis=1) + _HINT_REACH * turned
        if gaps.min() < _HINT_REACH:
            return poses[gaps.argmin()]
    track = matcher.track
    if track.has_loop:  # a straight looks the same from both ends
        onward = track.to_world(track.to_frenet(poses[:, :2]) + np.array([0.1, 0.0])) - poses[:, :2]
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
