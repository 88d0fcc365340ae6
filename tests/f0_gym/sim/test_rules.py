import math

import numpy as np
import pytest
from pettingzoo.test import api_test, parallel_api_test
from scipy import ndimage

import f0_gym

EXACT = {"pose_noise": 0, "yaw_noise": 0, "lidar": {"noise": 0, "dropout": 0}}
OPEN = f0_gym.Track(f0_gym.OccupancyGrid(np.ones((300, 300)), 0.1, (-15, -15, 0)), None)


def roboracer(**options):
    return f0_gym.parallel_env(rules="roboracer", **options)


def test_single_values_override_the_rules_and_the_driver_is_told():
    env = roboracer(lidar={"beams": 108}, vehicle={"friction": 0.5}, share_poses=[True, False])
    observations, _ = env.reset(seed=0)
    told = env.race_info("car_1")
    assert (told.lidar.beams, told.lidar.max_range, told.lidar.noise) == (108, 10.0, 0.02)
    assert (told.vehicle.friction, told.vehicle.tyres, told.period) == (0.5, "pacejka", 0.025)
    assert (told.share_poses, told.odometry, told.car_box) == (False, "wheels", 0.12)
    assert ["opponents" in one for one in observations.values()] == [True, False]
    assert all(env.observation_space(car).contains(one) for car, one in observations.items())


def test_pettingzoo_accepts_the_rules():
    options = {"rules": "roboracer", "obstacles": 2, "max_time": 2, "preset": "rl"}
    parallel_api_test(f0_gym.parallel_env(**options), 100)
    api_test(f0_gym.env(**options), 100)


def test_the_grid_is_staggered_by_the_rules():
    env = roboracer(cars=4, track="oval")
    env.reset(seed=0)
    s, d = env.race_info("car_0").track.to_frenet(env.ground_truth()["pose"][:, :2]).T
    assert np.diff(s) == pytest.approx([-0.8] * 3) and abs(np.diff(d)) == pytest.approx([0.3] * 3)


def test_the_pose_error_wanders_and_odometry_has_no_sideways_speed():
    batch = f0_gym.RaceBatch(2000, cars=1, rules="roboracer", lidar=None, track="oval")
    first = batch.reset(seed=0)["pose"] - batch.ground_truth()["pose"]
    for _ in range(20):
        seen = batch.step(np.full((2000, 1, 2), (0.2, 1.0)))[0]
    truth = batch.ground_truth()
    last = seen["pose"] - truth["pose"]
    assert last.std(axis=0)[0] == pytest.approx([0.03, 0.03, 0.01], rel=0.06)
    assert np.corrcoef(first[:, 0, 0], last[:, 0, 0])[0, 1] == pytest.approx(1 / math.e, abs=0.06)
    assert not seen["velocity"][..., 1].any() and truth["velocity"][..., 1].all()
    assert (seen["steering"] == np.float32(0.2)).all()
    assert (seen["velocity"] - truth["velocity"])[..., 0].std() == pytest.approx(0.02, rel=0.06)


def test_a_scan_shows_a_car_as_its_box_and_an_obstacle_whole():
    env = roboracer(track=OPEN, laps=None, obstacles=[(0.10355, 3, 0.4)], **EXACT)
    scan = env.reset(options={"poses": [[0, 0, 0], [2, 0, 0]]})[0]["car_0"]["scan"]
    angles = env.race_info("car_0").lidar.angles
    behind = 2 - 0.158 - 0.06 - 0.10355
    for bearing, distance, half_side in [(0, behind, 0.06), (math.pi / 2, 2.8, 0.2)]:
        near = abs(angles - bearing) < 0.5
        hits = abs(np.tan(angles[near] - bearing)) * distance < half_side
        expected = np.where(hits, distance / np.cos(angles[near] - bearing), 10.0)
        assert scan[near] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("contact", ["retire", "continue", "slide", "restart"])
def test_an_obstacle_stops_a_car(contact):
    env = roboracer(track=OPEN, laps=None, cars=1, obstacles=[(4, 0, 0.02)], contact=contact)
    env.reset(options={"poses": [[0, 0, 0]], "velocities": [[10, 0, 0]]})
    while not (crash := env.step({"car_0": (0, 10)})[4]["car_0"]["crash"]):
        assert env.ground_truth()["pose"][0, 0] < 4
    assert crash == "obstacle" and not env.ground_truth()["velocity"].round(3).any()


@pytest.mark.parametrize("track", ["hall", "random:5,width=1.3"])
def test_drawn_obstacles_follow_the_seed_and_leave_the_lap_drivable(track):
    track = f0_gym.load_track(track)
    batch = f0_gym.RaceBatch(12, track=track, rules="roboracer", obstacles=4, start="random")
    batch.reset(seed=0)
    layouts = batch.ground_truth()["obstacles"]
    assert len(np.unique(layouts[..., 0])) == 48 and (layouts[..., 2] >= 0.2).all()
    grid = track.grid
    centres = grid.to_world(np.indices(grid.free.shape)[::-1].transpose(1, 2, 0) + 0.5)

    def islands(free):
        """Separate regions that a disc wider than the car cannot reach; a blocked lap joins two."""
        return ndimage.label(ndimage.distance_transform_edt(free) * grid.resolution < 0.22)[1]

    for layout in layouts:
        boxes = [(abs(centres - (x, y)) < side / 2).all(axis=2) for x, y, side in layout]
        assert all(grid.free[box].all() for box in boxes)
        assert islands(grid.free & ~np.any(boxes, axis=0)) >= islands(grid.free)


def test_the_same_seed_gives_the_same_bits_in_any_batch():
    options = {"rules": "roboracer", "obstacles": 3, "cars": 3, "lidar": {"beams": 54}}
    actions = np.random.default_rng(0).uniform((-0.2, 0), (0.2, 8), (20, 8, 3, 2)).repeat(10, 0)
    batch, single = f0_gym.RaceBatch(8, threads=2, **options), f0_gym.RaceBatch(1, **options)
    batch.reset(seed=10), single.reset(seed=15)
    for action in actions:
        many, one = batch.step(action)[0], single.step(action[5:6])[0]
        assert all((many[key][5] == one[key][0]).all() for key in many)
    assert batch.info()["crashes"][5].sum() > 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rules": "f1"}, "choose from: paper, roboracer"),
        ({"obstacles": [(1e3, 0, 0.3)]}, "obstacle 0 .* in a wall or off the map"),
        ({"obstacles": [(0, 0)]}, "a number or"),
        ({"obstacles": 60}, "no room for 60"),
        ({"obstacles": 1, "track": OPEN, "laps": None}, "no loop to draw"),
        ({"share_poses": [True]}, "1 values for 2 cars"),
        ({"reward": {"touch": -1}, "contact": "retire"}, "needs contact that slides"),
        ({"randomize": {"friction": (0.5, 5)}}, "impossible car"),
    ],
)
def test_impossible_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        f0_gym.parallel_env(**{"rules": "roboracer", **options})


def test_an_obstacle_on_the_grid_is_refused():
    env = roboracer()
    env.reset()
    x, y, _ = env.ground_truth()["pose"][1]
    with pytest.raises(ValueError, match=r"car_1 .* starts on an obstacle"):
        roboracer(obstacles=[(x, y, 0.2)])
