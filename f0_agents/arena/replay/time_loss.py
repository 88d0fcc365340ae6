"""Split the time by which one car finished behind another into its causes, corner by corner.

The race is cut into short stretches of track. In each, with l the distance that a car drove and v
its mean speed, the time lost is

l / v - l_w / v_w  =  (l - l_w) / v_w  +  l (1 / v - 1 / v_w)

The first term is the line's. The second is the speed's, and goes to a corner, to braking or to a
straight. A stretch in which either car was held up, or recovering from a crash, goes wholly to
that.
"""

import itertools
from typing import NamedTuple

import numpy as np

from f0_agents.arena.replay.corners import find_corners
from f0_agents.arena.replay.recording import CarLog, Recording
from f0_gym import Track
from f0_gym.toolkit import Array

CAUSES = ("line", "corner speed", "braking", "straights", "traffic", "crashes")
_LINE, _CORNER_SPEED, _BRAKING, _STRAIGHTS, _TRAFFIC, _CRASHES = range(len(CAUSES))
CLOSE_BEHIND = 2.5  # m between centres

_STRETCH = 0.2  # m
_LAUNCH = 1.0  # m past the front car's slot, up to which all time lost is the start's
_SLOWED = 0.95  # of its peak speed on a straight: below this, a car has begun to brake
_PULLING_AWAY = 1.1  # times a car's speed: a car ahead that is faster does not hold it up
_RECOVERED = 0.9  # of the other car's speed at the same place
_LONGEST_RECOVERY = 10.0  # m after a crash


class TimeLoss(NamedTuple):
    """Seconds lost, or gained if negative. `start` and `by_corner` add up to the final gap."""

    start: float  # by the grid slot and the first metre
    by_corner: Array  # (corners, CAUSES), over all laps; one row if the track has no corner
    extra_distance: float  # m driven beyond the winner's, crashes and traffic aside
    worst_time: float  # s: when it began the one passage of a corner that cost most


class _Passage(NamedTuple):
    """One car's way through the stretches."""

    times: Array  # (stretches + 1,) at which it first reached each boundary
    distances: Array  # (stretches,) driven in each
    speeds: Array  # (stretches,)


def split_time_loss(recording: Recording, car: CarLog, winner: CarLog) -> TimeLoss:
    """Where `car` lost time to `winner`. Both must have finished."""
    progress = [one.samples["progress"] for one in (car, winner)]
    first = max(values[0] for values in progress) + _LAUNCH
    last = min(values.max() for values in progress)
    if recording.laps:
        last = min(last, recording.laps * recording.track.length)
    bounds = np.linspace(first, last, max(round((last - first) / _STRETCH), 1) + 1)
    middles = (bounds[:-1] + bounds[1:]) / 2
    own = _passage(car, bounds)
    best = _passage(winner, bounds)
    lost = np.diff(own.times) - np.diff(best.times)
    by_line = (own.distances - best.distances) / best.speeds
    inside, corner = _locate_corners(recording.track, middles)

    losses = _split_speed_loss(lost - by_line, own.speeds, best.speeds, inside)
    losses[:, _LINE] = by_line
    others = [other for other in recording.cars if other is not car and other is not winner]
    held_up = np.zeros(len(lost), bool)
    recovering = np.zeros(len(lost), bool)
    for one, passage, other_passage in ((car, own, best), (winner, best, own)):
        held_up |= _is_held_up(passage, middles, others, recording.track.length)
        recovering |= _is_recovering(one, passage, other_passage)
    for cause, applies in ((_TRAFFIC, held_up), (_CRASHES, recovering)):
        losses[applies] = 0.0
        losses[applies, cause] = lost[applies]

    by_corner = np.zeros((max(len(find_corners(recording.track)), 1), len(CAUSES)))
    np.add.at(by_corner, corner, losses)
    entries = np.flatnonzero(np.diff(corner, prepend=-1))
    return TimeLoss(
        start=float(own.times[0] - best.times[0]),
        by_corner=by_corner,
        extra_distance=float((own.distances - best.distances)[~(held_up | recovering)].sum()),
        worst_time=float(own.times[entries[np.add.reduceat(lost, entries).argmax()]]),
    )


def times_at(car: CarLog, progress: Array) -> Array:
    """When the car first got as far as each of `progress`; NaN where it never did."""
    reached, first = np.unique(np.maximum.accumulate(car.samples["progress"]), return_index=True)
    return np.asarray(np.interp(progress, reached, car.samples["time"][first], np.nan, np.nan))


def _passage(car: CarLog, bounds: Array) -> _Passage:
    clock = car.samples["time"].astype(float)
    # From speeds rather than poses, whose noise would lengthen the line.
    speeds = np.hypot(*car.samples["velocity"][:, :2].T)
    odometer = np.append(0.0, (np.diff(clock) * (speeds[1:] + speeds[:-1]) / 2).cumsum())
    times = np.nan_to_num(times_at(car, bounds), nan=clock[-1])
    distances = np.diff(np.interp(times, clock, odometer)).clip(1e-6)
    return _Passage(times, distances, distances / np.diff(times).clip(1e-6))


def _locate_corners(track: Track, progress: Array) -> tuple[Array, Array]:
    """Whether each place is in a corner, and the index of the nearest corner."""
    corners = find_corners(track)
    if not corners:
        return np.zeros(len(progress), bool), np.zeros(len(progress), int)
    half_lap = track.length / 2
    outside = [
        np.abs((progress - corner.middle + half_lap) % track.length - half_lap) - corner.length / 2
        for corner in corners
    ]
    return np.min(outside, axis=0) <= 0.0, np.argmin(outside, axis=0)


def _split_speed_loss(lost: Array, speeds: Array, best_speeds: Array, in_corner: Array) -> Array:
    """The time `lost` in each stretch by speed, as (stretches, CAUSES).

    Two cars that accelerate or brake alike keep their difference in v². So the part of that
    difference which they have at a corner's exit, or at the next one's entry, is the corner's.
    """
    deficit = best_speeds**2 - speeds**2
    corner_share = np.ones(len(lost))
    is_braking = np.zeros(len(lost), bool)
    edges = [0, *(np.flatnonzero(np.diff(in_corner)) + 1), len(lost)]
    for first, end in itertools.pairwise(edges):
        if in_corner[first]:
            continue
        straight = slice(first, end)
        has_slowed, best_has_slowed = (
            values[straight] < _SLOWED * np.maximum.accumulate(values[straight])
            for values in (speeds, best_speeds)
        )
        is_braking[straight] = has_slowed | (best_has_slowed & (deficit[straight] < 0.0))
        at_exit = deficit[first - 1] if first else 0.0
        at_entry = deficit[end] if end < len(lost) else 0.0
        carried = np.where(is_braking[straight], at_entry, at_exit)
        with np.errstate(divide="ignore", invalid="ignore"):
            corner_share[straight] = np.nan_to_num(carried / deficit[straight]).clip(0.0, 1.0)
    losses = np.zeros((len(lost), len(CAUSES)))
    losses[:, _CORNER_SPEED] = lost * corner_share
    losses[:, _BRAKING] = lost * (1.0 - corner_share) * is_braking
    losses[:, _STRAIGHTS] = lost * (1.0 - corner_share) * ~is_braking
    return losses


def _is_held_up(passage: _Passage, progress: Array, others: list[CarLog], lap: float) -> Array:
    times = (passage.times[:-1] + passage.times[1:]) / 2
    held_up = np.zeros(len(times), bool)
    for other in others:
        clock = other.samples["time"]
        lead = (np.interp(times, clock, other.samples["progress"]) - progress) % lap
        speeds = np.interp(times, clock, other.samples["velocity"][:, 0])
        is_slow = speeds < _PULLING_AWAY * passage.speeds
        held_up |= (times <= clock[-1]) & (lead < CLOSE_BEHIND) & is_slow
    return held_up


def _is_recovering(car: CarLog, passage: _Passage, other: _Passage) -> Array:
    """The stretches from each crash until the car is back up to speed."""
    recovering = np.zeros(len(passage.speeds), bool)
    for time, _ in car.crashes:
        first = max(int(np.searchsorted(passage.times, time)) - 1, 0)
        window = slice(first, first + round(_LONGEST_RECOVERY / _STRETCH))
        is_slow = passage.speeds[window] < _RECOVERED * other.speeds[window]
        is_slow[:2] = True  # it may have rolled into the next stretch before it stopped
        recovering[window] |= np.logical_and.accumulate(is_slow)
    return recovering
