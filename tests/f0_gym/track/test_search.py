import os

import pytest

from f0_gym import TrackError, load_track
from tests.f0_gym.track.drawings import Drawing, ring


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = tmp_path / "first", tmp_path / "second"
    monkeypatch.setenv("F0_MAPS", os.pathsep.join(["gone", "", str(first), str(second)]))
    return first, second


def draw(folder, radius, name="map"):
    folder.mkdir(parents=True, exist_ok=True)
    Drawing(ring(radius)).save(folder).rename(folder / f"{name}.yaml")


@pytest.mark.parametrize(
    ("folder", "file"),
    [("Monza", "map"), ("", "Monza"), ("", "Monza_map"), ("italy", "monza_map"), ("MONZA", "a")],
)
def test_a_bare_name_is_found_in_f0_maps(folders, folder, file):
    draw(folders[1] / folder, 3.0, file)
    assert load_track("Monza").length == pytest.approx(18.85, rel=0.03)


def test_a_local_map_comes_first_and_then_the_folders_in_order(folders, tmp_path):
    draw(folders[0] / "Monza", 3.0)
    draw(folders[1] / "Monza", 4.0)
    (tmp_path / "Monza").mkdir()  # it holds no map
    assert load_track("Monza").length == pytest.approx(18.85, rel=0.03)
    draw(tmp_path / "Monza", 5.0)
    assert load_track("Monza").length == pytest.approx(31.4, rel=0.03)


def test_an_unknown_name_says_where_maps_are_published(folders, monkeypatch):
    draw(folders[0] / "Monza", 3.0)
    with pytest.raises(TrackError, match=r"did you mean 'Monza'.*gone \(not a folder\)"):
        load_track("Monzza")
    monkeypatch.delenv("F0_MAPS")
    with pytest.raises(TrackError, match=r"F0_MAPS, which is not set.*f1tenth_racetracks"):
        load_track("Monza")
