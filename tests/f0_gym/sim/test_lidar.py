import math

import numpy as np
import pytest

import f0_gym
from f0_gym.toolkit import cast_scan, make_scanner


def walk_cells(grid, origin, angles, max_range):
    """Exact ranges in float64, by stepping each ray from cell to cell (Amanatides and Woo)."""
    start = grid.to_cells(origin)
    direction = np.column_stack([np.cos(angles - grid.origin[2]), np.sin(angles - grid.origin[2])])
    direction[direction == 0] = 1e-300
    cell = np.tile(np.floor(start).astype(int), (len(angles), 1))
    free, travelled, live = np.pad(grid.free, 1), np.zeros(len(angles)), np.arange(len(angles))
    while len(
        live := live[free[cell[live, 1] + 1, cell[live, 0] + 1] & (travelled[live] < max_range)]
    ):
        to_edge = (cell[live] + (direction[live] > 0) - start) / direction[live]
        axis = to_edge.argmin(axis=1)
        travelled[live] = to_edge.min(axis=1) * grid.resolution
        cell[live, axis] += np.sign(direction[live, axis]).astype(int)
    return np.minimum(travelled, max_range)


def share_within_a_millimetre(track, points, lidar):
    scanner, ranges, errors = make_scanner(track, lidar), np.empty(lidar.beams, np.float32), []
    for (x, y), yaw in zip(
        points, np.random.default_rng(0).uniform(-np.pi, np.pi, len(points)), strict=True
    ):
        cast_scan(scanner, x, y, yaw, ranges)
        sensor = (x + lidar.offset * math.cos(yaw), y + lidar.offset * math.sin(yaw))
        errors.append(
            np.abs(ranges - walk_cells(track.grid, sensor, yaw + lidar.angles, lidar.max_range))
        )
    return np.mean(np.array(errors) < 1e-3)


@pytest.mark.parametrize("beams", [1, 2, 13, 108, 1080, 8192])
def test_beams_match_cell_walking_among_specks_on_a_turned_map(beams):
    rng = np.random.default_rng(beams)
    grid = f0_gym.OccupancyGrid(rng.random((300, 400)) > 0.002, 0.04, (3.0, -8.0, 0.6))
    points = grid.to_world(rng.uniform(20, 280, (6, 2)))
    lidar = f0_gym.LidarParams(beams=beams, max_range=9.0)
    assert share_within_a_millimetre(f0_gym.Track(grid, None), points, lidar) >= 0.999


@pytest.mark.parametrize("name", ["paper", "aut", "spielberg"])
def test_beams_match_cell_walking_on_real_maps(maps, name):
    track = f0_gym.load_track(maps / name)
    points = track.to_world(
        np.random.default_rng(1).uniform((0, -0.3), (track.length, 0.3), (30, 2))
    )
    assert share_within_a_millimetre(track, points, f0_gym.LidarParams()) >= 0.999


def test_no_beam_slips_between_the_cells_of_a_diagonal_wall():
    rows, columns = np.indices((101, 101))
    diamond = f0_gym.Track(
        f0_gym.OccupancyGrid(abs(rows - 50) + abs(columns - 50) != 20, 0.25), None
    )
    lidar, ranges = (
        f0_gym.LidarParams(beams=8001, fov=math.tau, offset=0.0),
        np.empty(8001, np.float32),
    )
    for start in (12.5, 12.625):  # on a cell's corner, and in its middle
        cast_scan(make_scanner(diamond, lidar), start, start, 0.0, ranges)
        assert ranges.max() < 5.2


def test_beams_start_at_the_mount_and_include_both_ends(posed, lane):
    scan = posed(lane, (40.0, 0.5, 0.0), lidar={"beams": 3, "fov": math.pi})[1]["car_0"]["scan"]
    assert scan == pytest.approx([2.5, 10.0 - 0.10355, 1.5], abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_another_car_shows_as_its_rectangle(posed, field, seed):
    rng = np.random.default_rng(seed)
    bearing, own_yaw, yaw = rng.uniform(-np.pi, np.pi, 3)
    # Straight behind, where the scan's ends meet.
    bearing = own_yaw + np.pi if seed < 3 else bearing
    centre = rng.uniform(0.75, 4) * np.array([np.cos(bearing), np.sin(bearing)])
    lidar = f0_gym.LidarParams(fov=math.tau)
    vehicles = ["formulazero", {"length": 0.7, "width": 0.25}]
    scan = posed(field, (0, 0, own_yaw), (*centre, yaw), lidar=lidar, vehicle=vehicles)[1]["car_0"][
        "scan"
    ]

    corners = np.array([0.35 + 0.125j, -0.35 + 0.125j, -0.35 - 0.125j, 0.35 - 0.125j]) * np.exp(
        1j * yaw
    )
    corners += complex(*centre) - lidar.offset * np.exp(1j * own_yaw)
    a = corners[:, None] * np.exp(-1j * (own_yaw + lidar.angles))  # each side, seen along each beam
    b = np.roll(a, 1, axis=0)
    crossing = a.real - a.imag * (b.real - a.real) / (b.imag - a.imag)
    expected = np.where((a.imag * b.imag <= 0) & (crossing > 0), crossing, 30.0).min(axis=0)
    assert (expected < 30).sum() > 5
    assert scan == pytest.approx(expected, abs=1e-3)


def test_noise_and_dropped_beams_have_the_asked_statistics(posed, ring):
    clean = posed(ring, (5, 0, 1.5), lidar={"beams": 1081})[1]["car_0"]["scan"]
    env, _ = posed(ring, (5, 0, 1.5), lidar={"beams": 1081, "noise": 0.02, "dropout": 0.1})
    scans = np.array([env.step({"car_0": (0, 0)})[0]["car_0"]["scan"] for _ in range(200)])
    errors = np.where(scans == 30.0, np.nan, scans - clean)
    assert np.isnan(errors).mean() == pytest.approx(0.1, abs=0.003)
    assert (np.nanmean(errors), np.nanstd(errors)) == pytest.approx((0.0, 0.02), abs=2e-4)
    assert np.nanstd(errors, axis=0).min() > 0.015
    for later in (np.roll(errors, 1, axis=0), np.roll(errors, 1, axis=1)):
        assert abs(np.nanmean(errors * later)) / 0.02**2 < 0.01


def test_pose_noise_reaches_all_who_see_the_pose_but_not_the_referee(posed, ring):
    env, _ = posed(ring, (5, 0, 1.5), (0, 5, 3.0), pose_noise=0.05, yaw_noise=0.02)
    steps = [env.step({"car_0": (0, 0), "car_1": (0, 0)}) for _ in range(2000)]
    poses = np.array([step[0]["car_0"]["pose"] for step in steps])
    assert poses.std(axis=0) == pytest.approx([0.05, 0.05, 0.02], rel=0.06)
    assert poses.mean(axis=0) == pytest.approx([5, 0, 1.5], abs=0.005)
    assert np.array_equal(poses, [step[0]["car_1"]["opponents"][0, :3] for step in steps])
    assert [step[0]["car_0"]["frenet"][1] for step in steps] == pytest.approx(
        5 - np.hypot(*poses.T[:2]), abs=2e-3
    )
    assert len({step[4]["car_0"]["progress"] for step in steps}) == 1
