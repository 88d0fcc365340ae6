"""The ROS 2 nodes of a stock car, for the ROS environment's Python: nodes.py ROLE [ADDRESS].

The car's body is an emulator at ADDRESS. Each node prints lines of JSON, with times on the system's
monotonic clock.
"""

import array
import json
import math
import signal
import sys
import time

import rclpy
import zmq
from ackermann_msgs.msg import AckermannDriveStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Joy, LaserScan


def say(**fields):
    print(json.dumps({"time": time.monotonic(), **fields}), flush=True)


class Body:
    def __init__(self, address):
        self.socket = zmq.Context().socket(zmq.DEALER)
        self.socket.connect(address)
        self.greeted = 0.0

    def send(self, kind, **fields):
        self.socket.send_json({"f0": 1, "type": kind, **fields})

    def read(self, milliseconds):
        if time.monotonic() - self.greeted > 0.2:
            self.greeted = time.monotonic()
            self.send("hello", echo=0, sensors=1)
        while self.socket.poll(milliseconds):
            line, _, payload = self.socket.recv().partition(b"\n")
            yield json.loads(line), payload
            milliseconds = 0


def sensors(node, address):
    """An upside-down LIDAR, odometry that counts backward, and the stock filter."""
    body = Body(address)
    publishers = {
        "scan": node.create_publisher(LaserScan, "/scan", qos_profile_sensor_data),
        "odom": node.create_publisher(Odometry, "/odom", 1),
        "pose": node.create_publisher(Odometry, "/pf/pose/odom", 1),
    }
    while True:
        for reading, payload in body.read(50):
            kind, message = reading["type"], Odometry()
            if kind == "scan":
                message = LaserScan(
                    angle_min=reading["angle_min"], angle_increment=reading["angle_step"]
                )
                message.range_min, message.range_max = reading["range_min"], reading["range_max"]
                message.ranges = array.array("f", payload)[::-1]
            elif kind == "odom":
                message.twist.twist.linear.x, message.twist.twist.angular.z = (
                    -reading["speed"],
                    -reading["yaw_rate"],
                )
            elif kind == "pose":
                pose = message.pose.pose
                pose.position.x, pose.position.y = reading["x"], reading["y"]
                pose.orientation.z, pose.orientation.w = (
                    math.sin(reading["yaw"] / 2),
                    math.cos(reading["yaw"] / 2),
                )
                message.pose.covariance[[0, 4, 8]] = (
                    reading["variance"] / 2,
                    reading["variance"] / 2,
                    1e-4,
                )
            else:
                continue
            stamp = node.get_clock().now().nanoseconds - int(
                1e9 * (time.monotonic() - reading["time"])
            )
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
            publishers[kind].publish(message)


def motors(node, address):
    """Worse than the stock mux: it holds its last command for ever."""
    body, command = Body(address), {"steering": 0.0, "speed": 0.0}

    def send():
        for _ in body.read(0):
            pass
        body.send("drive", number=time.monotonic(), seen=time.monotonic() - 0.02, **command)

    def take(message):
        if command != (
            new := {"steering": message.drive.steering_angle, "speed": message.drive.speed}
        ):
            command.update(new)
            say(**new)
            send()

    # Reliable, so it hears no other kind.
    node.create_subscription(AckermannDriveStamped, "/drive", take, 10)
    node.create_timer(0.05, send)
    rclpy.spin(node)


def joystick(node):
    """Button 5 is held. SIGUSR1 lets go of it, or takes hold again."""
    message, publisher = Joy(buttons=[0, 0, 0, 0, 0, 1]), node.create_publisher(Joy, "/joy", 1)
    signal.signal(signal.SIGUSR1, lambda *_: message.buttons.__setitem__(5, 1 - message.buttons[5]))
    while True:
        publisher.publish(message)
        time.sleep(0.05)


def probe(node):
    """Publish scans that each ask for a speed, and print how long that speed takes to come back."""
    publisher, asked = node.create_publisher(LaserScan, "/scan", qos_profile_sensor_data), {}
    scan = LaserScan(angle_min=-2.356, angle_increment=0.00436, range_max=30.0, ranges=[1.0] * 1081)

    def ask():
        scan.ranges[0] = scan.ranges[0] % 2.0 + 1 / 64
        scan.header.stamp = node.get_clock().now().to_msg()
        asked[scan.ranges[0]] = time.monotonic()
        publisher.publish(scan)

    def take(message):
        if message.drive.speed in asked:
            say(delay=time.monotonic() - asked.pop(message.drive.speed))

    node.create_subscription(AckermannDriveStamped, "/drive", take, 10)
    node.create_timer(0.025, ask)
    rclpy.spin(node)


def echo(node):
    """Answer the probe from inside ROS, with no link."""
    publisher = node.create_publisher(AckermannDriveStamped, "/drive", 1)

    def answer(scan):
        message = AckermannDriveStamped()
        message.drive.speed = scan.ranges[0]
        publisher.publish(message)

    node.create_subscription(LaserScan, "/scan", answer, qos_profile_sensor_data)
    rclpy.spin(node)


if __name__ == "__main__":
    rclpy.init(args=[])
    globals()[sys.argv[1]](rclpy.create_node(sys.argv[1]), *sys.argv[2:])
