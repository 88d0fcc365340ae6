import contextlib
import json

import pytest

from f0_gym import CarError, load_track
from f0_gym.hardware.check import check_car, describe
from f0_gym.hardware.emulator import Network
from f0_gym.hardware.link.client import CarLink
from f0_gym.hardware.link.readings import move_pose


def check(emulator, move=False, track=None):
    with contextlib.closing(CarLink(emulator.addresses[0])) as link:
        return json.loads(
            json.dumps(check_car(link, 2.0, move, track and load_track(track)), allow_nan=False)
        )


def spoil(emulator, spoilt_kind, change):
    publish = emulator.servers[0].publish

    def spoilt(kind, now, payload=b"", **fields):
        publish(kind, now, payload, **(change(fields) if kind == spoilt_kind else fields))

    emulator.servers[0].publish = spoilt


def test_a_sound_car_is_described_and_never_moved(emulate):
    emulator, _ = emulate("hall", network=Network(latency=0.015, jitter=0.0, loss=0.0))
    before, report = emulator.pose(0), check(emulator, track="hall")
    assert (
        (emulator.pose(0) == before).all()
        and report["odometry"] is None
        and report["problems"] == []
    )
    assert [report["rates"][kind]["hz"] for kind in ("scan", "odom", "pose")] == pytest.approx(
        [40, 50, 0]
    )
    assert report["latency"]["round_trip"] == pytest.approx(0.03, abs=0.0051)
    assert report["scan"]["no_returns"] == pytest.approx(0.02, abs=0.005)
    assert report["map"]["yaw"] == pytest.approx(before[2], abs=0.01)
    assert "1081 beams from -2.356 to 2.356 rad" in describe(report)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_short_move_shows_the_odometrys_sign(emulate, sign):
    emulator, clock = emulate("hall")
    spoil(emulator, "odom", lambda fields: fields | {"speed": sign * fields["speed"]})
    report = check(emulator, move=True)
    assert report["odometry"] == {"sign": sign, "gain": pytest.approx(1.05 * sign, abs=0.1)}
    assert ("--odom-sign" in describe(report)) == (sign < 0)
    clock.sleep(0.05)
    assert emulator.servers[0].speed == 0.0


def test_an_upside_down_lidar_and_silent_odometry_are_named(emulate):
    emulator, _ = emulate("hall")
    corner = emulator.races.track(0).to_world((12.0, 0.0))  # a straight looks the same in a mirror
    emulator.races.start(0, {"poses": [[*corner, 0.0]]})
    spoil(
        emulator,
        "scan",
        lambda fields: fields | {name: -fields[name] for name in ("angle_min", "angle_step")},
    )
    assert "--scan-sign" in check(emulator, track="hall")["problems"][0]
    spoil(emulator, "odom", lambda fields: fields | {"speed": float("nan")})
    assert "odom comes at 0 Hz" in describe(check(emulator))


def test_it_will_not_move_toward_a_near_wall(emulate):
    emulator, _ = emulate("hall")
    emulator.races.start(0, {"poses": [move_pose(emulator.pose(0), 0.0, 0.8, 1.57)]})
    with pytest.raises(CarError, match="free ahead"):
        check(emulator, move=True)
