import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import f0_gym
from f0_agents.arena.track_digest import track_digest
from f0_gym.toolkit import load_arrays, save_arrays
from f0_train.aadapt import load_run, train
from f0_train.aadapt.checkpoint import save_run
from f0_train.aadapt.stage_cache import StageCache

SAMPLE = Path(__file__).with_name("run_v1")


def test_a_checkpoint_of_format_1_opens_and_is_saved_again_unchanged(tmp_path):
    run = load_run(SAMPLE)
    assert (run.tracks, run.iteration, run.settings.iterations) == (["hall"], 1, 2)
    assert run.history["scores"][1, 0].tolist() == pytest.approx([7.25906158, 7.96888006])
    assert run.members(1)[0].weights[1] == pytest.approx(0.15102002)
    save_run(tmp_path, run)
    np.testing.assert_equal(load_run(tmp_path).history, run.history)
    assert load_run(tmp_path).settings == run.settings


def test_a_run_of_format_1_resumes_on_the_track_that_it_names(tmp_path, monkeypatch):
    pytest.importorskip("zuko")
    shutil.copy(SAMPLE / "checkpoint.safetensors", tmp_path)
    monkeypatch.setattr("f0_train.aadapt.training._finish", lambda *_: sys.exit())
    with pytest.raises(SystemExit):  # the stages after the last iteration take minutes
        train(tmp_path, workers=1)
    scores = load_run(tmp_path).history["scores"]
    assert len(scores) == 3 and np.array_equal(scores[:2], load_run(SAMPLE).history["scores"])


def test_a_checkpoint_of_format_2_opens_with_its_tactics():
    run = load_run(SAMPLE.with_name("run_v2"))
    assert run.settings.tactics and not load_run(SAMPLE).settings.tactics
    assert [len(member.tactics) for member in run.members(1)] == [5, 5]


def test_notes_of_format_1_open():
    trials = StageCache(SAMPLE / "notes.safetensors").get("trials", pytest.fail)
    assert np.array(trials).tolist() == [[7.5], [7.25]]


def test_a_checkpoint_that_lacks_a_member_is_called_damaged(tmp_path):
    path = Path(shutil.copy(SAMPLE / "checkpoint.safetensors", tmp_path))
    arrays, details = load_arrays(path, "AAdaPT checkpoint", 1)
    save_arrays(path, "AAdaPT checkpoint", 1, arrays | {"weights": arrays["weights"][:3]}, details)
    with pytest.raises(ValueError, match="damaged checkpoint"):
        load_run(tmp_path)


def test_a_tracks_digest_follows_its_walls_and_direction_but_not_its_name():
    hall = f0_gym.load_track("hall")
    walls = hall.grid.free.copy()
    walls[0, 0] ^= True
    same, renamed, backwards, rebuilt = (
        track_digest(f0_gym.Track(grid, line, name))
        for grid, line, name in [
            (hall.grid, hall.centerline, "a"),
            (hall.grid, hall.centerline, "b"),
            (hall.grid, hall.centerline[::-1], "a"),
            (hall.grid.with_free(walls), hall.centerline, "a"),
        ]
    )
    assert same == renamed and len({same, backwards, rebuilt}) == 3
