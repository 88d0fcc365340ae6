"""The experiments' runs of AAdaPT: one for each annealing rate, and one for the prototypes of two
levels.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from f0_agents.formulazero import Population
from f0_gym.toolkit import write_atomically
from f0_train.aadapt import Settings, load_run, train
from f0_train.aadapt.checkpoint import CHECKPOINT
from f0_train.aadapt.racing import Racing
from f0_train.aadapt.selection import draw_prototypes
from f0_train.aadapt.training import population_path
from f0_train.experiments import paper
from f0_train.experiments.estimates import mean
from f0_train.experiments.findings import Column, Findings, Panel, Series, Table
from f0_train.experiments.study import Study, announce

_LINES = "annealing-prototypes.png"
# for prototypes that are only drawn
_UNRECOGNISED = {"maf_races": 2, "maf_tracks": 0, "maf_steps": 0, "polish": 0}
_TINY = {
    "members": 2,
    "iterations": 2,
    "rounds": 1,
    "proposals": 1,
    "iaf_steps": 0,
    **_UNRECOGNISED,
}
_COLUMNS = [
    Column("alpha", "α", "g"),
    Column("alpha_used", "α at this scale", ".3g"),
    Column("time", "Race time (s)", ".2f"),
    Column("fresh_time", "In fresh races (s)", ".2f"),
    Column("fresh_crashes", "Crashed in those (%)", ".1f"),
    Column("diversity", "Diversity ‖H‖", ".2f"),
    Column("paper_time", "Paper: race time (s)", ".2f"),
]


def annealing(study: Study) -> Findings:
    """A shorter run anneals faster in proportion, so that it ends on the same share of swaps as the
    paper's.
    """
    preset, changes = _scale(study)
    iterations = Settings.from_preset(preset, **changes).iterations
    rows = []
    times = []
    diversities = []
    for colour, alpha in enumerate(
        (paper.ALPHAS[0], paper.CHOSEN_ALPHA) if study.quick else paper.ALPHAS
    ):
        used = alpha ** (paper.ITERATIONS / iterations)
        folder = _train(study, f"alpha-{alpha:g}", alpha=used, tactics=False, **_UNRECOGNISED)
        run = load_run(folder)
        fresh = Population.load(folder).details
        time = [mean(scores[scores < run.crash_score]) for scores in run.history["scores"][:, 0]]
        diversity = run.history["diversity"][:, 0].tolist()
        crashes = 100 * (1 - fresh["finished"] / fresh["races"])
        rows.append(
            [
                alpha,
                used,
                time[-1],
                fresh["time"],
                crashes,
                diversity[-1],
                paper.RACE_TIME.get(alpha),
            ]
        )
        times.append(Series(f"α = {alpha:g}", range(len(time)), time, colour))
        diversities.append(times[-1]._replace(y=[[value] * 3 for value in diversity]))
        if alpha == paper.CHOSEN_ALPHA:
            write_atomically(study.out / _LINES, (folder / "prototypes.png").read_bytes())
    notes = [
        f"One run for each α, of {_size(run.settings)}. {study.describe_place()}",
        f"The paper found α = {paper.CHOSEN_ALPHA:g} the most diverse. "
        f"{_LINES} shows our prototypes at it.",
    ]
    panels = [
        Panel("Race time of the coldest level's finishers (s)", "iteration", times),
        Panel("Diversity of the coldest level, ‖H‖", "iteration", diversities),
    ]
    table = Table("rates", "The coldest level after the last iteration", _COLUMNS, rows)
    return Findings("The annealing rate", notes, [table], panels)


def two_levels(study: Study) -> tuple[Study, dict[int, Study], str]:
    """The study with a run's population, those with levels 1 and 3 of it, and a line on the run."""
    folder = study.population or _train(study, "levels")
    if not ((folder / CHECKPOINT).is_file() and population_path(folder, 1).is_file()):
        raise ValueError(
            f"{folder} is not the folder of a finished run, and only that holds level 3; "
            "give the out folder of f0 train aadapt as the population, or none"
        )
    run = load_run(folder)
    if run.settings.levels < 3:
        raise ValueError(f"the run in {folder} has no level 3; train one with 3 levels or more")
    # These opponents never adapt, so they need no MAFs. Neither level's are polished.
    racing = Racing(study.tracks, run.vehicle, run.settings)
    by_level = {}
    for level in (1, 3):
        members = run.members(level)
        scores = run.history["scores"][-1, level - 1]
        drawn = draw_prototypes(racing, members, scores, level, _run_here)
        path = study.out / "races" / f"population-level{level}.safetensors"
        Population([members[index] for index in drawn], range(len(drawn))).save(path)
        by_level[level] = study.using(path)
    if not run.settings.tactics:  # its population holds the same prototypes
        by_level[1] = study.using(folder)
    return study.using(folder), by_level, f"The run had {_size(run.settings)}."


def _run_here(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*arguments) for arguments in jobs]


def _train(study: Study, name: str, **settings: Any) -> Path:
    preset, changes = _scale(study)
    changes |= {"seed": study.seed, **settings}
    changes |= study.world
    Settings.from_preset(preset, **changes)
    folder = study.folder(name, races=0, preset=preset)
    announce(name)
    where: dict[str, Any] = {"workers": study.workers, "scheduler": study.scheduler}
    train(folder, preset=preset, track=study.sources, progress=True, **where, **changes)
    return folder


def _scale(study: Study) -> tuple[str, dict[str, Any]]:
    return ("smoke", dict(_TINY)) if study.quick else (study.preset, {})


def _size(settings: Settings) -> str:
    size = (
        f"{settings.levels} levels of {settings.members} members, "
        f"and {settings.iterations} iterations"
    )
    return f"{size}; the paper's had 5 of 160, and {paper.ITERATIONS}"
