from pathlib import Path

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.control.state import CarState
from f0_agents.learned.network import Layer, Network
from f0_agents.ood2 import Ood2, state
from f0_agents.ood2.lanes import LANES, RACELINE, SIGHT, lay_lanes
from f0_agents.ood2.policy import load_policy, save_policy
from f0_agents.ood2.safety import LANE_CHOICE, steer_for
from f0_agents.prediction.reference_line import HEADING, points_beside
from f0_agents.prediction.routes import blank_route
from f0_gym.track.io.names import built_in_tracks

NOBODY = np.zeros((0, 5), np.float32)


def lanes_of(track):
    car = f0_gym.load_vehicle()
    return lay_lanes(
        f0_gym.RaceInfo(
            track=f0_gym.load_track(track), vehicle=car, lidar=None, period=0.01, cars=2
        ),
        4.0,
    )


def car_in(lanes, lane, row, speed):
    """As a row of `opponents`."""
    x, y = points_beside(lanes.reference, np.array(row), lanes.offsets[lane, row])
    return np.array([x, y, lanes.reference.rows[row, HEADING], speed, 1.0], np.float32)


def see(lanes, pose, velocity, opponents):
    ranges, seen = np.empty(SIGHT.beams, np.float32), np.empty(state.STATE_SIZE, np.float32)
    own = CarState(*pose.tolist(), *velocity.tolist())
    state.scan_from_map(lanes, own, opponents, ranges)
    state.write_state(lanes, ranges, own, opponents, seen)
    return seen


@pytest.mark.parametrize("name", [*built_in_tracks(), "random:1,width=1", "random:2,obstacles=8"])
def test_lanes_lie_in_order_and_clear_of_the_walls(name):
    lanes, track = lanes_of(name), f0_gym.load_track(name)
    assert (np.diff(lanes.offsets, axis=0) >= -1e-9).all()
    assert not lanes.offsets[RACELINE].any()
    for side in (-0.22, 0.22):
        points = points_beside(
            lanes.reference, np.arange(lanes.offsets.shape[1]), lanes.offsets + side
        )
        assert track.grid.is_free(points).all()


@pytest.mark.parametrize(
    ("other", "pick", "filtered", "kept"),
    [
        (None, 3, True, True),
        ((3, 10, 4.0), 3, True, False),  # a car alongside
        ((3, 10, 4.0), 3, False, True),
        ((3, 10, 4.0), RACELINE, True, True),
        ((RACELINE, 30, 0.0), RACELINE, True, False),  # a parked car, under a second away
        ((RACELINE, 30, 4.0), RACELINE, True, True),
        ((RACELINE, 4, 5.0), RACELINE, True, True),  # a car closing from behind
    ],
)
def test_the_filter_overrides_only_unsafe_picks(other, pick, filtered, kept):
    lanes, lane_choice = lanes_of("oval"), np.full(1, -1, LANE_CHOICE)[0]
    own = CarState(*car_in(lanes, RACELINE, 10, 4.0)[:4].tolist(), 0.0, 0.0)
    opponents = car_in(lanes, *other)[None] if other else NOBODY
    steer_for(lanes, lane_choice, blank_route(), pick, filtered, own, opponents)
    assert (lane_choice["lane"] == pick) == kept


def test_the_state_holds_the_opponent_in_the_cars_frame():
    lanes, velocity = lanes_of("oval"), np.array([4, 0, 0], np.float32)
    pose = np.array([12, 0, 0], np.float32)
    seen = see(
        lanes,
        pose,
        velocity,
        np.array([[14, 0.5, 0, 2.5, 1], [13, 0, 0, 0, 0], [18, 0, 0, 0, 1]], np.float32),
    )
    assert seen[state.PRESENT : state.FIRST_LANE] == pytest.approx([1, 1, 0.5, 1, 0, -1, 0])
    assert not see(lanes, pose, velocity, NOBODY)[state.PRESENT : state.FIRST_LANE].any()


def test_a_mirrored_state_is_that_of_the_mirrored_world():
    track = f0_gym.load_track("oval")
    (x, y, _), height = track.grid.origin, track.grid.free.shape[0] * track.grid.resolution
    grid = f0_gym.OccupancyGrid(track.grid.free[::-1], track.grid.resolution, (x, -y - height, 0.0))
    flip, mirror = (
        np.array([1, -1, -1, 1, 1], np.float32),
        f0_gym.Track(grid, track.centerline * (1, -1)),
    )
    pose, velocity, other = (
        np.array(row, np.float32) for row in ([15, 0.3, 0.1], [4, 0.2, 0], [[17, 1, 0.3, 3, 1]])
    )
    expected = see(lanes_of(mirror), pose * flip[:3], velocity * flip[:3], other * flip)
    assert state.mirror_states(see(lanes_of(track), pose, velocity, other)) == pytest.approx(
        expected, abs=0.05
    )


def test_the_scan_from_the_map_stands_in_for_the_lidar():
    env = f0_gym.parallel_env(lidar=SIGHT)
    seen, ranges = env.reset(seed=0)[0]["car_1"], np.empty(SIGHT.beams, np.float32)
    own = CarState(*seen["pose"].tolist(), 0.0, 0.0, 0.0)
    state.scan_from_map(lay_lanes(env.race_info("car_1")), own, seen["opponents"], ranges)
    assert ranges == pytest.approx(seen["scan"], abs=1e-3)


def test_the_network_beats_fixed_and_random_lanes():
    def total_time(spec):
        tracks = ("random:201,width=3.4,length=40", "random:202,width=4,length=45")
        races = [
            f0_agents.race(["pure-pursuit,pace=0.7", spec], track, lidar=None, substeps=2)
            for track in tracks
        ]
        return sum(race.cars[1].time or 60.0 for race in races)

    assert total_time("ood2") < 0.97 * min(
        total_time(f"ood2,lane={lane}") for lane in (*range(LANES), "random")
    )


def test_a_stored_policy_opens():
    network = load_policy(Path(__file__).with_name("policy-v1.safetensors"))
    assert network(np.zeros(state.STATE_SIZE)).argmax() == 3


def test_bad_options_and_files_are_named(tmp_path):
    save_policy(tmp_path / "small.safetensors", Network([Layer(np.zeros((2, 3)), np.zeros(2))]), {})
    (tmp_path / "text").write_text("no policy")
    for options, message in (
        ({"lane": 5}, "lane must be"),
        ({"lane": True}, "lane must be"),
        ({"lane": 1, "policy": "x"}, "one or the other"),
        ({"policy": tmp_path}, "no such ood2 policy"),
        ({"policy": tmp_path / "text"}, "damaged"),
        ({"policy": tmp_path / "small.safetensors"}, "maps 3 numbers to 2"),
    ):
        with pytest.raises(ValueError, match=message):
            Ood2(**options)
