"""The driver `ros` under real rclpy. test_ros.py runs this."""

import ast
import contextlib
import dataclasses
import json
import math
import os
import pickle
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import gymnasium
import numpy as np
import pytest
from rig import F0, HERE, ROS_PYTHON, ROS_VENV, Rig, wait_for

import f0_agents
import f0_gym

NODE = [ROS_PYTHON, str(HERE / "team_node.py")]
PATIENT = "timeout=60,start_timeout=120"  # the machine may be loaded


def spec(arguments="", options=PATIENT):
    return f"ros,command={shlex.join(NODE)} {arguments},{options}"


def started_processes():
    """The command lines of all live processes that these tests have started."""
    mark = f"ROS_HOME={os.environ['ROS_HOME']}".encode()
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if mark in (folder / "environ").read_bytes().split(b"\0"):
                found.append((folder / "cmdline").read_text())
    return found


@pytest.fixture(autouse=True)
def rig(tmp_path, monkeypatch):
    monkeypatch.setenv("F0_ROS_PYTHON", ROS_PYTHON)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(ROS_VENV))
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    monkeypatch.delenv("ROS_DOMAIN_ID", raising=False)
    with Rig(tmp_path) as rig:
        yield rig
    assert started_processes() == []


class Twin:
    """The node's own steering function, with no ROS."""

    def __init__(self, speed):
        self.speed = speed
        source = ast.parse((HERE / "team_node.py").read_text())
        source.body = [part for part in source.body if getattr(part, "name", "") == "steer"]
        self.names = {}
        exec(compile(source, "team_node.py", "exec"), self.names)

    def reset(self, race, seed):
        pass

    def act(self, observation):
        return float(np.float32(self.names["steer"](observation["scan"].tolist()))), self.speed


def path_of(drivers, file, **options):
    result = f0_agents.race(drivers, "oval", max_time=1.5, record=file, **options)
    assert [car.forfeit for car in result.cars] == [None] * len(drivers)
    return np.stack([car.samples["pose"] for car in f0_agents.load_recording(file).cars], 1)


def test_two_nodes_in_step_drive_exactly_as_their_code_does_without_ros(tmp_path):
    file = tmp_path / "race.safetensors"
    heard = tmp_path / "heard.json"
    nodes = [spec(f"--speed 2 --witness {heard}"), spec("--speed 1 --on-odom")]
    through_ros = path_of(nodes, file, rules="roboracer")
    assert np.array_equal(through_ros, path_of([Twin(2.0), Twin(1.0)], file, rules="roboracer"))
    assert "/ego_racecar/odom" in heard.read_text()
    assert "opp_" not in heard.read_text()  # these rules share no poses
    assert np.linalg.norm(through_ros[-1, 0, :2] - through_ros[0, 0, :2]) > 2


def test_topics_and_frames_put_the_scan_on_the_map(tmp_path):
    file = tmp_path / "heard.json"
    env = f0_gym.parallel_env(track="hall")
    observation = env.reset(seed=0)[0]["car_0"]
    race = env.race_info("car_0")
    driver = f0_agents.make(spec(f"--witness {file}"), max_speed=1.5)
    driver.reset(race, 0)

    def hear():
        assert driver.act(observation)[1] == 1.5
        heard = json.loads(file.read_text()) if file.exists() else {}
        return heard if len(heard) == 9 and len(heard["frames"]) == 18 else None

    heard = wait_for(hear, "every topic")
    sockets = Path("/proc/self/net/udp").read_text().splitlines()[1:]
    assert {line.split()[1].split(":")[0] for line in sockets} == {"0100007F"}  # 127.0.0.1
    assert Path("/proc/self/net/udp6").read_text().splitlines()[1:] == []
    assert pickle.loads(pickle.dumps(driver)).command == driver.command
    driver.end_race()

    odom = heard["/ego_racecar/odom"]
    assert odom["frames"] == ["map", "ego_racecar/base_link"]
    assert heard["frames"]["ego_racecar/base_link"] == ["map", odom["pose"]]
    parent, (ahead, _, _) = heard["frames"][heard["/scan"]["frame"]]
    assert (parent, ahead) == ("ego_racecar/base_link", pytest.approx(0.275))
    x, y, yaw = odom["pose"]
    other = heard["/ego_racecar/opp_odom"]["pose"]
    assert math.dist(other[:2], observation["opponents"][0, :2]) == pytest.approx(0.17145)
    links = ElementTree.fromstring(heard["/ego_robot_description"]).findall("link")
    assert {link.get("name") for link in links} <= set(heard["frames"])

    # From the messages alone: each beam is free just before its end, and a wall just after it.
    grid = heard["/map"]
    cells = np.fromfile(file.with_suffix(".cells"), np.int8).reshape(grid["shape"])
    ranges = np.array(heard["/scan"]["ranges"])
    first, increment = heard["/scan"]["angles"]
    beams = np.exp(1j * (yaw + first + increment * np.arange(len(ranges))))
    laser = complex(x, y) + ahead * np.exp(1j * yaw)
    on_wall = np.abs(laser + ranges * beams - complex(*other[:2])) > 0.6
    for beyond, value in ((-0.002, 0), (0.002, 100)):
        ends = laser + (ranges + beyond) * beams - complex(*grid["origin"][:2])
        ends *= np.exp(-1j * grid["origin"][2]) / grid["resolution"]
        found = cells[ends.imag.astype(int), ends.real.astype(int)]
        assert np.mean(found[on_wall] == value) > 0.97


def test_a_timer_on_sim_time_follows_the_clock():
    env = f0_gym.parallel_env(track="oval", cars=1)
    observation = env.reset(seed=0)[0]["car_0"]
    driver = f0_agents.make(spec("--timer 0.5 --ros-args -p use_sim_time:=true"), realtime=False)
    driver.reset(dataclasses.replace(env.race_info("car_0"), period=0.1), 0)
    steering = []
    for step in range(60):
        observation["scan"][:540] = step / 60
        steering.append(driver.act(observation)[0])
    driver.end_race()
    assert 11 <= np.count_nonzero(np.diff(steering)) <= 13  # in 6 s


def test_a_node_that_the_user_starts_races_in_real_time(rig, tmp_path):
    file = tmp_path / "heard.json"
    rig.start(*NODE, "--witness", str(file))  # with ROS's default discovery, in domain 0
    began = time.time()
    path = path_of([f"ros,{PATIENT}", "follow-gap"], tmp_path / "race.safetensors")
    assert np.linalg.norm(path[-1, 0, :2] - path[0, 0, :2]) > 2
    assert began + 1.4 < json.loads(file.read_text())["/scan"]["stamp"] < time.time()


@pytest.mark.parametrize(
    ("driver", "reason"),
    [
        (spec("--answers 20 --then raise"), "exit status 1.*RuntimeError: lost the wall"),
        (spec("--answers 20 --then nan"), "speed nan"),
        (spec("--answers 20 --then hang", "timeout=3,start_timeout=120"), "sent nothing"),
        ("ros,command=sleep 1000,start_timeout=0.5", "no node published /drive"),
    ],
    ids=["raises", "nan", "hangs", "absent"],
)
def test_a_failing_node_forfeits_and_the_race_goes_on(driver, reason):
    # Until its time is up, a hung node's car drives on blind.
    result = f0_agents.race([driver, "follow-gap"], "oval", laps=1, car_contact=False)
    assert result.winner == 1
    assert re.search(reason, result.cars[0].forfeit)


def test_a_tournament_runs_several_nodes_at_once(tmp_path):
    drivers = {"fast": spec("--speed 3"), "failing": spec("--speed 1 --answers 30 --then raise")}
    options = {"races": 2, "max_time": 1.0, "replays": 0, "workers": 2, "timeout": 120}
    result = f0_agents.tournament(drivers, "oval", out=tmp_path / "out", **options)
    forfeits = [(car.agent, car.forfeit) for race in result.races for car in race.cars]
    assert sorted((name, (why or "")[:24]) for name, why in forfeits) == [
        *[("failing", "the node's command ended")] * 2,
        *[("fast", "")] * 2,
    ]


def test_an_opponent_keeps_its_node_between_episodes(tmp_path):
    starts = tmp_path / "starts"
    opponent = f"ros,command=echo >> {starts}; {shlex.join(NODE)},restart=false,{PATIENT}"
    env = gymnasium.make("F0Race-v0", track="oval", opponents=[opponent])
    paths = []
    for _ in range(2):
        env.reset(seed=0)
        paths.append([env.step((0.0, 0.0))[0]["opponents"][0] for _ in range(60)])
    env.close()
    assert np.array_equal(*paths)
    assert paths[0][-1][3] == pytest.approx(2.0, abs=0.1)
    assert starts.read_text() == "\n"


def test_nothing_outlives_a_kill_of_the_racing_process(tmp_path):
    file = tmp_path / "heard.json"
    driver = spec(f"--speed 0 --witness {file}")
    with subprocess.Popen([*F0, "race", driver, "--track=oval"], stdout=sys.stderr) as racing:
        try:
            wait_for(lambda: file.exists() and "/scan" in json.loads(file.read_text()), "a scan")
            assert len(started_processes()) >= 5
        finally:
            racing.kill()
    wait_for(lambda: not started_processes(), "every process to end")
