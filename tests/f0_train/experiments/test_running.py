"""Every experiment at its quick size. Tables are checked against the races that were saved."""

import contextlib
import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from f0_agents.arena.parallel.workers import open_workers
from f0_train.aadapt import load_run
from f0_train.experiments import study, watching
from f0_train.experiments.cli import _NAMES
from f0_train.experiments.running import EXPERIMENTS, run_experiment

pytest.importorskip("matplotlib")

USERS_OF_WORKERS = (
    "f0_agents.arena.tournament.run",
    "f0_train.aadapt.training",
    "f0_train.experiments.watching",
)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """One folder and one worker for all, as starting one costs more than a quick experiment."""
    with open_workers(workers=1) as pool, pytest.MonkeyPatch.context() as patch:
        for module in USERS_OF_WORKERS:
            patch.setattr(
                importlib.import_module(module),
                "open_workers",
                lambda **_: contextlib.nullcontext(pool),
            )
        yield tmp_path_factory.mktemp("experiments")


def run(name, out, **options):
    findings = run_experiment(name, out, quick=True, **options)
    assert findings.markdown() in (out / f"{name}.md").read_text(encoding="utf-8")
    assert not any("forfeit" in note for note in findings.notes)
    with Image.open(out / f"{name}.png") as picture:
        assert np.ptp(picture.convert("L")) > 200
    return json.loads((out / f"{name}.json").read_bytes())["tables"]


def saved(out, stage, driver, opponent=None):
    """For each race of `driver`: its seed and slot, whether it won, and its car."""
    races = map(json.loads, (out / "races" / stage / "races.jsonl").read_text().splitlines())
    return [
        ((race["seed"], slot, race["cars"][1 - slot]["agent"]), race["winner"] == slot, car)
        for race in races
        for slot, car in enumerate(race["cars"])
        if car["agent"] == driver and opponent in (None, race["cars"][1 - slot]["agent"])
    ]


def win_rate(*arguments):
    return np.mean([won for _, won, _ in saved(*arguments)])


def test_robustness(out):
    bold, careful = run("robustness", out)["low_ittc"]
    shares = [
        [100 * car["low_ittc_share"] for *_, car in saved(out, "fixed", f"fixed at {r}")]
        for r in (0.001, 1)
    ]
    assert [bold["low_ittc"]["value"], careful["low_ittc"]["value"]] == pytest.approx(
        np.mean(shares, axis=1)
    )
    assert (bold["races"], bold["paper"]["value"], careful["paper"]["value"]) == (4, 7.86, 5.76)
    assert careful["change"]["value"] == pytest.approx(np.subtract(shares[1], shares[0]).mean())


def test_adaptivity_pairs_races_that_differ_in_nothing_else(out):
    row = run("adaptivity", out)["wins"][1]
    (fixed, before, _), (adaptive, after, _) = (
        zip(*saved(out, stage, f"{stage} at 1"), strict=True) for stage in ("fixed", "adaptive")
    )
    assert fixed == adaptive and len(set(fixed)) == 4
    assert (row["fixed"]["value"], row["adaptive"]["value"]) == (np.mean(before), np.mean(after))
    assert row["gain"]["value"] == np.mean(after) - np.mean(before)
    specs = json.loads((out / "races/adaptive/tournament.json").read_bytes())["settings"]["specs"]
    assert specs[3:5] == [
        "formulazero,robustness=1.0,adaptive=True,member=11,guard=0.0",
        "formulazero,robustness=1.0,adaptive=False,member=1,guard=0.0",
    ]


def test_sparring_starts_behind_each_partner(out):
    everyone, *partners = run("sparring", out)["sparring"]
    assert [row["opponent"] for row in partners] == ["blocker", "weaver", "braker"]
    races = saved(out, "sparring", "fixed at 1")
    assert {slot for (_, slot, _), _, _ in races} == {1} and everyone["races"] == len(races) == 6
    assert "Guard: 0.18 m." in (out / "sparring.md").read_text()
    shares = [100 * car["low_ittc_share"] for *_, car in races]
    assert everyone["low_ittc_1"]["value"] == pytest.approx(np.mean(shares))


def test_ood(out):
    tables = run("ood", out)
    assert [row["paper_adaptive"]["value"] for row in tables["wins"]] == [
        0.683,
        0.717,
        0.589,
        0.739,
    ]
    for row in tables["wins"]:
        assert row["adaptive"]["value"] == win_rate(
            out, "ood", f"adaptive at {row['robustness']:g}", row["opponent"]
        )
    for row in tables["default"]:
        behind = [
            won for (_, slot, _), won, _ in saved(out, "ood", "default", row["opponent"]) if slot
        ]
        assert (row["races"], row["wins_from_behind"]["value"]) == (2, np.mean(behind))


def test_leaderboard(out):
    tables = run("leaderboard", out)
    assert {row["agent"] for row in tables["standings"]} >= {
        "formulazero",
        "pure-pursuit",
        "ood1",
        "ood2",
        "ppo",
    }
    for row, duels in zip(tables["standings"], tables["head_to_head"], strict=True):
        assert row["wins"]["value"] == win_rate(out, "leaderboard", row["agent"])
        if row["agent"] != "ood1":
            assert duels["ood1"] == win_rate(out, "leaderboard", row["agent"], "ood1")


def test_annealing(out):
    pytest.importorskip("zuko")
    rows = run("annealing", out)["rates"]
    trained = load_run(out / "races/alpha-0.9")
    assert trained.settings.alpha**trained.settings.iterations == pytest.approx(0.9**100)
    weights = np.array([member.weights for member in trained.members()])
    assert rows[1]["diversity"] == pytest.approx(np.linalg.norm(weights[:, None] - weights))
    assert (out / "annealing-prototypes.png").exists()


def test_levels(out):
    pytest.importorskip("zuko")
    tables = run("levels", out)
    rows = tables["wins"]
    assert tables["default"][0]["wins"]["value"] == win_rate(out, "level-1", "default")
    assert [row["wins"]["value"] for row in rows] == [
        win_rate(out, f"level-{level}", "best") for level in (1, 3)
    ]
    ours, *theirs = json.loads((out / "races/level-3/tournament.json").read_bytes())["settings"][
        "specs"
    ]
    assert ours.endswith("population.safetensors") and all(
        spec.endswith("level3.safetensors") for spec in theirs
    )
    assert run("levels", out, population=out / "races/levels")["wins"] == rows


def test_regret_resumes_with_only_the_missing_races(out, population):
    tables = run("regret", out, population=population)
    files = sorted((out / "races/regret").glob("*.safetensors"))
    traces = [watching.load_traces(file, ["clean", "noisy"]) for file in files]
    assert [int(trace["clean"].truth) for trace in traces] == [0, 0, 1, 1]
    assert not np.array_equal(traces[0]["clean"].losses[:30], traces[0]["noisy"].losses[:30])
    assert tables["overall"][1]["regret"]["value"] == pytest.approx(
        np.mean([t["noisy"].regret[-1] for t in traces])
    )

    by_lidar = [
        watching.load_traces(file, ["lidar"])["lidar"]
        for file in sorted((out / "races/regret-lidar").glob("*.safetensors"))
    ]
    leading = [trace.beliefs[min(100, len(trace.losses))].argmax() for trace in by_lidar]
    assert tables["overall"][2]["leads"]["value"] == 100 * np.mean(np.equal(leading, [0, 0, 1, 1]))
    assert all(np.ptp(trace.beliefs[-1]) > 0.1 for trace in by_lidar)

    files.pop(1).unlink()
    stamps = [file.stat().st_mtime_ns for file in files]
    assert run("regret", out, population=population) == tables
    assert [file.stat().st_mtime_ns for file in files] == stamps


def test_sampling_from_the_command_line(tmp_path, population):
    options = [
        "--quick",
        "--json",
        "--workers=1",
        f"--population={population}",
        f"--out={tmp_path}",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "f0_cli", "experiment", "sampling", *options], capture_output=True
    )
    assert done.returncode == 0, done.stderr
    regret, time = json.loads(done.stdout)["tables"]["differences"]
    traces = [
        watching.load_traces(file, ["exp3", "mirror"])
        for file in tmp_path.glob("races/sampling/*.safetensors")
    ]
    sampled, full = (
        [trace[rule].seconds.mean() for trace in traces] for rule in ("exp3", "mirror")
    )
    assert time["ours"]["value"] == pytest.approx(np.divide(full, sampled).mean())
    assert time["p"] == pytest.approx(stats.ttest_rel(full, sampled).pvalue)
    assert regret["ours"]["value"] == pytest.approx(
        np.mean([trace["exp3"].regret[-1] - trace["mirror"].regret[-1] for trace in traces]),
        abs=1e-9,
    )


def test_help_names_every_experiment():
    assert _NAMES.replace(" or ", ", ").rstrip(".").split(", ") == list(EXPERIMENTS)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("regrets", {}, "did you mean 'regret'"),
        ("ood", {"races": 3}, "must be even"),
        ("ood", {"races": 0}, "at least 2"),
        ("ood", {"seed": -1}, "seed must be"),
        ("ood", {"track": ["nowhere"]}, "nowhere"),
        ("ood", {"population": "nothing.safetensors"}, "no such population"),
        ("ood", {"preset": "paper"}, "only for annealing"),
        ("ood", {"workers": 0}, "workers must be"),
        ("ood", {"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ("ood", {"rules": "f1"}, "unknown rules"),
        ("ood", {"driver": "ppo"}, "only for racecraft"),
        ("racecraft", {"guard": 0.0}, "leave out guard"),
        ("adaptivity", {"robustness": [0.3, 1.0]}, "two or more of the paper"),
        ("regret", {"row": ["radar"]}, "unknown row"),
        ("racecraft", {"row": ["box"]}, "did you mean 'boxes'"),
        ("racecraft", {"narrow_track": ["nowhere"]}, "nowhere"),
        ("annealing", {"races": 4}, "trains its own"),
        ("annealing", {"preset": "huge"}, "unknown preset"),
        ("levels", {"population": __file__}, "not the folder of a finished run"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        run_experiment(name, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("own", ["ood.md", "ood.json", "races/ood/notes.txt"])
def test_a_users_files_are_kept(tmp_path, own):
    (tmp_path / own).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / own).write_text("mine")
    with pytest.raises(ValueError, match="another folder"):
        run_experiment("ood", tmp_path)
    assert (tmp_path / own).read_text() == "mine"


def test_races_of_other_settings_or_other_drivers_never_mix(out, population, monkeypatch):
    run("robustness", out)
    changes = {
        "seed was 0, not 1": {"seed": 1},
        "tracks": {"track": ["oval"]},
        "population": {"population": population},
    }
    for message, options in changes.items():
        with pytest.raises(ValueError, match=message):
            run_experiment("adaptivity", out, quick=True, **options)
    monkeypatch.setattr(study, "_drivers_digest", lambda: "improved")
    with pytest.raises(ValueError, match="code or weights changed"):
        run_experiment("adaptivity", out, quick=True)


def test_an_experiment_of_release_0_1_gives_its_tables_again(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("experiment_v1"), tmp_path / "old")
    (published,) = json.loads((folder / "robustness.json").read_bytes())["tables"]["low_ittc"][1:]
    races = (folder / "races/fixed/races.jsonl").read_bytes()
    with pytest.raises(ValueError, match="races was 2, not 40"):
        run_experiment("robustness", folder)
    with pytest.warns(UserWarning, match="begun by another release"):
        again = run("robustness", folder, workers=1)["low_ittc"][1]
    assert all(again[name] == pytest.approx(cell) for name, cell in published.items())
    assert (folder / "races/fixed/races.jsonl").read_bytes() == races


def test_settings_of_format_2_open(tmp_path):
    (tmp_path / "races/fixed").mkdir(parents=True)
    shutil.copy(
        Path(__file__).with_name("experiment_v2.json"), tmp_path / "races/fixed/experiment.json"
    )
    with pytest.raises(ValueError, match="the rules changed"):
        run_experiment("robustness", tmp_path, quick=True)


def test_racecraft_counts_a_users_driver_from_behind_and_links_each_failure(out, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from f0_agents.classic.follow_gap import FollowGap\ndef Slow(): "
        "return FollowGap(max_speed=2.5)"
    )
    options = {"driver": f"{tmp_path}/mine.py:Slow", "row": ["boxes", "slower"], "obstacles": 1}
    tables = run("racecraft", out, **options)
    boxes, slower = tables["racecraft"]

    def cars(stage):
        lines = (out / f"races/racecraft-{stage}/races.jsonl").read_text().splitlines()
        return [json.loads(line)["cars"][-1] for line in lines]

    assert [car["agent"] for car in cars("slower")] == ["driver"] * 2
    assert slower["won"]["value"] == 100 * np.mean([car["rank"] == 1 for car in cars("slower")])
    assert boxes["touched"]["value"] == 100 * np.mean([car["touches"] > 0 for car in cars("boxes")])
    times = np.array([[car["time"] for car in cars(stage)] for stage in ("boxes", "no-boxes")])
    assert boxes["slower"]["value"] == pytest.approx(100 * (times[0] / times[1] - 1).mean())
    failed = [
        car for name in options["row"] for car in cars(name) if car["rank"] > 1 or car["touches"]
    ]
    linked = {out / row["replay"].partition("#")[0] for row in tables["failures"]}
    assert len(linked) == len(failed) > 0
    assert linked == set(out.glob("races/racecraft-*/replays/*"))
