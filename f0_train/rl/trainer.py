"""A training run in a folder: rounds of learning, each ending in an evaluation and a checkpoint."""

import contextlib
import dataclasses
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress
from stable_baselines3.common.logger import configure

from f0_gym.toolkit import check_count, import_extra, load_arrays, save_arrays, write_atomically
from f0_train.rl.checkpoint import model_arrays, restore_model
from f0_train.rl.evaluation import Evaluation, policy_score
from f0_train.rl.export import export_policy
from f0_train.rl.league.run import League
from f0_train.rl.learners import Metered, make_learner
from f0_train.rl.settings import Settings, read_settings
from f0_train.rl.tracks import split_tracks
from f0_train.rl.vec_env import RaceVecEnv

_KIND = "RL checkpoint"
_VERSION = 2  # 1 had no league among its settings
_CHECKPOINT = "checkpoint.safetensors"
_POLICY = "policy.safetensors"
_CURVE = "curve.json"
_ROUNDS = 15
# The least and the most for each env: a whole episode, and a bound on what a kill loses.
_ROUND_STEPS = (500, 2500)
_LEAGUE_ROUND = 960  # steps for each env, after which tracks and opponents are drawn anew


def train(
    out: str | os.PathLike[str], *, threads: int = 1, progress: bool = True, **options: Any
) -> dict[str, Any]:
    """Train, or resume the run in `out`, with the options of `f0 train rl`.

    Args:
        out: The run's folder.
        threads: For torch and the simulator.
        progress: Whether to show a bar and each round's result on standard error.
        **options: The command's, such as `preset="league"`. Give a list for one that repeats,
            and a dict for `NAME=VALUE`. `--group` is `league`.

    Returns:
        What `out/curve.json` holds.
    """
    began = time.process_time()
    out = Path(out).expanduser()
    threads = check_count("threads", threads, 1, 1024)
    import_extra("tensorboard", "train")
    arrays, stored, curve = _read_run(out)
    settings = read_settings(options, stored)
    began -= curve[-1]["cpu_seconds"] if curve else 0.0
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(threads)
        bar = cleanup.enter_context(
            Progress(console=Console(stderr=True, quiet=not progress), transient=True)
        )
        task = bar.add_task(settings.algo, total=settings.steps)
        league = League(settings, out, threads) if settings.league else None
        env, evaluate = (Metered(league.env), league) if league else _make_envs(settings, threads)
        cleanup.callback(env.close)
        cleanup.callback(evaluate.close)
        env.seconds = curve[-1]["env_seconds"] if curve else 0.0
        model = make_learner(settings, env)
        if stored:
            try:
                restore_model(model, arrays)
            except (KeyError, RuntimeError, ValueError) as error:
                raise ValueError(
                    f"{out / _CHECKPOINT} is damaged ({error}); train into a new folder"
                ) from error
            bar.console.print(
                f"Resuming at step {model.num_timesteps:,} of {settings.steps:,}.", highlight=False
            )
        if league:
            league.check(model, curve)
        summary = _write_run(out, model, settings, curve)
        model.set_logger(configure(str(out / "tensorboard"), ["tensorboard"]))
        cleanup.callback(model.logger.close)
        while model.num_timesteps < settings.steps:
            if league:
                league.begin_round(model, curve)
            _learn_round(model, settings, lambda: bar.update(task, completed=model.num_timesteps))
            point = {"steps": model.num_timesteps, **evaluate(model)}
            point |= {"cpu_seconds": time.process_time() - began, "env_seconds": env.seconds}
            curve.append(point)
            if _best(curve) is point:
                export_policy(model, out / _POLICY)
            summary = _write_run(out, model, settings, curve)
            if league:
                league.log(model.logger, curve)
            _log_evaluation(model, point)
            bar.console.print(
                _describe(point) + "  best" * (_best(curve) is point and not league),
                highlight=False,
                soft_wrap=True,
            )
    return summary


def _make_envs(settings: Settings, threads: int) -> tuple[Metered, Any]:
    """The env to learn in, and the evaluation."""
    training_tracks, evaluation_tracks = split_tracks(settings)
    options = settings.env_options()
    env = RaceVecEnv(settings.envs, threads=threads, track_pool=training_tracks, **options)
    return Metered(env), Evaluation(settings, evaluation_tracks, threads)


def _learn_round(model: Any, settings: Settings, show: Callable[[], None]) -> None:
    """A round has fresh episodes and its own seed, so a resumed run equals an unbroken one."""

    def on_step(*_: Any) -> bool:
        show()
        return True

    each = math.ceil(settings.steps / _ROUNDS / settings.envs)
    each = _LEAGUE_ROUND if settings.league else min(max(each, _ROUND_STEPS[0]), _ROUND_STEPS[1])
    model.set_env(model.env, force_reset=True)
    model.set_random_seed(
        int(np.random.SeedSequence([settings.seed, model.num_timesteps]).generate_state(1)[0])
    )
    model.learn(
        min(each * model.n_envs, settings.steps - model.num_timesteps),
        on_step,
        log_interval=1 if settings.algo == "ppo" else 20,
        reset_num_timesteps=False,
    )


def _log_evaluation(model: Any, point: dict[str, Any]) -> None:
    for name in ("completion", "lap_time", "speed"):
        model.logger.record(f"eval/{name}", point[name])
    model.logger.dump(model.num_timesteps)


def _best(curve: list[dict[str, Any]]) -> dict[str, Any] | None:
    """In a league the latest, as its evaluation is too noisy to choose by."""
    if curve and "duels" in curve[-1]:
        return curve[-1]
    return max(reversed(curve), key=policy_score, default=None)


def _describe(point: dict[str, Any]) -> str:
    lap = "no lap" if point["lap_time"] is None else f"{point['lap_time']:.2f} s"
    result = "with no touch" if "duels" in point else f"of laps {lap:>9}"
    return (
        f"{point['steps']:>11,} steps {point['cpu_seconds']:6.0f} s of CPU "
        f"{point['completion']:5.0%} {result} {point['speed']:5.2f} m/s"
    )


def _read_run(out: Path) -> tuple[dict[str, Any], Settings | None, list[dict[str, Any]]]:
    if not (out / _CHECKPOINT).exists():
        if out.exists() and not out.is_dir():
            raise ValueError(f"{out} is a file; give a folder for the run")
        for name in (_POLICY, _CURVE):
            if (out / name).exists():
                raise ValueError(
                    f"{out} holds {name} but no {_CHECKPOINT} to resume from; choose another folder"
                )
        return {}, None, []
    arrays, details = load_arrays(out / _CHECKPOINT, _KIND, _VERSION)
    try:
        return arrays, Settings(**details["settings"]), list(details["curve"])
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{out / _CHECKPOINT} is damaged ({error}); train into a new folder"
        ) from error


def _write_run(
    out: Path, model: Any, settings: Settings, curve: list[dict[str, Any]]
) -> dict[str, Any]:
    details = {"settings": dataclasses.asdict(settings), "curve": curve}
    save_arrays(out / _CHECKPOINT, _KIND, _VERSION, model_arrays(model), details)
    summary = {"version": _VERSION, **details, "best": _best(curve)}
    write_atomically(out / _CURVE, json.dumps(summary, indent=1))
    return summary
