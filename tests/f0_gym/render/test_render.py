import gymnasium
import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

import f0_agents
import f0_gym
from f0_gym.render.painter import CAR_COLOURS


def metres_of(frame, colour):
    """Where a follow camera's pixels of this colour lie, relative to its car, outside the table of
    standings.
    """
    rows, columns = np.nonzero((np.abs(frame.astype(int) - colour).max(axis=2) < 60)[100:])
    return np.column_stack([columns + 0.5 - 480, 304 - (rows + 100.5)]) / 64


def test_the_drawn_body_is_the_hit_box(posed, field):
    env, _ = posed(field, (3, 4, 0), (5, 3, 0.6), render_mode="rgb_array", camera="follow")
    along, across = (
        (metres_of(env.render(), CAR_COLOURS[1]) - (2, -1)) @ [[0.8253, -0.5646], [0.5646, 0.8253]]
    ).T
    assert [along.min(), along.max(), across.min(), across.max()] == pytest.approx(
        [-0.29, 0.29, -0.155, 0.155], abs=0.02
    )


def test_walls_and_scan_are_drawn_where_they_are_on_a_turned_map(posed):
    free = np.ones((100, 100))
    free[:, 70:] = False
    # The wall begins at y = 2.
    track = f0_gym.Track(f0_gym.OccupancyGrid(free, 0.1, (5.0, -5.0, np.pi / 2)), None)
    options = {"lidar": {"beams": 50, "fov": 1.0}, "render_mode": "rgb_array", "camera": "follow"}
    frame = posed(track, (0, 0, np.pi / 2), **options)[0].render()
    assert frame[304 - 131, 700].sum() < frame[304 - 125, 700].sum()
    marks = metres_of(frame, CAR_COLOURS[0])
    assert (
        marks[marks[:, 1] > 0.4, 1] == pytest.approx(2.0, abs=0.04)
        and (marks[:, 1] > 0.4).sum() > 50
    )


def test_an_overlay_is_drawn_and_rendering_changes_no_observation(posed, field):
    env, _ = posed(
        field,
        (0, 0, 0),
        lidar={"noise": 0.1, "fov": 0.01},
        render_mode="rgb_array",
        camera="follow",
    )
    twin, _ = posed(field, (0, 0, 0), lidar={"noise": 0.1, "fov": 0.01})
    paths = {"plan": np.array([(-1, -1), (-3, -1), (np.nan, 0)]), "none": np.empty((0, 5, 2))}
    env.show("car_0", f0_gym.Overlay(paths))
    marks = metres_of(env.render(), CAR_COLOURS[0])
    assert marks[marks[:, 0] < -0.5].mean(axis=0) == pytest.approx([-2, -1], abs=0.03)
    assert np.array_equal(*(one.step({"car_0": (0, 1)})[0]["car_0"]["scan"] for one in (env, twin)))


def test_each_env_of_a_vector_renders_its_own_track():
    envs = gymnasium.make_vec("F0Race-v0", 2, track=["hall", "oval"], render_mode="rgb_array")
    envs.reset()
    for name, frame in zip(("hall", "oval"), envs.render(), strict=True):
        single = gymnasium.make("F0Race-v0", track=name, render_mode="rgb_array")
        single.reset()
        assert np.array_equal(frame, single.render())


def test_closing_one_window_twice_leaves_another_drawing(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    first, second = (gymnasium.make("F0Race-v0", render_mode="human", substeps=2) for _ in range(2))
    first.reset()
    second.reset()
    first.close()
    first.close()
    second.step((0, 5))
    viewer = second.unwrapped._ego.viewer
    shown = viewer._window._pygame.surfarray.array3d(viewer._window._window.get_surface())
    assert np.array_equal(shown.swapaxes(0, 1), viewer.frame(0))
    second.close()


def test_a_video_lasts_as_long_as_its_race(tmp_path):
    f0_agents.race(["pure-pursuit"], max_time=1.0, video=tmp_path / "-my race.mp4")
    assert [path.name for path in tmp_path.iterdir()] == ["-my race.mp4"]
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "-my race.mp4")[0] == pytest.approx(
        25, abs=1
    )


def test_a_gif_holds_its_frames(tmp_path):
    with f0_gym.VideoWriter(tmp_path / "a.gif", 10) as writer:
        for level in (0, 100, 200):
            writer.write(np.full((32, 48, 3), level, np.uint8))
        with pytest.raises(ValueError, match="one size"):
            writer.write(np.zeros((8, 8, 3), np.uint8))
    with Image.open(tmp_path / "a.gif") as gif:
        assert (gif.size, gif.n_frames) == ((48, 32), 3)
    with pytest.raises(ValueError, match=r"\.mp4"):
        f0_gym.VideoWriter(tmp_path / "a.txt", 10)


def test_an_obstacle_is_drawn_to_scale_and_a_restart_is_ringed_for_a_while():
    track = f0_gym.load_track("oval")
    (x, y), ahead = track.to_world([(6.0, 0.0), (8.0, 0.0)])
    options = {"rules": "roboracer", "lidar": None, "render_mode": "rgb_array", "camera": "follow"}
    env = f0_gym.parallel_env(track=track, cars=1, obstacles=[(*ahead, 0.4)], **options)
    env.reset(seed=0, options={"poses": [(x, y, np.arctan2(ahead[1] - y, ahead[0] - x))]})
    box = metres_of(env.render(), (224, 164, 88)) + np.array([x, y])
    box = box[np.linalg.norm(box - ahead, axis=1) < 1]
    assert np.array([box.min(axis=0), box.max(axis=0)]) == pytest.approx(
        np.array([ahead - 0.2, ahead + 0.2]), abs=0.03
    )
    green = (84, 214, 140)
    assert not len(metres_of(env.render(), green))
    while not env.step({"car_0": (0.0, 3.0)})[4]["car_0"]["restarted"]:
        pass
    assert np.linalg.norm(metres_of(env.render(), green), axis=1).mean() == pytest.approx(
        0.45, abs=0.03
    )
    for _ in range(25):
        env.step({"car_0": (0.0, 0.0)})
    assert not len(metres_of(env.render(), green))
