"""Scripted scenes in a straight corridor, whose scans are worked out here by plain geometry."""

import copy
import math
import pickle

import numpy as np
import pytest

import f0_gym
from f0_agents import Perception

PERIOD = 0.025
CAR = f0_gym.load_vehicle("roboracer")
LIDAR = f0_gym.LidarParams(beams=1081, fov=1.5 * math.pi, max_range=10.0, noise=0.02)


@pytest.fixture(scope="module")
def track():
    """A ring 2 m wide around a block, in a hall of 30 m by 8 m. The first straight is at y = 1."""
    free = np.zeros((200, 640), bool)
    free[20:180, 20:620] = True
    free[60:140, 60:580] = False
    grid = f0_gym.OccupancyGrid(free, 0.05, (-1.0, -1.0, 0.0))
    return f0_gym.Track(grid, [(1, 1), (29, 1), (29, 7), (1, 7)])


def meet(origin, angles, x, y, half_x, half_y):
    """The distances at which rays enter and leave a rectangle along the axes."""
    steps = np.array([np.cos(angles), np.sin(angles)]) + 1e-12
    low = (np.array([x - half_x, y - half_y]) - origin)[:, None] / steps
    high = (np.array([x + half_x, y + half_y]) - origin)[:, None] / steps
    return np.minimum(low, high).max(axis=0), np.maximum(low, high).min(axis=0)


class Scene:
    def __init__(self, track, cars=2, lidar=LIDAR, car_box=0.12, period=PERIOD, walls_in=0.0):
        self.race = f0_gym.RaceInfo(
            track=track,
            vehicle=CAR,
            lidar=lidar,
            period=period,
            cars=cars,
            car_box=car_box,
            obstacles=True,
        )
        self.perception = Perception(self.race)
        self.rng = np.random.default_rng(0)
        self.walls_in = walls_in

    def observe(self, pose, cars=(), boxes=(), pose_error=(0.0, 0.0, 0.0)):
        """`cars` are (x, y) and face along +x. `boxes` are (x, y, side)."""
        lidar, box, inset = self.race.lidar, self.race.car_box, self.walls_in
        origin = np.array(pose[:2]) + lidar.offset * np.array([np.cos(pose[2]), np.sin(pose[2])])
        angles = pose[2] + lidar.angles
        scan = meet(origin, angles, 15, 4, 15 - inset, 4 - inset)[1]
        solids = [(15, 4, 13 + inset, 2 + inset), *((x, y, s / 2, s / 2) for x, y, s in boxes)]
        for x, y in cars:
            shown = (x - CAR.cog_to_rear, y, box / 2, box / 2)
            solids.append(shown if box else (x, y, CAR.length / 2, CAR.width / 2))
        for solid in solids:
            enter, leave = meet(origin, angles, *solid)
            scan = np.where((enter > 0) & (enter < leave), np.minimum(scan, enter), scan)
        scan = np.minimum(scan + self.rng.normal(0, lidar.noise, len(scan)), lidar.max_range)
        return {"pose": np.add(pose, pose_error), "scan": scan.astype(np.float32)}

    def see(self, *scene, times=1, **more):
        for _ in range(times):
            self.perception.update(self.observe(*scene, **more))
        return self.perception

    def times(self, seconds):
        return self.race.period * np.arange(round(seconds / self.race.period))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"car_box": 0.0},
        {"period": 0.01},
        {"period": 0.1},
        {"walls_in": 0.05},
        {"lidar": f0_gym.LidarParams(beams=360, fov=math.tau, noise=0.01, offset=0.0)},
    ],
    ids=["rules", "whole body", "quick", "slow", "walls off", "all round"],
)
def test_a_moving_car_is_tracked_from_a_wrong_pose(track, options):
    scene = Scene(track, **options)
    for t in scene.times(1.0):
        seen = scene.see((5 + 4 * t, 1, 0), [(8 + 3 * t, 0.7)], pose_error=(0.0, 0.08, -0.03))
    x, y, yaw, speed, tracked = seen.opponents[0]
    assert tracked == 1
    assert math.dist((x, y), (8 + 3 * t, 0.7)) < 0.1
    assert yaw == pytest.approx(0.0, abs=0.15)
    assert speed == pytest.approx(3.0, abs=0.4)
    assert seen.pose[1:] == pytest.approx((1.0, 0.0), abs=0.02)
    assert (seen.opponent_errors > 0).all()
    assert (seen.opponent_errors < (0.15, 0.8)).all()
    assert not len(seen.obstacles)


def test_a_cars_speed_is_known_within_a_sixth_of_a_second(track):
    scene = Scene(track)
    for t in scene.times(0.17):
        seen = scene.see((5, 1, 0), [(9 + 2 * t, 1.2)])
    assert seen.opponents[0, 3] == pytest.approx(2.0, abs=0.5)


@pytest.mark.parametrize("seed", range(5))
def test_a_box_is_covered_by_its_radius_and_no_more(track, seed):
    scene, rng = Scene(track), np.random.default_rng(seed)
    x, y, side = 12.0, rng.choice([0.35, 1.6]), rng.uniform(0.22, 0.5)
    for t in scene.times(1.0):
        seen = scene.see((6 + 4 * t, 1, 0), boxes=[(x, y, side)])
    ((found_x, found_y, radius, _),) = seen.obstacles
    assert math.dist((found_x, found_y), (x, y)) < 0.07
    assert radius == pytest.approx(side / math.sqrt(2) + 0.02, abs=0.05)
    assert not seen.opponents.any()


def test_a_box_against_a_wall_is_no_car(track):
    seen = Scene(track).see((8, 1, 0), boxes=[(11, 0.125, 0.25)], times=10)
    assert not seen.opponents.any()
    assert seen.obstacles[:, :3] == pytest.approx(np.array([(11, 0.125, 0.19)]), abs=0.07)


def test_a_box_is_remembered_until_it_is_seen_gone(track):
    scene = Scene(track)
    scene.see((8, 1, 0), boxes=[(12, 0.6, 0.3)], times=10)
    assert len(scene.see((15, 7, math.pi), times=200).obstacles) == 1  # a jump to the far side
    assert len(scene.see((8, 1, 0)).obstacles) == 1  # one scan is not enough
    assert len(scene.see((8, 1, 0), times=8).obstacles) == 0


def test_a_small_still_thing_has_a_cars_size_only_in_a_race_with_others(track):
    standing = [(5.8, 1.3), (9.0, 0.5)]
    seen = Scene(track, cars=2).see((5, 1, 0), standing, times=10)
    (car,), (obstacle,) = seen.opponents, seen.obstacles
    found = sorted([car[:2].tolist(), obstacle[:2].tolist()])
    assert np.array(found) == pytest.approx(np.array(standing), abs=0.06)
    assert car[3:] == pytest.approx((0.0, 1.0))
    assert obstacle[2] == pytest.approx(math.hypot(CAR.length, CAR.width) / 2)
    assert Scene(track, cars=1).see((5, 1, 0), standing, times=10).obstacles[:, 2].max() < 0.15


def test_three_cars_keep_their_rows_as_they_hide_one_another(track):
    scene = Scene(track, cars=4)
    rows = None
    for t in scene.times(2.0):
        cars = np.array([(7 + 3 * t, 0.5 + 0.4 * t), (8 + 3 * t, 1.0), (9 + 3 * t, 1.5 - 0.4 * t)])
        found = scene.see((5 + 3 * t, 1, 0), cars).opponents
        if t > 0.2:
            rows = found[:, 0].argsort() if rows is None else rows
            assert found[rows, :2] == pytest.approx(cars, abs=0.3)


def test_a_car_that_is_passed_is_kept_behind_the_view(track):
    scene = Scene(track)
    for t in scene.times(2.0):
        seen = scene.see((5 + 4 * t, 1.3, 0), [(6.2 + 3 * t, 0.8)])
    assert seen.opponents[0, 4] == 1
    assert math.dist(seen.opponents[0, :2], (6.2 + 3 * t, 0.8)) < 2 * seen.opponent_errors[0, 0] < 2


def test_a_car_that_stops_dead_keeps_its_row_and_one_that_vanishes_loses_it(track):
    scene = Scene(track)
    for t in scene.times(1.0):
        seen = scene.see((5, 1, 0), [(7 + 4 * min(t, 0.6), 1)])
        assert seen.opponents[0, 4] == (t > 0)
    assert seen.opponents[0, [0, 3]] == pytest.approx((9.4, 0.0), abs=0.3)
    assert not scene.see((5, 1, 0), times=10).opponents.any()


@pytest.mark.parametrize("fault", [math.nan, math.inf, -math.inf, 0.0, -1.0])
def test_bad_beams_and_poses_invent_nothing_and_lose_nothing(track, fault):
    scene = Scene(track)
    for step in range(30):
        observation = scene.observe((8, 1, 0), boxes=[(11, 0.6, 0.3)])
        observation["scan"][scene.rng.random(LIDAR.beams) < (1.0 if step == 20 else 0.1)] = fault
        scene.perception.update(observation, (fault, 1, 0) if step == 25 else None)
    assert scene.perception.obstacles[:, :2] == pytest.approx(np.array([(11, 0.6)]), abs=0.07)
    assert not scene.perception.opponents.any()


def test_shared_poses_are_passed_on_and_are_no_obstacles(track):
    scene = Scene(track, car_box=0.0)
    shared = np.array([[7.0, 1.4, 0.0, 0.0, 1.0]])
    for _ in range(5):
        observation = scene.observe((5, 1, 0), [(7, 1.4)], [(9, 0.5, 0.3)])
        scene.perception.update(observation | {"opponents": shared})
    paths = scene.perception.overlay_paths()
    assert np.array_equal(scene.perception.opponents, shared)
    assert paths["obstacles"][:, :4].mean(axis=1) == pytest.approx(np.array([(9, 0.5)]), abs=0.07)
    assert np.ptp(paths["cars"][0], axis=0) == pytest.approx((CAR.length, CAR.width))


def test_it_needs_neither_a_loop_nor_many_beams(track):
    scene = Scene(f0_gym.Track(track.grid, None))
    for t in scene.times(1.0):
        seen = scene.see((5, 1, 0), [(7 + 2 * t, 1)])
    assert seen.opponents[0, 2:] == pytest.approx((0.0, 2.0, 1.0), abs=0.3)
    lone = Scene(track, cars=1, lidar=f0_gym.LidarParams(beams=1))
    assert lone.see((5, 1, 0), boxes=[(7, 1, 0.3)], times=5).obstacles[0, 0] == pytest.approx(
        7, 0.1
    )


def test_copies_go_on_alike(track):
    scene = Scene(track)
    original = scene.see((5, 1, 0), [(7, 1)], times=3)
    twins = [original, copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    observation = scene.observe((5, 1, 0), [(7.05, 1)])
    for twin in twins:
        twin.update(observation)
    assert all(np.array_equal(twin.opponents, original.opponents) for twin in twins)


def test_a_scan_of_another_lidar_is_refused(track):
    with pytest.raises(ValueError, match=r"scan must have the shape \(1081,\)"):
        Scene(track).perception.update({"pose": np.zeros(3), "scan": np.ones(108)})
