"""What happened in a race or on a drive, and its file."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from f0_gym import LidarParams, OccupancyGrid, Overlay, Track, VehicleParams
from f0_gym.toolkit import Array, load_arrays, save_arrays

_KIND = "recording"
_VERSION = 2
# Each series and its columns in a row of samples. `action` is the command that led to the row.
SERIES: Mapping[str, int | slice] = {
    "time": 0,
    "pose": slice(1, 4),
    "velocity": slice(4, 7),
    "steering": 7,
    "action": slice(8, 10),
    "progress": 10,
    "ittc": 11,
}
ROW_SIZE = 12
_PLAIN_FIELDS = ("name", "rank", "time", "lap_times", "crashes", "forfeit")
_CONTACT_FIELDS = ("touches", "faults", "restarts")  # since format 2


@dataclass(kw_only=True, eq=False)
class CarLog:
    """One car's race in a recording.

    Attributes:
        name: Its driver's.
        vehicle: Its car.
        samples: float32 arrays with a row for the start and for each step: `time`, `pose`,
            `velocity`, `steering`, `progress`, `ittc`, and `action`, the command that led to the
            row (NaN in the first).
        overlays: (time, overlay) for every 0.1 s in which it changed, with at most 48 paths in a
            bundle, thinned to 16 points if they average under 25 m.
        rank: From 1.
        time: Seconds for all laps, if it finished.
        lap_times: Seconds for each lap that it completed.
        crashes: (time, "wall", "obstacle" or "car").
        forfeit: Why it was taken out, or None.
        touches: Like `crashes`. The touch that is a crash is not listed twice.
        faults: The times of the crashes that the referee blamed on it; None unless contact slides.
        restarts: Their times.
        scan_times: One every 0.1 s.
        scans: (times, beams). Each beam is the nearest of the returns around it.
    """

    name: str
    vehicle: VehicleParams
    samples: dict[str, Array] = field(default_factory=dict)
    overlays: list[tuple[float, Overlay]] = field(default_factory=list)
    rank: int = 1
    time: float | None = None
    lap_times: list[float] = field(default_factory=list)
    crashes: list[tuple[float, str]] = field(default_factory=list)
    forfeit: str | None = None
    touches: list[tuple[float, str]] = field(default_factory=list)
    faults: list[float] | None = None
    restarts: list[float] = field(default_factory=list)
    scan_times: Array = field(default_factory=lambda: np.zeros(0, np.float32))
    scans: Array = field(default_factory=lambda: np.zeros((0, 0), np.float16))

    @property
    def has_crashed_out(self) -> bool:
        """Whether a crash ended its race."""
        is_last_step = bool(self.crashes) and self.crashes[-1][0] >= self.samples["time"][-1]
        return bool(self.time is None and is_last_step and self.faults is None)


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """All that a replay needs, the map included.

    Attributes:
        track: Where the race was.
        cars: In grid order.
        laps: To finish, or None.
        seed: The race's, if it is known.
        rules: Their name.
        obstacles: Rows of x, y and side, in m.
        lidar: The race's, but with the beams that the cars' `scans` keep: at most 360.
    """

    track: Track
    cars: list[CarLog]
    laps: int | None = None
    seed: int | None = None
    rules: str = "paper"
    obstacles: Array = field(default_factory=lambda: np.zeros((0, 3)))
    lidar: LidarParams | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recording.

        Args:
            path: A .safetensors file.
        """
        grid = self.track.grid
        arrays = {"map": np.packbits(grid.free), "obstacles": self.obstacles}
        if self.track.has_loop:
            arrays["centerline"] = self.track.centerline
        track = {
            "name": self.track.name,
            "shape": grid.free.shape,
            "resolution": float(grid.resolution),
            "origin": [float(value) for value in grid.origin],
        }
        cars = [_store_car(car, f"car_{index}", arrays) for index, car in enumerate(self.cars)]
        details = {
            "track": track,
            "laps": self.laps,
            "seed": self.seed,
            "rules": self.rules,
            "lidar": self.lidar and dataclasses.asdict(self.lidar),
            "cars": cars,
        }
        save_arrays(path, _KIND, _VERSION, arrays, details)


def load_recording(path: str | os.PathLike[str]) -> Recording:
    """Read a recording of this release or an earlier one. That runs no code.

    Args:
        path: What `Recording.save` or `f0 race --record` wrote.
    """
    arrays, details = load_arrays(path, _KIND, _VERSION)
    try:
        track = details["track"]
        rows, columns = track["shape"]
        free = np.unpackbits(arrays["map"])[: rows * columns].reshape(rows, columns)
        grid = OccupancyGrid(free, track["resolution"], tuple(track["origin"]))
        return Recording(
            track=Track(grid, arrays.get("centerline"), track["name"]),
            cars=[
                _restore_car(car, f"car_{index}", arrays)
                for index, car in enumerate(details["cars"])
            ],
            laps=details["laps"],
            seed=details["seed"],
            rules=details.get("rules", "paper"),
            obstacles=arrays.get("obstacles", np.zeros((0, 3))),
            lidar=LidarParams(**details["lidar"]) if details.get("lidar") else None,
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{path} is a damaged recording ({error!r}); restore it or record it again"
        ) from error


def _store_car(car: CarLog, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays |= {f"{prefix}/{name}": series for name, series in car.samples.items()}
    values: list[Array] = [np.zeros(0, np.float32)]
    places: dict[int, list[Any]] = {}  # an array that many overlays share is stored once
    used = 0

    def place(array: Array) -> list[Any]:
        nonlocal used
        if id(array) not in places:
            places[id(array)] = [used, array.shape]
            values.append(array.ravel())
            used += array.size
        return places[id(array)]

    def place_all(layers: Mapping[str, Array]) -> dict[str, list[Any]]:
        return {name: place(array) for name, array in layers.items()}

    overlays = [[time, place_all(one.paths), place_all(one.bars)] for time, one in car.overlays]
    arrays[f"{prefix}/overlays"] = np.concatenate(values)
    arrays[f"{prefix}/scan_times"] = car.scan_times
    arrays[f"{prefix}/scans"] = car.scans
    plain = {name: getattr(car, name) for name in (*_PLAIN_FIELDS, *_CONTACT_FIELDS)}
    plain["labels"] = bar_labels(car)
    return {**plain, "vehicle": dataclasses.asdict(car.vehicle), "overlays": overlays}


def bar_labels(car: CarLog) -> dict[str, list[str]]:
    """Those of all its overlays."""
    return {name: list(texts) for _, one in car.overlays for name, texts in one.labels.items()}


def _restore_car(car: dict[str, Any], prefix: str, arrays: Mapping[str, Array]) -> CarLog:
    values = arrays[f"{prefix}/overlays"]
    known: dict[int, Array] = {}

    def fetch(places: Mapping[str, Any]) -> dict[str, Array]:
        return {
            name: known.setdefault(start, values[start : start + np.prod(shape)].reshape(shape))
            for name, (start, shape) in places.items()
        }

    log = CarLog(
        **{name: car[name] for name in _PLAIN_FIELDS},
        **{name: car[name] for name in _CONTACT_FIELDS if name in car},
        vehicle=VehicleParams(**car["vehicle"]),
        samples={name: arrays[f"{prefix}/{name}"] for name in SERIES},
        overlays=[
            (time, Overlay(fetch(paths), fetch(bars), car.get("labels", {})))
            for time, paths, bars in car["overlays"]
        ],
    )
    log.crashes = [(time, kind) for time, kind in log.crashes]
    log.touches = [(time, kind) for time, kind in log.touches]
    if f"{prefix}/scans" in arrays:
        log.scans = arrays[f"{prefix}/scans"]
        log.scan_times = arrays[f"{prefix}/scan_times"]
    return log
