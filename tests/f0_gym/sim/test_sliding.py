import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import f0_gym

# With next to no grip, only contact changes a car's velocity.
ICE = {"friction": 0.001, "steering_lag": 0.0}
QUIET = {"rules": "roboracer", "lidar": None, "laps": None}


def room(turn=0.0, size=12.0, resolution=0.05):
    """An open square, cut by a wall one cell thick through its middle at `turn` from the x axis."""
    y, x = (np.indices((round(size / resolution),) * 2) + 0.5) * resolution - size / 2
    across = y * math.cos(turn) - x * math.sin(turn)
    free = abs(across - resolution / 2) > 0.5 * resolution * max(abs(np.cos(turn)), 0.7)
    return f0_gym.Track(f0_gym.OccupancyGrid(free, resolution, (-size / 2, -size / 2, 0)), None)


def start(track, poses, velocities, **options):
    env = f0_gym.parallel_env(track=track, cars=len(poses), **{**QUIET, **options})
    env.reset(seed=0, options={"poses": poses, "velocities": velocities})
    return env


def drive(env, actions, steps):
    """The infos of the last step, which is the first with a crash if there is one."""
    for _ in range(steps):
        infos = list(env.step(dict(zip(env.possible_agents, actions, strict=True)))[4].values())
        if any(info["crash"] for info in infos):
            break
    return infos


def energy(env):
    forward, leftward, yaw_rate = env.ground_truth()["velocity"].T
    return (3.6 * (forward**2 + leftward**2) + 0.06 * yaw_rate**2).sum() / 2


def corners(pose):
    x, y, yaw = pose
    body = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
    return x + 1j * y + (0.285 * body.real + 0.15j * body.imag) * np.exp(1j * yaw)


def overlap(a, b):
    """Whether two convex outlines overlap, by their separating axes."""
    axes = [(outline[1] - outline[k]) for outline in (a, b) for k in (0, 2)]
    shadows = [[(outline / axis).real for outline in (a, b)] for axis in axes]
    return all(one.min() < two.max() and two.min() < one.max() for one, two in shadows)


@pytest.mark.parametrize("turn", [0.0, 0.07, 0.4, math.pi / 4])
def test_a_graze_is_a_touch_and_the_car_slides_on_along_any_wall(turn):
    place = (-4 - 0.35j) * np.exp(1j * turn)
    env = start(room(turn), [[place.real, place.imag, turn + 0.08]], [[4, 0, 0]])
    (info,) = drive(env, [(0, 4)], 60)
    assert info["touches"] >= 1 and info["crashes"] == 0
    assert env.ground_truth()["velocity"][0, 0] > 3.5


def test_a_rear_end_hit_shares_the_momentum_as_an_inelastic_one_does():
    poses = [[0, -2, 0], [-1, -2, 0]]
    env = start(room(), poses, [[1, 0, 0], [5, 0, 0]], vehicle=ICE, contact="slide")
    infos = drive(env, [(0, 1), (0, 5)], 10)
    assert env.ground_truth()["velocity"] == pytest.approx(np.array([[3, 0, 0]] * 2), abs=0.01)
    assert [(info["crash"], info["faults"]) for info in infos] == [("car", 0), ("car", 1)]


def test_a_corner_on_a_wall_takes_the_impulse_of_the_closed_form():
    yaw, speed = 0.3, 3.0
    env = start(room(), [[0, -0.3, yaw]], [[speed, 0, 0]], vehicle=ICE, contact="slide")
    while not drive(env, [(0, speed)], 1)[0]["touch"]:
        pass
    arm = corners([0, 0, yaw])[0]
    turning = -arm.real + 0.6 * arm.imag  # for each unit of the normal impulse, with friction
    impulse = speed * math.sin(yaw) / (1 / 3.6 - turning * arm.real / 0.06)
    truth = env.ground_truth()
    velocity = complex(*truth["velocity"][0, :2]) * np.exp(1j * truth["pose"][0, 2])
    expected = speed * np.exp(1j * yaw) - (0.6 + 1j) * impulse / 3.6
    assert abs(velocity - expected) < 0.12


@given(st.integers(0, 10_000), st.sampled_from([0.01, 0.025, 0.1]))
def test_no_contact_adds_energy_and_nothing_passes_through(seed, timestep):
    rng = np.random.default_rng(seed)
    turn = rng.uniform(0, 0.7)
    places = (np.array([-0.8, 0, 0.8]) - 0.7j) * np.exp(1j * turn)
    poses = np.column_stack([places.real, places.imag, rng.uniform(-3, 3, 3)])
    box = -1.5j * np.exp(1j * turn)
    options = {"vehicle": ICE, "contact": "slide", "obstacles": [(box.real, box.imag, 0.3)]}
    env = start(room(turn, 5), poses, rng.uniform(-7, 7, (3, 3)), timestep=timestep, **options)
    square = box + 0.15 * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
    for _ in range(30):
        before = energy(env)
        infos = drive(env, [(0, 0)] * 3, 1)
        assert energy(env) <= before * 1.001 + 1e-9
        bodies = [corners(pose) for pose in env.ground_truth()["pose"]]
        assert (np.array(bodies) * np.exp(-1j * turn)).imag.max() < 0.08
        for index, body in enumerate(bodies):
            assert not any(overlap(body, other) for other in [square, *bodies[:index]])
    assert sum(info["touches"] for info in infos) > 0


def test_leaning_on_a_wall_is_one_touch_and_the_car_can_back_away():
    env = start(room(), [[0, -0.4, math.pi / 2]], [[0.4, 0, 0]])
    (info,) = drive(env, [(0, 0.4)], 80)
    assert (info["touches"], info["crashes"], info["touch"]) == (1, 0, "wall")
    drive(env, [(0, -1)], 40)
    assert env.ground_truth()["pose"][0, 1] < -0.9


def on_oval(places, speeds, **options):
    """Cars at (s, d, heading error) on the oval's first straight."""
    track = f0_gym.load_track("oval")
    poses = []
    for s, d, error in places:
        here, ahead = track.to_world([(s, d), (s + 0.1, d)])
        poses.append([*here, math.atan2(*(ahead - here)[::-1]) + error])
    return track, start(track, poses, [[speed, 0, 0] for speed in speeds], laps=2, **options)


def test_a_crash_into_a_wall_restarts_the_car_there_while_the_other_races_on():
    track, env = on_oval([(3, 0, 1.0), (0.5, 0, 0)], [4, 1])
    crashed, other = drive(env, [(0, 4), (0, 1)], 60)
    assert (crashed["crash"], crashed["restarted"], crashed["faults"]) == ("wall", True, 1)
    assert (crashed["rewards"]["crash"], crashed["rewards"]["fault"]) == (1, 1)
    truth = env.ground_truth()
    assert env.agents == ["car_0", "car_1"] and not other["restarted"]
    assert not truth["velocity"][0].any() and truth["velocity"][1, 0] > 0.9
    assert 3 < track.to_frenet(truth["pose"][0, :2])[0] < 5
    assert drive(env, [(0, 1), (0, 1)], 20)[0]["touches"] == 1


@pytest.mark.parametrize(
    ("places", "speeds", "blamed"),
    [
        ([(3, 0, 0), (1.5, 0, 0)], [1, 5], 1),  # it runs into the back
        ([(3.2, 0.7, -0.6), (1, 0, 0)], [2, 5.5], 0),  # it cuts in ahead
        ([(1, 0, 0), (1, -0.9, 0.6)], [3.5, 4.3], 1),  # it turns into the side
        ([(5, 0, math.pi), (1, 0, 0)], [1, 4], 0),  # it drives the wrong way
    ],
)
@pytest.mark.parametrize("swapped", [False, True])
def test_the_car_at_fault_restarts_two_metres_behind(places, speeds, blamed, swapped):
    if swapped:
        places, speeds, blamed = places[::-1], speeds[::-1], 1 - blamed
    track, env = on_oval(places, speeds)
    infos = drive(env, [(0, speed) for speed in speeds], 60)
    assert [info["crash"] for info in infos] == ["car", "car"]
    assert [info["faults"] for info in infos] == [blamed == 0, blamed == 1]
    s = track.to_frenet(env.ground_truth()["pose"][:, :2])[:, 0]
    assert (s[1 - blamed] - s[blamed]) % track.length == pytest.approx(2.0, abs=0.15)


@pytest.mark.parametrize("contact", ["retire", "restart"])
def test_with_no_contact_between_cars_walls_still_stop_them(contact):
    _, env = on_oval([(3, 0, 0), (1.5, 0, 0)], [1, 5], car_contact=False, contact=contact)
    assert [info["crash"] for info in drive(env, [(0, 1), (0, 5)], 400)] == [None, "wall"]
