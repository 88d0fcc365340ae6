import numpy as np
import pytest

import f0_gym


def test_the_grid_is_staggered_behind_the_line(ring):
    observations, infos = f0_gym.parallel_env(track=ring, cars=4).reset()
    s, d, heading_error = np.array(
        [observation["frenet"] for observation in observations.values()]
    ).T
    assert s - ring.length == pytest.approx(-0.34 - 1.5 * np.arange(4), abs=1e-3)
    assert d == pytest.approx([1, -1, 1, -1], abs=0.11)
    assert heading_error == pytest.approx(0, abs=1e-3)
    assert [info["rank"] for info in infos.values()] == [1, 2, 3, 4]
    assert not any(observation["velocity"].any() for observation in observations.values())


@pytest.mark.parametrize("start", ["grid", "random"])
@pytest.mark.parametrize(
    ("track", "cars"), [("hall", 64), ("corridor", 8), ("slalom", 20), ("serpent", 2)]
)
def test_no_car_starts_in_a_crash(track, cars, start):
    batch = f0_gym.RaceBatch(20, track=track, cars=cars, lidar=None, start=start)
    batch.reset(seed=0)
    assert (batch.info()["progress"] <= 0).all()
    for _ in range(3):
        terminated = batch.step(np.full((20, cars, 2), (0.0, 0.1)))[2]
    assert not terminated.any()


def test_random_starts_cover_the_track_in_any_order(ring):
    batch = f0_gym.RaceBatch(400, track=ring, lidar=None)
    s = batch.reset(seed=0, options={"start": "random"})["frenet"][:, 0, 0]
    assert np.histogram(s, 8, (0, ring.length))[0].min() > 30
    assert (batch.info()["rank"][:, 0] == 1).mean() == pytest.approx(0.5, abs=0.08)


def test_a_bare_reset_works_on_a_map_with_no_loop(lane, hold):
    env = f0_gym.parallel_env(track=lane, cars=3, laps=None)
    env.reset()
    _, _, terminations, _, infos = hold(env, 1, *[(0, 0.5)] * 3)
    assert not any(terminations.values())
    assert infos["car_0"]["progress"] == pytest.approx(0.45, abs=0.01)
    with pytest.raises(f0_gym.TrackError, match=r"lane has no loop.*laps=None"):
        f0_gym.parallel_env(track=lane)


def test_a_field_too_large_for_the_track_is_refused(ring):
    with pytest.raises(f0_gym.TrackError, match="no room for a starting grid of 30"):
        f0_gym.parallel_env(track=ring, cars=30, vehicle={"length": 2.0, "width": 1.5})


@pytest.mark.parametrize(
    ("poses", "message"),
    [
        ([(5, 0, 1.5), (0, 0, 0)], "car_1 .* wall"),
        ([(1e30, 0, 0), (5, 0, 1.5)], "car_0 .* off the map"),
        ([(5, 0, 1.5), (5.1, 0.3, 1.5)], "car_1 .* overlaps car_0"),
        ([(5, 0, 1.5), (0, 5, np.nan)], "car_1 must be finite"),
        ([(5, 0, 1.5)], "each of the 2 cars"),
        ([(5, 0), (0, 5, 1)], "each of the 2 cars"),
    ],
)
def test_bad_poses_are_refused_by_car(ring, poses, message):
    with pytest.raises(ValueError, match=message):
        f0_gym.parallel_env(track=ring).reset(options={"poses": poses})


def test_races_keep_their_own_tracks_or_draw_from_a_pool(ring):
    fixed = f0_gym.RaceBatch(4, track=[ring, "hall"], lidar=None)
    drawn = f0_gym.RaceBatch(1, track_pool=[ring, "hall"], lidar=None)
    fixed.reset(seed=0)
    drawn.reset(seed=0)
    names = []
    for _ in range(20):
        fixed.reset()
        assert [fixed.race_info(race, 0).track.name for race in range(4)] == ["ring", "hall"] * 2
        observation, track = drawn.reset(), drawn.race_info(0, 0).track
        assert track.to_frenet(observation["pose"][..., :2]) == pytest.approx(
            observation["frenet"][..., :2], abs=1e-4
        )
        names.append(track.name)
    assert set(names) == {"ring", "hall"}


def test_randomised_values_are_drawn_for_each_race_and_take_effect(field):
    ranges = {"max_speed": (1.0, 3.0), "lidar_noise": (0.0, 0.1)}
    batch = f0_gym.RaceBatch(
        50, track=field, cars=1, laps=None, lidar={"beams": 8}, randomize=ranges, substeps=200
    )
    batch.reset(seed=0)
    told = [batch.race_info(race, 0) for race in range(50)]
    limits = np.array([info.vehicle.max_speed for info in told])
    assert 1.0 <= limits.min() < 1.3 and 2.7 < limits.max() <= 3.0
    assert abs(np.corrcoef(limits, [info.lidar.noise for info in told])[0, 1]) < 0.4
    assert batch.step(np.full((50, 1, 2), (0, 9)))[0]["velocity"][:, 0, 0] == pytest.approx(
        limits, abs=1e-4
    )
    batch.reset()
    assert batch.race_info(0, 0).vehicle.max_speed != limits[0]
