"""A recording as one page.

However long the race, its parts are thinned to fit their shares of 2 MB.
"""

import base64
import itertools
import json
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from f0_agents.arena.pages import COLOURS, printable, render_page
from f0_agents.arena.replay.race_events import Event, explain_losses, find_events, seconds_behind
from f0_agents.arena.replay.recorder import spread
from f0_agents.arena.replay.recording import CarLog, Recording
from f0_gym import Track
from f0_gym.toolkit import Array, write_atomically

_FRAME_PERIOD = 0.04  # s between samples, at least
_MOST_SAMPLES = 9000  # of all cars, at 48 bytes each
_OVERLAY_BYTES = 1_000_000
_MOST_EVENTS = 200
_LONGEST_NAME = 120
_LINE_POINTS = 1000
_CENTIMETRE = 0.01


def write_replay(recording: Recording, path: str | os.PathLike[str]) -> None:
    """Write the page that replays `recording`."""
    write_atomically(path, replay_page(recording))


def replay_page(recording: Recording) -> str:
    track = recording.track
    cars = recording.cars
    leader = min(cars, key=lambda car: car.rank)
    names = [printable(car.name, _LONGEST_NAME) for car in cars]
    colours = list(itertools.islice(itertools.cycle(COLOURS), len(cars)))
    events = find_events(recording)
    events = sorted(sorted(events, key=lambda event: event.kind == "pass")[:_MOST_EVENTS])
    layers = _fit_overlays(cars)
    data = {
        "track": _track_data(track, cars[0]),
        "laps": recording.laps,
        "leader": cars.index(leader),
        "events": [event[:3] for event in events],
        "cars": [
            {
                **_car_data(car, leader, _MOST_SAMPLES // len(cars)),
                **layer,
                "name": name,
                "colour": colour,
            }
            for car, layer, name, colour in zip(cars, layers, names, colours, strict=True)
        ],
    }
    return render_page(
        "replay.html",
        data=data,
        recording=recording,
        track_name=printable(track.name, _LONGEST_NAME),
        names=names,
        colours=colours,
        events=_shortened(events, 160),
        losses=_shortened(explain_losses(recording), 600),
        winner=None if leader.time is None else cars.index(leader),
    )


def _shortened(events: Sequence[Event], longest: int) -> list[Event]:
    return [event._replace(text=printable(event.text, longest)) for event in events]


def _track_data(track: Track, car: CarLog) -> dict[str, Any]:
    # SciPy and scikit-image are slow to import.
    from f0_agents.arena.replay.outline import floor_outline

    start = None if track.has_loop else tuple(car.samples["pose"][0, :2].tolist())
    polygons = floor_outline(track, start)
    data: dict[str, Any] = {
        "floor": _encode(np.concatenate([np.zeros((0, 2)), *polygons])),
        "corners": [len(polygon) for polygon in polygons],
        "length": None,
    }
    if track.has_loop:
        line = track.centerline[spread(len(track.centerline), _LINE_POINTS)]
        right, left = track.widths[0]
        data |= {
            "length": track.length,
            "centerline": _encode(line),
            "finish": track.to_world([(0.0, -right), (0.0, left)]).round(3).tolist(),
        }
    return data


def _car_data(car: CarLog, leader: CarLog, most_samples: int) -> dict[str, Any]:
    samples = car.samples
    times = samples["time"]
    rows = spread(len(times), min(int((times[-1] - times[0]) / _FRAME_PERIOD) + 2, most_samples))
    series = {
        "time": times,
        "x": samples["pose"][:, 0],
        "y": samples["pose"][:, 1],
        "yaw": np.unwrap(samples["pose"][:, 2]),
        "speed": samples["velocity"][:, 0],
        "steering": samples["steering"],
        "asked": samples["action"][:, 1],
        "progress": samples["progress"],
        "gap": np.zeros(len(times)) if car is leader else seconds_behind(car, leader),
    }
    crashed = car.time is None and car.crashes and car.crashes[-1][0] >= times[-1]
    ending = "forfeit" if car.forfeit else f"hit a {car.crashes[-1][1]}" if crashed else None
    return {
        "series": {name: _encode(values[rows]) for name, values in series.items()},
        "size": [car.vehicle.length, car.vehicle.width],
        "rank": car.rank,
        "time": car.time,
        "ending": ending,
    }


def _fit_overlays(cars: Sequence[CarLog]) -> list[dict[str, Any]]:
    """Fewer paths in each bundle, and then fewer moments, until all fit."""
    most_paths = 48
    stride = 1
    while True:
        layers = [_overlay_data(car, most_paths, stride) for car in cars]
        excess = len(json.dumps(layers, separators=(",", ":"))) / _OVERLAY_BYTES
        if excess <= 1:
            return layers
        if most_paths > 12:
            most_paths = max(int(most_paths / excess * 0.8), 12)
        elif stride > max(len(car.overlays) for car in cars):
            return [{"overlays": [], "shapes": []} for _ in cars]
        else:
            stride = max(int(stride * excess), stride + 1)


def _overlay_data(car: CarLog, most_paths: int, stride: int) -> dict[str, Any]:
    shapes: list[Any] = []
    places: dict[int, int] = {}

    def place(paths: Array) -> int:
        if id(paths) not in places:
            places[id(paths)] = len(shapes)
            shapes.append(
                _encode_paths(
                    paths[None] if paths.ndim == 2 else paths[spread(len(paths), most_paths)]
                )
            )
        return places[id(paths)]

    overlays = [
        [
            round(time, 2),
            {name: place(paths) for name, paths in overlay.paths.items()},
            {
                name: (bars * 100).round().astype(int).tolist()
                for name, bars in overlay.bars.items()
            },
        ]
        for time, overlay in car.overlays[::stride]
    ]
    return {"overlays": overlays, "shapes": shapes}


def _encode_paths(paths: Array) -> list[Any]:
    """Paths (N, K, 2) as N, a unit in metres, their first points, and signed bytes: the steps from
    there, in units.
    """
    offsets = paths.astype(float) - paths[:, :1]
    unit = round(
        float(np.abs(np.diff(offsets, axis=1)).max(initial=0.0)) / 125 + _CENTIMETRE / 2, 3
    )
    steps = np.diff((offsets / unit).round(), axis=1)
    starts = paths[:1, 0] if np.ptp(paths[:, 0], axis=0).max() < _CENTIMETRE else paths[:, 0]
    return [len(paths), unit, _encode(starts), _encode(steps, "i1")]


def _encode(values: Array, kind: str = "<f4") -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
