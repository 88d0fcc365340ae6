import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from f0_gym import generate_track, load_track


def turns(track):
    chords = (np.roll(track.centerline, -1, axis=0) - track.centerline) @ np.array([1, 1j])
    return np.angle(chords / np.roll(chords, 1))


def count_walls(track):
    return ndimage.label(~track.grid.free, np.ones((3, 3)))[1]


@settings(max_examples=20)
@given(st.integers(0, 2**64), st.floats(1.0, 6.0), st.floats(0.0, 80.0), st.floats(0.0, 1.0))
def test_every_track_is_one_drivable_loop_of_the_size_asked_for(
    seed, width, extra_length, tightness
):
    length = math.ceil(5 * width + 10) + extra_length
    track = generate_track(seed, length=length, width=width, tightness=tightness)
    assert track.length == pytest.approx(length, rel=0.01)
    assert np.abs(track.widths.sum(axis=1) - width).max() < 0.1 * width + 0.2
    assert count_walls(track) == 2  # the outside and the infield: the track nowhere meets itself
    assert np.abs(turns(track)).max() / 0.1 < 0.7 * math.tan(0.4189) / 0.3302


@pytest.mark.parametrize(("seed", "width"), [(0, 1.5), (1, 2.4), (2, 4.0)])
def test_obstacles_stand_on_the_track_and_leave_a_way_past(seed, width):
    track, bare = generate_track(seed, width=width, obstacles=6), generate_track(seed, width=width)
    assert ndimage.label(bare.grid.free & ~track.grid.free)[1] == 6
    assert track.widths.min() > 0.35


def test_tightness_adds_turning():
    turning = [
        np.mean(
            [
                np.abs(turns(generate_track(seed, length=90, tightness=tightness))).sum()
                for seed in range(3)
            ]
        )
        for tightness in (0.0, 0.3, 1.0)
    ]
    assert turning[0] + 2 < turning[1] < turning[2] - 2


def test_the_seed_decides_the_track():
    assert np.array_equal(generate_track(7).grid.free, load_track("random:7").grid.free)
    assert not np.array_equal(generate_track(7).centerline, generate_track(8).centerline)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed"),
        ({"width": 0.3}, "width"),
        ({"length": 20, "width": 5}, "at least 35"),
        ({"length": math.nan}, "length"),
        ({"tightness": 2}, "tightness"),
        ({"obstacles": 50}, "at most 10"),
        ({"obstacles": 1, "width": 1.2}, "width of 1.5"),
    ],
)
def test_an_impossible_track_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        generate_track(**{"seed": 0, **options})
