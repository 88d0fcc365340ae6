"""f1tenth_gym's simulator, loaded from a checkout of its main branch or of its v1.0.0 branch.

Packages that it imports but that play no part in a step, such as the old `gym`, are left blank.
"""

import importlib
import sys
import types
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image


class MainBranch:
    """Makes its envs on the map in a folder, and resets them."""

    name = "main"
    package = "gym/f110_gym"

    def __init__(self, checkout: Path) -> None:
        _leave_blank("gym", Env=object, error=None, spaces=None, utils=None)
        _leave_blank("gym.utils", seeding=None)
        _leave_blank("gym.envs")
        _leave_blank("gym.envs.registration", register=lambda **_: None)
        _leave_blank("pyglet", options={}, gl=None)
        sys.path.insert(0, str(checkout / "gym"))
        self._env = importlib.import_module("f110_gym.envs.f110_env").F110Env

    def make(self, folder: Path, cars: int, centerline: np.ndarray) -> Any:
        file, settings = _read_map(folder)
        suffix = Path(settings["image"]).suffix
        return self._env(num_agents=cars, map=str(file.with_suffix("")), map_ext=suffix)

    def reset(self, env: Any, poses: np.ndarray) -> None:
        env.reset(poses)


class V1Branch:
    """The same for v1.0.0, which gets the map as a `Track`, since it would download a named one."""

    name = "v1.0.0"
    package = "f1tenth_gym"

    def __init__(self, checkout: Path) -> None:
        _leave_blank("yamldataclassconfig")
        _leave_blank("yamldataclassconfig.config", YamlDataClassConfig=object)
        _leave_blank("f1tenth_gym.envs.rendering.rendering_pygame", PygameEnvRenderer=None)
        _leave_blank("requests")
        _leave_blank("f1tenth_gym", __path__=[str(checkout / self.package)])  # it registers our id
        self._env = importlib.import_module("f1tenth_gym.envs").F110Env
        self._tracks = importlib.import_module("f1tenth_gym.envs.track")

    def make(self, folder: Path, cars: int, centerline: np.ndarray) -> Any:
        _, settings = _read_map(folder)
        pixels = np.array(Image.open(folder / settings["image"]).convert("L"))[::-1]
        track = self._tracks.Track.from_refline(*centerline.T, np.ones(len(centerline)))
        track.spec = self._tracks.TrackSpec(name=folder.name, **settings)
        track.occupancy_map = np.where(pixels > 128, 255, 0).astype(np.float32)
        return self._env(config={"map": track, "num_agents": cars})

    def reset(self, env: Any, poses: np.ndarray) -> None:
        env.reset(options={"poses": poses})


Peer = MainBranch | V1Branch


def load_peer(checkout: Path) -> Peer:
    for branch in (MainBranch, V1Branch):
        if (checkout / branch.package).is_dir():
            return branch(checkout)
    raise SystemExit(f"{checkout} is no checkout of f1tenth_gym's main or v1.0.0 branch")


def _leave_blank(name: str, **contents: Any) -> None:
    sys.modules[name] = types.ModuleType(name)
    vars(sys.modules[name]).update(contents)


def _read_map(folder: Path) -> tuple[Path, dict[str, Any]]:
    file = next(folder.glob("*.yaml"))
    return file, yaml.safe_load(file.read_text())
