"""A recording as one page.

However long the race, its parts are thinned to fit their shares of 2 MB.
"""

import base64
import dataclasses
import itertools
import json
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from f0_agents.arena.pages import COLOURS, printable, render_page, with_article
from f0_agents.arena.replay.corners import Corner, find_corners
from f0_agents.arena.replay.race_events import explain_losses, find_events, seconds_behind
from f0_agents.arena.replay.recorder import spread
from f0_agents.arena.replay.recording import CarLog, Recording, bar_labels
from f0_agents.arena.replay.time_loss import CAUSES
from f0_gym import LidarParams, Track
from f0_gym.toolkit import Array, write_atomically

_FRAME_PERIOD = 0.04  # s between samples, at least
_MOST_SAMPLES = 9000  # of all cars, at 48 bytes each
_LAYER_BYTES = 1_100_000  # for scans and overlays together
_MOST_RANGES = 260_000  # in all scans, at 1.33 bytes each
_RANGE_LEVELS = 255  # in a byte. The last means no return
_MOST_PATHS = 48  # in a bundle
_FEWEST_PATHS = 12  # to which a bundle is thinned, before whole overlays are dropped
_MOST_EVENTS = 200
_MINOR_EVENTS = ("pass", "touch", "restart")  # the first to be dropped
_LONGEST_NAME = 120
_LONGEST_EVENT = 160
_LONGEST_LOSS = 600
_LINE_POINTS = 1000
_LABEL_OFFSET = 0.7  # of the way from the centreline to the edge, for a corner's number
_CENTIMETRE = 0.01
_LARGEST_STEP = 125  # units between two points of a path, so that it fits a signed byte


def write_replay(recording: Recording, path: str | os.PathLike[str]) -> None:
    """Write the page that replays a race.

    Args:
        recording: The race.
        path: The HTML file.
    """
    write_atomically(path, replay_page(recording))


def replay_page(recording: Recording) -> str:
    cars = recording.cars
    leader = min(cars, key=lambda car: car.rank)
    names = [printable(car.name, _LONGEST_NAME) for car in cars]
    colours = list(itertools.islice(itertools.cycle(COLOURS), len(cars)))
    by_importance = sorted(find_events(recording), key=lambda event: event.kind in _MINOR_EVENTS)
    events = sorted(by_importance[:_MOST_EVENTS])
    scans = [_scan_data(car, recording.lidar, _MOST_RANGES // len(cars)) for car in cars]
    overlays = _fit_overlays(cars, _LAYER_BYTES - _size(scans))
    data = {
        "track": _track_data(recording.track, cars[0]),
        "obstacles": recording.obstacles.round(3).tolist(),
        "lidar": recording.lidar and dataclasses.asdict(recording.lidar),
        "laps": recording.laps,
        "leader": cars.index(leader),
        "events": [event[:3] for event in events],
        "cars": [
            {
                **_car_data(car, leader, _MOST_SAMPLES // len(cars)),
                **overlays[index],
                **scans[index],
                "name": names[index],
                "colour": colours[index],
            }
            for index, car in enumerate(cars)
        ],
    }
    return render_page(
        "replay.html",
        data=data,
        recording=recording,
        track_name=printable(recording.track.name, _LONGEST_NAME),
        names=names,
        colours=colours,
        events=_shortened(events, _LONGEST_EVENT),
        losses=_shortened(explain_losses(recording), _LONGEST_LOSS),
        causes=CAUSES,
        winner=None if leader.time is None else cars.index(leader),
    )


def _shortened(items: Sequence[Any], longest: int) -> list[Any]:
    return [item._replace(text=printable(item.text, longest)) for item in items]


def _track_data(track: Track, car: CarLog) -> dict[str, Any]:
    # SciPy and scikit-image are slow to import.
    from f0_agents.arena.replay.outline import floor_outline

    start = None if track.has_loop else tuple(car.samples["pose"][0, :2].tolist())
    polygons = floor_outline(track, start)
    data: dict[str, Any] = {
        "floor": _encode(np.concatenate([np.zeros((0, 2)), *polygons])),
        "polygonSizes": [len(polygon) for polygon in polygons],
        "length": None,
    }
    if track.has_loop:
        line = track.centerline[spread(len(track.centerline), _LINE_POINTS)]
        right, left = track.widths[0]
        data |= {
            "length": track.length,
            "centerline": _encode(line),
            "finish": track.to_world([(0.0, -right), (0.0, left)]).round(3).tolist(),
            "cornerLabels": [_label_position(track, corner) for corner in find_corners(track)],
        }
    return data


def _label_position(track: Track, corner: Corner) -> list[float]:
    """On the outside of the corner, but on the track, as another part may lie beyond its wall."""
    s = corner.middle % track.length
    right, left = track.widths[int(s / track.length * len(track.widths))]
    d = _LABEL_OFFSET * (-right if corner.turn > 0 else left)
    return track.to_world([(s, d)])[0].round(2).tolist()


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
    crash = f"hit {with_article(car.crashes[-1][1])}" if car.has_crashed_out else None
    return {
        "series": {name: _encode(values[rows]) for name, values in series.items()},
        "size": [car.vehicle.length, car.vehicle.width],
        "rank": car.rank,
        "time": car.time,
        "ending": "forfeit" if car.forfeit else crash,
    }


def _scan_data(car: CarLog, lidar: LidarParams | None, most_ranges: int) -> dict[str, Any]:
    """Each range as a byte, by its square root, so that near returns are the more exact."""
    if lidar is None or not len(car.scans):
        return {"scanTimes": "", "scans": ""}
    stride = math.ceil(car.scans.size / most_ranges)
    shares = (car.scans[::stride].astype(float) / lidar.max_range).clip(0.0, 1.0)
    return {
        "scanTimes": _encode(car.scan_times[::stride]),
        "scans": _encode((np.sqrt(shares) * _RANGE_LEVELS).round(), "u1"),
    }


def _size(data: Any) -> int:
    return len(json.dumps(data, separators=(",", ":")))


def _fit_overlays(cars: Sequence[CarLog], most_bytes: int) -> list[dict[str, Any]]:
    """Fewer paths in each bundle, and then fewer moments, until all fit."""
    most_paths = _MOST_PATHS
    stride = 1
    while True:
        layers = [_overlay_data(car, most_paths, stride) for car in cars]
        excess = _size(layers) / most_bytes
        if excess <= 1:
            return layers
        if most_paths > _FEWEST_PATHS:
            most_paths = max(int(most_paths / excess * 0.8), _FEWEST_PATHS)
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
            bundle = paths[None] if paths.ndim == 2 else paths[spread(len(paths), most_paths)]
            shapes.append(_encode_paths(bundle))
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
    return {"overlays": overlays, "shapes": shapes, "labels": bar_labels(car)}


def _encode_paths(paths: Array) -> list[Any]:
    """Paths (N, K, 2) as N, a unit in metres, their first points, and each step in those units."""
    offsets = paths.astype(float) - paths[:, :1]
    longest = float(np.abs(np.diff(offsets, axis=1)).max(initial=0.0))
    unit = round(longest / _LARGEST_STEP + _CENTIMETRE / 2, 3)
    steps = np.diff((offsets / unit).round(), axis=1)
    starts = paths[:1, 0] if np.ptp(paths[:, 0], axis=0).max() < _CENTIMETRE else paths[:, 0]
    return [len(paths), unit, _encode(starts), _encode(steps, "i1")]


def _encode(values: Array, kind: str = "<f4") -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
