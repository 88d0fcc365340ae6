import math

import numpy as np
import pytest

import f0_gym
from f0_agents.control.paths import SPEED
from f0_agents.control.state import make_tracker
from f0_agents.prediction import reference_line, routes
from f0_agents.prediction.traffic import (
    FORECAST_STEP,
    FORECAST_STEPS,
    extrapolate,
    give_way,
    sight_rival,
)

TIMES = FORECAST_STEP * np.arange(FORECAST_STEPS + 1)


@pytest.fixture(scope="module")
def world():
    race = f0_gym.RaceInfo(
        track=f0_gym.load_track("oval"),
        vehicle=f0_gym.load_vehicle(),
        lidar=None,
        period=0.01,
        cars=2,
    )
    return make_tracker(race, 4.0), routes.route_line(race.track, race.vehicle, 4.0), race.track


def route_at(world, offset, row=0):
    route = routes.blank_route()
    route[:, routes.OFFSET], route[:, routes.SLOPE] = offset, 0.0
    routes.finish_route(
        *world[:2], routes.Root(row, route[0, routes.OFFSET], 0.0, float(row)), 4.0, route
    )
    return route


def test_the_rooms_edges_are_near_the_walls_but_clear_of_them(world):
    _, reference, track = world
    at = np.arange(len(reference.rows))
    for column, outward in ((reference_line.RIGHT, -1), (reference_line.LEFT, 1)):
        edge = reference.rows[:, column]
        assert track.grid.is_free(
            reference_line.points_beside(reference, at, edge + 0.25 * outward)
        ).all()
        assert not track.grid.is_free(
            reference_line.points_beside(reference, at, edge + 0.5 * outward)
        ).any()


def test_points_are_found_where_they_were_put(world):
    reference, rng = world[1], np.random.default_rng(0)
    at = rng.integers(1, len(reference.rows), 50)
    offsets = rng.uniform(
        reference.rows[at, reference_line.RIGHT], reference.rows[at, reference_line.LEFT]
    )
    found = np.array(
        [
            reference_line.find_row(reference, *xy)
            for xy in reference_line.points_beside(reference, at, offsets)
        ]
    )
    assert found[:, 0] == pytest.approx(at, abs=0.5)
    assert found[:, 1] == pytest.approx(offsets, abs=0.01)


def test_a_route_crosses_the_line_on_time(world):
    route = route_at(world, 0.5, row=len(world[1].rows) - 10)
    length = np.linalg.norm(np.diff(route[:, :2], axis=0), axis=1).sum()
    assert route[10, routes.ROW] == 0
    assert route[:, SPEED] == pytest.approx(4.0)
    assert route[-1, routes.ARRIVAL] == pytest.approx(length / 4.0)


def test_a_route_into_a_wall_is_slowed(world):
    assert routes.route_speed(*world[:2], route_at(world, 0.0)) == math.inf
    assert (
        routes.route_speed(
            *world[:2], route_at(world, np.linspace(0.0, 12.0, routes.ROUTE_ROWS).clip(0.0, 3.0))
        )
        < 4.0
    )


def test_a_car_is_sighted_across_the_line_and_keeps_its_pace(world):
    tracker, reference, _ = world
    x, y, _, heading = reference.rows[5, :4]
    rival = sight_rival(
        tracker,
        reference,
        len(reference.rows) - 5.0,
        np.array([x, y, heading, 2.0, 1.0], np.float32),
    )
    forecast = np.empty((len(TIMES), 2))
    extrapolate(reference, rival, forecast)
    assert forecast[:, 0] == pytest.approx(10 * reference.spacing + 2.0 * TIMES, abs=0.03)
    assert forecast[:, 1] == pytest.approx(0.0, abs=0.03)


@pytest.mark.parametrize(
    ("gap", "offsets", "yields"),
    [
        (2.0, (0.0, 0.0), True),
        (2.0, (0.9, 0.9), False),
        (2.0, (1.2, -1.2), True),
        (-1.0, (0.0, 0.0), False),
    ],
    ids=["in the way", "beside", "crossing", "behind"],
)
def test_it_gives_way_only_to_a_car_that_it_would_hit(world, gap, offsets, yields):
    forecast = np.column_stack([gap + 2.0 * TIMES, np.linspace(*offsets, len(TIMES))])
    assert (
        give_way(world[0], world[1].spacing, route_at(world, 0.0), 4.0, forecast) < 4.0
    ) == yields
