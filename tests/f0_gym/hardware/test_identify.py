"""Identification from emulated drives, as our logs and as ROS 2 bags."""

import contextlib
import json
import math
from pathlib import Path

import numpy as np
import pytest
from rosbags.rosbag2 import StoragePlugin, Writer
from typer.testing import CliRunner

import f0_agents
import f0_gym
from f0_agents.car.excite import Excited
from f0_cli.car import app
from f0_gym.hardware.link.bridge import make_settings
from f0_gym.hardware.link.readings import move_pose
from f0_gym.hardware.sysid.identify import identify
from f0_gym.hardware.sysid.logs import DriveLog, bag_types, read_log

TRUE_CAR = f0_gym.VehicleParams(
    mass=3.3,
    friction=0.8,
    stiffness_front=3.9,
    stiffness_rear=5.0,
    inertia=0.06,
    steering_delay=0.067,
    max_acceleration=5.0,
    max_braking=6.5,
)
SAMPLE = Path(__file__).with_name("drive_log_v1.safetensors")


def run(*arguments):
    return (
        CliRunner().invoke(app, ["identify", *map(str, arguments)], catch_exceptions=False).stdout
    )


def assert_is_the_true_car(car):
    for name in ("stiffness_front", "stiffness_rear"):
        assert car.friction * getattr(car, name) == pytest.approx(
            TRUE_CAR.friction * getattr(TRUE_CAR, name), rel=0.1
        )
    for name in ("inertia", "max_acceleration", "max_braking"):
        assert getattr(car, name) == pytest.approx(getattr(TRUE_CAR, name), rel=0.1)
    assert car.steering_delay == pytest.approx(TRUE_CAR.steering_delay, abs=0.01)


@pytest.fixture
def record(emulate, tmp_path):
    """Drive the true car, believing it to be the default one.

    Return the log's path and the scans' messages.
    """

    def drive(driver, seconds):
        emulator, _ = emulate("hall", vehicle=TRUE_CAR, max_speed=4.0)
        options = {"log": tmp_path / "drive.safetensors", "max_time": seconds, "particles": 200}
        with contextlib.closing(
            f0_gym.real_parallel_env(address=emulator.addresses, **options)
        ) as env:
            observations, _ = env.reset(seed=0)
            driver.reset(env.race_info("car_0"), 0)
            scans = []
            while env.agents:
                observations, *_ = env.step({"car_0": driver.act(observations["car_0"])})
                scans.append(env._real.driven[0].link.latest["scan"])
        return options["log"], scans

    return drive


def write_bag(folder, log, scans=(), storage=StoragePlugin.SQLITE3):
    """As a stock car would record it: unstamped commands, odometry that counts backward, and the
    laser's pose.
    """
    store = bag_types()

    def make(name, **fields):
        return store.types[name](**fields)

    def header(time):
        stamp = make("builtin_interfaces/msg/Time", sec=int(time), nanosec=int(time % 1 * 1e9))
        return make("std_msgs/msg/Header", stamp=stamp, frame_id="")

    def odometry(time, pose=(0.0, 0.0, 0.0), speed=0.0, yaw_rate=0.0):
        def part(name, **fields):
            return make(f"geometry_msgs/msg/{name}", **fields)

        turn = part("Quaternion", x=0.0, y=0.0, z=math.sin(pose[2] / 2), w=math.cos(pose[2] / 2))
        place = part("Pose", position=part("Point", x=pose[0], y=pose[1], z=0.0), orientation=turn)
        linear, angular = (
            part("Vector3", x=speed, y=0.0, z=0.0),
            part("Vector3", x=0.0, y=0.0, z=yaw_rate),
        )
        twist = part(
            "TwistWithCovariance",
            twist=part("Twist", linear=linear, angular=angular),
            covariance=np.zeros(36),
        )
        placed = part("PoseWithCovariance", pose=place, covariance=np.zeros(36))
        return make(
            "nav_msgs/msg/Odometry",
            header=header(time),
            child_frame_id="",
            pose=placed,
            twist=twist,
        )

    messages = [
        (t + 0.004, "/odom", odometry(t, speed=-v, yaw_rate=-r)) for t, v, r in log.odometry
    ]
    messages += [
        (t + 0.03, "/pf/pose/odom", odometry(t, move_pose(pose, 0.27))) for t, *pose in log.poses
    ]
    for time, steering, speed in log.commands:
        rest = dict.fromkeys(("steering_angle_velocity", "acceleration", "jerk"), 0.0)
        drive = make(
            "ackermann_msgs/msg/AckermannDrive", steering_angle=steering, speed=speed, **rest
        )
        messages.append(
            (
                time,
                "/drive",
                make("ackermann_msgs/msg/AckermannDriveStamped", header=header(0), drive=drive),
            )
        )
    for scan in scans:
        fields = {name: scan[name] for name in ("angle_min", "range_min", "range_max")}
        fields |= {
            "angle_max": -scan["angle_min"],
            "angle_increment": scan["angle_step"],
            "scan_time": 0.025,
        }
        fields |= {
            "ranges": np.frombuffer(scan["payload"], "f4"),
            "intensities": np.zeros(0, "f4"),
            "time_increment": 0,
        }
        messages.append(
            (
                scan["time"] + 0.01,
                "/scan",
                make("sensor_msgs/msg/LaserScan", header=header(scan["time"]), **fields),
            )
        )
    with Writer(folder, version=8, storage_plugin=storage) as writer:
        types = {topic: message.__msgtype__ for _, topic, message in messages}
        links = {
            topic: writer.add_connection(topic, name, typestore=store)
            for topic, name in types.items()
        }
        for time, topic, message in sorted(messages, key=lambda entry: entry[0]):
            writer.write(links[topic], int(time * 1e9), store.serialize_cdr(message, types[topic]))
    return folder


def test_an_excited_drive_gives_a_vehicle_file(record, tmp_path):
    log, _ = record(Excited(f0_agents.make("pure-pursuit")), 12.0)
    printed = run(log, "--mass", 3.3, "--out", tmp_path / "car.json")
    assert_is_the_true_car(f0_gym.load_vehicle(tmp_path / "car.json"))
    assert json.loads((tmp_path / "car.json").read_text())["notes"]["undetermined"] == [
        "switching_speed"
    ]
    assert "switching_speed    not determined" in printed and "Calibration" not in printed


def test_a_bag_holds_the_same_drive_by_its_poses_or_its_scans(record, tmp_path):
    path, scans = record(f0_agents.make("pure-pursuit"), 2.0)
    log = read_log(path, make_settings(), None)
    bag, start = (
        write_bag(tmp_path / "bag", log, scans),
        min(log.commands[0, 0], log.odometry[0, 0] + 0.004),
    )
    posed = read_log(bag, make_settings(), None)
    assert np.abs(posed.commands + np.array([start, 0, 0]) - log.commands).max() < 1e-5
    assert np.abs(posed.poses + np.array([start, 0, 0, 0]) - log.poses).max() < 1e-5
    scanned = read_log(
        next(bag.glob("*.db3")), make_settings(laser_ahead=0.275), f0_gym.load_track("hall")
    )
    assert np.abs(scanned.poses - posed.poses[-len(scans) :]).max() < 0.03
    with pytest.raises(
        ValueError, match=r"on /teleop \(topics of that type: /drive\); name the topic"
    ):
        run(bag, "--drive-topic", "/teleop", "--out", tmp_path / "car.json")


def test_the_first_log_format_opens_and_a_miscalibrated_servo_is_named(tmp_path):
    log = read_log(SAMPLE, make_settings(), None)
    log.commands[:, 1] = (log.commands[:, 1] - 0.02) / 0.85
    bag = next(write_bag(tmp_path / "bag", log, storage=StoragePlugin.MCAP).glob("*.mcap"))
    report = json.loads(run(bag, "--mass=3.3", "--out", tmp_path / "car.json", "--json"))
    assert_is_the_true_car(f0_gym.load_vehicle(report["vehicle"]))
    assert report["calibration"]["steering_gain"]["value"] == pytest.approx(0.85, abs=0.02)
    assert report["calibration"]["steering_offset"]["value"] == pytest.approx(0.02, abs=0.002)


def test_a_gentle_straight_run_determines_no_tyre_and_no_limit():
    times, random = np.arange(0.0, 3.0, 0.025), np.random.default_rng(0)
    speeds = 0.5 * (times - 0.1 * -np.expm1(-times / 0.1))  # a ramp, behind a lag of 0.1 s
    poses = np.column_stack([np.cumsum(speeds) * 0.025, 0 * times, 0 * times]) + random.normal(
        0, 0.003, (120, 3)
    )
    tables = {
        "commands": (0 * times, 0.5 * times),
        "odometry": (speeds, 0 * times),
        "poses": poses.T,
    }
    log = DriveLog.from_rows(
        **{name: np.column_stack([times, *columns]) for name, columns in tables.items()}
    )
    found = identify(log, TRUE_CAR)
    assert {name for name, it in found.parameters.items() if it.determined} <= {
        "speed_response",
        "speed_delay",
    }
    assert (found.vehicle.inertia, found.vehicle.max_braking) == (
        TRUE_CAR.inertia,
        TRUE_CAR.max_braking,
    )


def test_bad_input_is_refused_and_nothing_is_overwritten(tmp_path):
    notes, out = tmp_path / "notes.txt", tmp_path / "car.json"
    notes.write_text("mine")
    log = read_log(SAMPLE, make_settings(), None)
    log._replace(odometry=log.odometry * (1, 0, 0)).save(tmp_path / "parked")
    for source, target, cause in [
        (tmp_path / "none", out, "no such"),
        (notes, out, "not a FormulaZero drive log"),
        (tmp_path, out, "not a ROS 2 bag"),
        (tmp_path / "parked", out, "moves under commands for only 0.0 s"),
        (SAMPLE, notes, "is not a vehicle file"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run(source, "--out", target)
    assert notes.read_text() == "mine" and not out.exists()
