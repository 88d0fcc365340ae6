import math
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from f0_gym.compat.v1 import Raceline, Track

ANGLES = np.linspace(0.0, math.tau, 100, endpoint=False)


@pytest.fixture
def circle():
    return Track.from_refline(4.0 * np.cos(ANGLES), 4.0 * np.sin(ANGLES), 1.0 + ANGLES)


def test_a_reference_line_has_the_geometry_of_its_circle(circle):
    line = circle.raceline
    angles = line.ss / 4.0
    assert line.xs.dtype == np.float32
    assert line.xs + 1j * line.ys == pytest.approx(4.0 * np.exp(1j * angles), abs=0.01)
    assert np.exp(1j * line.yaws) == pytest.approx(1j * np.exp(1j * angles), abs=0.01)
    assert line.ks == pytest.approx(0.25, abs=1e-3)
    assert line.vxs[:-2] == pytest.approx(1.0 + angles[:-2], abs=0.04)
    assert line.spline.calc_arclength(0.0, 5.0, 5.0) == pytest.approx((math.tau, 1.0), abs=0.01)


def test_frenet_coordinates_go_there_and_back(circle):
    assert circle.frenet_to_cartesian(0.0, 1.0, 0.1) == pytest.approx((3.0, 0.0, math.pi / 2 + 0.1))
    for frenet in np.random.default_rng(0).uniform((0.1, -1, -3), (25, 1, 3), (50, 3)):
        back = circle.cartesian_to_frenet(*circle.frenet_to_cartesian(*frenet))
        assert back == pytest.approx(frenet, abs=0.05)


def test_a_reference_lines_map_is_empty_until_a_script_draws_in_it(circle):
    def nearest():
        env = gymnasium.make("f0_gym:f1tenth-v0", config={"map": circle, "num_agents": 1})
        return env.reset(options={"poses": np.zeros((1, 3))})[0]["scans"].min()

    assert nearest() > 29.9
    circle.occupancy_map[:, round((3.0 - circle.spec.origin[0]) / circle.spec.resolution)] = 0.0
    assert nearest() == pytest.approx(3.0, abs=0.2)


def test_a_map_in_f0_maps_brings_the_lines_beside_it(tmp_path, monkeypatch):
    folder = tmp_path / "Arena"
    shutil.copytree(Path(__file__).parents[3] / "tracks/hall", folder)
    (folder / "hall.yaml").rename(folder / "Arena_map.yaml")
    shutil.copy(folder / "hall_centerline.csv", folder / "Arena_centerline.csv")
    monkeypatch.setenv("F0_MAPS", str(tmp_path))
    track = Track.from_track_name("Arena")
    assert track.raceline is track.centerline
    assert (track.centerline.xs[0], track.centerline.vxs[0]) == pytest.approx((7.755, 1.0))
    assert (track.filepath, track.ext) == (str(folder / "hall"), ".png")

    rows = np.random.default_rng(0).uniform(size=(5, 7))
    np.savetxt(folder / "Arena_raceline.csv", rows, delimiter="; ", header="s_m; x_m; y_m")
    line = Track.from_track_name("Arena").raceline
    columns = (line.ss, line.xs, line.ys, line.yaws, line.ks, line.vxs, line.axs)
    assert np.column_stack(columns) == pytest.approx(rows)


def test_with_no_files_the_raceline_is_planned(ring):
    line = Track.from_track_name(ring).raceline
    radii = np.hypot(line.xs, line.ys)
    assert ((radii > 3.5) & (radii < 6.5)).all()
    assert ((line.vxs > 4.0) & (line.vxs**2 / radii < 1.0489 * 9.81 * 1.01)).all()


def test_a_raceline_file_with_other_columns_is_refused(tmp_path):
    (tmp_path / "line.csv").write_text("1;2;3\n4;5;6\n")
    with pytest.raises(ValueError, match=r"line\.csv must hold rows of s;x;y;psi;kappa;vx;ax"):
        Raceline.from_raceline_file(tmp_path / "line.csv")
