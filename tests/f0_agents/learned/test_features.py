import gymnasium
import numpy as np
import pytest

import f0_gym
from f0_agents.learned.track_features import policy_line

V1 = "f0_gym:F0RaceRL-v1"
ALL = {"features": ["vehicle", "track", "cars", "obstacles", "speed"], "history": 1}


def unsquash(value, unit):
    return unit * value / np.sqrt(1 - value**2)


def ring():
    """Counter-clockwise, with walls at radii of 4 and 6 m."""
    radii = np.hypot(*(np.indices((520, 520)) + 0.5 - 260)) * 0.025
    grid = f0_gym.OccupancyGrid(abs(radii - 5) < 1, 0.025, (-6.5, -6.5, 0.0))
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    return f0_gym.Track(grid, 5 * np.column_stack([np.cos(angles), np.sin(angles)]))


def on_ring(angle, radius):
    return radius * np.cos(angle), radius * np.sin(angle), angle + np.pi / 2


def test_the_track_ahead_is_that_of_a_ring():
    track = ring()
    line = np.hypot(*policy_line(track).rows[:, :2].T).mean()
    env = gymnasium.make(V1, track=track, scaling={"features": ["track"]})
    start = {"poses": [on_ring(1.0, 5.2)], "velocities": [[3.0, 0, 0]]}
    features = env.reset(seed=0, options=start)[0]
    assert unsquash(features[0], 0.5) == pytest.approx(line - 5.2, abs=0.08)
    _, curvature, spare_speed, left, right = features[4:].reshape(8, 5).T
    np.testing.assert_allclose(unsquash(curvature, 0.4), 1 / line, rtol=0.15)
    np.testing.assert_allclose(unsquash(spare_speed, 1.5) + 3, np.sqrt(6.87 * line), rtol=0.08)
    np.testing.assert_allclose(unsquash(left, 0.5) + 0.3, 1.2 - 0.155, atol=0.1)
    np.testing.assert_allclose(unsquash(right, 0.5) + 0.3, 0.8 - 0.155, atol=0.1)


@pytest.mark.parametrize("shared", [False, True])
def test_a_car_and_a_box_are_placed_where_they_are(shared):
    track = ring()
    line = np.hypot(*policy_line(track).rows[:, :2].T).mean()
    box = (*on_ring(0.6, 5.6)[:2], 0.3)
    scaling = {"features": ["cars", "obstacles"], "max_speed": 2.0}
    env = f0_gym.parallel_env(
        track=track, rules="roboracer", obstacles=[box], share_poses=shared, scaling=scaling
    )
    env.reset(seed=0, options={"poses": [on_ring(0.0, 5.2), on_ring(0.3, 4.7)]})
    for _ in range(24):
        features = env.step({"car_0": (0.0, -1.0), "car_1": (0.16, 0.0)})[0]["car_0"]
    x, y, _ = env.ground_truth()["pose"][1]
    car, second_car, obstacle = features[:12], features[12:24], features[24:32]
    assert unsquash(car[1], 2.5) == pytest.approx(np.arctan2(y, x) * line, abs=0.2)
    assert unsquash(car[2], 0.5) == pytest.approx(5.2 - np.hypot(x, y), abs=0.15)
    assert unsquash(car[7], 1.5) == pytest.approx(1.0, abs=0.3)
    assert unsquash(obstacle[1], 2.5) == pytest.approx(0.6 * line, abs=0.25)
    assert unsquash(obstacle[2], 0.5) == pytest.approx(-0.4, abs=0.15)
    assert not second_car.any()


def test_each_env_of_a_batch_is_the_single_env_through_resets_and_a_saved_state():
    options = {"scaling": ALL, "opponents": ["follow-gap"], "obstacles": 2, "max_time": 0.2}
    options |= {"track_pool": ["hall", "oval"], "start": "fight", "lidar": {"beams": 270}}
    envs, single = gymnasium.make_vec(V1, 4, **options), gymnasium.make(V1, **options)
    many, one, ended = envs.reset(seed=0)[0], single.reset(seed=2)[0], False
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (30, 4, 2))):
        np.testing.assert_array_equal(many[2], one)
        assert envs.observation_space.contains(many)
        if step == 12:
            saved = envs.get_state()
            envs.step(-actions)
            np.testing.assert_array_equal(envs.set_state(saved), many)
        many = envs.step(actions)[0]
        one, _, _, ended, _ = (single.reset()[0], 0, 0, 0, 0) if ended else single.step(actions[2])


@pytest.mark.parametrize(("radius", "side"), [(5.45, 1), (4.5, -1)])
def test_gaps_show_the_way_past_a_box_by_a_wall(radius, side):
    box = (*on_ring(0.4, radius)[:2], 0.35)
    env = gymnasium.make(V1, track=ring(), obstacles=[box], scaling={"features": ["gaps"]})
    env.reset(seed=0, options={"poses": [on_ring(0.0, radius)]})
    for _ in range(5):
        features = env.step((0.0, -1.0))[0]
    away = features[:7][::side]  # lanes from the near wall across the track
    urgency, shift, _, left, right, blocked = features[7:]
    assert away[3] == pytest.approx(urgency) and urgency > 0.1
    assert away[6] == blocked == 0.0 < away[0]
    assert side * shift > 0.2 and side * (left - right) > 0.1
