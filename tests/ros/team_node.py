"""A team's node, for the ROS environment's Python. It knows only f1tenth_gym_ros's topics."""

import argparse
import json
import math
import os
import time
from pathlib import Path

import rclpy
from ackermann_msgs.msg import AckermannDriveStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage


def steer(ranges):
    """Keep to the middle. The tests also run this outside ROS."""
    left, right = (min(ranges[round(share * len(ranges))], 3.0) for share in (0.67, 0.33))
    return 0.25 * (left - right)


def seconds(stamp):
    return stamp.sec + stamp.nanosec * 1e-9


def pose_of(place, turn):
    return [place.x, place.y, 2 * math.atan2(turn.z, turn.w)]


class Team:
    def __init__(self, node, options):
        self.options = options
        self.scan = None
        self.answers = 0
        self.publisher = node.create_publisher(AckermannDriveStamped, "/drive", 10)
        node.create_subscription(LaserScan, "/scan", self.take_scan, qos_profile_sensor_data)
        if options.timer:
            node.create_timer(options.timer, self.answer)
        if options.on_odom:
            node.create_subscription(Odometry, "/ego_racecar/odom", lambda _: self.answer(), 10)

    def take_scan(self, scan):
        self.scan = scan
        if not self.options.timer:
            self.answer()

    def answer(self):
        self.answers += 1
        if self.answers > self.options.answers:
            if self.options.then == "raise":
                raise RuntimeError("lost the wall")
            if self.options.then == "hang":
                time.sleep(1000)
            self.options.speed = math.nan
        message = AckermannDriveStamped()
        message.drive.speed = self.options.speed
        message.drive.steering_angle = steer(self.scan.ranges) if self.scan else 0.0
        self.publisher.publish(message)


class Witness:
    """Subscribes as RViz does, and keeps the latest of each topic in a file of JSON."""

    def __init__(self, node, path):
        self.heard = {"frames": {}}
        self.path = path
        kept = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        for kind, topic, read, qos in [
            (OccupancyGrid, "/map", self.read_map, kept),
            (String, "/ego_robot_description", lambda message: message.data, kept),
            (TFMessage, "/tf_static", self.read_frames, kept),
            (TFMessage, "/tf", self.read_frames, 100),
            (Clock, "/clock", lambda message: seconds(message.clock), 10),
            (Odometry, "/ego_racecar/odom", self.read_odometry, 10),
            (Odometry, "/ego_racecar/opp_odom", self.read_odometry, 10),
            (LaserScan, "/scan", self.read_scan, 10),
        ]:
            node.create_subscription(kind, topic, self.keeper(topic, read), qos)
        node.create_timer(0.1, self.write)

    def keeper(self, topic, read):
        return lambda message: self.heard.update({topic: read(message)})

    def write(self):
        self.path.with_suffix(".new").write_text(json.dumps(self.heard))
        os.replace(self.path.with_suffix(".new"), self.path)

    def read_map(self, message):
        self.path.with_suffix(".cells").write_bytes(message.data.tobytes())
        info = message.info
        return {
            "frame": message.header.frame_id,
            "shape": [info.height, info.width],
            "resolution": info.resolution,
            "origin": pose_of(info.origin.position, info.origin.orientation),
        }

    def read_frames(self, message):
        for one in message.transforms:
            pose = pose_of(one.transform.translation, one.transform.rotation)
            self.heard["frames"][one.child_frame_id] = [one.header.frame_id, pose]

    def read_odometry(self, message):
        return {
            "frames": [message.header.frame_id, message.child_frame_id],
            "pose": pose_of(message.pose.pose.position, message.pose.pose.orientation),
            "speed": message.twist.twist.linear.x,
        }

    def read_scan(self, message):
        return {
            "frame": message.header.frame_id,
            "stamp": seconds(message.header.stamp),
            "angles": [message.angle_min, message.angle_increment],
            "ranges": list(message.ranges),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--speed", type=float, default=2.0)
    parser.add_argument("--timer", type=float, help="s between commands, if not one for each scan")
    parser.add_argument("--on-odom", action="store_true", help="answer the odometry too")
    parser.add_argument("--answers", type=float, default=math.inf, help="before the fault")
    parser.add_argument("--then", choices=["raise", "hang", "nan"], help="the fault")
    parser.add_argument("--witness", type=Path, help="a file for all that it hears")
    options, _ = parser.parse_known_args()
    rclpy.init()
    node = rclpy.create_node("team")
    Team(node, options)
    if options.witness:
        Witness(node, options.witness)
    rclpy.spin(node)
