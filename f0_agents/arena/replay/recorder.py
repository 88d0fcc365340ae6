"""Make a recording from what an environment reports, simulated or real."""

import array
import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from f0_agents.arena.replay.recording import ROW_SIZE, SERIES, CarLog, Recording
from f0_gym import LidarParams, Observation, Overlay, RaceInfo
from f0_gym.toolkit import Array

_OVERLAY_PERIOD = 0.1  # s between overlays, and between scans
_SAME_CRASH = 0.5  # s; contacts closer together than this are one
_MOST_PATHS = 48  # in a bundle
_MOST_POINTS = 1500  # on a path
_MOST_POINTS_ON_PLANS = 16  # on each of a bundle of short ones
_LONGEST_PLAN = 25.0  # m; longer paths, such as lanes round the track, keep their detail
_MOST_LAYERS = 8
_MOST_BARS = 64
_LONGEST_LABEL = 60
_LONGEST_LAYER_NAME = 40
_MOST_BEAMS = 360
_TRUE_VALUES = ("pose", "velocity", "steering")


class Recorder:
    """Collects a race step by step.

    All mappings are by agent, `car_0` and so on, as a parallel env has them.

    Args:
        race: What the drivers were told: one for all, or one for each of `names`.
        names: The cars' names, in grid order.
        seed: The race's, to show on its page.
    """

    def __init__(
        self, race: RaceInfo | Sequence[RaceInfo], names: Sequence[str], *, seed: int | None = None
    ) -> None:
        races = [race] * len(names) if isinstance(race, RaceInfo) else race
        self._race = races[0]
        self._seed = None if seed is None else int(seed)
        self._obstacles: Array = np.zeros((0, 3))
        lidar = self._race.lidar
        self._lidar = lidar and dataclasses.replace(lidar, beams=min(lidar.beams, _MOST_BEAMS))
        self._cars = {
            f"car_{index}": _CarRecorder(CarLog(name=name, vehicle=told.vehicle), self._lidar)
            for index, (name, told) in enumerate(zip(names, races, strict=True))
        }

    def add(
        self,
        observations: Mapping[str, Observation],
        infos: Mapping[str, Mapping[str, Any]],
        actions: Mapping[str, Any] | None = None,
        overlays: Mapping[str, Any] | None = None,
        *,
        truth: Mapping[str, Array] | None = None,
    ) -> None:
        """Note what `reset` returned, or what `step(actions)` did.

        Args:
            observations: As the env returned them.
            infos: As the env returned them.
            actions: Those that led to this step.
            overlays: For each car an `Overlay`, or its driver.
            truth: A simulated env's `ground_truth()`. With it the recording holds the obstacles,
                and true poses, velocities and steering in place of the observed ones.
        """
        if truth is not None:
            self._obstacles = truth["obstacles"]
        for index, (agent, car) in enumerate(self._cars.items()):
            if agent not in observations:
                continue
            state = observations[agent]
            if truth is not None:
                state = {**state, **{name: truth[name][index] for name in _TRUE_VALUES}}
            car.add(state, infos[agent], (actions or {}).get(agent), (overlays or {}).get(agent))

    def finish(
        self, *, ranks: Sequence[int] | None = None, forfeits: Mapping[str, str] | None = None
    ) -> Recording:
        """The recording so far.

        Args:
            ranks: The final ones in grid order, as in `env.standings()`. A rank can change after a
                car's last step.
            forfeits: The reason, for each agent that forfeited.
        """
        if not all(car.rows for car in self._cars.values()):
            raise ValueError("there is nothing to record: a car has no observation yet")
        cars = [car.finish((forfeits or {}).get(agent)) for agent, car in self._cars.items()]
        for car, rank in zip(cars, ranks or (), strict=False):
            car.rank = rank
        return Recording(
            track=self._race.track,
            cars=cars,
            laps=self._race.laps,
            seed=self._seed,
            rules=self._race.rules,
            obstacles=np.array(self._obstacles, float),
            lidar=self._lidar,
        )


class _CarRecorder:
    def __init__(self, log: CarLog, lidar: LidarParams | None) -> None:
        self.rows = array.array("f")
        self._log = log
        self._info: Mapping[str, Any] = {}
        self._last_contact = -math.inf
        self._faults: list[float] = []
        self._next_overlay = 0.0
        self._lidar = lidar
        self._scans: dict[float, Array] = {}  # by time
        self._next_scan = 0.0

    def add(
        self, observation: Observation, info: Mapping[str, Any], action: Any, overlay: Any
    ) -> None:
        time = observation["time"].item()
        steering, speed = (math.nan, math.nan) if action is None else action
        state = (
            *observation["pose"].tolist(),
            *observation["velocity"].tolist(),
            observation["steering"].item(),
        )
        self.rows.fromlist([time, *state, steering, speed, info["progress"], info["ittc"]])
        self._add_contacts(time, info)
        self._info = info
        if overlay is not None and time >= self._next_overlay:
            self._next_overlay = _next_sample_time(time)
            self._add_overlay(time, overlay)
        if self._lidar and "scan" in observation and time >= self._next_scan:
            self._next_scan = _next_sample_time(time)
            self._scans[time] = _thin_scan(observation["scan"], self._lidar)

    def finish(self, forfeit: str | None) -> CarLog:
        rows = np.array(self.rows, np.float32).reshape(-1, ROW_SIZE)
        info = self._info
        return dataclasses.replace(
            self._log,
            samples={name: rows[:, columns].copy() for name, columns in SERIES.items()},
            overlays=list(self._log.overlays),
            crashes=list(self._log.crashes),
            touches=list(self._log.touches),
            faults=list(self._faults) if "faults" in info else None,
            restarts=list(self._log.restarts),
            scan_times=np.array(list(self._scans), np.float32),
            scans=np.array(list(self._scans.values()) or np.zeros((0, 0)), np.float16),
            rank=int(info["rank"]),
            time=float(info["time"]) if info["finished"] else None,
            lap_times=[float(lap) for lap in info["lap_times"]],
            forfeit=forfeit,
        )

    def _add_contacts(self, time: float, info: Mapping[str, Any]) -> None:
        log = self._log
        if "crashes" not in info:  # nothing counts them, and one may last many steps
            if info["crash"]:
                if time - self._last_contact > _SAME_CRASH:
                    log.crashes.append((time, info["crash"]))
                self._last_contact = time
            return
        if info["crashes"] > self._info.get("crashes", 0):
            log.crashes.append((time, info["crash"]))
        elif info["touches"] > self._info.get("touches", 0):
            log.touches.append((time, info["touch"]))
        if info["faults"] > self._info.get("faults", 0):
            self._faults.append(time)
        if info["restarted"]:
            log.restarts.append(time)

    def _add_overlay(self, time: float, source: Any) -> None:
        overlays = self._log.overlays
        last = overlays[-1][1] if overlays else Overlay()
        try:
            shown = (
                source
                if isinstance(source, Overlay)
                else getattr(source, "overlay", Overlay)() or Overlay()
            )
            paths = _copy(shown.paths, _thin_paths, last.paths)
            bars = _copy(shown.bars, _read_bars, last.bars)
            labels = last.labels or _copy_labels(shown.labels)
        except Exception as error:  # the race matters more than its decoration
            warnings.warn(
                f"the overlay of {self._log.name} is left out from here on: {error!r}", stacklevel=2
            )
            paths = {}
            bars = {}
            labels = {}
            self._next_overlay = math.inf
        if _identities(paths, bars) != _identities(last.paths, last.bars):
            overlays.append((time, Overlay(paths, bars, labels)))


def spread(count: int, most: int) -> Array:
    """At most `most` of `count` indices, evenly spaced, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _next_sample_time(time: float) -> float:
    return (math.floor(time / _OVERLAY_PERIOD + 1e-3) + 1) * _OVERLAY_PERIOD


def _thin_scan(scan: Array, lidar: LidarParams) -> Array:
    """The nearest return around each of `lidar`'s fewer beams, so that no small thing is lost."""
    ranges = np.where(scan > 0.0, scan, lidar.max_range)
    spacing = (len(scan) - 1) / max(lidar.beams - 1, 1)
    firsts = np.ceil((np.arange(lidar.beams) - 0.5) * spacing).clip(0).astype(int)
    return np.minimum.reduceat(ranges, firsts).astype(np.float16)


def _copy(layers: Mapping[str, Any], read: Any, last: Mapping[str, Array]) -> dict[str, Array]:
    """Our own copies, but the last overlay's where nothing has changed."""
    copies = {}
    for key in list(layers)[:_MOST_LAYERS]:
        name = str(key)[:_LONGEST_LAYER_NAME]
        given = np.asarray(layers[key], np.float32)
        if given.size and (values := read(given)).size:
            copies[name] = (
                last[name] if name in last and np.array_equal(last[name], values) else values
            )
    return copies


def _copy_labels(labels: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    return {
        str(name)[:_LONGEST_LAYER_NAME]: [str(text)[:_LONGEST_LABEL] for text in texts[:_MOST_BARS]]
        for name, texts in list(labels.items())[:_MOST_LAYERS]
    }


def _thin_paths(paths: Array) -> Array:
    if paths.ndim not in (2, 3) or paths.shape[-1] != 2:
        raise ValueError(f"paths must have shape (K, 2) or (N, K, 2), not {paths.shape}")
    if paths.ndim == 2:
        paths = paths[np.isfinite(paths).all(axis=1)]
        return paths[spread(len(paths), _MOST_POINTS)]
    paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    paths = paths[spread(len(paths), _MOST_PATHS)]
    are_plans = np.linalg.norm(np.diff(paths, axis=1), axis=2).sum() <= _LONGEST_PLAN * len(paths)
    return paths[:, spread(paths.shape[1], _MOST_POINTS_ON_PLANS if are_plans else _MOST_POINTS)]


def _read_bars(bars: Array) -> Array:
    return np.nan_to_num(bars.ravel()[:_MOST_BARS]).clip(0.0, 1.0)


def _identities(*parts: Mapping[str, Array]) -> list[dict[str, int]]:
    return [{name: id(values) for name, values in part.items()} for part in parts]
