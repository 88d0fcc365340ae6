import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import f0_cli
from f0_gym import load_track, plan_raceline
from tests.f0_gym.track.drawings import Drawing, ring, write_line


@pytest.fixture
def f0_track(monkeypatch, capsys, tmp_path):
    """Run `f0 track` beside a map in the folder "lab", and give its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    Drawing(ring(), 3.0).ray_leaks().save(tmp_path / "lab", yaw=0.7)

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["f0", "track", *arguments.split()])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            warnings.simplefilter("always")
            f0_cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


def files_in(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def test_list(f0_track):
    assert "hall" in f0_track("list")[1]
    assert "hall" in [track["name"] for track in json.loads(f0_track("list --json")[1])]


def test_info(f0_track):
    facts = json.loads(f0_track("info lab --json --start -5,0 --reverse --max-speed 2")[1])
    assert (facts["name"], facts["direction"]) == ("lab", "clockwise")
    assert facts["length"] == pytest.approx(10 * np.pi, rel=0.01)
    assert facts["width"]["median"] == pytest.approx(3.0, abs=0.1)
    assert facts["start"] == pytest.approx([-5, 0, np.pi / 2], abs=0.1)
    assert facts["raceline"]["lap_time"] == pytest.approx(facts["raceline"]["length"] / 2, abs=0.01)
    assert f"{facts['length']:.1f} m, counter-clockwise" in f0_track("info lab")[1]


def test_import_writes_a_folder_that_loads_as_the_same_track(f0_track):
    assert f0_track("import lab --start 0,5 --reverse")[0] == 0
    source, copy = load_track("lab", start=(0, 5), reverse=True), load_track("lab_track")
    assert copy.centerline == pytest.approx(source.centerline, abs=2e-3)
    assert copy.widths == pytest.approx(source.widths, abs=0.06)
    assert np.loadtxt("lab_track/lab_track_centerline.csv", delimiter=",")[:, 2:] == pytest.approx(
        source.widths
    )
    s, x, y, psi, kappa, speed, _ = np.loadtxt("lab_track/lab_track_raceline.csv", delimiter=";").T
    assert np.diff(s) == pytest.approx(np.hypot(np.diff(x), np.diff(y)), abs=1e-3)
    assert np.cos(psi[:-1]) == pytest.approx(np.diff(x) / np.diff(s), abs=0.03)
    assert kappa.mean() * s[-1] == pytest.approx(-2 * np.pi, rel=0.01)
    assert speed[:-1] == pytest.approx(plan_raceline(source).speeds, abs=1e-4)
    Path("lab_track/lab_track_centerline.csv").unlink()
    with pytest.warns(UserWarning, match="going by the image"):
        assert load_track("lab_track").length == pytest.approx(source.length, rel=0.01)


def test_import_keeps_a_given_raceline(f0_track):
    write_line(Path("line.csv"), ring(4.5))
    assert f0_track("import lab --raceline line.csv --out kept")[0] == 0
    assert np.linalg.norm(load_track("kept").given_raceline, axis=1) == pytest.approx(4.5, abs=0.02)


def test_import_keeps_a_files_speeds(f0_track):
    write_line(Path("line.csv"), np.insert(ring(4.5), 2, 1.5, axis=1))
    assert f0_track("import lab --raceline line.csv --keep-speeds --out kept")[0] == 0
    assert "1.5 to 1.5 m/s" in f0_track("info kept")[1]
    assert json.loads(f0_track("info kept --json")[1])["raceline"]["given_speeds"]


def test_the_objective_is_an_option(f0_track):
    curvature, time = (
        json.loads(f0_track(f"info lab --json --objective {name}")[1])["raceline"]["lap_time"]
        for name in ("curvature", "time")
    )
    assert time < 0.9 * curvature


def test_the_first_folder_format_still_loads(tmp_path):
    Drawing(ring()).save(tmp_path)
    write_line(tmp_path / "old_centerline.csv", ring(5.3))
    with (tmp_path / "map.yaml").open("a") as file:
        file.write("formulazero_format: 1\nformulazero_centerline: old_centerline.csv\n")
    assert load_track(tmp_path).length == pytest.approx(10.6 * np.pi, rel=1e-3)


def test_generate(f0_track):
    assert f0_track("generate --seed 3 --length 40 --obstacles 1")[0] == 0
    saved, generated = load_track("random_3"), load_track("random:3,length=40,obstacles=1")
    assert saved.grid.free.sum() == generated.grid.free.sum()
    assert np.abs(generated.to_frenet(saved.centerline)[:, 1]).max() < 0.05


def test_plot_shows_the_line_in_colour_and_the_cars(f0_track):
    assert f0_track("plot lab --cars 3")[:2] == (0, "Wrote lab_plot.png\n")
    with Image.open("lab_plot.png") as picture:
        pixels = np.asarray(picture, int)[60:-120]  # without the title and the key
    first, others = (
        (pixels == colour).all(axis=2).sum() for colour in ((0, 114, 178), (0, 158, 115))
    )
    assert others == pytest.approx(2 * first, rel=0.1)
    assert (np.ptp(pixels, axis=2) > 80).sum() > 2 * (first + others) > 0


def test_plot_draws_a_map_with_no_loop_and_says_why(f0_track):
    Drawing(ring()).box(0, 0.0, 2.5).save(Path("blocked"))
    status, _, errors = f0_track("plot blocked --out pictures/blocked.jpg")
    assert (status, Path("pictures/blocked.jpg").exists()) == (0, True)
    assert "has no loop" in errors


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("import lab --out lab", "already holds"),
        ("import lab --out lab/map.png", "is a file"),
        ("plot lab --out lab/map.png", "the map's own image"),
        ("plot lab --out lab/map.yaml", "must end in"),
        ("info lab --start here", "start must be"),
        ("info nowhere --json", "unknown track"),
        ("generate --width 0", "width"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(f0_track, arguments, cause):
    before = files_in(".")
    status, output, errors = f0_track(arguments)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert cause in errors
    assert files_in(".") == before
