"""Look a car over before anyone drives it."""

import dataclasses
import math
from collections import defaultdict
from typing import Any

import numpy as np

from f0_gym.hardware.errors import CarError
from f0_gym.hardware.link.client import CarLink, read_scan
from f0_gym.hardware.link.readings import Scan, move_pose
from f0_gym.hardware.localization.matching import ScanMatcher
from f0_gym.hardware.localization.particles import FOUND_FIT
from f0_gym.support.arrays import Array
from f0_gym.track.track import Track

_SLOWEST = {"scan": 10.0, "odom": 10.0}  # Hz
_PATIENCE = 3.0  # s for the first answer
_SLOWEST_ROUND_TRIP = 0.05  # s
_LONGEST_SCAN_GAP = 0.2  # s
_MOST_NO_RETURNS = 0.5  # as a share of the beams
_MIRROR_MARGIN = 0.05  # of fit, by which a mirrored scan must be the better
_CREEP_SPEED = 0.5  # m/s
_CREEP_TIME = 1.0  # s
_CREEP_ROOM = 1.5  # m that must be free ahead
_CREEP_HALF_WIDTH = 0.3  # m
_AHEAD_ANGLE = 0.03  # rad to either side, of the beams that measure the wall ahead
# Between two scans, a wall ahead comes no nearer than this plus twice what odometry says.
_RANGE_JUMP = 0.05  # m
_STANDING = 1e-3  # m between two scans
_LEAST_TRAVEL = 0.15  # m that show a sign


def check_car(link: CarLink, seconds: float, move: bool, track: Track | None) -> dict[str, Any]:
    """Listen for `seconds`, and report.

    The car moves only with `move`, and then by half a metre.
    """
    deadline = link.clock.now() + _PATIENCE
    while "status" not in link.latest:
        if link.clock.now() > deadline:
            raise link.silence()
        _listen(link, 0.05)
    heard = _listen(link, seconds)
    problems = []
    status = link.latest["status"]
    report: dict[str, Any] = {
        "address": link.address,
        "max_speed": status["max_speed"],
        "deadman": None if status.get("blocked") == "scans" else status.get("blocked") != "deadman",
        "driver": status.get("driver") == "another",
        "rates": {kind: _rate(heard[kind]) for kind in ("scan", "odom", "pose")},
        "latency": _latency(heard),
        "scan": _geometry(heard["scan"], status["laser_ahead"]) if heard["scan"] else None,
        "odometry": None,
        "map": None,
    }
    for kind, slowest in _SLOWEST.items():
        if (rate := report["rates"][kind]["hz"]) < slowest:
            problems.append(
                f"{kind} comes at {rate:.0f} Hz; check its driver and the bridge's --{kind}-topic"
            )
    is_slow = (report["latency"]["round_trip"] or 0.0) > _SLOWEST_ROUND_TRIP
    if is_slow or report["rates"]["scan"]["longest_gap"] > _LONGEST_SCAN_GAP:
        problems.append(
            "the link is slow or has gaps, which will stop the car; "
            "drive from the car's own computer"
        )
    if heard["scan"] and heard["odom"]:
        if report["scan"]["no_returns"] > _MOST_NO_RETURNS:
            problems.append("most beams get no return; check that nothing covers the LIDAR")
        if track is not None:
            report["map"] = _place(
                read_scan(heard["scan"][-1]), track, status["laser_ahead"], problems
            )
        report["odometry"] = _odometry(_creep(link) if move else heard, move, problems)
    return {**report, "problems": problems}


def describe(report: dict[str, Any]) -> str:
    """A report for people."""
    deadman = {True: "held, or none is needed", False: "not held", None: "unknown"}[
        report["deadman"]
    ]
    rows = {
        "bridge": f"{report['address']}, at most {report['max_speed']:g} m/s",
        "deadman": deadman,
    }
    if report["driver"]:
        rows["driver"] = "another client is driving"
    for kind, rate in report["rates"].items():
        silent = "none; our own filter will localise" if kind == "pose" else "none"
        rows[f"{kind} rate"] = (
            f"{rate['hz']:.1f} Hz, longest gap {1000 * rate['longest_gap']:.0f} ms"
            if rate["hz"]
            else silent
        )
    for name, meaning in (
        ("round_trip", "to the bridge and back"),
        ("scan_age", "when it leaves the car"),
    ):
        if (seconds := report["latency"][name]) is not None:
            rows[name.replace("_", " ")] = f"{1000 * seconds:.1f} ms {meaning}, at the median"
    if scan := report["scan"]:
        rows["scan"] = (
            "{beams} beams from {angle_min:.3f} to {angle_max:.3f} rad, to {range_max:g} m, "
            "{no_returns:.0%} "
            "no-returns; {laser_ahead:.3f} m ahead of the rear axle"
        ).format(**scan)
    odometry = report["odometry"]
    rows["odometry sign"] = (
        f"{'right' if odometry['sign'] > 0 else 'reversed'}; "
        f"it reads {abs(odometry['gain']):.2f} of the distance"
        if odometry
        else "unknown: roll the car straight toward a wall while this runs, or add --move"
    )
    if report["map"]:
        rows["map"] = (
            "explains {fit:.0%} of the scan, with the rear axle at x {x:.2f}, y {y:.2f}, "
            "yaw {yaw:.2f}".format(**report["map"])
        )
    lines = [f"{label:<15}{text}" for label, text in rows.items()]
    return "\n".join(
        [
            *lines,
            "",
            *([f"Problem: {text}." for text in report["problems"]] or ["No problems found."]),
        ]
    )


def _listen(
    link: CarLink, seconds: float, speed: float | None = None
) -> dict[str, list[dict[str, Any]]]:
    heard = defaultdict(list)
    end = link.clock.now() + seconds
    while link.clock.now() < end:
        for message in link.receive():
            heard[message["type"]].append({**message, "received": link.clock.now()})
            if speed is not None and message["type"] == "scan":
                link.drive(0.0, speed, message["sent"])
        link.clock.wait([link], 0.02)
    return heard


def _creep(link: CarLink) -> dict[str, list[dict[str, Any]]]:
    _listen(link, 0.3)  # placing the car on the map may have taken long
    status = link.latest["status"]
    room = _room_ahead(read_scan(link.latest["scan"]), _CREEP_HALF_WIDTH)
    if status.get("driver") == "another" or status.get("blocked") == "deadman":
        raise CarError("to move, the car needs its deadman held and no other client driving")
    if room < _CREEP_ROOM:
        raise CarError(
            f"only {room:.1f} m is free ahead of the car; give it {_CREEP_ROOM:g} m to move"
        )
    try:
        return _listen(link, _CREEP_TIME, _CREEP_SPEED)
    finally:
        link.release()


def _room_ahead(scan: Scan, half_width: float) -> float:
    ahead = scan.ranges * np.cos(scan.angles)
    left = scan.ranges * np.sin(scan.angles)
    return float(ahead[(ahead > 0.0) & (np.abs(left) < half_width)].min(initial=math.inf))


def _rate(messages: list[dict[str, Any]]) -> dict[str, float]:
    gaps = np.diff([message["received"] for message in messages])
    return {
        "hz": float(len(gaps) / gaps.sum()) if gaps.sum() else 0.0,
        "longest_gap": float(gaps.max(initial=0.0)),
    }


def _latency(heard: dict[str, list[dict[str, Any]]]) -> dict[str, float | None]:
    trips = [
        reply["received"] - reply["echo"]
        for reply in heard["status"]
        if isinstance(reply.get("echo"), float)
    ]
    samples = {
        "round_trip": trips,
        "scan_age": [scan["sent"] - scan["time"] for scan in heard["scan"]],
    }
    return {name: float(np.median(values)) if values else None for name, values in samples.items()}


def _geometry(messages: list[dict[str, Any]], laser_ahead: float) -> dict[str, float]:
    scan = read_scan(messages[-1])
    return {
        "beams": len(scan.ranges),
        "angle_min": scan.first,
        "angle_max": float(scan.angles[-1]),
        "range_max": messages[-1]["range_max"],
        "no_returns": float(
            np.mean([np.isnan(read_scan(message).ranges).mean() for message in messages])
        ),
        "laser_ahead": laser_ahead,
    }


def _odometry(
    heard: dict[str, list[dict[str, Any]]], commanded: bool, problems: list[str]
) -> dict[str, float] | None:
    """Hold odometry against how fast the wall ahead comes nearer."""
    if len(heard["scan"]) < 3 or len(heard["odom"]) < 3:
        return None
    scans = [read_scan(message) for message in heard["scan"]]
    times, speeds = np.array([(message["time"], message["speed"]) for message in heard["odom"]]).T
    rolled = np.diff(
        np.interp([scan.time for scan in scans], times, np.cumsum(speeds * np.gradient(times)))
    )
    neared = -np.diff([_range_ahead(scan) for scan in scans])
    # Not an edge, nor standing.
    usable = (np.abs(neared) < _RANGE_JUMP + 2.0 * np.abs(rolled)) & (np.abs(rolled) > _STANDING)
    by_odometry = np.abs(rolled[usable]).sum()
    by_scans = neared[usable] @ np.sign(rolled[usable])
    if min(by_odometry, abs(by_scans)) < _LEAST_TRAVEL:
        if commanded:
            problems.append(
                "odometry and scans do not both show the move; check the motor, and face a wall"
            )
        return None
    gain = float(by_odometry / by_scans)
    if gain < 0.0:
        problems.append("odometry counts backward; reverse the bridge's --odom-sign")
    if commanded and neared[usable].sum() < 0.0:
        problems.append("the car drove backward; reverse the bridge's --speed-sign")
    return {"sign": 1 if gain > 0.0 else -1, "gain": gain}


def _range_ahead(scan: Scan) -> float:
    ranges: Array = scan.ranges[
        (np.cos(scan.angles) > math.cos(_AHEAD_ANGLE)) & np.isfinite(scan.ranges)
    ]
    return float(np.median(ranges)) if len(ranges) else math.nan


def _place(
    scan: Scan, track: Track, laser_ahead: float, problems: list[str]
) -> dict[str, float] | None:
    mirrored = dataclasses.replace(
        scan, first=-float(scan.angles[-1]), ranges=scan.ranges[::-1].copy()
    )
    nowhere = (0.0, np.zeros(3))
    (fit, pose), (mirrored_fit, _) = (
        [*ScanMatcher(track, one, laser_ahead).search([], True), nowhere][0]
        for one in (scan, mirrored)
    )
    if mirrored_fit > max(fit + _MIRROR_MARGIN, FOUND_FIT):
        problems.append(
            "the scan fits the map better in a mirror; reverse the bridge's --scan-sign"
        )
    elif fit < FOUND_FIT:
        problems.append(
            "the scan fits nowhere on the map; check the map and the bridge's --laser-yaw"
        )
    return dict(
        zip(("fit", "x", "y", "yaw"), (fit, *map(float, move_pose(pose, 0.0))), strict=True)
    )
