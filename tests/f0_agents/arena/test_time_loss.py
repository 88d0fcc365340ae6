"""Races in which the loser differs from the winner in one planted way."""

import math
import re

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.arena.replay.corners import find_corners
from f0_agents.arena.replay.race_events import explain_losses
from f0_agents.arena.replay.recording import CarLog
from f0_agents.arena.replay.time_loss import CAUSES, split_time_loss

STRAIGHT = 20.0
RADIUS = 3.0
BEND = math.pi * RADIUS
LAP = 2 * (STRAIGHT + BEND)
S = np.arange(0.0, LAP + 0.5, 0.01)
# The start line is in the middle of a straight.
BENDS = [abs(S - middle) < BEND / 2 for middle in (LAP / 4, 3 * LAP / 4)]


@pytest.fixture(scope="module")
def stadium():
    headings = np.cumsum((BENDS[0] | BENDS[1]) * 0.01 / RADIUS)
    points = 0.01 * np.column_stack([np.cos(headings), np.sin(headings)]).cumsum(axis=0)
    floor = f0_gym.OccupancyGrid(np.ones((150, 400), bool), 0.1)
    return f0_gym.Track(floor, points[S < LAP][::10] + np.array([20.0, 4.0]))


def drive(rank=2, *, top=8.0, bends=(4.0, 4.0), braking=6.0, wide=1.0, cap=np.inf, **outcome):
    """A flying lap. `wide` multiplies the distance that is driven in the second bend."""
    speeds = np.minimum(np.select(BENDS, bends, top), cap)
    for i in range(1, len(S)):
        speeds[i] = min(speeds[i], math.sqrt(speeds[i - 1] ** 2 + 2 * 6.0 * 0.01))
    for i in range(len(S) - 2, -1, -1):
        speeds[i] = min(speeds[i], math.sqrt(speeds[i + 1] ** 2 + 2 * braking * 0.01))
    times = np.cumsum(0.01 * np.where(BENDS[1], wide, 1.0) / speeds)
    samples = {"time": times, "progress": S, "velocity": np.outer(speeds, [1.0, 0.0, 0.0])}
    time = float(np.interp(LAP, S, times))
    vehicle = f0_gym.load_vehicle()
    return CarLog(name="car", vehicle=vehicle, samples=samples, time=time, rank=rank, **outcome)


def split(track, loser, *others):
    winner = drive(1)
    recording = f0_agents.Recording(track=track, cars=[winner, loser, *others], laps=1)
    found = split_time_loss(recording, loser, winner)
    gap = loser.time - winner.time
    assert gap > 0.1 and found.start + found.by_corner.sum() == pytest.approx(gap, abs=0.01)
    return dict(zip(CAUSES, found.by_corner.T / gap, strict=True)), recording


def test_corners_are_found_where_they_were_built(stadium):
    first, second = find_corners(stadium)
    assert [first.middle, second.middle] == pytest.approx([LAP / 4, 3 * LAP / 4], abs=0.2)
    assert [first.turn, second.turn] == pytest.approx([math.pi] * 2, abs=0.1)


@pytest.mark.parametrize(
    ("planted", "cause", "corners"),
    [
        ({"wide": 1.3}, "line", [1]),
        ({"bends": (3.0, 4.0)}, "corner speed", [0]),
        ({"braking": 2.5}, "braking", [0, 1]),
        ({"top": 6.0}, "straights", [0, 1]),
    ],
)
def test_the_planted_cause_gets_the_time(stadium, planted, cause, corners):
    shares, _ = split(stadium, drive(**planted))
    assert shares[cause][corners].sum() > 0.8


def test_a_line_twice_as_long_is_not_called_a_lack_of_speed(stadium):
    _, recording = split(stadium, drive(wide=2.0))
    (loss,) = explain_losses(recording)
    assert re.search(r"It loses 2.3\d s by its line \(9.4 m longer\). Corner 2 costs", loss.text)


def test_a_line_of_the_same_length_is_not_said_to_be_longer(stadium):
    loser = drive(wide=1.3)
    is_flat_out = loser.samples["velocity"][:, 0] == 8.0
    saved = np.cumsum(is_flat_out) / is_flat_out.sum() * 0.3 * BEND / 8.0  # as many metres
    loser.samples["time"] -= saved
    loser.time -= saved[-1]
    (loss,) = explain_losses(split(stadium, loser)[1])
    assert "by its line (longer in the slow parts)" in loss.text


def test_a_crash_gets_the_time_until_the_car_is_up_to_speed(stadium):
    loser = drive(cap=np.where(abs(S - 25.0) < 0.05, 0.1, np.inf), braking=6.0)
    # It arrives at full speed, and stops at once.
    unhindered = drive().samples
    before = S < 24.95
    shift = unhindered["time"][before][-1] - loser.samples["time"][before][-1]
    loser.samples["time"] = np.where(before, unhindered["time"], loser.samples["time"] + shift)
    loser.samples["velocity"][before] = unhindered["velocity"][before]
    loser.time += shift
    loser.crashes = [(float(unhindered["time"][before][-1]), "wall")]
    shares, _ = split(stadium, loser)
    assert shares["crashes"].sum() > 0.95


def test_a_slow_car_ahead_makes_the_same_loss_traffic(stadium):
    loser = drive(cap=np.where(BENDS[1], 2.0, np.inf))
    ahead = drive(3, cap=np.where(BENDS[1], 2.0, np.inf))
    ahead.samples["progress"] = S + np.where(loser.samples["time"] > 6.0, 1.0, 25.0)
    assert split(stadium, loser)[0]["corner speed"][1] > 0.8
    assert split(stadium, loser, ahead)[0]["traffic"].sum() > 0.8


def test_a_lower_top_speed_in_a_real_race_is_lost_on_the_straights(tmp_path):
    path = tmp_path / "race.safetensors"
    specs = ["pure-pursuit", "pure-pursuit,max_speed=7"]
    result = f0_agents.race(specs, "oval", laps=2, lidar=None, pose_noise=0.03, record=path)
    (loss,) = explain_losses(f0_agents.load_recording(path))
    totals = loss.split.by_corner.sum(axis=0)
    gap = result.cars[1].time - result.cars[0].time
    assert loss.split.start + totals.sum() == pytest.approx(gap, abs=0.01)
    assert CAUSES[totals.argmax()] == "straights"
