import shutil
from pathlib import Path

import numpy as np
import pytest

import f0_gym
from f0_gym.toolkit import load_arrays, save_arrays
from f0_train.aadapt import load_run
from f0_train.aadapt.checkpoint import save_run, track_digest
from f0_train.aadapt.prototypes import Notes

SAMPLE = Path(__file__).with_name("run_v1")


def test_a_checkpoint_of_format_1_opens_and_is_saved_again_unchanged(tmp_path):
    run = load_run(SAMPLE)
    assert (run.tracks, run.iteration, run.settings.iterations) == (["hall"], 1, 2)
    assert run.history["scores"][1, 0].tolist() == pytest.approx([7.25906158, 7.96888006])
    assert run.members(1)[0].weights[1] == pytest.approx(0.15102002)
    save_run(tmp_path, run)
    np.testing.assert_equal(load_run(tmp_path).history, run.history)
    assert load_run(tmp_path).settings == run.settings


def test_notes_of_format_1_open():
    trials = Notes(SAMPLE / "notes.safetensors").recall("trials", pytest.fail)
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
