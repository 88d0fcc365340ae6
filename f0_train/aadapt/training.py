"""Start or resume a run in a folder, and see it through to a population."""

import contextlib
import dataclasses
import importlib.util
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from f0_agents.arena.parallel.workers import open_workers
from f0_agents.arena.track_digest import track_digest
from f0_agents.formulazero import Population
from f0_gym import Track, TrackError, load_track, load_vehicle, parallel_env
from f0_gym.toolkit import apply_rules, check_count, import_extra
from f0_train.aadapt import sampler
from f0_train.aadapt.checkpoint import (
    CHECKPOINT,
    Run,
    TrackRecord,
    differences,
    load_run,
    save_run,
)
from f0_train.aadapt.progress import Meter
from f0_train.aadapt.prototypes import draw_population, trace_line
from f0_train.aadapt.racing import Racing
from f0_train.aadapt.settings import Settings
from f0_train.aadapt.stage_cache import StageCache

TrackLike = str | os.PathLike[str] | Track
_REDRAW_AFTER = 60.0  # s


def train(
    out: str | os.PathLike[str],
    *,
    preset: str | None = None,
    track: TrackLike | Sequence[TrackLike] | None = None,
    vehicle: Any = None,
    level: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **settings: Any,
) -> Population:
    """Run AAdaPT, or resume a run, and return the population of one level.

    To resume, give the same `preset`, `track`, `vehicle` and `settings` again, or none of them.

    Args:
        out: The run's folder.
        preset: "smoke", "quick" (the default) or "paper".
        track: One or several to train on; "hall" by default.
        vehicle: Of both cars; by default the rules'.
        level: The one to draw the population from; 1 is the coldest.
        workers: Local processes; by default one for each core.
        scheduler: The address of a Dask cluster to use instead.
        progress: Whether to show it.
        **settings: Fields of `Settings`, in place of the preset's.
    """
    out = Path(out)
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file; give a folder for the run")
    stored = load_run(out) if (out / CHECKPOINT).exists() else None
    if stored and not settings and preset is None and track is None and vehicle is None:
        wanted = stored.settings
        track = _sources(stored, out)
        vehicle = stored.vehicle
    else:
        kept = {"tactics": stored.settings.tactics} if stored else {}
        wanted = Settings.from_preset("quick" if preset is None else preset, **kept | settings)
    level = check_count("level", level, 1, wanted.levels)
    for module in ("torch", "zuko", "matplotlib"):
        # Only workers need to spend the time to import torch.
        if importlib.util.find_spec(module) is None:
            import_extra(module, "train")

    tracks, records = _load_tracks("hall" if track is None else track)
    given = {} if vehicle is None else {"vehicle": vehicle}
    vehicle = load_vehicle(apply_rules({"rules": wanted.rules, **given})["vehicle"])
    for one in tracks if wanted.obstacles else ():  # too many for a track should claim no folder
        parallel_env(
            track=one, rules=wanted.rules, vehicle=vehicle, obstacles=wanted.obstacles
        ).reset(seed=0)
    racing = Racing(tracks, vehicle, wanted)
    run = Run(wanted, vehicle, records, racing.crash_score)
    if stored and (found := differences(stored, run)):
        raise ValueError(
            f"{out} holds a run with {'; '.join(found)}. "
            "Resume it with its own settings or with none, "
            "or choose another folder"
        )
    if not stored and (
        foreign := [*out.glob("population*.safetensors"), *out.glob("notes*.safetensors")]
    ):
        raise ValueError(
            f"{out} holds {foreign[0].name} but no {CHECKPOINT} to resume; choose another folder"
        )

    path = population_path(out, level)
    if not path.exists():
        with open_workers(workers=workers, scheduler=scheduler) as pool:
            if not stored:
                save_run(out, run)
            for leftover in out.glob(".*.partial"):  # of a write that a kill cut short
                leftover.unlink(missing_ok=True)
            with Meter(pool, stored or run, show=progress) as meter:
                run = _sample(racing, stored or run, out, meter)
                _finish(racing, run, level, tracks[0], path, meter)
    return Population.load(path)


def population_path(out: Path, level: int) -> Path:
    return out / (
        "population.safetensors" if level == 1 else f"population-level{level}.safetensors"
    )


def _sample(racing: Racing, run: Run, out: Path, meter: Meter) -> Run:
    from f0_train.aadapt.plots import plot_training

    settings = run.settings
    state = run._state
    drawn_at = time.monotonic()
    proposals = (
        settings.iterations
        * settings.levels
        * settings.visits
        * settings.rounds
        * settings.proposals
    )
    resumed = f", resumed after iteration {state.iteration}" if state else ""
    meter.say(f"AAdaPT on {', '.join(map(repr, run.tracks))}: {proposals:,} proposals{resumed}")
    while state is None or state.iteration < settings.iterations:
        if state is None:
            meter.begin("first races")
            state = sampler.start(racing, settings, meter.run_jobs)
        else:
            meter.begin(f"iteration {state.iteration + 1}")
            state = sampler.advance(racing, settings, state, meter.run_jobs)
        run = dataclasses.replace(run, _state=state)
        save_run(out, run)
        meter.report(run)
        if time.monotonic() - drawn_at > _REDRAW_AFTER:
            plot_training(run, out / "training.png")
            drawn_at = time.monotonic()
    plot_training(run, out / "training.png")
    return run


def _finish(racing: Racing, run: Run, level: int, track: Track, path: Path, meter: Meter) -> None:
    from f0_train.aadapt.plots import plot_prototypes

    meter.begin("prototypes")
    meter.say(
        f"polishing the best of level {level}, "
        f"and learning to recognise {run.settings.prototypes} prototypes"
    )
    notes = path.with_name(path.name.replace("population", "notes"))
    population = draw_population(racing, run, level, meter.run_jobs, StageCache(notes))
    trails = meter.run_jobs(
        trace_line, [(racing, population.members[index]) for index in population.prototypes]
    )
    names = [f"{index} {population.members[index].name}" for index in population.prototypes]
    picture = path.with_name(path.stem.replace("population", "prototypes") + ".png")
    plot_prototypes(track, trails, picture, names)
    population.save(path)
    notes.unlink()
    if not population.details["finished"]:
        warnings.warn(
            f"no member of level {level} finished a race; check the tracks and the vehicle",
            stacklevel=3,
        )


def _load_tracks(given: Any) -> tuple[list[Track], list[TrackRecord]]:
    several = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not several:
        raise ValueError("give at least one track")
    tracks = [load_track(one) for one in several]
    records = []
    for one, track in zip(several, tracks, strict=True):
        source = None if isinstance(one, Track) else os.path.expanduser(one)
        if source and os.path.exists(source):  # so that the run can be resumed from another folder
            # A built-in name wins over a folder that is called the same.
            with contextlib.suppress(TrackError):
                source = (
                    os.path.abspath(source) if _is_at(track, os.path.abspath(source)) else source
                )
        records.append(TrackRecord(track.name, source, track_digest(track)))
    return tracks, records


def _is_at(track: Track, path: str) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return track_digest(load_track(path)) == track_digest(track)


def _sources(run: Run, out: Path) -> list[str]:
    sources = [track.source for track in run._tracks if track.source is not None]
    if len(sources) < len(run.tracks):
        raise ValueError(
            f"the run in {out} was given Track objects; resume it with the same call as began it"
        )
    return sources
