"""Start or resume a run in a folder, and see it through to a policy."""

import dataclasses
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from f0_agents.ood2.lanes import LANES, RACELINE
from f0_agents.ood2.policy import POLICY_FILE, save_policy
from f0_gym import Track, load_track, load_vehicle
from f0_gym.toolkit import (
    Array,
    apply_rules,
    check_count,
    import_extra,
    load_arrays,
    save_arrays,
    write_atomically,
)
from f0_train.ood2.practice import Practice, Score, score
from f0_train.ood2.replay import SPAN, Replay

if TYPE_CHECKING:
    from f0_train.ood2.learner import Learner

CHECKPOINT = "checkpoint.safetensors"
CURVE = "curve.csv"
_KIND = "ood2 checkpoint"
_VERSION = 1
_DEFAULT_STEPS = 300_000
_DEFAULT_WORLD: dict[str, Any] = {"rules": "paper", "obstacles": 0}
_DEFAULT_TRACKS = (
    *("hall", "oval", "circuit", "serpent", "corridor", "slalom"),
    *(
        f"random:{seed},length={35 + 4 * seed},width={4.8 - 0.2 * seed:.1f},"
        f"tightness={0.2 + 0.2 * (seed % 4):.1f}"
        for seed in range(14)
    ),
)
_RACES = 120
_STAGES = 8  # each ends with a trial and a checkpoint
_TRIAL_RACES = 60
_TRIAL_TIME = 15.0
_TRIAL_SEED = 2**40
_BATCH = 256  # transitions in an update
_UPDATES = 6  # updates after each step of all races
_CAPACITY = 2500  # steps of all races
_MOST_WARM_UP = 200  # steps of all races that a resumed run takes before it learns
_RATES = (1e-3, 1e-4)  # Adam's, at the start and at the end
_EXPLORATION = (0.6, 0.1)  # the share of picks that are random, at the start and from halfway
_PERSISTENCE = 0.6  # the probability that a random pick is repeated, as a pass takes several


def train(
    out: str | os.PathLike[str],
    *,
    track: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    rules: str | None = None,
    obstacles: int | None = None,
    vehicle: Any = None,
    steps: int | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> list[dict[str, float]]:
    """Train for `steps` picks of a lane in the folder `out`, or resume the run there, and return
    its learning curve.

    On resuming, options that are left out keep the run's values, and only `steps` may change.
    """
    out = Path(out)
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file; give a folder for the run")
    arrays, stored = _read_run(out)
    given = _read_options(track, rules, obstacles, seed)
    settings = _merge_settings(out, stored.get("settings"), given, vehicle, steps)
    tracks = [load_track(name) for name in settings["tracks"]]
    torch = import_extra("torch", "train")
    from f0_train.ood2.learner import Learner

    learner = Learner(settings["seed"])
    curve = stored.get("curve", [])
    if arrays:
        try:
            learner.restore(arrays)
        except (KeyError, RuntimeError) as error:
            raise ValueError(
                f"{out / CHECKPOINT} is damaged ({error}); restore it or use a new folder"
            ) from error

    def trial(name: str, pick: Callable[[Array], Array]) -> Score:
        races = max(_TRIAL_RACES, len(tracks))
        result = score(_new_practice(tracks, settings, races, _TRIAL_SEED), pick, _TRIAL_TIME)
        if progress:
            print(
                f"{name:>24}: reward {result.reward:+.3f}/s, {result.crashes:.2f} crashes/min",
                file=sys.stderr,
            )
        return result

    def end_stage(done: int) -> None:
        network = learner.export()
        result = trial(
            f"{done:,} of {settings['steps']:,}", lambda states: network(states).argmax(axis=1)
        )
        curve.append({"steps": done, **result._asdict()})
        _save_run(out, learner, settings, curve)

    if not curve:
        if progress:
            trial("always the raceline", lambda states: np.full(len(states), RACELINE))
        end_stage(0)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # more only slow networks this small, and change the last bits
    try:
        _practise(learner, tracks, settings, int(curve[-1]["steps"]), end_stage)
    finally:
        torch.set_num_threads(threads)
    _save_run(out, learner, settings, curve)  # in case a kill fell between its files
    return curve


def _practise(
    learner: "Learner",
    tracks: list[Track],
    settings: Mapping[str, Any],
    done: int,
    end_stage: Callable[[int], None],
) -> None:
    """Act and learn from step `done` on.

    The replay buffer is not stored, so a resumed run first fills it a little.
    """
    total = settings["steps"]
    races = max(_RACES, len(tracks))
    if done >= total:
        return
    rng = np.random.default_rng([settings["seed"], done])
    practice = _new_practice(tracks, settings, races, int(rng.integers(2**32)))
    replay = Replay(_CAPACITY, races)
    warm_up = max(min(done // races // 4, _MOST_WARM_UP), 4 * SPAN)
    exploring = np.full(races, -1)  # the lane that each race is trying out, if any
    while done < total:
        exploration = np.interp(done, (0, total / 2), _EXPLORATION)
        start_share = exploration * (1 - _PERSISTENCE) / (1 - exploration * _PERSISTENCE)
        starting = rng.random(races) < start_share
        fresh = np.where(starting, rng.integers(LANES, size=races), -1)
        exploring = np.where(
            (exploring >= 0) & (rng.random(races) < _PERSISTENCE), exploring, fresh
        )
        states = practice.states
        picks = np.where(exploring >= 0, exploring, learner.export()(states).argmax(axis=1))
        replay.add(states, picks, practice.step(picks))
        if replay.steps < warm_up:
            continue
        for _ in range(_UPDATES):
            learner.update(replay.sample(rng, _BATCH), float(np.interp(done, (0, total), _RATES)))
        before = done
        done = min(done + races, total)
        if done * _STAGES // total > before * _STAGES // total:
            end_stage(done)


def _new_practice(
    tracks: list[Track], settings: Mapping[str, Any], races: int, seed: int
) -> Practice:
    world = {name: settings[name] for name in _DEFAULT_WORLD}
    return Practice(tracks, load_vehicle(settings["vehicle"]), races, seed, **world)


def _read_options(
    track: Any, rules: str | None, obstacles: int | None, seed: int | None
) -> dict[str, Any]:
    """Those that were given, checked and as they are stored."""
    given: dict[str, Any] = {}
    if track is not None:
        names = track if isinstance(track, list | tuple) else [track]
        if not names or not all(isinstance(name, str | os.PathLike) for name in names):
            raise ValueError(
                f"track must be a track's name or path, or a list of them, not {track!r}"
            )
        given["tracks"] = [os.path.abspath(name) if _is_path(name) else str(name) for name in names]
    if rules is not None:
        given["rules"] = rules
    if obstacles is not None:
        given["obstacles"] = check_count("obstacles", obstacles, 0)
    if seed is not None:
        given["seed"] = check_count("seed", seed, 0, 2**63 - 1)
    return given


def _merge_settings(
    out: Path,
    stored: Mapping[str, Any] | None,
    given: dict[str, Any],
    vehicle: Any,
    steps: int | None,
) -> dict[str, Any]:
    """The run's settings: those given, over those stored or else the defaults."""
    defaults = {"tracks": list(_DEFAULT_TRACKS), "steps": _DEFAULT_STEPS, "seed": 0}
    settings = {**defaults, **_DEFAULT_WORLD, **(stored or {}), **given}
    if vehicle is not None or not stored:
        options = {"rules": settings["rules"], **({} if vehicle is None else {"vehicle": vehicle})}
        settings["vehicle"] = dataclasses.asdict(load_vehicle(apply_rules(options)["vehicle"]))
    if stored and (changed := [name for name in settings if settings[name] != stored[name]]):
        raise ValueError(
            f"{out} holds a run that differs in its {' and '.join(changed)}; "
            "leave that out to resume it, or choose another folder"
        )
    if steps is not None:
        settings["steps"] = check_count("steps", steps, 1)
    return settings


def _is_path(name: str | os.PathLike[str]) -> bool:
    """Whether to store a track's full path, so that the run can be resumed from another folder."""
    return os.path.exists(name) and str(name) not in _DEFAULT_TRACKS


def _read_run(out: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    if not (out / CHECKPOINT).exists():
        if foreign := [name for name in (POLICY_FILE, CURVE) if (out / name).exists()]:
            raise ValueError(
                f"{out} holds {foreign[0]} but no {CHECKPOINT} to resume; choose another folder"
            )
        return {}, {}
    arrays, details = load_arrays(out / CHECKPOINT, _KIND, _VERSION)
    if not (
        details.get("curve")
        and {"tracks", "vehicle", "steps", "seed"} <= set(details.get("settings", ()))
    ):
        raise ValueError(f"{out / CHECKPOINT} is damaged; restore it or use a new folder")
    # Settings that did not exist when it was stored had their defaults.
    settings = details["settings"] = _DEFAULT_WORLD | details["settings"]
    settings["vehicle"] = dataclasses.asdict(load_vehicle(settings["vehicle"]))
    return arrays, details


def _save_run(
    out: Path, learner: "Learner", settings: Mapping[str, Any], curve: list[dict[str, float]]
) -> None:
    details = {"settings": settings, "curve": curve}
    save_arrays(out / CHECKPOINT, _KIND, _VERSION, learner.to_arrays(), details)
    save_policy(out / POLICY_FILE, learner.export(), details)
    rows = [f"{row['steps']},{row['reward']:.4f},{row['crashes']:.4f}\n" for row in curve]
    write_atomically(out / CURVE, "steps,reward_per_second,crashes_per_minute\n" + "".join(rows))
