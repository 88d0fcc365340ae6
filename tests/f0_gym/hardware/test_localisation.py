import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from f0_gym import LidarParams, OccupancyGrid, Track, load_track
from f0_gym.hardware.link.readings import Scan, Travel, move_pose, reckon
from f0_gym.hardware.localization.matching import ScanMatcher
from f0_gym.hardware.localization.particles import Fix, ParticleFilter, find_car
from f0_gym.toolkit import cast_scan, make_scanner

LASER = 0.27
STANDING = Travel(0.0, 0.0, 0.0, 0.0)


def scan_at(track, pose, random, time=0.0):
    lidar, ranges = (
        LidarParams(beams=811, fov=4.712, max_range=10.0, offset=LASER),
        np.empty(811, np.float32),
    )
    cast_scan(make_scanner(track, lidar), *pose, ranges)
    ranges = np.where(ranges < 10.0, ranges + random.normal(0.0, 0.02, 811), 65.533)
    return ScanMatcher(track, Scan.clean(time, -2.356, 4.712 / 810, ranges, 0.02, 10.0), LASER)


def pose_on(track, s, d=0.0):
    here, ahead = track.to_world([(s, d), (s + 0.1, d)])
    return np.array([*here, math.atan2(*(ahead - here)[::-1])])


@given(
    st.sampled_from([(1081, 4.712), (811, 4.712), (360, math.tau * 359 / 360)]),
    st.booleans(),
    st.integers(2, 1500),
)
def test_resampling_keeps_each_direction(sensor, backward, beams):
    count, fov = sensor
    first = 0.0 if fov > 6 else -fov / 2  # a full circle that starts straight ahead
    angles = np.linspace(first, first + fov, count)[:: -1 if backward else 1]
    scan = Scan.clean(0.0, angles[0], angles[1] - angles[0], 5.0 + np.sin(angles), 0.1, 30.0)
    lidar = LidarParams(beams=beams)
    assert np.abs(scan.resample(lidar) - 5.0 - np.sin(lidar.angles)).max() < 0.01


def test_dropouts_are_filled_and_open_space_reads_the_maximum():
    ranges = np.full(1081, 2.0, np.float32)
    ranges[[0, 10, 20, 30, 31]], ranges[40], ranges[500:600] = (
        (np.nan, 65.533, 0.0, np.inf, -1),
        -np.inf,
        65.533,
    )
    scan, expected = Scan.clean(0.0, -2.356, 4.712 / 1080, ranges, 0.06, 30.0), np.full(1081, 2.0)
    expected[40], expected[500:600] = 0.06, 12.0
    assert scan.resample(LidarParams(beams=1081, fov=4.712, max_range=12.0)) == pytest.approx(
        expected
    )
    assert scan.resample(LidarParams(beams=3, fov=6.0, max_range=12.0))[[0, 2]].tolist() == [
        12.0,
        12.0,
    ]
    assert (
        Scan.clean(0.0, -2.0, 0.1, np.full(41, np.nan), 0.0, 9.0).resample(LidarParams()) == 30.0
    ).all()


def test_odometry_integrates_to_a_circle():
    travel = reckon(np.array([[0.0, 2.0, 1.0], [9.0, 2.0, 1.0]]), 1.0, 1.0 + math.pi / 2)
    assert travel == pytest.approx((2.0, 2.0, math.pi / 2, 0.0), abs=1e-4)


def test_a_standing_car_is_found_anywhere_even_beside_an_obstacle():
    track, random = load_track("hall"), np.random.default_rng(0)
    for s in random.uniform(0.0, track.length, 5):
        pose = move_pose(
            pose_on(track, s, random.uniform(-0.4, 0.4)), 0.0, 0.0, random.uniform(-0.5, 0.5)
        )
        scan = scan_at(track, pose, random).scan
        scan.ranges[100:220] = 0.3
        assert find_car(ScanMatcher(track, scan, LASER), [], True) == pytest.approx(pose, abs=0.03)


def test_places_that_look_alike_need_a_hint():
    room = Track(OccupancyGrid(np.ones((80, 140), bool), 0.05), None)
    pose = np.array([1.5, 1.0, 0.3])
    matcher = scan_at(room, pose, np.random.default_rng(0))
    with pytest.raises(ValueError, match="look alike"):
        find_car(matcher, [], True)
    assert find_car(matcher, [np.array([2.2, 1.4, 0.0])], False) == pytest.approx(pose, abs=0.02)


def test_the_filter_follows_bad_odometry_and_knows_how_sure_it_is():
    track, random = load_track("hall"), np.random.default_rng(1)
    poses = [pose_on(track, s) for s in np.arange(0.0, 30.0, 0.3)]  # 4.5 m/s at 15 Hz
    particles = ParticleFilter(poses[0], 500, 0)
    for before, pose in itertools.pairwise(poses):
        turn = math.remainder(pose[2] - before[2], math.tau)
        fix = particles.update(
            scan_at(track, pose, random), Travel(0.3 * 1.15, 0.0, 1.4 * turn, 0.0)
        )
        error = (fix.pose - pose + math.pi) % math.tau - math.pi
        assert np.abs(error).max() < 0.05 and error @ np.linalg.solve(fix.covariance, error) < 9.0
        assert not fix.is_doubtful and fix.spread < 0.2
    blind = ScanMatcher(track, Scan(0.0, -2.0, 0.01, np.full(400, np.nan, np.float32)), LASER)
    unseen = particles.update(blind, Travel(1.0, 0.0, 0.0, 0.0))
    assert unseen.is_doubtful and unseen.spread > 2 * fix.spread


def test_unmapped_things_lower_the_fit_but_only_a_wrong_pose_is_lost():
    track, random = load_track("hall"), np.random.default_rng(2)
    lost = []
    for s in random.uniform(0.0, track.length, 12):
        pose = pose_on(track, s)
        scan = scan_at(track, pose, random).scan
        wrong = move_pose(pose, 0.0, 0.4, 0.6)
        seen = ScanMatcher(track, scan, LASER).match(wrong)
        lost.append(Fix(wrong, np.zeros((3, 3)), *seen).is_doubtful)
        for first in (0, 280, 560):  # a crowd hides three quarters of the walls
            scan.ranges[first : first + 200] = random.uniform(0.2, 0.5)
        fix = ParticleFilter(pose, 200, 0).update(ScanMatcher(track, scan, LASER), STANDING)
        assert fix.fit < 0.5 and not fix.is_doubtful
        assert math.dist(fix.pose[:2], pose[:2]) < 0.1
    assert all(lost)


def test_a_speck_on_the_map_under_the_laser_does_not_lose_the_car():
    track = load_track("hall")
    pose = pose_on(track, 12.0)
    scan = scan_at(track, pose, np.random.default_rng(0)).scan
    column, row = track.grid.to_cells(move_pose(pose, LASER)[:2]).astype(int)
    free = track.grid.free.copy()
    free[row - 1 : row + 2, column - 1 : column + 2] = False
    match = ScanMatcher(Track(track.grid.with_free(free), None), scan, LASER).match(pose)
    assert match.fit < 0.1 and match.agreement > 0.8


@pytest.mark.parametrize("s", [8.0, 13.0, 22.0])
def test_the_filter_follows_a_spin_that_odometry_knows_nothing_of(s):
    track, random, period = load_track("hall"), np.random.default_rng(3), 0.025
    particles, spin = ParticleFilter(pose_on(track, s - 2.0), 500, 0), 0.0
    before = pose_on(track, s - 2.0)
    for step, ahead in enumerate(np.arange(-2.0, 2.0, 4.0 * period)):
        spin += 5.0 * period * (ahead > 0.0)
        pose = move_pose(pose_on(track, s + ahead), 0.0, 0.0, spin)
        turn = math.remainder(pose[2] - before[2], math.tau)
        travel = STANDING if spin else Travel(4.0 * period, 0.0, turn, 0.0)  # the wheels lock
        fix = particles.update(scan_at(track, pose, random, step * period), travel)
        before = pose
    for later in range(1, 7):
        fix = particles.update(scan_at(track, pose, random, (step + later) * period), STANDING)
    assert not fix.is_doubtful and math.dist(fix.pose[:2], pose[:2]) < 0.1
    assert math.cos(fix.pose[2] - pose[2]) > 0.999


@pytest.mark.parametrize(("name", "start", "end"), [("drive2", 25, 36), ("drive5", 0, 18)])
def test_real_scans_are_followed_through_a_spin_and_over_a_flawed_map(
    real_drives, name, start, end
):
    track = load_track(real_drives.parent / "narrow-maps" / "ipz20")
    rows = np.loadtxt(real_drives / f"{name}.csv", delimiter=",", skiprows=1)
    rows = rows[(rows[:, 0] >= start) & (rows[:, 0] < end)]
    particles, gaps = ParticleFilter(rows[0, 1:4], 500, 0), []
    for before, row in itertools.pairwise(rows):
        scan = Scan.clean(row[0], -2.18166, 0.109083, row[8:], 0.02, 30.0)
        travel = reckon(rows[:, [0, 4, 5]], before[0], row[0])
        fix = particles.update(ScanMatcher(track, scan, 0.23), travel)
        gaps.append(math.dist(fix.pose[:2], row[1:3]))  # from the team's own localisation
        assert not fix.is_doubtful
    assert np.median(gaps) < 0.12 and max(gaps) < 0.4
