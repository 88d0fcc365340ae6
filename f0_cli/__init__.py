"""The `f0` command. It mounts each package's commands, and imports only the one that runs."""

import contextlib
import importlib
import importlib.metadata
import os
import sys
import warnings
from typing import Any

import typer

from f0_cli.waiting import announce_first_run, showing_compiling

# name: (module, its Typer app, summary)
_COMMANDS = {
    "race": ("f0_agents.cli", "race_app", "Race drivers against each other and print the result."),
    "tournament": (
        "f0_agents.cli",
        "tournament_app",
        "Race every driver against every other, and rate them.",
    ),
    "replay": ("f0_agents.cli", "replay_app", "Turn a recording into a page that replays it."),
    "drivers": ("f0_agents.cli", "drivers_app", "List the drivers and their options."),
    "track": ("f0_cli.track", "app", "List, inspect, draw, generate and import tracks."),
    "train": ("f0_train.cli", "app", "Train drivers: a population for formulazero, or a policy."),
    "experiment": (
        "f0_train.experiments.cli",
        "app",
        "Test a driver's racecraft, or repeat an experiment of the paper.",
    ),
    "car": ("f0_cli.car", "app", "Connect, check, drive and identify a real car."),
}
_RESUMABLE = ("tournament", "train", "experiment")
_RACING = ("race", "tournament")  # they always compile, from an empty cache
_USER_MISTAKE = 2  # exit status
_INTERRUPTED = 130  # exit status


def main() -> None:
    """Run `f0`. A user's mistake gets one line on standard error; F0_DEBUG=1 adds a traceback."""
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in ("-h", "--help"):
        print("Usage: f0 COMMAND [--help]\n       f0 --version\n")
        print("Head-to-head autonomous racing at 1/10 scale.\n\nCommands:")
        for command, (_, _, summary) in _COMMANDS.items():
            print(f"  {command:<12}{summary}")
        return
    if name == "--version":
        print(f"formulazero {importlib.metadata.version('formulazero')}")
        return
    warnings.showwarning = _show_warning
    try:
        status = _run(name, arguments)
    except (KeyboardInterrupt, typer.Abort):
        status = _INTERRUPTED
    except Exception as error:
        from f0_gym.toolkit import MissingExtraError

        is_usage_error = hasattr(error, "format_message")
        if os.environ.get("F0_DEBUG") or not (
            is_usage_error or isinstance(error, ValueError | OSError | MissingExtraError)
        ):
            raise
        message = error.format_message() if hasattr(error, "format_message") else str(error)
        if message:  # empty when a group has shown its help instead
            if context := getattr(error, "ctx", None):
                message += f" (see {context.command_path} --help)"
            print(f"f0: {' '.join(message.splitlines())}", file=sys.stderr)
        status = _USER_MISTAKE
    if status == _INTERRUPTED and name in _RESUMABLE:
        print("f0: interrupted; run the same command again to resume", file=sys.stderr)
    sys.exit(status)


def _run(name: str, arguments: list[str]) -> int:
    if name not in _COMMANDS:
        raise ValueError(f"unknown command {name!r}; choose from: {', '.join(_COMMANDS)}")
    module, app, _ = _COMMANDS[name]
    is_help = not arguments or "--help" in arguments
    announced = name in _RACING and not is_help and announce_first_run()
    command = typer.main.get_command(getattr(importlib.import_module(module), app))
    with contextlib.nullcontext() if is_help else showing_compiling(announced):
        status = command.main(arguments, prog_name=f"f0 {name}", standalone_mode=False)
    return status if isinstance(status, int) else 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"f0: warning: {message}", file=sys.stderr)
