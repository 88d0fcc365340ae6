"""What identification needs of a drive, from our own log or from a ROS 2 bag."""

import argparse
import os
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from f0_gym.hardware.link.bridge import stamp_of, translate
from f0_gym.hardware.link.client import read_scan
from f0_gym.hardware.link.readings import Scan, move_pose, reckon
from f0_gym.hardware.localization.matching import ScanMatcher
from f0_gym.hardware.localization.particles import ParticleFilter, find_car
from f0_gym.support.arrays import Array
from f0_gym.support.checks import import_extra
from f0_gym.support.storage import load_arrays, save_arrays
from f0_gym.track.track import Track

_KIND = "drive log"
_VERSION = 1
_COLUMNS = {"commands": 3, "odometry": 3, "poses": 4}
_DRIVE_TYPE = "ackermann_msgs/msg/AckermannDriveStamped"
_TYPES = {
    "drive": _DRIVE_TYPE,
    "odom": "nav_msgs/msg/Odometry",
    "pose": "nav_msgs/msg/Odometry",
    "scan": "sensor_msgs/msg/LaserScan",
}
ACKERMANN_MESSAGES = {  # bags from before ROS 2 Iron do not hold their messages' definitions
    "ackermann_msgs/msg/AckermannDrive": "".join(
        f"float32 {name}\n"
        for name in ("steering_angle", "steering_angle_velocity", "speed", "acceleration", "jerk")
    ),
    _DRIVE_TYPE: "std_msgs/Header header\nAckermannDrive drive\n",
}
_PARTICLES = 1000


class DriveLog(NamedTuple):
    """Rows in rising time, all on one clock."""

    commands: Array  # time, steering, speed: as they reached the motors
    odometry: Array  # time, speed, yaw rate
    poses: Array  # time, x, y, yaw of the rear axle

    @classmethod
    def from_rows(cls, **tables: Any) -> "DriveLog":
        """Sorted, without repeated times or numbers that are not finite."""
        arrays = {
            name: np.array(tables[name], float).reshape(-1, width)
            for name, width in _COLUMNS.items()
        }
        finite = {name: rows[np.isfinite(rows).all(axis=1)] for name, rows in arrays.items()}
        return cls(
            **{
                name: rows[np.unique(rows[:, 0], return_index=True)[1]]
                for name, rows in finite.items()
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        save_arrays(path, _KIND, _VERSION, self._asdict(), {})


def check_writable(path: Path) -> None:
    """Refuse a path now, rather than lose the work that was to go there."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{path} cannot be written; give a file in a folder that you may write to")


def read_log(path: Path, settings: argparse.Namespace, track: Track | None) -> DriveLog:
    """Open a drive log, or a bag with the topics in `settings`.

    With a `track`, a bag's poses come from its scans.
    """
    if path.name == "metadata.yaml":
        path = path.parent
    if path.is_dir() or (path.suffix in (".db3", ".mcap") and path.exists()):
        return _read_bag(path, settings, track)
    arrays, _ = load_arrays(path, _KIND, _VERSION)
    if any(
        name not in arrays or arrays[name].shape[1:] != (width,) for name, width in _COLUMNS.items()
    ):
        raise ValueError(
            f"{path} is damaged: it lacks a table of {', '.join(_COLUMNS)}; record the drive again"
        )
    return DriveLog.from_rows(**arrays)


def bag_types() -> Any:
    typesys = import_extra("rosbags.typesys", "car")
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    for name, definition in ACKERMANN_MESSAGES.items():
        store.register(typesys.get_types_from_msg(definition, name))
    return store


def _read_bag(path: Path, settings: argparse.Namespace, track: Track | None) -> DriveLog:
    topics = {
        kind: getattr(settings, f"{kind}_topic")
        for kind in ("drive", "odom", "scan" if track else "pose")
    }
    rows: dict[str, list[Any]] = defaultdict(list)
    for kind, time, message in _bag_messages(path, topics):
        if kind == "drive":
            steering = (
                settings.steering_sign * message.drive.steering_angle - settings.steering_trim
            )
            rows[kind].append((time, steering, settings.speed_sign * message.drive.speed))
            continue
        fields = translate(kind, message, settings)
        if kind == "odom":
            rows[kind].append((time, fields["speed"], fields["yaw_rate"]))
        elif kind == "pose":
            pose = np.array([fields["x"], fields["y"], fields["yaw"]])
            if np.isfinite(pose).all():
                rows[kind].append((time, *move_pose(pose, -settings.pose_ahead)))
        elif len(fields["payload"]) > 4 and abs(fields["angle_step"]) > 0.0:
            rows[kind].append(read_scan({"time": time, **fields}))
    log = DriveLog.from_rows(commands=rows["drive"], odometry=rows["odom"], poses=rows["pose"])
    if track is None or not (len(log.commands) and len(log.odometry)):
        return log
    commanded = np.interp(log.odometry[:, 0], log.commands[:, 0], log.commands[:, 2])
    if commanded @ log.odometry[:, 1] < 0.0:
        log.odometry[:, 1:] *= -1.0
    poses = _localise(
        sorted(rows["scan"], key=lambda scan: scan.time), log.odometry, track, settings.laser_ahead
    )
    return DriveLog.from_rows(**{**log._asdict(), "poses": poses})


def _bag_messages(path: Path, topics: dict[str, str]) -> list[tuple[str, float, Any]]:
    """(kind, seconds from the bag's start, message) for each message on the `topics`."""
    highlevel = import_extra("rosbags.highlevel", "car")
    types = bag_types()
    found = []
    try:
        with highlevel.AnyReader([path], default_typestore=types) as reader:
            held = {link.topic: link.msgtype for link in reader.connections if link.msgcount}
            wanted = [link for link in reader.connections if link.topic in topics.values()]
            missing = [kind for kind, topic in topics.items() if held.get(topic) != _TYPES[kind]]
            for link, received, raw in [] if missing else reader.messages(wanted):
                message = types.deserialize_cdr(raw, link.msgtype)
                age = received * 1e-9 - stamp_of(message)  # commands are often not stamped
                time = (received - reader.start_time) * 1e-9 - (age if 0.0 <= age < 1.0 else 0.0)
                found += [
                    (kind, time, message) for kind, topic in topics.items() if topic == link.topic
                ]
    except Exception as error:  # a damaged bag fails in its database, its YAML or its decoder
        raise ValueError(
            f"{path} is not a ROS 2 bag that can be read ({error}); give the bag's folder"
        ) from error
    for kind in missing:
        others = ", ".join(topic for topic, name in held.items() if name == _TYPES[kind]) or "none"
        remedy = f"name the topic with --{kind}-topic" + (
            ", or give --track to use the scans" * (kind == "pose")
        )
        raise ValueError(
            f"{path} has no {_TYPES[kind]} on {topics[kind]} (topics of that type: {others}); "
            f"{remedy}"
        )
    return found


def _localise(
    scans: list[Scan], odometry: Array, track: Track, laser_ahead: float
) -> list[tuple[float, ...]]:
    """Poses from scans. Whenever the car is lost, it is looked for again once a second."""
    poses = []
    particles = None
    last = 0.0
    retry = -np.inf
    for scan in scans:
        matcher = ScanMatcher(track, scan, laser_ahead)
        if particles is None and scan.time >= retry:
            try:
                particles = ParticleFilter(find_car(matcher, [], True), _PARTICLES, 0)
                last = scan.time
            except ValueError:
                retry = scan.time + 1.0
        if particles is not None:
            near = slice(*np.searchsorted(odometry[:, 0], [last - 0.5, scan.time + 0.5]))
            fix = particles.update(
                matcher,
                reckon(odometry[near] if len(odometry[near]) else odometry, last, scan.time),
            )
            last = scan.time
            if fix.is_doubtful:
                particles = None
            else:
                poses.append((scan.time, *fix.pose))
    if not poses:
        raise ValueError(
            f"no scan in the bag could be placed on {track.name}; check that it is the drive's map"
        )
    return poses
