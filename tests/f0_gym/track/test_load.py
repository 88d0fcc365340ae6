import pickle
import shutil

import numpy as np
import pytest

from f0_gym import TrackError, generate_track, load_track
from f0_gym.track.io import build
from tests.f0_gym.track.drawings import Drawing, ring


@pytest.fixture
def path(tmp_path):
    return Drawing(ring(), margin=0.5).save(tmp_path / "ring")


def heading(track):
    dx, dy = track.centerline[1] - track.centerline[-1]
    return np.arctan2(dy, dx)


@pytest.mark.parametrize("loaded_first", [False, True])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"start": (5.5, 0)}, np.pi / 2),
        ({"start": (5.5, 0), "reverse": True}, -np.pi / 2),
        ({"start": np.array([5.5, 0, -1.2])}, -np.pi / 2),
        ({"start": [5.5, 0, -1.2], "reverse": True}, np.pi / 2),
    ],
)
def test_start_places_the_line_and_sets_the_direction(path, loaded_first, options, expected):
    track = load_track(load_track(path) if loaded_first else path, **options)
    assert track.centerline[0] == pytest.approx((5.0, 0.0), abs=0.05)
    assert heading(track) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("start", [(0, 0), (8, 0)], ids=["the infield", "outside"])
def test_a_start_on_the_blank_of_a_line_drawing_is_refused(tmp_path, start):
    with pytest.raises(TrackError, match="give a point on the track"):
        load_track(Drawing(ring(), style="outline").save(tmp_path), start=start)


def test_reverse_keeps_the_start_line():
    forward, back = load_track("hall"), load_track("hall", reverse=True)
    assert load_track(forward) is forward
    assert back.centerline[1:] == pytest.approx(forward.centerline[:0:-1], abs=2e-3)
    assert back.centerline[0] == pytest.approx(forward.centerline[0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": (0, 0)}, "in a wall or off the map"),
        ({"start": (1, np.nan)}, "start must be"),
        ({"start": "5;0"}, "start must be"),
        ({"reverse": "no"}, "True or False"),
        ({"centerline": "absent.csv"}, "absent.csv does not exist"),
        ({"raceline": [(0, 0)]}, "path of a line file"),
    ],
)
def test_bad_options_are_refused(path, options, cause):
    with pytest.raises(TrackError, match=cause):
        load_track(path, **options)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("hal", "did you mean 'hall'"),
        (7, "a name, a path or a Track"),
        ("random:x", "whole number"),
        ("random:1,lenght=50", "did you mean 'length'"),
        ("random:1,obstacles=1.5", "whole number"),
        ("random:1,width=nan", "finite"),
    ],
)
def test_bad_names_are_refused(name, cause):
    with pytest.raises(TrackError, match=cause):
        load_track(name)


def test_a_random_name_carries_the_generator_options():
    track = load_track("random:5,length=40, width=3,tightness=0.2,obstacles=1")
    assert np.array_equal(
        track.grid.free, generate_track(5, length=40, width=3, tightness=0.2, obstacles=1).grid.free
    )


def test_a_folder_hidden_by_a_built_in_name_is_pointed_out(path, monkeypatch):
    monkeypatch.chdir(path.parent.rename(path.parent.with_name("hall")).parent)
    with pytest.warns(UserWarning, match=r"give \./hall"):
        assert load_track("hall").length != load_track("./hall").length


def test_a_folder_must_hold_one_map(path):
    (path.parent / "params.yaml").write_text("speed: 3\n")
    assert load_track(path.parent).length == load_track(path).length
    shutil.copy(path, path.with_name("other.yaml"))
    with pytest.raises(TrackError, match=r"several maps \(map.yaml, other.yaml\)"):
        load_track(path.parent)
    with pytest.raises(TrackError, match=r"is an image; give .*map\.yaml"):
        load_track(path.with_suffix(".png"))


def test_a_track_survives_pickling(path):
    track = load_track(path)
    copy = pickle.loads(pickle.dumps(track))
    assert np.array_equal(copy.grid.free, track.grid.free)
    assert np.array_equal(copy.to_frenet((5.2, 1.0)), track.to_frenet((5.2, 1.0)))


class TestCache:
    @pytest.fixture
    def builds(self, monkeypatch, path):
        """One item for each time that a map is analysed, with an empty cache."""
        load_track(path)  # so that the kernels come from the usual cache
        calls, real = [], build.build
        monkeypatch.setenv("F0_CACHE_DIR", str(path.parent.parent / "cache"))
        monkeypatch.setattr(build, "build", lambda *arguments: calls.append(1) or real(*arguments))
        return calls

    @staticmethod
    def load_copy(path, name):
        return load_track(shutil.copytree(path.parent, path.parent.with_name(name)))

    def test_it_goes_by_content(self, path, builds):
        first, second = self.load_copy(path, "a"), self.load_copy(path, "b")
        assert (len(builds), second.name) == (1, "b")
        assert np.array_equal(first.centerline, second.centerline)
        assert np.array_equal(first.grid.free, second.grid.free)
        path.write_text(path.read_text().replace("0.05", "0.06"))
        assert load_track(path).length == pytest.approx(1.2 * first.length, rel=0.01)
        Drawing(ring(4.0)).save(path.parent)
        assert load_track(path).length == pytest.approx(8 * np.pi, rel=0.01)

    @pytest.mark.parametrize(
        "damage", [lambda old: b"", lambda old: old[:200], lambda old: old[:-2000] + bytes(2000)]
    )
    def test_damage_only_costs_time(self, path, builds, tmp_path, damage):
        first = self.load_copy(path, "a")
        (entry,) = (tmp_path / "cache/tracks").iterdir()
        entry.write_bytes(damage(entry.read_bytes()))
        assert np.array_equal(self.load_copy(path, "b").centerline, first.centerline)
        self.load_copy(path, "c")
        assert len(builds) == 2

    def test_a_cache_that_cannot_be_written_only_costs_time(self, path, builds, tmp_path):
        (tmp_path / "cache").write_text("a file is in the way")
        assert self.load_copy(path, "a").length == self.load_copy(path, "b").length
        assert len(builds) == 2

    def test_warnings_are_repeated_with_the_new_path(self, path, builds):
        Drawing(ring()).speckle(0.01).save(path.parent)
        for name in ("a", "b"):
            with pytest.warns(UserWarning, match=rf"{name}.map\.yaml has speckle"):
                self.load_copy(path, name)
        assert len(builds) == 1
