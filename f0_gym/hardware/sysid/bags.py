"""A drive from a ROS 1 or ROS 2 bag."""

import argparse
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from f0_gym.hardware.link.bridge import stamp_of, translate, yaw_of
from f0_gym.hardware.link.client import read_scan
from f0_gym.hardware.link.readings import Scan, move_pose, reckon
from f0_gym.hardware.localization.matching import ScanMatcher
from f0_gym.hardware.localization.particles import ParticleFilter, find_car
from f0_gym.hardware.sysid.drive_log import DriveLog
from f0_gym.support.arrays import Array
from f0_gym.support.checks import import_extra
from f0_gym.track.track import Track

_DRIVE_TYPE = "ackermann_msgs/msg/AckermannDriveStamped"
_ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
_TYPES = {
    "drive": (_DRIVE_TYPE,),
    "odom": (_ODOMETRY_TYPE,),
    "pose": (
        _ODOMETRY_TYPE,
        "geometry_msgs/msg/PoseStamped",
        "geometry_msgs/msg/PoseWithCovarianceStamped",
    ),
    "scan": ("sensor_msgs/msg/LaserScan",),
}
ACKERMANN_MESSAGES = {  # bags from before ROS 2 Iron do not hold their messages' definitions
    "ackermann_msgs/msg/AckermannDrive": "".join(
        f"float32 {name}\n"
        for name in ("steering_angle", "steering_angle_velocity", "speed", "acceleration", "jerk")
    ),
    _DRIVE_TYPE: "std_msgs/Header header\nAckermannDrive drive\n",
}
_PARTICLES = 1000
_RETRY = 1.0  # s between searches for a lost car
_LONGEST_DOUBT = 0.3  # s for which the filter may recover by itself
_OLDEST_STAMP = 1.0  # s; an older one is from another clock, or was never set


def bag_types() -> Any:
    typesys = import_extra("rosbags.typesys", "car")
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    for name, definition in ACKERMANN_MESSAGES.items():
        store.register(typesys.get_types_from_msg(definition, name))
    return store


def read_bag(path: Path, settings: argparse.Namespace, track: Track | None) -> DriveLog:
    """The drive on the topics in `settings`. With a `track`, its poses come from the scans."""
    kinds = ["drive", "scan" if track else "pose"]
    if track or settings.odom_topic != "none":
        kinds.append("odom")
    topics = {kind: getattr(settings, f"{kind}_topic") for kind in kinds}
    rows: dict[str, list[Any]] = defaultdict(list)
    for kind, time, message in _bag_messages(path, topics):
        if (row := _read_message(kind, time, message, settings)) is not None:
            rows[kind].append(row)
    log = DriveLog.from_rows(commands=rows["drive"], odometry=rows["odom"], poses=rows["pose"])
    if track is None or not (len(log.commands) and len(log.odometry)):
        return log
    odometry = log.odometry.copy()
    commanded = np.interp(odometry[:, 0], log.commands[:, 0], log.commands[:, 2])
    if (commanded @ odometry[:, 1] if commanded.any() else odometry[:, 1].sum()) < 0.0:
        odometry[:, 1:] *= -1.0
    scans = sorted(rows["scan"], key=lambda scan: scan.time)
    poses = _localise(scans, odometry, track, settings.laser_ahead)
    return DriveLog.from_rows(**{**log._asdict(), "poses": poses})


def _read_message(kind: str, time: float, message: Any, settings: argparse.Namespace) -> Any:
    """A row of a DriveLog's table, a Scan, or None for a message that holds neither."""
    if kind == "drive":
        steering = settings.steering_sign * message.drive.steering_angle - settings.steering_trim
        return time, steering, settings.speed_sign * message.drive.speed
    if kind == "pose":
        placed = getattr(message.pose, "pose", message.pose)  # with or without a covariance
        pose = np.array([placed.position.x, placed.position.y, yaw_of(placed.orientation)])
        return (time, *move_pose(pose, -settings.pose_ahead)) if np.isfinite(pose).all() else None
    fields = translate(kind, message, settings)
    if kind == "odom":
        return time, fields["speed"], fields["yaw_rate"]
    is_scan = len(message.ranges) > 1 and abs(fields["angle_step"]) > 0.0
    return read_scan({"time": time, **fields}) if is_scan else None


def _bag_messages(path: Path, topics: dict[str, str]) -> list[tuple[str, float, Any]]:
    """(kind, seconds from the bag's start, message) for each message on the `topics`."""
    highlevel = import_extra("rosbags.highlevel", "car")
    types = bag_types()
    found = []
    try:
        with highlevel.AnyReader([path], default_typestore=types) as reader:
            decode = reader.deserialize if path.suffix == ".bag" else types.deserialize_cdr
            held = {link.topic: link.msgtype for link in reader.connections if link.msgcount}
            wanted = [link for link in reader.connections if link.topic in topics.values()]
            missing = [kind for kind in topics if held.get(topics[kind]) not in _TYPES[kind]]
            for link, received, raw in [] if missing else reader.messages(wanted):
                message = decode(raw, link.msgtype)
                age = received * 1e-9 - stamp_of(message)
                time = (received - reader.start_time) * 1e-9
                time -= age if 0.0 <= age < _OLDEST_STAMP else 0.0
                found += [(kind, time, message) for kind in topics if topics[kind] == link.topic]
    except Exception as error:  # a damaged bag fails in its database, its YAML or its decoder
        raise ValueError(
            f"{path} is not a ROS bag that can be read ({error}); "
            "give a ROS 1 .bag file, or a ROS 2 bag's folder"
        ) from error
    if missing:
        faults = "; ".join(_lack(kind, topics[kind], held) for kind in missing)
        raise ValueError(f"{path} has {faults}")
    return found


def _lack(kind: str, topic: str, held: dict[str, str]) -> str:
    others = ", ".join(name for name in held if held[name] in _TYPES[kind]) or "none"
    types = " or ".join(name.rpartition("/")[2] for name in _TYPES[kind])
    instead = {"pose": ", or give --track to use the scans", "odom": ", or give it as none"}
    return (
        f"no {types} on {topic} (topics of that type: {others}); "
        f"name the topic with --{kind}-topic{instead.get(kind, '')}"
    )


def _localise(
    scans: list[Scan], odometry: Array, track: Track, laser_ahead: float
) -> list[tuple[float, ...]]:
    """Poses from scans. Whenever the car is lost, it is looked for again."""
    poses: list[tuple[float, ...]] = []
    particles = None
    last = sure_at = 0.0
    retry = -math.inf
    for scan in scans:
        matcher = ScanMatcher(track, scan, laser_ahead)
        if particles is None and scan.time >= retry:
            try:
                particles = ParticleFilter(find_car(matcher, [], True), _PARTICLES, 0)
                last = sure_at = scan.time
            except ValueError:
                retry = scan.time + _RETRY
        if particles is None:
            continue
        near = odometry[slice(*np.searchsorted(odometry[:, 0], [last - 0.5, scan.time + 0.5]))]
        fix = particles.update(matcher, reckon(near if len(near) else odometry, last, scan.time))
        last = scan.time
        if not fix.is_doubtful:
            poses.append((scan.time, *fix.pose))
            sure_at = scan.time
        elif scan.time - sure_at > _LONGEST_DOUBT:
            particles = None
    if not poses:
        raise ValueError(
            f"no scan in the bag could be placed on {track.name}; check that it is the drive's map"
        )
    return poses
