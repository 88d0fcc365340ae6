"""Options, domains and messages, which need no ROS."""

import ast
import contextlib
import math
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.ros import network
from f0_agents.ros.messages import describe_race, describe_step


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("command=", "must be a shell command"),
        ("realtime=fast", "realtime must be true or false"),
        ("domain=300", "from 0 to 232"),
        ("timeout=0", "above 0"),
        ("python=/no/such/python", "No such file.*F0_ROS_PYTHON"),
        (f"python={sys.executable}", "No module named 'rclpy'.*setup.bash"),
    ],
)
def test_mistakes_are_refused_before_the_race(options, message, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", "")  # ROS may be sourced
    with pytest.raises(ValueError, match=message):
        f0_agents.make(f"ros,{options}")


def test_a_domain_is_shared_with_no_driver_no_ros_program_and_not_the_users(monkeypatch):
    with contextlib.ExitStack() as held:
        # One that this test holds stands in for the first port of domain 1's ROS programs.
        program = held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        program.bind(("127.0.0.1", 0))
        bind = network._bind
        ports = {(1, 10): program.getsockname()[1]}

        def bind_elsewhere(domain, offset):
            if (domain, offset) not in ports:
                with socket.socket(type=socket.SOCK_DGRAM) as spare:
                    spare.bind(("127.0.0.1", 0))
                    ports[domain, offset] = spare.getsockname()[1]
            return bind(0, ports[domain, offset] - 7400)

        monkeypatch.setattr(network, "_bind", bind_elsewhere)
        monkeypatch.setattr(network, "_PRIVATE_DOMAINS", range(1, 5))
        monkeypatch.setenv("ROS_DOMAIN_ID", "2")
        claims = dict(network.claim_domain(None) for _ in range(2))
        for claim in claims.values():
            held.enter_context(claim)
        assert set(claims) == {3, 4}
        with pytest.raises(ValueError, match="domains are in use"):
            network.claim_domain(None)
        with pytest.raises(ValueError, match="another ros driver is using ROS domain 3"):
            network.claim_domain(3)
        claims[3].close()
        domain, claim = network.claim_domain(None)
        claim.close()
        assert domain == 3


def test_the_users_discovery_settings_hold_only_when_asked_for(monkeypatch):
    monkeypatch.setenv("ROS_STATIC_PEERS", "car.invalid")
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_cyclonedds_cpp")
    local = network.ros_environment(7, network=False)
    assert "ROS_STATIC_PEERS" not in local
    assert (local["ROS_DOMAIN_ID"], local["ROS_LOCALHOST_ONLY"]) == ("7", "1")
    assert network.ros_environment(7, network=True)["ROS_STATIC_PEERS"] == "car.invalid"


def test_odometry_is_the_motion_of_the_rear_axle():
    env = f0_gym.parallel_env(track="oval", cars=1, lidar=None)
    env.reset(seed=0)
    race = env.race_info("car_0")
    observations = [env.step({"car_0": (0.2, 1.5)})[0]["car_0"] for _ in range(50)]
    before, now, after = (describe_step(race, one) for one in observations[-3:])
    assert list(now) == ["ego_racecar"]
    moved = [after["ego_racecar"][axis] - before["ego_racecar"][axis] for axis in "xy"]
    ego = now["ego_racecar"]
    velocity = complex(*moved) / (2 * race.period) * np.exp(-1j * ego["yaw"])
    assert velocity == pytest.approx(complex(ego["forward"], ego["leftward"]), abs=0.005)


def test_the_opponent_is_the_nearest_car_that_is_still_there():
    env = f0_gym.parallel_env(track="oval", cars=4)
    observation = env.reset(seed=0)[0]["car_0"]
    observation["pose"][:] = 0
    observation["opponents"][:] = [[5, 0, 0, 1, 1], [1, 0, 0, 2, 0], [0, 3, math.pi / 2, 3, 1]]
    race = env.race_info("car_0")
    other = describe_step(race, observation)["opp_racecar"]
    assert describe_race(race)["shares_poses"]
    assert [other[key] for key in ("x", "y", "forward")] == pytest.approx([0, 2.82855, 3], abs=1e-5)


def test_the_relay_suits_foxys_python_and_imports_nothing_of_ours():
    source = Path(network.__file__).with_name("relay.py").read_text()
    nodes = list(ast.walk(ast.parse(source, feature_version=(3, 8))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [node.names[0].name for node in nodes if isinstance(node, ast.Import)]
    others = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    assert {name for name in others if not name.endswith(("_msgs", "_interfaces"))} == {"rclpy"}
