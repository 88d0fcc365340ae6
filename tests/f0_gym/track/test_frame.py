import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from f0_gym import OccupancyGrid, Track, TrackError, load_track
from tests.f0_gym.track.drawings import FLOOR, Drawing, ring, serpentine


def track_of(drawing, line):
    return Track(
        OccupancyGrid(drawing.pixels == FLOOR, drawing.resolution, (*drawing.corner, 0.0)), line
    )


RING = track_of(Drawing(ring()), ring())


def along(track, difference):
    return (difference + track.length / 2) % track.length - track.length / 2


def assert_round_trips(track):
    """From wall to wall, all around and close to the seam."""
    rng = np.random.default_rng(0)
    s = np.r_[rng.uniform(0, track.length, 5000), np.linspace(-0.01, 0.01, 41), track.length]
    right, left = track.widths[
        np.rint(s / track.length * len(track.widths)).astype(int) % len(track.widths)
    ].T
    d = rng.uniform(-np.minimum(right, 2.0), np.minimum(left, 2.0))
    xy = track.to_world(np.column_stack([s, d]))
    sd = track.to_frenet(xy)
    assert np.abs(track.to_world(sd) - xy).max() < 1e-3
    assert ((sd[:, 0] >= 0) & (sd[:, 0] < track.length)).all()
    # Past the centre of a bend, several (s, d) name one point.
    unique = (np.abs(d) < 0.7) & track.grid.is_free(xy)
    assert np.abs(along(track, sd[:, 0] - s)[unique]).max() < 1e-3
    assert np.abs(sd[:, 1] - d)[unique].max() < 1e-3


def assert_s_never_leaps(track):
    """From the centreline out to where a car's side meets the wall, `s` changes little from one
    step to the next.
    """
    s = np.linspace(0, track.length, len(track.centerline), endpoint=False)
    for side, widths in zip((-1, 1), track.widths.T, strict=True):
        reach = np.clip(widths - 0.16, 0.0, 1.3)
        d = side * np.linspace(0, reach, 27)
        xy = track.to_world(np.stack(np.broadcast_arrays(s, d), axis=-1))
        column, row = np.moveaxis(track.grid.to_cells(xy[1:]).astype(int), -1, 0)
        car_fits = track.grid.clearance.metres[row, column] > 0.155
        assert (
            np.abs(along(track, np.diff(track.to_frenet(xy)[..., 0], axis=0)))[car_fits].max() < 0.5
        )


@given(st.floats(-np.pi, np.pi), st.floats(4.1, 5.9))
def test_on_a_ring_the_frame_is_polar(angle, radius):
    s, d = RING.to_frenet((radius * np.cos(angle), radius * np.sin(angle)))
    assert along(RING, s - angle / (2 * np.pi) * RING.length) == pytest.approx(0, abs=2e-3)
    assert d == pytest.approx(5 - radius, abs=1e-3)


def test_round_trips_in_hairpins_and_at_the_seam(tmp_path):
    track = load_track(Drawing(serpentine(1.9), 1.8).save(tmp_path, yaw=-1.0, shift=(500.0, -40.0)))
    assert_round_trips(track)
    assert_s_never_leaps(track)
    assert_round_trips(
        load_track(track, start=track.to_world((track.length / 3, 0.0)), reverse=True)
    )


def test_s_stays_on_its_side_of_a_thin_wall_that_the_other_lane_hugs():
    drawing = Drawing(serpentine(2.1), 2.0)
    line = drawing.line.copy()
    line[:, 1] -= 0.7 * np.exp(-(((line[:, 0] - 5) / 2) ** 2)) * (np.abs(line[:, 1] - 2.1) < 0.01)
    track = track_of(drawing, line)
    beside_the_wall = (5.0, 0.9)  # 0.9 m from its own lane's line, and 0.5 m from the next one's
    assert track.to_world(track.to_frenet(beside_the_wall) * (1, 0)) == pytest.approx(
        (5.0, 0.0), abs=1e-3
    )
    assert_s_never_leaps(track)


@pytest.mark.filterwarnings("ignore:.*which is not there")
def test_the_frame_of_real_maps(maps):
    folders = [folder for folder in sorted(maps.glob("*/")) if not folder.name.startswith("open_")]
    assert folders
    for folder in folders:
        assert_round_trips(load_track(folder))
        assert_s_never_leaps(load_track(folder))


def test_points_keep_their_shape_and_bad_ones_are_refused():
    assert RING.to_frenet(np.ones((3, 4, 2))).shape == (3, 4, 2)
    assert RING.to_world(np.empty((0, 2))).shape == (0, 2)
    assert RING.to_frenet((100.0, 0.0))[1] == pytest.approx(-95, abs=0.01)
    for points in ([1, 2, 3], [np.nan, 0]):
        with pytest.raises(ValueError, match="finite and of shape"):
            RING.to_frenet(points)
    with pytest.raises(TrackError, match="centerline must be"):
        Track(RING.grid, [(0, 0), (1, np.inf), (2, 0)])


def test_widths_reach_the_walls():
    assert track_of(Drawing(ring()), ring(5.4)).widths.mean(axis=0) == pytest.approx(
        (0.6, 1.4), abs=0.03
    )


@given(st.integers(0, 10_000))
def test_clearance_and_free_squares_match_direct_calculations(seed):
    rng = np.random.default_rng(seed)
    grid = OccupancyGrid(rng.random(rng.integers(1, 14, 2)) > 0.1, 0.05)
    cells = ndimage.distance_transform_edt(np.pad(grid.free, 1))[1:-1, 1:-1]
    assert grid.clearance.metres == pytest.approx(np.maximum(cells - 0.5, 0) * 0.05, abs=1e-6)
    walled = np.pad(grid.free, (0, 1))
    for row, column in np.ndindex(grid.free.shape):
        side = next(
            n for n in range(15) if not walled[row : row + n + 1, column : column + n + 1].all()
        )
        assert grid.walls.boxes[row + 1, column + 1] & 0xFF == side
