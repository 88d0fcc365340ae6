"""Check what is asked for, run one experiment, and save its findings."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from f0_agents.arena.parallel.workers import open_workers
from f0_gym import load_track, parallel_env
from f0_gym.toolkit import (
    built_in_tracks,
    check_count,
    check_name,
    check_number,
    import_extra,
    write_atomically,
)
from f0_train.experiments import annealing, beliefs, duels, leaderboard, paper, racecraft
from f0_train.experiments.findings import KIND, Findings
from f0_train.experiments.study import Study, usual_guard


class _Experiment(NamedTuple):
    run: Callable[..., Findings]
    races: int | None  # against each opponent on each track


EXPERIMENTS = {
    "annealing": _Experiment(annealing.annealing, None),
    "robustness": _Experiment(duels.robustness, 40),
    "adaptivity": _Experiment(duels.adaptivity, 40),
    "sparring": _Experiment(duels.sparring, 134),
    "levels": _Experiment(duels.levels, 40),
    "regret": _Experiment(beliefs.regret, 40),
    "sampling": _Experiment(beliefs.sampling, 40),
    "ood": _Experiment(duels.out_of_distribution, 180),
    "leaderboard": _Experiment(leaderboard.leaderboard, 20),
    "racecraft": _Experiment(racecraft.racecraft, 20),
}
_TAKEN_BY = {  # the experiments that take each option
    "driver": ["racecraft"],
    "narrow_track": ["racecraft"],
    "row": ["racecraft", "regret"],
    "robustness": ["robustness", "adaptivity"],
}


def run_experiment(
    name: str,
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    track: Sequence[str] | None = None,
    population: str | os.PathLike[str] | None = None,
    races: int | None = None,
    preset: str | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    rules: str | None = None,
    obstacles: int | None = None,
    driver: str | None = None,
    narrow_track: Sequence[str] | None = None,
    row: Sequence[str] | None = None,
    robustness: Sequence[float] | None = None,
    guard: float | None = None,
) -> Findings:
    """Run or resume the experiment `name`, and write NAME.md, NAME.json and NAME.png in `out`."""
    experiment = EXPERIMENTS[check_name("experiment", name, EXPERIMENTS)]
    if experiment.races is None and (population is not None or races is not None):
        raise ValueError(
            f"{name} trains its own populations; "
            "leave out population and races, and size it by preset"
        )
    trains = name == "annealing" or (name == "levels" and population is None)
    if preset is not None and (quick or not trains):
        raise ValueError(
            "preset is only for annealing, or levels with no population, and not with quick; "
            "leave it out"
        )
    if races is not None and check_count("races", races, 2) % 2:
        raise ValueError(
            f"races must be even, so that each car starts in front in half of them; not {races}"
        )
    given = {"driver": driver, "narrow_track": narrow_track, "row": row, "robustness": robustness}
    own_options = {key: value for key, value in given.items() if value}
    for key in own_options:
        if name not in _TAKEN_BY[key]:
            raise ValueError(f"{key} is only for {' and '.join(_TAKEN_BY[key])}; leave it out")
    if guard is not None and name in ("annealing", "leaderboard", "racecraft"):
        raise ValueError(f"{name} races none of the paper's drivers; leave out guard")
    if robustness and not (len(set(robustness)) > 1 and set(robustness) <= paper.LOW_ITTC.keys()):
        levels = ", ".join(f"{level:g}" for level in paper.LOW_ITTC)
        raise ValueError(f"robustness must be two or more of the paper's {levels}")
    if driver and population is not None:
        raise ValueError("give driver or population, not both; a driver's spec can name one")
    # A mistake there should claim no folder.
    open_workers(workers=workers, scheduler=scheduler).shutdown()
    folder = Path(out).expanduser()
    _check_outputs(folder, name)
    import_extra("matplotlib", "train")
    uses_all_tracks = name in ("leaderboard", "racecraft") and not quick
    sources = list(track or (built_in_tracks() if uses_all_tracks else ["hall"]))
    study = Study(
        out=folder,
        quick=quick,
        sources=sources,
        tracks=[load_track(source) for source in sources],
        population=None if population is None else Path(population).expanduser().absolute(),
        races=races or (2 if quick else experiment.races or 0),
        preset=preset or "quick",
        seed=check_count("seed", seed, 0),
        workers=workers,
        scheduler=scheduler,
        rules=rules or ("roboracer" if name == "racecraft" else "paper"),
        obstacles=None if obstacles is None else check_count("obstacles", obstacles, 0),
        guard=usual_guard(name, folder)
        if guard is None
        else check_number("guard", guard, 0.0, 1.0),
    )
    for one in study.tracks:  # a mistake in the rules should claim no folder
        parallel_env(track=one, **study.world).reset(seed=0)
    findings = experiment.run(study, **own_options)

    from f0_train.experiments.plots import draw

    write_atomically(folder / f"{name}.json", json.dumps(findings.to_dict(), indent=1) + "\n")
    write_atomically(
        folder / f"{name}.md", f"{findings.markdown()}\n\n![{findings.title}]({name}.png)\n"
    )
    draw(findings, folder / f"{name}.png")
    return findings


def _check_outputs(folder: Path, name: str) -> None:
    """Refuse to overwrite files that no experiment wrote."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give a folder for out")
    try:
        is_ours = json.loads((folder / f"{name}.json").read_bytes())["kind"] == KIND
    except (OSError, ValueError, KeyError, TypeError):
        is_ours = False
    for path in (folder / f"{name}.{suffix}" for suffix in ("json", "md", "png")):
        if path.exists() and not is_ours:
            raise ValueError(
                f"{path} would be overwritten; move it, or give another folder for out"
            )
