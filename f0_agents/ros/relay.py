"""Publish a race on the topics of f1tenth_gym_ros, and pass /drive back: relay.py FD.

This file runs in ROS 2's own Python, 3.8 or later, and needs only rclpy and the message packages.
FD is a socket that carries lines of JSON, as messages.py writes them. With no FD it only checks
its imports.
"""

from __future__ import annotations

import array
import base64
import contextlib
import json
import math
import os
import signal
import socket
import sys
import threading
import traceback
import zlib
from typing import Any

import rclpy
from ackermann_msgs.msg import AckermannDriveStamped
from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from std_msgs.msg import String

try:
    from tf2_msgs.msg import TFMessage
except ImportError:  # then no node here can read transforms either
    TFMessage = None

EGO = "ego_racecar"
OPPONENT = "opp_racecar"
_DEPTH = 10  # messages, as in f1tenth_gym_ros
_TF_DEPTH = 100  # messages, as in tf2_ros
_GRAPH_PERIOD = 0.05  # s between looks at who is there


class Relay:
    """The simulator's ROS node."""

    def __init__(self, channel: socket.socket) -> None:
        self.node = node = rclpy.create_node("f0_simulator")
        self._channel = channel
        self._race: dict[str, Any] = {}
        self._has_publisher: bool | None = None
        # Reliable, which both kinds of subscriber hear.
        self._scan = node.create_publisher(LaserScan, "/scan", _DEPTH)
        self._odom = node.create_publisher(Odometry, f"/{EGO}/odom", _DEPTH)
        self._clock = node.create_publisher(Clock, "/clock", _DEPTH)
        self._tf = TFMessage and node.create_publisher(TFMessage, "/tf", _TF_DEPTH)
        self._shared: dict[str, Any] = {}
        self._latched: dict[str, Any] = {}
        # Best effort, which hears both kinds of publisher.
        node.create_subscription(
            AckermannDriveStamped, "/drive", self._pass_command, qos_profile_sensor_data
        )
        node.create_timer(_GRAPH_PERIOD, self._report_graph)

    def begin(self, race: dict[str, Any]) -> None:
        """Publish what holds for a whole race."""
        self._race = race
        if "map" in race:
            self._latch("/map", _grid(race["map"]))
        cars = [EGO, OPPONENT] if race["shares_poses"] else [EGO]
        for car in cars:
            description = String(data=race["description"].replace("CAR/", f"{car}/"))
            self._latch(f"/{car[:3]}_robot_description", description)
        if TFMessage:
            fixed = [
                _transform(Time(), f"{car}/{parent}", f"{car}/{child}", *place)
                for car in cars
                for parent, child, place in race["fixed_frames"]
            ]
            self._latch("/tf_static", TFMessage(transforms=fixed))
        if race["shares_poses"] and not self._shared:
            for topic in (f"/{EGO}/opp_odom", f"/{OPPONENT}/odom", f"/{OPPONENT}/opp_odom"):
                self._shared[topic] = self.node.create_publisher(Odometry, topic, _DEPTH)

    def publish(self, step: dict[str, Any]) -> None:
        """Publish one step. What most nodes answer comes last, so that the rest is fresh."""
        seconds, nanoseconds = divmod(step["stamp"], 10**9)
        stamp = Time(sec=seconds, nanosec=nanoseconds)
        cars = {car: step[car] for car in (EGO, OPPONENT) if car in step}
        self._clock.publish(Clock(clock=stamp))
        if self._tf and self._tf.get_subscription_count():
            moving = [one for item in cars.items() for one in self._moving_frames(stamp, *item)]
            self._tf.publish(TFMessage(transforms=moving))
        if OPPONENT in cars:
            for topic, publisher in self._shared.items():
                if publisher.get_subscription_count():
                    car = EGO if topic == f"/{OPPONENT}/opp_odom" else OPPONENT
                    publisher.publish(_odometry(stamp, car, cars[car]))
        if self._odom.get_subscription_count():
            self._odom.publish(_odometry(stamp, EGO, cars[EGO]))
        if "scan" in step and self._scan.get_subscription_count():
            scan = LaserScan(**self._race["scan"])
            scan.header.stamp = stamp
            scan.header.frame_id = f"{EGO}/laser"
            scan.ranges = array.array("f", base64.b64decode(step["scan"]))
            self._scan.publish(scan)

    def _moving_frames(self, stamp: Time, car: str, state: dict[str, float]) -> list[Any]:
        base = f"{car}/base_link"
        wheels = [
            _transform(stamp, f"{car}/{side}_hinge", f"{car}/{side}_wheel", yaw=state["steering"])
            for side in ("front_left", "front_right")
        ]
        return [
            _transform(stamp, "map", base, state["x"], state["y"], yaw=state["yaw"]),
            _transform(stamp, base, f"{car}/laser", self._race["laser_ahead"]),
            *wheels,
        ]

    def _latch(self, topic: str, message: Any) -> None:
        """Publish for those who subscribe later, too."""
        if topic not in self._latched:
            kept = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._latched[topic] = self.node.create_publisher(type(message), topic, kept)
        self._latched[topic].publish(message)

    def _pass_command(self, message: AckermannDriveStamped) -> None:
        self._send({"drive": [message.drive.steering_angle, message.drive.speed]})

    def _report_graph(self) -> None:
        has_publisher = self.node.count_publishers("/drive") > 0
        if has_publisher != self._has_publisher:
            self._has_publisher = has_publisher
            self._send({"has_publisher": has_publisher})

    def _send(self, message: dict[str, Any]) -> None:
        self._channel.sendall(json.dumps(message).encode() + b"\n")


def _turn(quaternion: Any, yaw: float) -> None:
    quaternion.z = math.sin(yaw / 2)
    quaternion.w = math.cos(yaw / 2)


def _transform(
    stamp: Time,
    parent: str,
    child: str,
    x: float = 0.0,
    y: float = 0.0,
    z: float = 0.0,
    yaw: float = 0.0,
) -> TransformStamped:
    message = TransformStamped(child_frame_id=child)
    message.header.stamp = stamp
    message.header.frame_id = parent
    message.transform.translation.x = x
    message.transform.translation.y = y
    message.transform.translation.z = z
    _turn(message.transform.rotation, yaw)
    return message


def _odometry(stamp: Time, car: str, state: dict[str, float]) -> Odometry:
    message = Odometry(child_frame_id=f"{car}/base_link")
    message.header.stamp = stamp
    message.header.frame_id = "map"
    message.pose.pose.position.x = state["x"]
    message.pose.pose.position.y = state["y"]
    _turn(message.pose.pose.orientation, state["yaw"])
    message.twist.twist.linear.x = state["forward"]
    message.twist.twist.linear.y = state["leftward"]
    message.twist.twist.angular.z = state["yaw_rate"]
    return message


def _grid(fields: dict[str, Any]) -> OccupancyGrid:
    message = OccupancyGrid()
    message.header.frame_id = "map"
    info = message.info
    info.resolution = fields["resolution"]
    info.height, info.width = fields["shape"]
    info.origin.position.x, info.origin.position.y, yaw = fields["origin"]
    _turn(info.origin.orientation, yaw)
    message.data = array.array("b", zlib.decompress(base64.b64decode(fields["cells"])))
    return message


def main(descriptor: int) -> None:
    channel = socket.socket(fileno=descriptor)
    rclpy.init(args=[])
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends when the channel closes
    relay = Relay(channel)

    def spin() -> None:
        try:
            rclpy.spin(relay.node)
        except Exception:
            if rclpy.ok():
                traceback.print_exc()
                os._exit(1)

    spinner = threading.Thread(target=spin, daemon=True)
    spinner.start()
    with contextlib.suppress(ConnectionError):
        for line in channel.makefile("rb"):
            message = json.loads(line)
            if "stamp" in message:
                relay.publish(message)
            else:
                relay.begin(message)
    rclpy.shutdown()
    spinner.join(1.0)


if __name__ == "__main__" and len(sys.argv) > 1:
    main(int(sys.argv[1]))
