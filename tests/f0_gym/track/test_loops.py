import csv
import re

import numpy as np
import pytest
from scipy import spatial

from f0_gym import TrackError, load_track, load_vehicle
from f0_gym.sim.start.grid import grid_poses
from tests.f0_gym.track.drawings import (
    FLOOR,
    STYLES,
    WALL,
    Drawing,
    circuit,
    even,
    ring,
    serpentine,
    write_line,
    write_map,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(speckle|which is not there)")
FAULTS = ("side_rooms", "dead_ends", "gaps", "ray_leaks", "obstacles", "speckle")


def assert_drivable(track):
    """No bend is tighter than the car's full lock, and no wall nearer than its side."""
    steps = np.diff(track.centerline, axis=0, append=track.centerline[:1]) @ (1, 1j)
    assert (
        np.abs(np.angle(steps / np.roll(steps, 1)) / np.abs(steps)).max() < np.tan(0.4189) / 0.3302
    )
    around = 0.2 * np.exp(2j * np.pi * np.arange(16) / 16)
    assert track.grid.is_free(
        track.centerline[:, None] + np.column_stack([around.real, around.imag])
    ).all()


def assert_found(drawing, path):
    track = load_track(path)
    assert track.length == pytest.approx(drawing.length, rel=0.05)
    assert drawing.distance_to(track.centerline).max() < drawing.width / 2
    assert np.median(drawing.distance_to(track.centerline)) < 0.1
    assert_drivable(track)
    return track


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("fault", FAULTS)
def test_the_loop_is_found_through_each_fault(tmp_path, style, fault):
    seed = 1000 + 10 * FAULTS.index(fault) + STYLES.index(style)
    drawing = getattr(Drawing(circuit(seed), style=style, seed=seed), fault)()
    assert_found(drawing, drawing.save(tmp_path))


@pytest.mark.parametrize(
    ("style", "resolution"), [("solid", 0.1), ("mapped", 0.025), ("outline", 0.0633)]
)
def test_the_loop_is_found_through_all_faults_at_any_scale_and_place(tmp_path, style, resolution):
    drawing = Drawing(circuit(2000), 2.4, style, resolution, seed=2000)
    for fault in FAULTS:
        getattr(drawing, fault)()
    assert_found(drawing, drawing.save(tmp_path, yaw=2.2, shift=(690_000.0, 5_300_000.0)))


@pytest.mark.parametrize("style", STYLES)
def test_gaps_between_lanes_are_not_short_cuts(tmp_path, style):
    drawing = Drawing(serpentine(2.2), style=style, seed=3000).gaps(12)
    assert_found(drawing, drawing.save(tmp_path))


def test_a_cross_passage_wider_than_the_track_is_not_a_short_cut(tmp_path):
    drawing = Drawing(ring(7.0)).stroke([(2, -6.5), (2, 6.5)], 3.0)
    assert_found(drawing, drawing.save(tmp_path))


@pytest.mark.parametrize(("radius", "width"), [(1.6, 2.0), (6.0, 0.8), (14.0, 8.0)])
def test_small_narrow_and_wide_tracks(tmp_path, radius, width):
    drawing = Drawing(ring(radius), width, margin=0.5)
    assert_found(drawing, drawing.save(tmp_path))


def test_the_floor_around_a_track_in_a_hall_is_not_the_track(tmp_path):
    drawing = Drawing(circuit(3), style="outline", margin=2.2)
    drawing.pixels = np.pad(drawing.pixels[2:-2, 2:-2], 2, constant_values=WALL)
    assert_found(drawing, drawing.save(tmp_path))


def test_cones_mark_a_track(tmp_path):
    drawing = Drawing(ring(6.0), 2.5, "outline")
    drawing.pixels[:] = FLOOR
    for x, y in np.vstack([even(ring(4.75), 0.8), even(ring(7.25), 0.8)]):
        drawing.stroke([(x - 0.08, y), (x + 0.08, y)], 0.2, WALL)
    assert_found(drawing, drawing.save(tmp_path))


@pytest.mark.parametrize("style", ["mapped", "outline"])
def test_a_huge_empty_canvas_is_dropped(tmp_path, style):
    drawing = Drawing(ring(), style=style)
    assert assert_found(drawing, drawing.save(tmp_path, pad=1400)).grid.free.size < 500**2


@pytest.mark.parametrize("side", [1, -1])
def test_an_obstacle_is_passed_on_its_wider_side(tmp_path, side):
    drawing = Drawing(ring(), 3.0).box(0, 0.25 * side, 0.5)  # the left of the line is the inside
    line = load_track(drawing.save(tmp_path)).centerline
    abreast = line[np.abs(np.arctan2(line[:, 1], line[:, 0])).argmin()]
    assert abreast[0] == pytest.approx(5.0 + 0.75 * side, abs=0.2)


def test_speckle_is_cleared_with_a_warning_but_a_lone_post_stays(tmp_path):
    with pytest.warns(UserWarning, match="speckle that blocks the track"):
        track = load_track(Drawing(ring()).speckle(0.01).save(tmp_path))
    assert np.percentile(track.widths, 1) > 0.8
    drawing = Drawing(ring(), 3.0).stroke([(5.0, 0.0), (5.01, 0.0)], 0.05, WALL)
    track = load_track(drawing.save(tmp_path))
    assert np.array_equal(track.grid.free, drawing.pixels == FLOOR)
    assert np.linalg.norm(track.centerline - (5.0, 0.0), axis=1).min() > 0.5


def two_rings():
    return np.hstack([Drawing(ring(4.0), margin=1.0).pixels] * 2)


def figure_of_eight():
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    return Drawing(even(np.column_stack([10 * np.cos(angles), 4 * np.sin(2 * angles)]))).pixels


@pytest.mark.parametrize("draw", [two_rings, figure_of_eight])
def test_an_ambiguous_map_offers_a_start_on_each_loop(tmp_path, draw):
    path = write_map(tmp_path, draw())
    with pytest.raises(TrackError, match=r"map\.yaml is ambiguous.*start=") as error:
        load_track(path)
    starts = np.array(re.findall(r"through \((.*?), (.*?)\)", str(error.value)), float)
    tracks = [load_track(path, start=start) for start in starts]
    assert np.linalg.norm([track.centerline[0] for track in tracks] - starts, axis=1).max() < 0.5
    assert (
        np.linalg.norm(tracks[0].centerline.mean(axis=0) - tracks[1].centerline.mean(axis=0)) > 8.0
    )


def test_a_blocked_track_has_no_loop_but_loads_for_free_driving(tmp_path):
    path = Drawing(ring()).box(0, 0.0, 2.5).save(tmp_path)
    with pytest.raises(TrackError, match=r"map\.yaml has no loop.*centerline=FILE.*laps=None"):
        load_track(path)
    track = load_track(path, require_loop=False)
    assert not track.has_loop
    assert track.grid.is_free((-5.0, 0.0))
    with pytest.raises(TrackError, match="no loop"):
        load_track(track)


@pytest.mark.parametrize("role", ["centerline", "raceline"])
def test_a_furnished_hall_has_no_loop_but_races_with_a_line_file(tmp_path, role):
    pixels = np.pad(np.full((300, 400), FLOOR, np.uint8), 2)
    pixels[140:160, 190:215] = pixels[20:30, 30:60] = WALL
    path = write_map(tmp_path, pixels, origin="[-10, -7.5, 0]")
    with pytest.raises(TrackError, match="no loop"):
        load_track(path)
    track = load_track(path, **{role: write_line(tmp_path / "line.csv", ring())})
    assert track.length == pytest.approx(10 * np.pi, rel=1e-3)


def test_the_start_line_leaves_the_grid_a_clear_stretch(tmp_path):
    drawing = Drawing(ring(7.0), 3.0)
    places = [0, 80, 160, 240, 320, 400, 480, 560]
    for place in places:
        drawing.box(place, 0.6, 0.5)
    obstacles = drawing.line[places]
    track = load_track(drawing.save(tmp_path))
    behind = track.to_world([(s, 0.0) for s in np.linspace(-4.0, 2.0, 13)])
    assert spatial.KDTree(obstacles).query(behind)[0].min() > 1.5
    s, d = track.to_frenet(grid_poses(track, [load_vehicle("formulazero")] * 3)[:, :2]).T
    assert np.diff(s) == pytest.approx(-1.5, abs=0.01)
    assert d == pytest.approx([1, -1, 1], abs=0.11)


@pytest.mark.parametrize("heading", [1, -1])
def test_the_lap_runs_the_way_that_the_mapping_car_set_off(tmp_path, heading):
    track = load_track(Drawing(ring()).save(tmp_path, shift=(0.0, 5.0 * heading)))
    assert np.linalg.norm(track.centerline[0]) < 2.0
    assert track.centerline[1, 0] > track.centerline[0, 0]


def test_every_real_loop_is_found(maps):
    rows = list(csv.DictReader((maps / "expected.csv").read_text().splitlines()))
    assert rows
    for row in rows:
        track = load_track(maps / row["folder"] / row["yaml"])
        assert track.length == pytest.approx(float(row["lap_m"]), rel=0.2), row
        on_surface = float(row["x"]), float(row["y"])
        sight = np.linspace(on_surface, track.to_world(track.to_frenet(on_surface) * (1, 0)), 100)
        assert track.grid.is_free(sight).all(), row
        assert_drivable(track)
        s = track.to_frenet(grid_poses(track, [load_vehicle("formulazero")] * 4)[:, :2])[:, 0]
        assert np.diff(s) == pytest.approx(-1.5, abs=0.11), row


@pytest.mark.parametrize("folder", ["open_corner", "open_hall"])
def test_real_maps_with_no_loop(maps, folder):
    with pytest.raises(TrackError, match="no loop"):
        load_track(maps / folder)
