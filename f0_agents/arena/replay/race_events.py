"""Read a recording as a spectator would: the passes, the crashes, and why each loser lost."""

import itertools
from typing import NamedTuple

import numpy as np

from f0_agents.arena.replay.recording import CarLog, Recording
from f0_gym import Track
from f0_gym.toolkit import Array

_CLEAR_LEAD = 0.3  # m; side by side, the lead changes hands without anyone passing
_STRETCH = 0.15  # of a lap, over which a loss of time is looked for
_LEAD_UP = 0.1  # s before a crash, at which speed and commands are read
_CLOSE_BEHIND = 2.5  # m between centres
_STANDING = 0.1  # m/s


class Event(NamedTuple):
    time: float  # s
    kind: str  # "pass", "crash", "forfeit", "finish", or "loss" for the reason behind a place
    car: int
    text: str  # what follows the car's name


def find_events(recording: Recording) -> list[Event]:
    """Every pass, crash, forfeit and finish, in order."""
    events = _passes(recording) if recording.track.has_loop else []
    for index, car in enumerate(recording.cars):
        events += [
            Event(time, "crash", index, _impact(recording, car, time, kind))
            for time, kind in car.crashes
        ]
        if car.forfeit:
            events.append(Event(_end(car), "forfeit", index, f"forfeits: {car.forfeit}"))
        if car.time is not None:
            events.append(Event(car.time, "finish", index, f"finishes in {car.time:.2f} s"))
    return sorted(events)


def explain_losses(recording: Recording) -> list[Event]:
    """For each car that did not win, best first: why, and the moment to watch."""
    cars = sorted(enumerate(recording.cars), key=lambda entry: entry[1].rank)
    best = cars[0][1]
    losses = []
    for index, car in cars:
        if car.forfeit:
            time = _end(car)
            text = f"forfeited at {_end(car):.2f} s: {car.forfeit}"
        elif car.time is not None:
            if car is best or best.time is None:
                continue
            time, text = _slower(recording, car, best)
        elif car.crashes and car.crashes[-1][0] >= _end(car):
            time, text = _crashed(recording, car)
        elif recording.laps is None:
            continue
        else:
            time, text = _unfinished(recording, car)
        losses.append(Event(time, "loss", index, text))
    return losses


def seconds_behind(car: CarLog, leader: CarLog) -> Array:
    """At each of the car's samples: how long ago `leader` was as far.

    Negative when it gets there later, or NaN.
    """
    reached = np.maximum.accumulate(leader.samples["progress"])
    reached, first = np.unique(reached, return_index=True)
    then = np.interp(
        car.samples["progress"], reached, leader.samples["time"][first], np.nan, np.nan
    )
    return car.samples["time"] - then


def is_behind(track: Track, position: Array, other: Array) -> bool:
    """Whether one world point is behind another nearby on the track, whatever laps their cars are
    on.
    """
    own_s, other_s = track.to_frenet([position, other])[:, 0]
    return bool((other_s - own_s) % track.length < track.length / 2)


def _passes(recording: Recording) -> list[Event]:
    events = []
    for (i, one), (j, other) in itertools.combinations(enumerate(recording.cars), 2):
        times = one.samples["time"][one.samples["time"] <= _end(other)]
        lead = one.samples["progress"][: len(times)] - _at(other, "progress", times)
        decided = np.abs(lead) >= _CLEAR_LEAD
        decided[:1] = True
        # at the line any lead counts
        decided[-1:] |= one.time is not None or other.time is not None
        moments = np.flatnonzero(decided)
        for moment in moments[1:][np.diff(lead[moments] > 0)]:
            ahead = lead[moment] > 0
            level = np.flatnonzero((lead[:moment] > 0) != ahead)[-1] + 1
            passer, passed = (i, other) if ahead else (j, one)
            events.append(Event(float(times[level]), "pass", passer, f"passes {passed.name}"))
    return events


def _impact(recording: Recording, car: CarLog, time: float, kind: str) -> str:
    if kind == "wall":
        return "hits a wall"
    position = _position(car, time)
    others = [other for other in recording.cars if other is not car]
    others = [other for other in others if _end(other) >= time] or others
    if not others:
        return "hits a car"
    other = min(others, key=lambda other: float(np.linalg.norm(_position(other, time) - position)))
    if not recording.track.has_loop:
        return f"collides with {other.name}"
    behind = is_behind(recording.track, position, _position(other, time))
    return f"runs into {other.name}" if behind else f"is hit by {other.name}"


def _crashed(recording: Recording, car: CarLog) -> tuple[float, str]:
    time, kind = car.crashes[-1]
    row = min(
        int(np.searchsorted(car.samples["time"], time - _LEAD_UP)), len(car.samples["time"]) - 1
    )
    (forward, leftward, _), (steering, speed) = (
        car.samples["velocity"][row],
        car.samples["action"][row],
    )
    text = f"{_impact(recording, car, time, kind)} at {time:.2f} s{_place(recording, car, time)}."
    text += f" Just before, it was doing {forward:.1f} m/s"
    if forward > 1.0 and abs(slip := np.degrees(np.arctan2(leftward, forward))) > 15:
        text += f", sliding at {abs(slip):.0f}°"
    if np.isfinite(speed):
        side = "left" if steering > 0 else "right"
        lock = f"full {side} lock" if abs(steering) >= 0.98 * car.vehicle.max_steering else None
        turn = lock or (
            f"{abs(steering):.2f} rad {side}" if abs(steering) >= 0.005 else "no steering"
        )
        text += f" and asking for {speed:.3g} m/s with {turn}"
    return time, text + "."


def _slower(recording: Recording, car: CarLog, winner: CarLog) -> tuple[float, str]:
    assert car.time is not None and winner.time is not None
    text = f"finishes {car.time - winner.time:.2f} s behind."
    times = car.samples["time"]
    progress = np.maximum.accumulate(car.samples["progress"])
    stretch = _STRETCH * recording.track.length
    gaps = seconds_behind(car, winner)
    ends = np.searchsorted(progress, progress + stretch).clip(max=len(times) - 1)
    lost = np.nan_to_num(gaps[ends] - gaps)
    first = int(lost.argmax())
    if lost[first] >= 0.005:
        taken = times[ends[first]] - times[first]
        covered = progress[ends[first]] - progress[first]
        text += (
            f" It loses most, {lost[first]:.2f} s, in the {covered:.0f} m from {times[first]:.1f} s"
        )
        text += f"{_place(recording, car, times[first])}, averaging {covered / taken:.1f} m/s"
        text += f" to the winner's {covered / max(taken - lost[first], 1e-3):.1f}."
    lead = _at(winner, "progress", times) - progress
    following = np.mean((lead > 0) & (lead < _CLOSE_BEHIND) & (times <= winner.time))
    if following >= 0.25:
        text += (
            f" It is within {_CLOSE_BEHIND} m behind the winner for {following:.0%} of the race."
        )
    return float(times[first]), text


def _unfinished(recording: Recording, car: CarLog) -> tuple[float, str]:
    assert recording.laps is not None
    covered = max(car.samples["progress"][-1], 0.0)
    whole = recording.laps * recording.track.length
    text = f"has covered {covered:.0f} of {whole:.0f} m when the race ends at {_end(car):.1f} s."
    moving = car.samples["time"][np.abs(car.samples["velocity"][:, 0]) > _STANDING]
    if not len(moving):
        return 0.0, f"{text} It never moves."
    if _end(car) - moving[-1] > 1.0:
        return float(
            moving[-1]
        ), f"{text} It stands still from {moving[-1]:.1f} s{_place(recording, car, moving[-1])}."
    return _end(car), text


def _place(recording: Recording, car: CarLog, time: float) -> str:
    if not recording.track.has_loop:
        return ""
    laps, metres = divmod(max(float(_at(car, "progress", time)), 0.0), recording.track.length)
    return f" (lap {laps + 1:.0f}, {metres:.0f} m)"


def _position(car: CarLog, time: float) -> Array:
    return np.array(
        [np.interp(time, car.samples["time"], car.samples["pose"][:, axis]) for axis in (0, 1)]
    )


def _at(car: CarLog, series: str, times: Array | float) -> Array:
    return np.asarray(np.interp(times, car.samples["time"], car.samples[series]))


def _end(car: CarLog) -> float:
    return float(car.samples["time"][-1])
