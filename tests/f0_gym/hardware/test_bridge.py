"""The link's server. The test gives it its time, so nothing here depends on the machine's speed."""

import ast
import contextlib
import json
import stat
import sys
import time
import uuid
from pathlib import Path

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from f0_gym import CarError
from f0_gym.hardware.link import bridge
from f0_gym.hardware.link.bridge import LinkServer, check_address, decode, encode, make_settings
from f0_gym.hardware.link.client import CarLink
from f0_gym.hardware.link.keys import make_keys


class Bench:
    """A server, with the scans and the deadman that it wants."""

    def __init__(self, address=None, keys=None, **settings):
        self.server = LinkServer(
            address or f"inproc://{uuid.uuid4()}", keys, make_settings(**settings)
        )
        self.now, self.number, self.sockets = 100.0, 0, []

    def connect(self):
        self.sockets.append(zmq.Context.instance().socket(zmq.DEALER))
        self.sockets[-1].linger = 0
        self.sockets[-1].connect(self.server.address)
        return self.sockets[-1]

    def command(self, **changes):
        self.number += 1
        fields = {
            "f0": 1,
            "type": "drive",
            "number": self.number,
            "seen": self.now,
            "steering": 0.1,
            "speed": 1.0,
        }
        return json.dumps(fields | changes).encode() + b"\n"

    def tick(self, scans=True, deadman=True):
        self.now += 0.01
        if scans:
            self.server.last_scan = self.now
        if deadman:
            self.server.last_held = self.now
        self.server.update(self.now)
        return self.server.speed

    def serve_until(self, condition, seconds=20.0):
        """For TCP, whose messages take real time. The server's clock stands still."""
        self.server.last_scan = self.server.last_held = self.now
        end = time.monotonic() + seconds
        while not (met := condition()) and time.monotonic() < end:
            self.server.socket.poll(5)
            self.server.update(self.now)
        return met

    def close(self):
        for socket in self.sockets:
            socket.close()
        self.server.close()


@pytest.fixture
def make_bench():
    with contextlib.ExitStack() as stack:
        yield lambda *args, **kwargs: stack.enter_context(
            contextlib.closing(Bench(*args, **kwargs))
        )


def test_the_file_stands_alone_in_python_3_8():
    tree = ast.parse(Path(bridge.__file__).read_text(), feature_version=(3, 8))
    modules = {
        alias.name
        for node in ast.walk(tree)
        if isinstance(node, ast.Import)
        for alias in node.names
    }
    modules |= {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    outside = {name.split(".")[0] for name in modules} - sys.stdlib_module_names
    assert outside == {"zmq", "rclpy", "sensor_msgs", "nav_msgs", "ackermann_msgs"}
    assert not modules & {"pickle", "marshal"}


def test_the_first_version_of_the_format_still_drives(make_bench):
    bench = make_bench()
    client = bench.connect()
    client.send(b'{"f0": 1, "type": "hello", "echo": 7, "sensors": 1}\n')
    client.send(
        b'{"f0": 1, "type": "drive", "number": 1, "seen": 100, '
        b'"steering": -0.2, "speed": 1.5, "new": []}'
    )
    assert bench.tick() == 1.5
    status, command = json.loads(client.recv(zmq.NOBLOCK)), json.loads(client.recv(zmq.NOBLOCK))
    assert (
        status.items()
        >= {"f0": 1, "type": "status", "echo": 7, "driver": "nobody", "max_speed": 2}.items()
    )
    assert command == {
        "f0": 1,
        "type": "command",
        "sent": bench.now,
        "time": bench.now,
        "steering": -0.2,
        "speed": 1.5,
    }


@pytest.mark.parametrize("ceases", ["commands", "scans", "deadman"])
def test_the_car_stops_within_a_quarter_second_and_goes_on_afterwards(make_bench, ceases):
    bench = make_bench()
    client, speeds = bench.connect(), []
    for tick in range(100):
        silent = ceases if 10 <= tick < 90 else None
        if silent != "commands":
            client.send(bench.command())
        speeds.append(bench.tick(scans=silent != "scans", deadman=silent != "deadman"))
    assert speeds[:25] == [1.0] * 25
    assert speeds[32:90] == [0.0] * 58
    assert speeds[90:] == [1.0] * 10


def test_nothing_moves_before_the_deadman_is_first_held(make_bench):
    for preset, speed in (("stock", 0.0), ("f1tenth_gym_ros", 1.0)):
        bench = make_bench(preset=preset)
        bench.connect().send(bench.command())
        assert bench.tick(deadman=False) == speed


@pytest.mark.parametrize(("settings", "cap"), [({}, 2.0), ({"max_speed": 4.0}, 4.0)])
def test_speed_and_steering_are_capped(make_bench, settings, cap):
    bench = make_bench(**settings)
    client = bench.connect()
    for sign, lock in ((1, 0.313), (-1, -0.263)):
        client.send(bench.command(steering=sign, speed=sign * 9))
        assert (bench.tick(), bench.server.steering) == (sign * cap, lock)


def test_one_client_drives_until_it_lets_go_or_falls_silent(make_bench):
    bench = make_bench()
    first, second = bench.connect(), bench.connect()
    first.send(bench.command(speed=1))
    bench.tick()
    second.send(bench.command(speed=2))
    second.send(encode("release"))
    assert bench.tick() == 1
    first.send(encode("release"))
    assert bench.tick() == 0
    second.send(bench.command(speed=2))
    assert bench.tick() == 2
    speeds = []
    for _ in range(110):
        first.send(bench.command(speed=1))
        speeds.append(bench.tick())
    assert set(speeds[25:95]) == {0} and speeds[-1] == 1


def test_bad_messages_neither_move_the_car_nor_keep_it_moving(make_bench):
    bench = make_bench()
    client = bench.connect()

    def send_bad_ones():
        for changes in (
            *(
                {"speed": value}
                for value in (float("nan"), float("inf"), "1", None, True, [1], 10**400)
            ),
            *({"seen": bench.now + shift} for shift in (-0.3, 5.0)),
            *(
                {"f0": 2},
                {"type": "fly"},
                {"type": ["drive"]},
                {"steering": {}},
                {"padding": "x" * 2000},
            ),
        ):
            client.send(bench.command(**changes))
        for frame in (
            b"",
            b"\xff\xfe",
            b"[]",
            b"[" * 1000,
            bench.command() + b"more",
            bench.command()[:-5],
        ):
            client.send(frame)
        client.send_multipart([bench.command(), b""])

    send_bad_ones()
    assert bench.tick() == 0
    good = bench.command()
    client.send(good)
    assert bench.tick() == 1
    for _ in range(22):
        send_bad_ones()
        client.send(good)  # a repeat
        bench.tick()
    assert bench.server.speed == 0


@given(st.binary(max_size=40) | st.text(max_size=40).map(lambda text: b'{"f0":1,' + text.encode()))
def test_decoding_never_raises(frame):
    assert isinstance(decode(frame), dict)


def test_an_oversized_message_over_tcp_leaves_the_server_serving(make_bench):
    bench = make_bench("tcp://127.0.0.1:0")
    bench.connect().send(bench.command(speed=2, padding="x" * 1_000_000))
    assert not bench.serve_until(lambda: bench.server.speed, 0.2)
    bench.connect().send(bench.command())
    assert bench.serve_until(lambda: bench.server.speed) == 1


@pytest.mark.parametrize(
    "host", ["0.0.0.0", "*", "192.0.2.1", "[::]", "eth0", "127.0.0.1.example", "lo"]
)
def test_only_loopback_goes_without_keys(host):
    with pytest.raises(ValueError, match="needs keys"):
        check_address(f"tcp://{host}:5555", None)
    assert check_address(f"tcp://{host}:5555", "keys") == f"tcp://{host}:5555"


def test_addresses_are_checked():
    assert check_address("tcp://localhost:1", None) == "tcp://127.0.0.1:1"
    assert check_address("tcp://[::1]:1", None) == "tcp://[::1]:1"
    for address in (
        "127.0.0.1:5555",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:70000",
        "tcp://127.0.0.1:1;car:2",
        5555,
    ):
        with pytest.raises(ValueError, match="not an address"):
            check_address(address, None)


def test_only_the_drivers_key_drives(make_bench, tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    make_keys(ours)
    make_keys(theirs)
    # The car's public key is no secret.
    (theirs / "car.key").write_bytes((ours / "car.key").read_bytes())
    bench = make_bench("tcp://127.0.0.1:0", ours)

    def moves(link):
        link.receive()
        link.drive(0.0, 1.0, bench.now)
        return bench.server.speed

    for keys in (None, theirs):
        with contextlib.closing(CarLink(bench.server.address, keys)) as stranger:
            assert not bench.serve_until(lambda: moves(stranger) or stranger.latest, 0.4)
    with contextlib.closing(CarLink(bench.server.address, ours)) as driver:
        assert bench.serve_until(lambda: moves(driver))


def test_keys_are_private_and_never_replaced(tmp_path):
    make_keys(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()} == {0o600}
    with pytest.raises(ValueError, match="exists"):
        make_keys(tmp_path)
    assert before == {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "car.key").write_text("public-key")
    with pytest.raises(ValueError, match=r"must hold driver.key_secret and car.key"):
        CarLink("inproc://unused", tmp_path)


def test_a_taken_port_and_bad_settings_are_explained(make_bench):
    with pytest.raises(OSError, match=r"cannot listen.*in use"):
        make_bench(make_bench("tcp://127.0.0.1:0").server.address)
    for changes in ({"max_speed": float("nan")}, {"max_speed": -1.0}, {"odom_sign": 0}):
        with pytest.raises(ValueError, match="must be"):
            make_settings(**changes)


def test_the_client_ignores_bad_reports_and_names_another_version(make_bench):
    bench = make_bench()
    with contextlib.closing(CarLink(bench.server.address)) as link:
        link.receive()
        client, _ = bench.server.socket.recv_multipart()
        scan = {
            "sent": 1,
            "time": 1,
            "angle_min": 0,
            "angle_step": 0.1,
            "range_min": 0,
            "range_max": 9,
        }
        for frame in (
            b"?",
            encode("odom", sent=1),
            encode("scan", b"12345", **scan),
            encode("later", sent=1),
        ):
            bench.server.socket.send_multipart([client, frame])
        assert link.receive() == []
        bench.server.socket.send_multipart([client, b'{"f0": 2, "type": "status"}'])
        with pytest.raises(CarError, match="version 2"):
            link.receive()
