"""Identification from emulated and real drives, as our logs, ROS bags and CSVs."""

import contextlib
import json
import math
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from rosbags import rosbag1, typesys
from rosbags.rosbag2 import StoragePlugin, Writer
from typer.testing import CliRunner

import f0_agents
import f0_gym
from f0_agents.car.excite import Excited
from f0_cli.car import app
from f0_gym.hardware.link.bridge import make_settings
from f0_gym.hardware.link.readings import move_pose
from f0_gym.hardware.sysid.bags import ACKERMANN_MESSAGES, bag_types
from f0_gym.hardware.sysid.drive_log import DriveLog
from f0_gym.hardware.sysid.identify import identify
from f0_gym.hardware.sysid.logs import read_log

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
    notes = json.loads((tmp_path / "car.json").read_text())["notes"]
    assert "switching_speed" in notes["undetermined"] and "max_braking" not in notes["undetermined"]
    assert "switching_speed    not determined" in printed and "Calibration" not in printed
    assert "never reached the grip limit" in printed
    assert notes["check"]["fitted"] < 0.03 < notes["check"]["given"]
    assert Image.open(tmp_path / "car.check.png").width > 1000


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
    assert not found.reached_grip_limit and found.check is None
    for name in ("inertia", "max_braking", "friction", "steering_gain"):
        assert getattr(found.vehicle, name) == pytest.approx(getattr(TRUE_CAR, name), rel=0.02)
        assert found.parameters[name].is_mostly_prior and name in found.undetermined


def test_bad_input_is_refused_and_nothing_is_overwritten(tmp_path):
    notes, out = tmp_path / "notes.txt", tmp_path / "car.json"
    notes.write_text("mine")
    log = read_log(SAMPLE, make_settings(), None)
    log._replace(odometry=log.odometry * (1, 0, 0), poses=log.poses * (1, 0, 0, 0)).save(
        tmp_path / "parked"
    )
    (tmp_path / "cut.bag").write_bytes(b"#ROSBAG V2.0\n")
    (tmp_path / "empty.csv").write_text("")
    (tmp_path / "short.csv").write_text("time,x,y,yaw,steering_command\n0,0,0,0,0.1\n")
    (tmp_path / "words.csv").write_text("time,x,y,yaw,steering_command\n0,0,0,north,0\n")
    (tmp_path / "other.csv").write_text("time,x,y,theta\n0,0,0,0\n")
    for source, target, cause in [
        (tmp_path / "cut.bag", out, "not a ROS bag that can be read"),
        (tmp_path / "empty.csv", out, "no numbers under time"),
        (tmp_path / "short.csv", out, "moves under commands for only 0.0 s"),
        (tmp_path / "words.csv", out, "row 2: yaw is 'north'"),
        (tmp_path / "other.csv", out, "no numbers under yaw, steering_command"),
        (tmp_path / "none", out, "no such"),
        (notes, out, "not a FormulaZero drive log"),
        (tmp_path, out, "not a ROS bag"),
        (tmp_path / "parked", out, "moves under commands for only 0.0 s"),
        (SAMPLE, notes, "is not a vehicle file"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run(source, "--out", target)
    assert notes.read_text() == "mine" and not out.exists()


PACEJKA_CAR = f0_gym.load_vehicle(
    {
        "preset": "roboracer",
        "friction": 0.6,
        "tyre_b_front": 4.5,
        "steering_delay": 0.13,
        "steering_lag": 0.06,
        "steering_gain": 0.85,
        "steering_offset": -0.015,
    }
)


def weave(seed, seconds, speeds):
    """Columns of a drive of PACEJKA_CAR across an empty hall, with noisy poses of its centre."""
    random = np.random.default_rng(seed)
    hall = f0_gym.Track(f0_gym.OccupancyGrid(np.ones((200, 200), bool), 1.0), None)
    options = {"cars": 1, "laps": None, "lidar": None, "timestep": 0.04}
    env = f0_gym.parallel_env(track=hall, vehicle=PACEJKA_CAR, **options)
    seen, rows = env.reset(options={"poses": [[100.0, 100.0, 0.0]]})[0]["car_0"], []
    for step in range(round(seconds / 0.04)):
        if step % 12 == 0:
            steering = random.uniform(-0.4, 0.4)
        if step % 50 == 0:
            speed = random.uniform(*speeds)
        pose = seen["pose"] + random.normal(size=3) * (0.01, 0.01, 0.004)
        rows.append([step * 0.04, *pose, seen["velocity"][0], steering, speed])
        seen = env.step({"car_0": (steering, speed)})[0]["car_0"]
    names = ["time", "x", "y", "yaw", "speed", "steering_command", "speed_command"]
    return dict(zip(names, np.transpose(rows), strict=True))


def write_csv(path, columns, delimiter=","):
    table, header = np.column_stack(list(columns.values())), delimiter.join(columns)
    np.savetxt(path, table, "%.5f", delimiter, header=header, comments="", encoding="utf-8-sig")
    return path


def test_two_csvs_give_the_pacejka_car_within_the_stated_errors(tmp_path):
    first, second = weave(0, 12.0, (1.5, 4.0)), weave(1, 12.0, (1.5, 4.0))
    del second["speed_command"]
    logs = write_csv(tmp_path / "a.csv", first), write_csv(tmp_path / "b.csv", second, ";")
    geometry = ["--mass=3.6", "--cog-to-front=0.162", "--cog-to-rear=0.158", "--cog-height=0.05"]
    out = tmp_path / "car.json"
    report = json.loads(run(*logs, *geometry, "--pose-ahead=0.158", "--out", out, "--json"))
    car = f0_gym.load_vehicle(out)
    assert car.tyres == "pacejka" and report["reached_grip_limit"] and report["seconds"] > 20.0
    for name, most in {
        "friction": 0.08,
        "steering_gain": 0.15,
        "steering_offset": 0.01,
        "steering_delay": 0.04,
        "steering_lag": 0.04,
        "speed_delay": 0.03,
    }.items():
        error = abs(getattr(car, name) - getattr(PACEJKA_CAR, name))
        assert error < report["parameters"][name]["error"] < most, name
    assert report["check"]["fitted"] < 0.04 and report["check"]["given"] > 0.3


def test_a_slow_drive_claims_no_grip_that_it_has_not_seen(tmp_path):
    columns = weave(2, 4.5, (1.0, 1.5))
    del columns["speed_command"], columns["speed"]
    log = read_log(write_csv(tmp_path / "a.csv", columns), None, None, 0.158)
    found = identify(log, f0_gym.load_vehicle({"preset": "roboracer", "friction": 0.5}))
    assert not found.reached_grip_limit and found.vehicle.friction <= 0.5 and found.is_speed_given
    gain = found.parameters["steering_gain"]
    assert abs(gain.value - 0.85) < min(gain.error, 0.08)


def test_a_drive_that_the_model_cannot_follow_replaces_no_file(tmp_path):
    columns = weave(3, 3.0, (1.5, 2.0))
    columns["steering_command"] *= -1.0
    del columns["speed_command"]
    log, out = write_csv(tmp_path / "a.csv", columns), tmp_path / "car.json"
    assert "Warning: the model does not follow" in run(log, "--out", out)
    out.write_text('{"mass": 3.0}')
    with pytest.raises(ValueError, match="left as it was"):
        run(log, "--out", out)
    assert out.read_text() == '{"mass": 3.0}'


def test_a_ros_1_bag_with_stamped_poses_and_no_odometry(tmp_path):
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC)
    for name, definition in ACKERMANN_MESSAGES.items():
        store.register(typesys.get_types_from_msg(definition, name))

    def make(name, *fields):
        return store.types[name.replace("/", "/msg/")](*fields)

    log = read_log(SAMPLE, None, None)
    header = make("std_msgs/Header", 0, make("builtin_interfaces/Time", 0, 0), "")
    messages = []
    for time, steering, speed in log.commands:
        drive = make("ackermann_msgs/AckermannDrive", steering, 0.0, speed, 0.0, 0.0)
        messages.append(
            (time, "/drive", make("ackermann_msgs/AckermannDriveStamped", header, drive))
        )
    for time, x, y, yaw in log.poses:
        turn = make("geometry_msgs/Quaternion", 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2))
        pose = make("geometry_msgs/Pose", make("geometry_msgs/Point", x, y, 0.0), turn)
        messages.append((time, "/mocap", make("geometry_msgs/PoseStamped", header, pose)))
    with rosbag1.Writer(tmp_path / "old.bag") as writer:
        types = {topic: message.__msgtype__ for _, topic, message in messages}
        links = {
            topic: writer.add_connection(topic, types[topic], typestore=store) for topic in types
        }
        for time, topic, message in sorted(messages, key=lambda entry: entry[0]):
            writer.write(links[topic], int(time * 1e9), store.serialize_ros1(message, types[topic]))
    with pytest.raises(ValueError, match=r"topics of that type: /mocap.*--odom-topic"):
        read_log(tmp_path / "old.bag", make_settings(), None)
    settings = make_settings(pose_topic="/mocap", odom_topic="none", pose_ahead=0.0)
    read = read_log(tmp_path / "old.bag", settings, None)
    assert np.abs(read.poses[:, 1:] - log.poses[:, 1:]).max() < 1e-6
    assert np.abs(np.diff(read.commands - log.commands, axis=0)).max() < 1e-5


def misses_after_a_second(car, path):
    """By Euler's method on the model's published equations, sharing no code with the fit."""
    rows = np.genfromtxt(path, delimiter=",", names=True)
    step = 0.004
    times = np.arange(0.0, rows["time"][-1], step)
    sent = np.maximum(np.searchsorted(rows["time"], times - car.steering_delay, "right") - 1, 0)
    goals = car.steering_gain * rows["steering_command"][sent] + car.steering_offset
    wheels = [0.0]
    for goal in goals.clip(-car.max_steering, car.max_steering):
        rate = (goal - wheels[-1]) / car.steering_lag
        wheels.append(
            wheels[-1] + step * min(max(rate, -car.max_steering_rate), car.max_steering_rate)
        )
    wheels, speeds = np.array(wheels), np.interp(times, rows["time"], rows["speed"])
    starts = np.arange(25, len(rows) - 26, 5)
    starts = starts[rows["speed"][starts] > 1.0]
    place, yaw, yaw_rate = 0j, 0.0, rows["yaw_rate"][starts - 10]
    front, rear = car.cog_to_front, car.cog_to_rear
    leftward = rear * yaw_rate

    def side_force(slip, axle, share):
        b, c, d, e = (getattr(car, f"tyre_{factor}_{axle}") for factor in "bcde")
        bent = b * slip - e * (b * slip - np.arctan(b * slip))
        return car.friction * d * 9.81 * share / car.wheelbase * np.sin(c * np.arctan(bent))

    for tick in range(-100, 250):  # the sideways speed needs time to settle
        if tick == 0:
            place, yaw = rows["x"][starts] + 1j * rows["y"][starts], rows["yaw"][starts]
        steering, forward = wheels[10 * starts + tick], speeds[10 * starts + tick].clip(0.5)
        front_slip = steering - np.arctan((leftward + front * yaw_rate) / forward)
        on_front = side_force(front_slip, "front", rear) * np.cos(steering)
        on_rear = side_force(-np.arctan((leftward - rear * yaw_rate) / forward), "rear", front)
        place = place + step * np.exp(1j * yaw) * (forward + 1j * (leftward - rear * yaw_rate))
        yaw = yaw + step * yaw_rate
        leftward = leftward + step * (on_front + on_rear - forward * yaw_rate)
        yaw_rate = yaw_rate + step * (front * on_front - rear * on_rear) * car.mass / car.inertia
    return np.abs(place - rows["x"][starts + 25] - 1j * rows["y"][starts + 25])


def test_the_file_from_one_real_drive_predicts_the_others(real_drives, tmp_path):
    geometry = ["--mass=4", "--cog-to-front=0.162", "--cog-to-rear=0.145"]
    run(real_drives / "drive3.csv", *geometry, "--out", tmp_path / "car.json")
    car = f0_gym.load_vehicle(tmp_path / "car.json")
    misses = [misses_after_a_second(car, real_drives / f"drive{run}.csv") for run in (1, 2, 4)]
    assert np.median(np.concatenate(misses)) < 0.13
    assert car.steering_delay + car.steering_lag == pytest.approx(0.22, abs=0.04)
