"""f1tenth_gym's simulator, loaded from a checkout of its main branch."""

import importlib
import sys
import types
from pathlib import Path
from typing import Any

import yaml


def load_peer(checkout: Path) -> Any:
    """Its `F110Env` class.

    The old `gym` and `pyglet` that it imports play no part in a step, so blanks stand in.
    """
    if not (checkout / "gym" / "f110_gym").is_dir():
        raise SystemExit(
            f"{checkout} is not a checkout of f1tenth_gym's main branch: it has no gym/f110_gym"
        )
    blanks: dict[str, dict[str, Any]] = {
        "gym": {"Env": object, "error": None, "spaces": None, "utils": None},
        "gym.utils": {"seeding": None},
        "gym.envs": {},
        "gym.envs.registration": {"register": lambda **_: None},
        "pyglet": {"options": {}, "gl": None},
    }
    for name, contents in blanks.items():
        sys.modules[name] = types.ModuleType(name)
        vars(sys.modules[name]).update(contents)
    sys.path.insert(0, str(checkout / "gym"))
    return importlib.import_module("f110_gym.envs.f110_env").F110Env


def map_arguments(folder: Path) -> dict[str, str]:
    """How the peer names the map in `folder`."""
    settings = next(folder.glob("*.yaml"))
    return {
        "map": str(settings.with_suffix("")),
        "map_ext": Path(yaml.safe_load(settings.read_text())["image"]).suffix,
    }
