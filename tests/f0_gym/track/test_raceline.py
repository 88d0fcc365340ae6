import math

import numpy as np
import pytest
from scipy import optimize

import f0_gym
from f0_gym.toolkit import SpeedLimits, limit_speeds, speed_limits
from f0_gym.track.io.names import built_in_tracks
from f0_gym.track.raceline.plan import WALL_GAP
from f0_gym.track.raceline.relax import _solve_bounded

MARGIN = 0.31 / 2 + WALL_GAP


def circle(radius):
    angles = np.linspace(0, math.tau, 200, endpoint=False)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def ring(inner, outer, raceline=None):
    x, y = np.meshgrid(*[np.arange(-outer - 1, outer + 1, 0.05) + 0.025] * 2)
    free = (np.hypot(x, y) > inner) & (np.hypot(x, y) < outer)
    grid = f0_gym.OccupancyGrid(free, 0.05, (-outer - 1.0, -outer - 1.0, 0.0))
    return f0_gym.Track(grid, circle((inner + outer) / 2), given_raceline=raceline)


def bending(points):
    chords = (np.roll(points, -1, axis=0) - points) @ np.array([1, 1j])
    return np.sum(np.angle(chords / np.roll(chords, 1)) ** 2 / np.abs(chords))


def test_a_ring_is_driven_around_its_outside_at_the_friction_limit():
    line = f0_gym.plan_raceline(ring(2.0, 4.0))
    radius = 4.0 - MARGIN
    assert np.linalg.norm(line.points, axis=1) == pytest.approx(radius, abs=0.06)
    assert line.lap_time == pytest.approx(
        math.tau * radius / math.sqrt(0.9 * 0.523 * 9.81 * radius), rel=0.03
    )


@pytest.mark.parametrize("name", built_in_tracks())
def test_the_line_bends_less_than_the_centreline_and_keeps_off_the_walls(name):
    track = f0_gym.load_track(name)
    line = f0_gym.plan_raceline(track)
    assert bending(line.points) < 0.8 * bending(track.centerline)
    for angle in np.linspace(0, math.tau, 16):
        assert track.grid.is_free(
            line.points + (MARGIN - 0.07) * np.array([math.cos(angle), math.sin(angle)])
        ).all()
    stations = np.linspace(0, track.length, len(track.centerline), endpoint=False)
    abreast = track.to_world(np.column_stack([stations, line.station_offsets]))
    assert np.median(np.linalg.norm(abreast - line.points[line.station_points], axis=1)) < 0.06


@pytest.mark.parametrize("vehicle", ["formulazero", "f1tenth", {"tyres": "saturating"}])
def test_speeds_stay_inside_the_friction_circle(vehicle):
    car = f0_gym.load_vehicle(vehicle)
    line = f0_gym.plan_raceline(f0_gym.load_track("circuit"), car, max_speed=7.0)
    along = (np.roll(line.speeds, -1) ** 2 - line.speeds**2) / (2 * line.length / len(line.speeds))
    used = np.hypot(along, line.speeds**2 * line.curvature) / (car.friction * 9.81)
    assert 0.6 < used.max() <= 1.0
    assert line.speeds.max() == 7.0
    assert along.min() >= -1.01 * speed_limits(car).braking


def test_braking_for_a_stop_follows_the_parabola():
    limits = SpeedLimits(
        grip=5.0, acceleration=9.0, switching_speed=7.0, braking=3.0, top_speed=30.0
    )
    speeds = np.append(np.full(50, 30.0), 0.0)
    limit_speeds(limits, np.zeros(51), 0.2, False, speeds)
    assert speeds == pytest.approx(np.sqrt(2 * 3.0 * np.linspace(10, 0, 51)))


def test_the_banded_solver_agrees_with_scipy():
    rng, count = np.random.default_rng(0), 31
    bands = np.array(
        [rng.uniform(5, 6, count), rng.uniform(-1, 1, count), rng.uniform(-1, 1, count)]
    )
    matrix = np.zeros((count, count))
    for offset, band in enumerate(bands):
        rows, columns = np.arange(count), (np.arange(count) + offset) % count
        matrix[rows, columns] = matrix[columns, rows] = band
    gradient, low, high = rng.normal(0, 3, count), -rng.random(count), rng.random(count)
    expected = optimize.minimize(
        lambda x: x @ matrix @ x / 2 + gradient @ x,
        np.zeros(count),
        bounds=np.column_stack([low, high]),
        tol=1e-12,
    )
    assert _solve_bounded(bands, gradient, low, high) == pytest.approx(expected.x, abs=2e-3)


def test_a_given_line_is_kept():
    line = f0_gym.plan_raceline(ring(2.0, 4.0, raceline=circle(2.6)))
    assert np.linalg.norm(line.points, axis=1) == pytest.approx(2.6, abs=0.03)


def test_a_line_is_planned_once_and_cannot_be_changed():
    line = f0_gym.plan_raceline(f0_gym.load_track("hall"))
    assert f0_gym.plan_raceline(f0_gym.load_track("hall")) is line
    with pytest.raises(ValueError, match="read-only"):
        line.speeds[0] = 0.0


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="load_track"):
        f0_gym.plan_raceline("hall")
    with pytest.raises(ValueError, match="max_speed"):
        f0_gym.plan_raceline(f0_gym.load_track("hall"), max_speed=0)
