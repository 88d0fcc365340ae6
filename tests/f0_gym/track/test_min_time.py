import gc
import math
import os
import pickle
import re
import warnings
import weakref
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

import f0_gym
from f0_gym.toolkit import limit_lap, speed_limits
from f0_gym.track.raceline import min_time

CAR = f0_gym.load_vehicle("roboracer")
CELL = 0.025


def track_of(is_free, centerline, reach):
    x, y = np.meshgrid(*[np.arange(-reach, reach, CELL) + CELL / 2] * 2)
    return f0_gym.Track(f0_gym.OccupancyGrid(is_free(x, y), CELL, (-reach, -reach, 0)), centerline)


def ring(inner, outer):
    angles = np.linspace(0, math.tau, 200, endpoint=False)
    middle = (inner + outer) / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    return track_of(lambda x, y: (np.hypot(x, y) > inner) & (np.hypot(x, y) < outer), middle, 4.5)


def square_corridor(width):
    corners = 3.0 * np.array([[0, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    return track_of(lambda x, y: abs(np.maximum(abs(x), abs(y)) - 3.0) < width / 2, corners, 4.5)


def quickest(track, car=CAR, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return f0_gym.plan_raceline(track, car, objective="time", **options)


def least_gap(track, line, car=CAR):
    """From points on the body's outline to the centres of wall cells, less half a cell."""
    walls = KDTree(track.grid.to_world(np.argwhere(~track.grid.free)[:, ::-1] + 0.5))
    centres = line.points @ [1, 1j]
    ahead = np.roll(centres, -1) - np.roll(centres, 1)
    side = np.linspace(-0.5, 0.5, 13) * car.length + 0.5j * car.width
    outline = (centres + np.outer([*side, *side.conj()], ahead / abs(ahead))).ravel()
    distances = walls.query(np.column_stack([outline.real, outline.imag]))[0]
    return distances.min() - track.grid.resolution / 2


def curvature_of(line):
    chords = (np.roll(line.points, -3, axis=0) - line.points) @ [1, 1j]
    return np.angle(chords / np.roll(chords, 3)) / abs(chords)


@pytest.mark.parametrize("wall_gap", [0.0, 0.2, 0.4])
def test_a_ring_is_quickest_around_its_inside(wall_gap):
    line = quickest(ring(2.0, 4.0), wall_gap=wall_gap)
    radius = 2.0 + CAR.width / 2 + wall_gap
    assert np.linalg.norm(line.points, axis=1) == pytest.approx(radius + 0.03, abs=0.04)
    assert line.lap_time == pytest.approx(
        math.tau * math.sqrt(radius / speed_limits(CAR).grip), rel=0.02
    )


def test_a_corridor_too_narrow_for_the_gap_is_driven_down_its_middle():
    line = quickest(ring(3.0, 3.6))
    assert np.linalg.norm(line.points, axis=1) == pytest.approx(3.3, abs=0.025)


@pytest.mark.parametrize("seed", range(4))
def test_the_line_is_quicker_fits_the_car_and_keeps_off_the_walls(seed):
    track = f0_gym.generate_track(seed, length=35, width=2.0, tightness=1.0, obstacles=seed % 2)
    car = f0_gym.load_vehicle(["roboracer", "formulazero"][seed // 2])
    line = quickest(track, car)
    assert line.lap_time <= f0_gym.plan_raceline(track, car).lap_time
    assert least_gap(track, line, car) > 0.17
    assert line.curvature == pytest.approx(curvature_of(line), abs=0.07)
    steering = np.arctan(car.wheelbase * line.curvature)
    assert np.abs(steering).max() < 0.9 * car.max_steering
    step_times = line.length / len(line.points) / line.speeds[1:]
    assert np.abs(np.diff(steering) / step_times).max() < 0.8 * car.max_steering_rate


def test_a_weak_or_offset_servo_widens_the_bends():
    track = ring(0.3, 3.0)
    radii = []
    for servo in ({}, {"steering_gain": 0.7}, {"steering_gain": 0.7, "steering_offset": -0.05}):
        car = f0_gym.load_vehicle({"preset": "roboracer", **servo})
        lock = car.steering_gain * car.max_steering - abs(car.steering_offset)
        radii.append(1 / np.abs(curvature_of(quickest(track, car))).max())
        assert 1.1 < radii[-1] / (car.wheelbase / math.tan(lock)) < 1.7
    assert radii == sorted(set(radii))


def test_a_tight_corner_costs_wall_gap_before_steering():
    track = square_corridor(0.7)
    assert np.abs(f0_gym.plan_raceline(track, CAR).curvature).max() > 1.4
    line = quickest(track)
    assert np.abs(curvature_of(line)).max() < 0.9 * math.tan(CAR.max_steering) / CAR.wheelbase
    assert least_gap(track, line) > 0.04


def test_a_corner_that_no_line_fits_is_named():
    with pytest.warns(UserWarning, match="no line fits the car") as caught:
        f0_gym.plan_raceline(square_corridor(0.45), CAR, objective="time")
    place = re.search(r"at \((.+?), (.+?)\)", str(caught[0].message)).groups()
    assert np.abs(np.array(place, float)) == pytest.approx(3.0, abs=0.8)


def test_a_given_line_is_kept():
    plain = ring(2.0, 4.0)
    line = quickest(f0_gym.Track(plain.grid, plain.centerline, given_raceline=plain.centerline))
    assert np.linalg.norm(line.points, axis=1) == pytest.approx(3.0, abs=0.03)


def test_cars_drawn_at_random_share_a_few_shapes(monkeypatch):
    solve = min_time.minimise_time
    solved = []
    monkeypatch.setattr(min_time, "minimise_time", lambda *a: solved.append(a) or solve(*a))
    track = ring(2.0, 4.0)
    rng = np.random.default_rng(0)
    times = set()
    for _ in range(40):
        drawn = {"friction": rng.uniform(0.55, 0.8), "mass": rng.uniform(3, 4)}
        drawn |= {"steering_lag": rng.uniform(0.04, 0.12), "steering_gain": rng.uniform(0.9, 1.1)}
        drawn |= {"max_acceleration": rng.uniform(7, 10), "cog_height": rng.uniform(0.04, 0.06)}
        times.add(quickest(track, {"preset": "roboracer", **drawn}).lap_time)
    assert len(solved) <= 5
    assert len(times) == 40  # each has its own speeds


def test_the_line_is_repeatable_remembered_and_does_not_keep_its_track_alive():
    track = f0_gym.generate_track(5, length=30)
    line = quickest(track)
    assert quickest(track) is line
    copy = pickle.loads(pickle.dumps(track))
    assert np.array_equal(quickest(copy).points, line.points)
    gone = weakref.ref(copy)
    del copy
    gc.collect()
    assert gone() is None


@pytest.mark.parametrize("bad", [{"objective": "fast"}, {"wall_gap": -0.1}, {"wall_gap": "wide"}])
def test_bad_options_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        f0_gym.plan_raceline(f0_gym.load_track("hall"), **bad)


def test_the_limit_lap_of_a_ring_uses_all_the_grip():
    track = ring(2.0, 4.0)
    radius = f0_gym.plan_raceline(track).length / math.tau
    expected = math.tau * math.sqrt(radius / (0.7 * 9.81))
    assert limit_lap(track, "roboracer") == pytest.approx(expected, rel=0.02)


@pytest.mark.skipif("F0_TEST_MAPS" not in os.environ, reason="F0_TEST_MAPS names no real maps")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "seconds"), [("paper", 5.57), ("milan", 6.93), ("aut", 15.21), ("gbr", 28.36)]
)
def test_limit_laps_of_real_maps(name, seconds):
    track = f0_gym.load_track(Path(os.environ["F0_TEST_MAPS"], name))
    assert limit_lap(track, "roboracer") == pytest.approx(seconds, rel=0.005)
