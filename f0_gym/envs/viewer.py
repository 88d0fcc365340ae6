"""An environment's render modes."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from f0_gym.agent.protocol import Overlay
from f0_gym.render.painter import CAMERAS, SIZE, Painter
from f0_gym.render.scene import CarView, Scene
from f0_gym.render.window import Window
from f0_gym.sim.state import CRASH_KINDS
from f0_gym.sim.step import LOOK
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name

if TYPE_CHECKING:
    from f0_gym.envs.races import Races

RENDER_MODES = ["human", "rgb_array"]
_WINDOW_PERIOD = 0.02  # s of the race between frames on screen
_CONTACT_SHOWN = 0.5  # s for which a touch, a crash or a restart is marked


class Viewer:
    """Turns the state of a batch into scenes, and those into frames or a window."""

    def __init__(self, races: "Races", mode: str | None, camera: str, followed: int = 0) -> None:
        self._races = races
        self._followed = followed
        self._mode = None if mode is None else check_name("render_mode", mode, RENDER_MODES)
        self._camera = check_name("camera", camera, CAMERAS)
        self._names = [f"car_{car}" for car in range(races.cars)]
        self._overlays: dict[int, Any] = {}
        self._painter: Painter | None = None
        self._window: Window | None = None
        self._shown_at = 0.0
        # By race and car: its crashes at the last frame, and when the latest was first drawn.
        self._crashes: dict[tuple[int, int], tuple[int, float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_painter": None, "_window": None}

    def show(self, car: int, source: Any, name: str | None) -> None:
        self._overlays[car] = source
        if name is not None:
            self._names[car] = str(name)

    def render(self) -> Array | None:
        if self._mode is None:
            raise ValueError(
                "there is nothing to render to; "
                "make the env with render_mode='rgb_array' or 'human'"
            )
        if self._mode == "rgb_array":
            return self.frame(0)
        self.refresh()
        return None

    def refresh(self) -> None:
        """In `human` mode, bring the window up to date if a frame is due."""
        if self._mode != "human":
            return
        self._races.check_started()
        now = float(self._races.world.races["time"][0])
        if self._window is None:
            self._window = Window(SIZE)
        elif (
            0.0 < now - self._shown_at < _WINDOW_PERIOD - 1e-9
            and self._races.world.cars["running"][0].any()
        ):
            return
        if self._window.is_open:
            self._shown_at = now
            self._window.show(self.frame(0), now)

    def frame(self, race: int) -> Array:
        self._races.check_started()
        self._painter = self._painter or Painter(self._camera)
        return self._painter.paint(self._scene(race))

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def _scene(self, race: int) -> Scene:
        world = self._races.world
        present = np.flatnonzero(world.cars["present"][race]).tolist()
        followed = self._followed if self._followed in present or not present else present[0]
        return Scene(
            track=self._races.track(race),
            time=float(world.races["time"][race]),
            cars=[self._car_view(race, car) for car in range(self._races.cars)],
            followed=followed,
            scan=self._scan(race, followed),
            obstacles=[row for row in world.obstacles[race].tolist() if row[2] > 0.0],
        )

    def _car_view(self, race: int, index: int) -> CarView:
        world = self._races.world
        laps = self._races.options.laps
        car = world.cars[race, index]
        setup = world.setups[race, index]
        score = world.scores[race, index]
        contact = self._recent_contact(race, index) if self._races.options.slides else None
        if score["finished"]:
            status = f"finished {score['time']:.2f} s"
        elif contact:
            status = contact
        elif score["crash"]:
            kind = CRASH_KINDS[score["crash"]]
            status = "hit an obstacle" if kind == "obstacle" else f"hit a {kind}"
        else:
            status = f"lap {score['laps'] + 1}" + (f"/{laps}" if laps else "")
        source: Any = self._overlays.get(index) if race == 0 else None
        overlay = source.overlay() if hasattr(source, "overlay") else source
        return CarView(
            name=self._names[index],
            pose=(float(car["x"]), float(car["y"]), float(car["yaw"])),
            size=(float(setup["length"]), float(setup["width"])),
            speed=float(car["speed"]),
            rank=int(score["rank"]),
            status=status,
            present=bool(car["present"]),
            overlay=overlay if isinstance(overlay, Overlay) else None,
            contact=contact,
        )

    def _recent_contact(self, race: int, index: int) -> str | None:
        world = self._races.world
        now = float(world.races["time"][race])
        contact = world.cars["contact"][race, index]
        crashes, crash_time = self._crashes.get((race, index), (0, -math.inf))
        if contact["crashes"] != crashes:
            crash_time = now if contact["crashes"] else -math.inf
            self._crashes[race, index] = int(contact["crashes"]), crash_time
        if 0.0 <= now - crash_time < _CONTACT_SHOWN:
            return "restart" if self._races.options.contact == "restart" else "crash"
        has_touched = contact["touches"] and now - contact["last_touch"] < _CONTACT_SHOWN
        return "touch" if has_touched else None

    def _scan(self, race: int, index: int) -> Array | None:
        races = self._races
        car = self._races.world.cars[race, index]
        lidar = self._races.options.lidar
        if lidar is None or not car["running"]:
            return None
        orders = np.zeros(races.count, np.uint8)
        orders[race] = LOOK
        ranges = races.layout.one(races.step(None, orders)[race, index])["scan"]
        sensor = np.array(
            [
                car["x"] + lidar.offset * math.cos(car["yaw"]),
                car["y"] + lidar.offset * math.sin(car["yaw"]),
            ]
        )
        angles = lidar.angles + car["yaw"]
        return np.vstack(
            [sensor, sensor + ranges[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])]
        )
