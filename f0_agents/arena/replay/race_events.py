"""The events of a recorded race, and why each loser lost."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from f0_agents.arena.pages import with_article
from f0_agents.arena.replay.corners import find_corners
from f0_agents.arena.replay.recording import CarLog, Recording
from f0_agents.arena.replay.time_loss import (
    CAUSES,
    CLOSE_BEHIND,
    TimeLoss,
    split_time_loss,
    times_at,
)
from f0_gym import Track
from f0_gym.toolkit import Array

_CLEAR_LEAD = 0.3  # m; side by side, the lead changes hands without anyone passing
_LEAD_UP = 0.1  # s before a crash, at which speed and commands are read
_STANDING = 0.1  # m/s
_STANDING_TIME = 1.0  # s
_SLIDE_ANGLE = 15.0  # degrees of slip
_SLIDE_SPEED = 1.0  # m/s; slower, a slip angle means nothing
_FULL_LOCK = 0.98  # of the most steering
_LEAST_STEERING = 0.005  # rad
_LEAST_LOSS = 0.005  # s: less would be shown as 0.00
_MINOR_CAUSE = 0.1  # of the largest cause: smaller ones are left to the table
_LENGTH_SHARE = 0.5  # of the time lost by a line, that its length must explain to be given
_FOLLOWING_SHARE = 0.25  # of the race
_PHRASES = {
    "start": "at the start",
    "line": "by its line",
    "corner speed": "by corner speed",
    "braking": "under braking",
    "straights": "on the straights",
    "traffic": "in traffic",
    "crashes": "by crashes",
}


class Event(NamedTuple):
    time: float  # s
    kind: str  # "pass", "touch", "crash", "restart", "forfeit" or "finish"
    car: int
    text: str  # what follows the car's name


class Loss(NamedTuple):
    """Why a car did not win."""

    car: int
    time: float  # s: the moment to watch
    text: str  # what follows the car's name
    split: TimeLoss | None = None  # if it finished


def find_events(recording: Recording) -> list[Event]:
    """Every pass, touch, crash, restart, forfeit and finish, in order."""
    events = _passes(recording) if recording.track.has_loop else []
    for index, car in enumerate(recording.cars):
        for time, kind in car.touches:
            touched = _name_obstruction(recording, car, time, kind)
            events.append(Event(time, "touch", index, f"touches {touched}"))
        for time, kind in car.crashes:
            events.append(Event(time, "crash", index, _describe_crash(recording, car, time, kind)))
        events += [Event(time, "restart", index, "restarts") for time in car.restarts]
        if car.forfeit:
            events.append(Event(_end(car), "forfeit", index, f"forfeits: {car.forfeit}"))
        if car.time is not None:
            events.append(Event(car.time, "finish", index, f"finishes in {car.time:.2f} s"))
    return sorted(events)


def explain_losses(recording: Recording) -> list[Loss]:
    """An explanation for each car that did not win, from the best down."""
    cars = sorted(enumerate(recording.cars), key=lambda entry: entry[1].rank)
    best = cars[0][1]
    losses = []
    for index, car in cars:
        if car.forfeit:
            losses.append(Loss(index, _end(car), f"forfeited at {_end(car):.2f} s: {car.forfeit}"))
        elif car.time is not None:
            if car is not best and best.time is not None:
                split = split_time_loss(recording, car, best)
                text = _explain_gap(recording, car, best, split)
                losses.append(Loss(index, split.worst_time, text, split))
        elif car.has_crashed_out:
            losses.append(Loss(index, *_explain_crash(recording, car)))
        elif recording.laps is not None:
            losses.append(Loss(index, *_explain_time_out(recording, car)))
    return losses


def seconds_behind(car: CarLog, leader: CarLog) -> Array:
    """At each of the car's samples: how long ago `leader` was as far.

    Negative when it gets there later, or NaN.
    """
    return car.samples["time"] - times_at(leader, car.samples["progress"])


def is_behind(track: Track, position: Array, other: Array) -> bool:
    """Whether one world point is behind another nearby on the track, whatever their laps."""
    own_s, other_s = track.to_frenet([position, other])[:, 0]
    return bool((other_s - own_s) % track.length < track.length / 2)


def _passes(recording: Recording) -> list[Event]:
    events = []
    for (i, one), (j, other) in itertools.combinations(enumerate(recording.cars), 2):
        times = one.samples["time"][one.samples["time"] <= _end(other)]
        lead = one.samples["progress"][: len(times)] - _at(other, "progress", times)
        decided = np.abs(lead) >= _CLEAR_LEAD
        decided[:1] = True
        # At the finish line any lead counts.
        decided[-1:] |= one.time is not None or other.time is not None
        moments = np.flatnonzero(decided)
        for moment in moments[1:][np.diff(lead[moments] > 0)]:
            ahead = lead[moment] > 0
            level = np.flatnonzero((lead[:moment] > 0) != ahead)[-1] + 1
            passer, passed = (i, other) if ahead else (j, one)
            events.append(Event(float(times[level]), "pass", passer, f"passes {passed.name}"))
    return events


def _nearest_car(recording: Recording, car: CarLog, time: float) -> CarLog | None:
    position = _position(car, time)
    others = [other for other in recording.cars if other is not car]
    present = [other for other in others if _end(other) >= time] or others
    # After a restart, the other car of a crash need not be the nearest.
    present = [other for other in present if (time, "car") in other.crashes] or present
    return min(present, key=lambda one: math.dist(_position(one, time), position), default=None)


def _name_obstruction(recording: Recording, car: CarLog, time: float, kind: str) -> str:
    other = _nearest_car(recording, car, time) if kind == "car" else None
    return other.name if other else with_article(kind)


def _describe_crash(recording: Recording, car: CarLog, time: float, kind: str) -> str:
    other = _nearest_car(recording, car, time) if kind == "car" else None
    if other is None:
        return f"hits {with_article(kind)}"
    if car.faults is not None:  # the referee has decided
        if time in car.faults:
            return f"is at fault in a crash with {other.name}"
        return f"is not at fault in a crash with {other.name}"
    if not recording.track.has_loop:
        return f"collides with {other.name}"
    behind = is_behind(recording.track, _position(car, time), _position(other, time))
    return f"runs into {other.name}" if behind else f"is hit by {other.name}"


def _explain_crash(recording: Recording, car: CarLog) -> tuple[float, str]:
    time, kind = car.crashes[-1]
    times = car.samples["time"]
    row = min(int(np.searchsorted(times, time - _LEAD_UP)), len(times) - 1)
    forward, leftward, _ = car.samples["velocity"][row]
    steering, speed = car.samples["action"][row]
    text = _describe_crash(recording, car, time, kind)
    text += f" at {time:.2f} s{_place(recording, car, time)}."
    text += f" Just before, it was doing {forward:.1f} m/s"
    slip = abs(math.degrees(math.atan2(leftward, forward)))
    if forward > _SLIDE_SPEED and slip > _SLIDE_ANGLE:
        text += f", sliding at {slip:.0f}°"
    if np.isfinite(speed):
        text += f" and asking for {speed:.3g} m/s with {_describe_steering(car, steering)}"
    return time, text + "."


def _describe_steering(car: CarLog, steering: float) -> str:
    side = "left" if steering > 0 else "right"
    if abs(steering) >= _FULL_LOCK * car.vehicle.max_steering:
        return f"full {side} lock"
    return f"{abs(steering):.2f} rad {side}" if abs(steering) >= _LEAST_STEERING else "no steering"


def _explain_gap(recording: Recording, car: CarLog, winner: CarLog, split: TimeLoss) -> str:
    assert car.time is not None and winner.time is not None
    text = f"finishes {car.time - winner.time:.2f} s behind."
    causes = dict(zip(CAUSES, split.by_corner.sum(axis=0), strict=True)) | {"start": split.start}
    least = max(_MINOR_CAUSE * max(map(abs, causes.values())), _LEAST_LOSS)
    for verb, sign in (("loses", 1), ("gains", -1)):
        parts = []
        for cause in sorted(causes, key=lambda cause: -sign * causes[cause]):
            if sign * causes[cause] >= least:
                parts.append(f"{sign * causes[cause]:.2f} s {_PHRASES[cause]}")
                if cause == "line":
                    parts[-1] += f" ({_compare_lines(recording, winner, split, causes[cause])})"
        if parts:
            text += f" It {verb} {', '.join(parts)}."
    by_corner = split.by_corner.sum(axis=1)
    if len(find_corners(recording.track)) > 1 and by_corner.max() >= _LEAST_LOSS:
        text += f" Corner {by_corner.argmax() + 1} costs most, {by_corner.max():.2f} s."
    times = car.samples["time"]
    lead = _at(winner, "progress", times) - car.samples["progress"]
    following = np.mean((lead > 0) & (lead < CLOSE_BEHIND) & (times <= winner.time))
    if following >= _FOLLOWING_SHARE:
        text += f" It is within {CLOSE_BEHIND} m behind the winner for {following:.0%} of the race."
    return text


def _compare_lines(recording: Recording, winner: CarLog, split: TimeLoss, lost: float) -> str:
    """A line of the same length still costs time if its extra metres are where cars are slow."""
    assert winner.time is not None
    comparison = "longer" if lost > 0 else "shorter"
    mean_speed = (recording.laps or 1) * recording.track.length / winner.time
    if split.extra_distance / mean_speed / lost < _LENGTH_SHARE:
        return f"{comparison} in the slow parts"
    return f"{abs(split.extra_distance):.1f} m {comparison}"


def _explain_time_out(recording: Recording, car: CarLog) -> tuple[float, str]:
    assert recording.laps is not None
    covered = max(car.samples["progress"][-1], 0.0)
    whole = recording.laps * recording.track.length
    text = f"has covered {covered:.0f} of {whole:.0f} m when the race ends at {_end(car):.1f} s."
    if car.crashes:
        text += f" Crashes: {len(car.crashes)}."
    moving = car.samples["time"][np.abs(car.samples["velocity"][:, 0]) > _STANDING]
    if not len(moving):
        return 0.0, f"{text} It never moves."
    stop = float(moving[-1])
    if _end(car) - stop > _STANDING_TIME:
        return stop, f"{text} It stands still from {stop:.1f} s{_place(recording, car, stop)}."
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
