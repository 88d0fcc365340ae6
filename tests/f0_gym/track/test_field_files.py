"""Faults of the kinds that teams' own files have."""

import io
import json
import math
import pickle
import warnings

import numpy as np
import pytest

from f0_gym import Track, TrackError, load_track, load_vehicle, plan_raceline
from tests.f0_gym.track.drawings import Drawing, circuit, write_line, write_map

pytestmark = pytest.mark.filterwarnings("error")

LAP = math.tau * 4.5


def arc(laps=1.0, radius=4.5, count=150):
    angles = np.arange(round(laps * count)) * math.tau / count
    return np.reshape(radius, (-1, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])


def draw_ring(folder, origin="[-7, -7, 0]"):
    radius = np.hypot(*np.meshgrid(*[np.arange(-7, 7, 0.05) + 0.025] * 2))
    return write_map(folder, np.uint8(254) * ((radius > 3.8) & (radius < 6.5)), origin=origin)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return draw_ring(tmp_path_factory.mktemp("ring"))


def length_of(points):
    return np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1).sum()


def load_line(ring, file, role):
    track = load_track(ring, **{role: file})
    return track.centerline if role == "centerline" else track.given_raceline


@pytest.mark.parametrize("role", ["centerline", "raceline"])
@pytest.mark.parametrize(("row", "x"), [(112, 145338.0), (0, -9e7), (149, 45.0), (112, 5.0)])
def test_a_mistyped_row_is_left_out_by_its_line_number(ring, tmp_path, role, row, x):
    points = arc()
    points[row, 0] = x
    with pytest.warns(UserWarning, match=f"line.csv jumps far off its line at line {row + 1};"):
        line = load_line(ring, write_line(tmp_path / "line.csv", points), role)
    assert length_of(line) == pytest.approx(LAP, rel=0.005)


def test_several_mistyped_rows_are_left_out(ring, tmp_path):
    points = arc()
    points[40:47] *= 1000
    with pytest.warns(UserWarning, match="line 41, line 42.* and 2 more"):
        line = load_line(ring, write_line(tmp_path / "line.csv", points), "centerline")
    assert length_of(line) == pytest.approx(LAP, rel=0.01)


@pytest.mark.parametrize("count", [300, 20_000])
def test_rows_out_of_order_are_refused(ring, tmp_path, count):
    points = np.random.default_rng(0).permutation(arc(count=count))
    with pytest.raises(TrackError, match=r"line\.csv"):
        load_track(ring, centerline=write_line(tmp_path / "line.csv", points))


@pytest.mark.parametrize("role", ["centerline", "raceline"])
@pytest.mark.parametrize("laps", [1.0, 1.3, 2.0, 3.9])
def test_one_lap_is_cut_out_after_a_run_up(ring, tmp_path, role, laps):
    run_up = np.linspace((5.8, -2.5), (4.5, 0.0), 18, endpoint=False)
    file = write_line(tmp_path / "line.csv", np.vstack([run_up, arc(laps)]))
    with pytest.warns(UserWarning, match="has a run-up of 2.[5-9] m.*using that lap only"):
        line = load_line(ring, file, role)
    assert length_of(line) == pytest.approx(LAP, rel=0.005)


@pytest.mark.parametrize("seed", range(6))
def test_one_lap_is_cut_out_of_a_wandering_drive(tmp_path, seed):
    drawing = Drawing(circuit(seed), width=3.0)
    track = load_track(drawing.save(tmp_path))
    rng = np.random.default_rng(seed)
    s = np.arange(0, rng.uniform(1.3, 3.5) * track.length, rng.uniform(0.03, 0.4))
    d = 1.1 * np.exp(-s / 3) + 0.25 * np.sin(s / rng.uniform(2, 4))
    points = track.to_world(np.column_stack([s, d])) + rng.normal(0, 0.003, (len(s), 2))
    file = write_line(tmp_path / "drive.csv", np.vstack([points[:1].repeat(20, axis=0), points]))
    with pytest.warns(UserWarning, match="using that lap only"):
        line = load_track(track, raceline=file).given_raceline
    assert length_of(line) == pytest.approx(track.length, rel=0.04)


def waypoints(points):
    return {"wpnts": [{"x_m": x, "y_m": y, "vx_mps": 3.0 + y / 4.5} for x, y in points]}


def test_forzaeths_waypoints_give_both_lines(ring, tmp_path):
    lines = {
        "global_traj_wpnts_sp": waypoints(arc(radius=4.2)),
        "centerline_waypoints": waypoints(arc(radius=5.15)),
        "global_traj_wpnts_iqp": waypoints(arc()),
    }
    file = tmp_path / "global_waypoints.json"
    file.write_text(json.dumps(lines))
    track = load_track(ring, centerline=file, raceline=file, keep_speeds=True)
    assert track.length == pytest.approx(math.tau * 5.15, rel=0.002)
    assert length_of(track.given_raceline) == pytest.approx(LAP, rel=0.002)
    assert track.given_speeds == pytest.approx(3.0 + track.given_raceline[:, 1] / 4.5, abs=0.02)

    lines["global_traj_wpnts_iqp"]["wpnts"][7]["x_m"] = None
    del lines["centerline_waypoints"]
    file.write_text(json.dumps(lines))
    with pytest.raises(TrackError, match="waypoint 7 of 'global_traj_wpnts_iqp'"):
        load_track(ring, raceline=file)
    with pytest.raises(TrackError, match="no waypoints under 'centerline_waypoints'"):
        load_track(ring, centerline=file)


@pytest.mark.parametrize("yaw", ["-nan", "nan", ".NaN", "-nan(ind)", "-1.#IND00"])
def test_a_yaw_that_is_not_a_number_is_0(tmp_path, yaw):
    for _ in range(2):  # from the cache too
        with pytest.warns(UserWarning, match="yaw of .* taking it as 0"):
            assert load_track(draw_ring(tmp_path, f"[-7, -7, {yaw}]")).grid.origin == (-7, -7, 0)


@pytest.mark.parametrize("origin", ["[nan, 0, 0]", "[0, 0, inf]", "[0, 0, north]"])
def test_other_faults_in_the_origin_are_refused(tmp_path, origin):
    with pytest.raises(TrackError, match="'origin' must be"):
        load_track(draw_ring(tmp_path, origin))


def test_an_origin_too_far_for_float32_is_named(tmp_path):
    load_track(draw_ring(tmp_path, "[-5000, 5000, 0]"))
    with pytest.warns(UserWarning, match=r"origin at \(465000.0, 5400000.0\).*0.5 m; set the x"):
        load_track(draw_ring(tmp_path, "[465000, 5400000, 0]"))


def test_a_given_raceline_beats_the_mapping_cars_direction(tmp_path):
    shifted = draw_ring(tmp_path, "[-7, -2, 0]")  # the mapping car set off counter-clockwise
    clockwise = write_line(tmp_path / "line.csv", arc()[::-1] + np.array([0, 5]))

    def turning(**options):
        return np.sign(plan_raceline(load_track(shifted, **options)).curvature.mean())

    assert turning() == 1
    assert turning(raceline=clockwise) == -1
    assert turning(raceline=clockwise, start=(0, 0, 0)) == 1


def speed_table(path, columns, header=""):
    x, y = arc().T
    yaw = (np.arctan2(y, x) + math.pi / 2) % math.tau
    values = {"x": x, "y": y, "v": 3.0 + y / 4.5, "yaw": yaw, "s": np.arange(150) * LAP / 150}
    values |= {"kappa": 0.2 * np.sin(yaw), "width": 1.2 + 0 * x}
    table = np.column_stack([values[name] for name in columns.split()])
    np.savetxt(path, table, fmt="%.4f", delimiter=";", header=header)
    return path


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ("x y v", ""),
        ("x y yaw v kappa", ""),
        ("x y v yaw s kappa", ""),
        ("s x y yaw kappa v width", "s_m; x_m; y_m; psi_rad; kappa_radpm; vx_mps; ax_mps2"),
        ("v width y x", "Speed (m/s);w;Y;X"),
    ],
)
def test_a_files_own_speeds_are_kept(ring, tmp_path, columns, header):
    file = speed_table(tmp_path / "line.csv", columns, header)
    assert not plan_raceline(load_track(ring, raceline=file)).has_given_speeds
    track = pickle.loads(pickle.dumps(load_track(ring, raceline=file, keep_speeds=True)))
    for objective in ("curvature", "time"):
        line = plan_raceline(load_track(track, start=(0, 5)), max_speed=3.5, objective=objective)
        assert line.has_given_speeds
        assert line.speeds == pytest.approx(np.minimum(3 + line.points[:, 1] / 4.5, 3.5), abs=0.03)
        assert np.array_equal(line.station_speeds, line.speeds[line.station_points])


def test_speeds_that_cannot_be_kept_are_refused(ring, tmp_path):
    def load(columns, header="", **options):
        file = speed_table(tmp_path / "line.csv", columns, header)
        return load_track(ring, raceline=file, keep_speeds=True, **options)

    for columns in ("x y", "x y yaw", "x y width width"):
        with pytest.raises(TrackError, match="no column that is clearly its speeds"):
            load(columns)
    with pytest.raises(TrackError, match=r"line \d+: the speed is not a positive"):
        load("x y kappa", "x;y;v")
    with pytest.raises(TrackError, match="other direction"):
        load("x y v", reverse=True)
    with pytest.raises(TrackError, match="give raceline=FILE"):
        load_track(ring, keep_speeds=True)
    with pytest.raises(TrackError, match="given_speeds"):
        Track(load_track(ring).grid, arc(), given_raceline=arc(), given_speeds=[1.0])


def saved(save):
    content = io.BytesIO()
    save(content, arc())
    return content.getvalue()


OTHER_KINDS = {
    "a ROS 1 bag": b"#ROSBAG V2.0\n" + bytes(range(256)),
    "MCAP": b"\x89MCAP0\r\n" + bytes(100),
    "a NumPy array file": saved(np.save),
    "NumPy array": saved(np.savez),
    "a Python pickle": pickle.dumps([1.0, 2.0]),
    "a Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12\n",
    "a web page": b"\n\n<!DOCTYPE html>\n<html lang='en'>\n</html>",
    "URDF": b'<?xml version="1.0"?>\n<robot name="car">\n</robot>\n',
    "VESC": b"/**:\n  ros__parameters:\n    speed_to_erpm_gain: 4600\n    wheelbase: .25\n",
    "a ROS 2 node's parameters": b"bridge:\n  ros__parameters:\n    scan_beams: 1080\n",
    "a simulator's configuration": b"map_path: ./example_map\nmap_ext: .png\n",
    "a map's YAML": b"image: a.pgm\nresolution: 0.05\norigin: [0, 0, 0]\n",
    "a vehicle file": b"mu: 0.9\nm: 3.4\n",
    "a line file": b"1,2\n3,4\n5,0\n",
}


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_a_file_of_another_kind_is_named_for_what_it_is(ring, tmp_path, kind):
    file = tmp_path / "given"
    file.write_bytes(OTHER_KINDS[kind])
    readers = {
        "a map's YAML": load_track,
        "a vehicle file": load_vehicle,
        "a line file": lambda file: load_track(ring, raceline=file),
    }
    for wanted, read in readers.items():
        if wanted != kind:
            with pytest.raises(ValueError, match=f"given is .*{kind}.*, not {wanted}; give"):
                read(file)


def test_a_clean_lap_gives_no_warning(ring, tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for count in (12, 150, 5000):
            load_track(ring, centerline=write_line(tmp_path / "line.csv", arc(count=count)))
    assert not caught
