import math

import numpy as np
import pytest

import f0_gym
from f0_agents.control.paths import project
from f0_agents.control.state import CarState, make_tracker
from f0_agents.control.tracker import follow_path

STRAIGHT = np.column_stack([np.arange(40.0), np.zeros(40), np.full(40, 3.0)])
SQUARE = np.array([[0.0, 0.0, 1.0], [2.0, 0.0, 2.0], [2.0, 2.0, 3.0], [0.0, 2.0, 4.0]])
CRUISING = CarState(1.0, 0.0, 0.0, 3.0, 0.0, 0.0)


@pytest.fixture(scope="module")
def tracker():
    car = f0_gym.load_vehicle()
    return make_tracker(
        f0_gym.RaceInfo(
            track=f0_gym.load_track("hall"), vehicle=car, lidar=None, period=0.01, cars=2
        )
    )


def test_points_are_found_across_the_seam_and_past_an_open_end():
    assert project(SQUARE, True, 0, -0.25, 1.5) == pytest.approx((3.25, 0.25))
    assert look_ahead(SQUARE, True, 3.5, 2.0) == pytest.approx((1.0, 0.0, 1.5))
    assert look_ahead(SQUARE, False, 2.5, 2.0) == pytest.approx((-1.0, 2.0, 4.0))


def test_it_holds_a_straight_and_steers_back_to_it(tracker):
    assert follow_path(tracker, CRUISING, STRAIGHT, False, 0, math.inf) == pytest.approx((0.0, 3.0))
    left, right = (
        follow_path(tracker, CRUISING._replace(y=y), STRAIGHT, False, 0, math.inf)[0]
        for y in (0.3, -0.3)
    )
    assert right == pytest.approx(-left)
    assert right > 0.05


@pytest.mark.parametrize(
    ("opponent", "brakes"),
    [
        ((2.5, 0.0, 0.0, 0.0, 1.0), True),
        ((2.5, 1.2, -1.0, 2.0, 1.0), True),  # about to cross
        ((2.5, 1.2, 0.0, 0.0, 1.0), False),  # beside the path
        ((2.5, 0.0, 0.0, 0.0, 0.0), False),  # has left the track
        ((0.0, 0.0, 0.0, 0.0, 1.0), False),  # behind
        ((9.0, 0.0, 0.0, 0.0, 1.0), False),  # far ahead
    ],
)
def test_it_brakes_only_for_a_car_in_its_way(tracker, opponent, brakes):
    cap = keep_distance(tracker, CRUISING, STRAIGHT, False, 0, np.array([opponent], np.float32))
    assert (cap < CRUISING.forward) == brakes
