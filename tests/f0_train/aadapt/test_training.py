"""Whole runs. All but the smoke preset's are as small as a run can be."""

import json
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import f0_agents
import f0_gym
from f0_agents.formulazero import Population
from f0_train.aadapt import Settings, load_run, prototypes, recognition, train, training

pytest.importorskip("zuko")
pytest.importorskip("matplotlib")

TINY = {
    "preset": "smoke",
    "levels": 2,
    "members": 2,
    "iterations": 2,
    "rounds": 1,
    "iaf_steps": 1,
    "maf_steps": 2,
}
TINY |= {"maf_tracks": 0, "polish": 1}
RESULTS = ("checkpoint.safetensors", "population.safetensors")


def f0(*arguments, **options):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    return [sys.executable, "-m", "f0_cli", *arguments, *flags]


def same_bits(one, other):
    return all((one / name).read_bytes() == (other / name).read_bytes() for name in RESULTS)


def wait_for_iteration(out, number, is_running):
    while not (out / RESULTS[0]).exists() or load_run(out).iteration < number:
        assert is_running()
        time.sleep(0.02)


@pytest.fixture
def here(monkeypatch):
    """Run jobs on a thread of this process, which has its kernels and torch loaded."""
    monkeypatch.setattr(training, "open_workers", lambda **_: ThreadPoolExecutor(1))


@pytest.fixture(scope="module")
def own_map(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps") / "my $track [1"
    shutil.copytree(Path(f0_gym.__file__).parents[1] / "tracks" / "hall", folder)
    return folder


@pytest.fixture(scope="module")
def reference(tmp_path_factory, own_map):
    out = tmp_path_factory.mktemp("reference")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "open_workers", lambda **_: ThreadPoolExecutor(1))
        train(out, track=own_map, **TINY)
    return out


def test_the_smoke_preset_gives_plots_and_a_population_that_races(tmp_path):
    command = f0("train", "aadapt", "--json", preset="smoke", workers=1, out=tmp_path)
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "iteration 3/3" in done.stderr and " left" in done.stderr
    result = json.loads(done.stdout)
    assert result["races"] == 4 and 5 < result["time"] < 12
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        *RESULTS,
        "prototypes.png",
        "training.png",
    ]
    assert all(np.std(Image.open(path)) > 10 for path in tmp_path.glob("*.png"))
    population = Population.load(result["population"])
    assert population.prototypes == (1, 2, 3) and not any(
        member.maf.is_identity for member in population.members[1:4]
    )
    assert (population.details["contender"], population.details["unpolished"]) == (4, 5) and (
        population.members[4].weights != population.members[0].weights
    ).all()
    race = f0_agents.race([f"formulazero,population={result['population']}"], track="hall", laps=1)
    assert race.cars[0].finished


def test_a_killed_run_on_two_workers_resumes_to_the_same_bits(tmp_path, reference, own_map, here):
    process = subprocess.Popen(
        f0("train", "aadapt", out=tmp_path, track=own_map, workers=2, **TINY)
    )
    try:
        wait_for_iteration(tmp_path, 1, lambda: process.poll() is None)
    finally:
        process.kill()
        process.wait()
    assert not (tmp_path / "population.safetensors").exists()
    train(tmp_path)
    assert same_bits(tmp_path, reference)


def test_a_cluster_that_loses_a_worker_gives_the_same_bits(tmp_path, reference, own_map, cluster):
    with ThreadPoolExecutor(1) as background:
        run = background.submit(train, tmp_path, track=own_map, scheduler=cluster.address, **TINY)
        wait_for_iteration(tmp_path, 1, lambda: not run.done())
        cluster.workers[0].kill()
        cluster.workers[0].wait()
        run.result()
    assert same_bits(tmp_path, reference)


def test_a_run_stopped_among_its_last_stages_does_not_repeat_them(
    tmp_path, reference, here, monkeypatch
):
    def interrupt(*_):
        raise KeyboardInterrupt

    shutil.copy(reference / RESULTS[0], tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(recognition, "fit_maf", interrupt)
        train(tmp_path)
    monkeypatch.setattr(prototypes, "polish_once", None)
    monkeypatch.setattr(recognition, "observe", None)
    train(tmp_path)
    assert same_bits(tmp_path, reference)


def test_prototypes_come_from_any_level(tmp_path, reference, here):
    shutil.copytree(reference, tmp_path, dirs_exist_ok=True)
    population = train(tmp_path, level=2)
    hottest = {member.weights.tobytes() for member in load_run(tmp_path).members(level=2)}
    assert population.members[population.details["unpolished"]].weights.tobytes() in hottest
    assert (tmp_path / "population-level2.safetensors").exists() and same_bits(tmp_path, reference)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 0.7}, "alpha 0.5, not 0.7"),
        ({"seed": 1, "iterations": 9}, "iterations 2, not 9; seed 0, not 1"),
        ({"track": "oval"}, r"track my \$track \[1, not oval"),
        ({"vehicle": "f1tenth"}, "another vehicle"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_touched(reference, own_map, change, message):
    before = {path: path.stat().st_mtime_ns for path in reference.iterdir()}
    with pytest.raises(ValueError, match=message):
        train(reference, **TINY | {"track": own_map} | change)
    train(reference, track=own_map, **TINY)
    assert before == {path: path.stat().st_mtime_ns for path in reference.iterdir()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "fast"}, "choose from: smoke, quick, paper"),
        ({"alfa": 0.5}, "did you mean 'alpha'"),
        ({"alpha": 1.5}, "alpha must be"),
        ({"members": 4, "prototypes": 5}, "only 4 members"),
        ({"iterations": 2.5}, "whole number"),
        ({"level": 6}, "from 1 to 5"),
        ({"track": []}, "at least one track"),
        ({"track": "nowhere"}, "unknown track"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_run(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_files_that_cannot_be_resumed_are_left_alone(tmp_path):
    (tmp_path / "population.safetensors").write_text("precious")
    with pytest.raises(ValueError, match=r"no checkpoint\.safetensors to resume"):
        train(tmp_path)
    (tmp_path / "checkpoint.safetensors").write_text("cut short")
    with pytest.raises(ValueError, match="damaged"):
        train(tmp_path)
    assert (tmp_path / "population.safetensors").read_text() == "precious"


def test_the_paper_preset_has_the_papers_size():
    paper = Settings.from_preset("paper")
    assert paper.iterations * paper.levels * paper.visits * paper.rounds * paper.proposals == 80_000


def test_the_command_sets_every_setting_and_imports_no_trainer_for_its_help():
    script = (
        "import sys, f0_cli\ntry: f0_cli.main()\nfinally: "
        "assert not {'torch', 'numba'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "train", "aadapt", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert all(f"--{name.replace('_', '-')} " in done.stdout for name in vars(Settings()))
