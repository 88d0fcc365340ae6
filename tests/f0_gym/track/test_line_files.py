from pathlib import Path

import numpy as np
import pytest

from f0_gym import TrackError, load_track, plan_raceline
from f0_gym.track.io.line_file import parse_line_file
from tests.f0_gym.track.drawings import Drawing, ring, write_line

POINTS = np.array([(1.5, -2.25), (3.0, 0.5), (-1.0, 4.125), (-2.5, 0.0), (-0.5, -3.0)])


def table(row, head="", end="\n"):
    return (
        head
        + end.join(row.format(x=x, y=y, s=1.5 * index) for index, (x, y) in enumerate(POINTS))
        + end
    )


DIALECTS = {
    "bare": table("{x},{y}"),
    "with speeds": table("{x}, {y}, 4.0", end="\r\n"),
    "the paper's": table("{x},{y},4.0,0.1,{s},0.02"),
    "widths": table("{x}, {y}, 1.1, 1.1", "# x_m, y_m, w_tr_right_m, w_tr_left_m\n"),
    "raceline": table(
        "{s};{x};{y};0;0;5;0",
        "# 26f1\r\n# 9c0a\n# s_m; x_m; y_m; psi_rad; kappa_radpm; vx_mps; ax_mps2\n",
    ),
    "raceline with no header": table("{s}; {x}; {y}; 0; 0; 5; 0"),
    "distances": table("{x},{y},1,1", "center_x,center_y,left_distance,right_distance\n"),
    "y first": table("4,{y},{x}", "Velocity,Y (m),X (m)\n"),
    "an index column": table("{s},{x},{y},0,0", ",x,y,yaw,velocity\n"),
    "decimal commas": table(
        "{x};{y};", "Runde 3;;\r\n;;\r\nX_M;Y_M;\r\n", end="\r\n;;\r\n"
    ).replace(".", ","),
    "quoted decimal commas": table('"{x}","{y}"', '"x","y"\n').replace(".", ","),
    "a title with numbers": table("{x}\t{y}", "Lap 3 of 2024\n\nx\ty\n"),
    "a delimiter hint": table("{x};{y}", "sep=;\n"),
    "spaces": table("  {x:.6e}   {y:.6e}"),
    "accounting negatives": "x,y\n1.5,(2.25)\n3,0.5\n(1),4.125\n(2.5),0\n(0.5),(3)\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_points(dialect, encoding):
    assert np.array_equal(
        parse_line_file(Path("line.csv"), DIALECTS[dialect].encode(encoding)).points, POINTS
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "too few points"),
        (b"x,y\n1,2\n", "too few points"),
        (b"1,2\n3,4\nnan,5\n6,7\n", "line 3"),
        (b"1,2\n3,4\n#REF!,5\n6,7\n", "line 3"),
        (b"PK\x03\x04 xl/workbook.xml", "save it as CSV"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_cause(content, cause):
    with pytest.raises(TrackError, match=rf"line\.csv.*{cause}"):
        parse_line_file(Path("line.csv"), content)


@pytest.fixture(scope="module")
def track(tmp_path_factory):
    """A line drawing of a ring, 4 to 6 m from the origin."""
    return load_track(Drawing(ring(), style="outline").save(tmp_path_factory.mktemp("ring")))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "points",
    [
        ring(5.3),
        ring(5.3)[::48],
        np.vstack([ring(5.3), ring(5.3)[:1]]),
        np.round(ring(5.3) / 0.05) * 0.05,
    ],
    ids=["dense", "sparse", "closed", "staircase"],
)
def test_a_centreline_begins_at_its_first_row_whatever_its_spacing(track, tmp_path, points):
    given = load_track(track, centerline=write_line(tmp_path / "line.csv", points))
    assert np.linalg.norm(given.centerline, axis=1) == pytest.approx(5.3, abs=0.03)
    assert given.centerline[0] == pytest.approx((5.3, 0.0), abs=0.03)
    assert given.centerline[1, 1] > 0.05


def bulging():
    points = ring()
    return points * (1 + 0.26 * np.exp(-(((np.arange(len(points)) - 300) / 20) ** 2)))[:, None]


@pytest.mark.parametrize(
    ("points", "warning"),
    [
        (bulging(), "crosses a wall at"),
        (np.vstack([ring(), ring()[:400]]), "first lap"),
        (np.vstack([ring()[:300], ring()[300:260:-1], ring()[260:]]), "doubles back"),
    ],
    ids=["through a wall", "more than a lap", "reversing"],
)
def test_a_faulty_line_is_repaired_with_a_warning(track, tmp_path, points, warning):
    with pytest.warns(UserWarning, match=rf"line\.csv.*{warning}"):
        given = load_track(track, centerline=write_line(tmp_path / "line.csv", points))
    assert np.linalg.norm(given.centerline, axis=1) == pytest.approx(5.0, abs=0.85)
    assert given.length == pytest.approx(10 * np.pi, rel=0.05)


@pytest.mark.parametrize("role", ["centerline", "raceline"])
@pytest.mark.parametrize(
    "points",
    [np.add(ring(), (3.0, 0.0)), ring() * 20, ring(2.5), ring(8.0), ring()[:300]],
    ids=["another frame", "pixels", "the infield", "outside", "half a lap"],
)
def test_a_line_that_is_not_a_lap_of_this_track_is_refused(track, tmp_path, points, role):
    with pytest.raises(TrackError, match=r"line\.csv"):
        load_track(track, **{role: write_line(tmp_path / "line.csv", points)})


def test_a_raceline_is_followed_and_runs_the_way_of_the_centreline(track, tmp_path):
    centerline, raceline = (
        write_line(tmp_path / "c.csv", ring()),
        write_line(tmp_path / "r.csv", ring(5.4)[::-1]),
    )
    for reverse in (False, True):
        given = load_track(track, centerline=centerline, raceline=raceline, reverse=reverse)
        assert np.linalg.norm(plan_raceline(given).points, axis=1) == pytest.approx(5.4, abs=0.02)
        assert (given.centerline[1, 1] < 0) == reverse
        assert np.median(np.diff(given.to_frenet(given.given_raceline)[:, 0])) > 0


@pytest.mark.filterwarnings("ignore:.*which is not there")
def test_real_line_files(maps):
    files = sorted(maps.glob("*/*.csv"))
    assert files
    for file in files:
        points = parse_line_file(file, file.read_bytes()).points
        track = load_track(file.parent, centerline=file)
        assert np.percentile(np.abs(track.to_frenet(points)[:, 1]), 90) < 0.12, file
    with pytest.raises(TrackError, match="leaves the track"):
        load_track(maps / "pingpong", raceline=maps / "pingpong/racelines/pingpong_clean.csv")
