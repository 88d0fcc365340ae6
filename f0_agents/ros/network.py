"""Keep a node's ROS traffic apart from other nodes', and on this computer."""

import os
import random
import socket
from collections.abc import Iterable
from pathlib import Path

MAX_DOMAIN = 232
# The ports of higher domains lie among those that Linux hands out.
_PRIVATE_DOMAINS = range(1, 102)
# DDS gives each domain a block of UDP ports.
_FIRST_PORT = 7400
_PORTS_PER_DOMAIN = 250
_DISCOVERY_PORTS = (0, 10, 12, 14, 16)  # in the block: multicast, and the first processes' own
_CLAIM_PORT = 5  # in the block: one that DDS leaves unused
_FAST_DDS = "rmw_fastrtps_cpp"
# Each can make ROS reach for other computers.
_DISCOVERY_SETTINGS = (
    "ROS_LOCALHOST_ONLY",
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "FASTDDS_BUILTIN_TRANSPORTS",
    "FASTDDS_ENVIRONMENT_FILE",
    "CYCLONEDDS_URI",
)


def own_domain() -> int:
    """The domain of the ROS programs that the user starts from this shell."""
    text = os.environ.get("ROS_DOMAIN_ID", "").strip() or "0"
    if not text.isdecimal() or int(text) > MAX_DOMAIN:
        raise ValueError(f"ROS_DOMAIN_ID must be from 0 to {MAX_DOMAIN}, not {text!r}")
    return int(text)


def claim_domain(wanted: int | None) -> tuple[int, socket.socket]:
    """Reserve a ROS domain against all other `ros` drivers on this computer.

    Args:
        wanted: The domain, or None for any that no ROS program is using.

    Returns:
        The domain, and a socket that holds it until it is closed or its process ends.
    """
    if wanted is not None:
        if claim := _bind(wanted, _CLAIM_PORT):
            return wanted, claim
        raise ValueError(
            f"another ros driver is using ROS domain {wanted}; give each its own domain=N, "
            "or give command=... and no domain"
        )
    candidates = sorted(set(_PRIVATE_DOMAINS) - {own_domain()})
    # In a fixed order, a domain would be taken again while a killed race's node is still stopping.
    random.SystemRandom().shuffle(candidates)
    for domain in candidates:
        if claim := _bind(domain, _CLAIM_PORT):
            if _are_free(domain, _DISCOVERY_PORTS):
                return domain, claim
            claim.close()
    raise ValueError(
        f"all {len(candidates)} ROS domains are in use; run fewer ros drivers at the same time"
    )


def ros_environment(domain: int, network: bool) -> dict[str, str]:
    """The environment variables of the relay and of the team's command.

    Args:
        domain: Their ROS domain.
        network: Whether to keep the user's discovery settings, which may reach other computers.
    """
    environment = {**os.environ, "ROS_DOMAIN_ID": str(domain)}
    if network:
        return environment
    for name in _DISCOVERY_SETTINGS:
        environment.pop(name, None)
    middleware = environment.get("RMW_IMPLEMENTATION") or _FAST_DDS
    if "fastrtps" not in middleware:
        local = {"ROS_LOCALHOST_ONLY": "1", "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
        return environment | local
    # Under those two settings, Jazzy's Fast DDS would still listen on every interface.
    profile = str(Path(__file__).with_name("loopback.xml"))
    return environment | {
        "RMW_IMPLEMENTATION": middleware,
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",
        "FASTRTPS_DEFAULT_PROFILES_FILE": profile,
        "FASTDDS_DEFAULT_PROFILES_FILE": profile,
    }


def _bind(domain: int, offset: int) -> socket.socket | None:
    handle = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        handle.bind(("127.0.0.1", _FIRST_PORT + _PORTS_PER_DOMAIN * domain + offset))
    except OSError:
        handle.close()
        return None
    return handle


def _are_free(domain: int, offsets: Iterable[int]) -> bool:
    for offset in offsets:
        if not (handle := _bind(domain, offset)):
            return False
        handle.close()
    return True
