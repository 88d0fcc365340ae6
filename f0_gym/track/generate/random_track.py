"""Make a track from a seed.

A rounded rectangle is bent by random edits. An edit is kept only if the track stays drivable, so
there is always one.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_number
from f0_gym.track.generate.layout import (
    Layout,
    Obstacle,
    draw_track,
    measure_corners,
    measure_straights,
    swerve_length,
    trace,
)
from f0_gym.track.track import STATION_SPACING, Track

_EDITS = 220
_WIDTH_SPREAD = 0.1  # the width varies by this share to either side of the one asked for
_WALL = 0.4  # m, the least between two parts of the track
_GRID_STRAIGHT = 7.0  # m
_GAP = 1.0  # m, the least that is left beside an obstacle
_OBSTACLE_RADII = (0.15, 0.3)  # m
_CLEAR_START = 5.0  # m to each side of the start line in which no obstacle stands
_OBSTACLE_SPACING = 1.5  # swerve lengths
_LEAST_OFFSET = 0.05  # m from the centreline to an obstacle
_MOST_OFFSET = 0.6  # of the way to where it would touch the wall
_BEND_STATIONS = 15  # to each side of an obstacle, over which the turn is measured
_BEND = 0.3  # rad of that turn, from which the obstacle is in a bend

# The shape. Changing any number here changes the track of every seed.
_LEAST_RADIUS = 1.2  # m
_RADIUS_SPREAD = (-0.5, 0.7)  # the logarithm of a corner's radius over the usual one
_TURNS = (0.1, 2.7)  # rad, the least and the most at a corner
_BAY_CHANCE = 0.4  # that an edit adds corners rather than moves them
_BAY_PLACES = (0.2, 0.8)  # shares of the way along a side
_MOVE = 0.35  # of a side's length: the standard deviation of a corner's move
_SPARE_USED = 0.95  # of the length that a side has to spare, that larger radii may take
_FITTING_ROUNDS = 4
_MOST_CHECKED = 250  # points at which a layout is checked against itself


class _Brief(NamedTuple):
    """What every accepted layout must meet."""

    length: float  # m
    least_radius: float  # m
    least_apart: float  # m between two parts of the centreline
    least_straight: float  # m, at the start line


class _Style(NamedTuple):
    """What `tightness` sets."""

    usual_radius: float  # m
    most_corners: int
    most_turning: float  # rad in a lap, to either side
    most_straightening: float  # rad of that, which one edit may take away
    bay_depth: float  # of a side's length: the standard deviation of a bay's depth


def generate_track(
    seed: int,
    *,
    length: float = 60.0,
    width: float = 2.4,
    tightness: float = 0.5,
    obstacles: int = 0,
) -> Track:
    """A drivable loop of `length` and about `width` metres, with `obstacles` round posts on it.

    Args:
        seed: The same seed and options give the same track. Half of the seeds run clockwise.
        length: Metres of centreline, from 10 + 5 · width to 500. Swerves around obstacles add a few
            percent.
        width: Metres from wall to wall, from 1 to 10. It varies by 10% along the lap.
        tightness: From 0, a few sweeping bends, to 1, as many sharp ones as fit.
        obstacles: The number of posts, at most about one in 5 m. Each has a gap of 1 m or more
            beside it, so they need a width of 1.5 m.
    """
    seed = check_count("track seed", seed, 0)
    width = check_number("track width", width, 1.0, 10.0)
    shortest = math.ceil(5.0 * width + 10.0)
    length = check_number(f"the length of a track {width:g} m wide", length, shortest, 500.0)
    tightness = check_number("track tightness", tightness, 0.0, 1.0)
    obstacles = check_count("track obstacles", obstacles, 0)
    _check_room(length, width, obstacles)

    rng = np.random.default_rng(seed)
    layout = _grow_layout(rng, length, width, tightness)
    return draw_track(layout, f"random:{seed}", _place_obstacles(rng, layout, obstacles))


def _check_room(length: float, width: float, obstacles: int) -> None:
    least_width = (_GAP + 2 * _OBSTACLE_RADII[0]) / (1 - _WIDTH_SPREAD)
    if obstacles and width < least_width:
        raise ValueError(
            f"obstacles leave no way past on a track {width:g} m wide; give a width of 1.5 or more"
        )
    usable = 0.99 * length - 2 * _CLEAR_START  # a fitted lap can come out a little short
    most = 1 + int(usable / _obstacle_spacing(width * (1 + _WIDTH_SPREAD)))
    if obstacles > most:
        raise ValueError(
            f"{obstacles} obstacles do not fit on {length:g} m of track; "
            f"give at most {most}, or more length"
        )


def _obstacle_spacing(width: float) -> float:
    return _OBSTACLE_SPACING * swerve_length(width)


def _style(tightness: float, length: float, least_radius: float) -> _Style:
    return _Style(
        usual_radius=least_radius * (1.2 + 4.0 * (1 - tightness) ** 2),
        most_corners=5 + round(length / least_radius * (0.04 + 0.3 * tightness)),
        most_turning=math.tau + 0.7 + tightness * 0.55 * length / least_radius,
        most_straightening=0.4 * (1.1 - tightness),
        bay_depth=0.2 + 0.7 * tightness,
    )


def _grow_layout(rng: np.random.Generator, length: float, width: float, tightness: float) -> Layout:
    widest = width * (1 + _WIDTH_SPREAD)
    radius = max(widest / 2 + _WALL, _LEAST_RADIUS)
    across = max(2.1 * radius, length / 7)
    along = length / 2 + (4 - math.pi) * radius - across
    brief = _Brief(length, radius, widest + _WALL, min(_GRID_STRAIGHT, 0.9 * (along - 2 * radius)))
    style = _style(tightness, length, radius)

    def draw_corners(points: Array) -> Array:
        """Rows of x, y, the radius wished for, and width."""
        radii = style.usual_radius * np.exp(rng.uniform(*_RADIUS_SPREAD, len(points)))
        widths = width * (1 + _WIDTH_SPREAD * rng.uniform(-1, 1, len(points)))
        return np.column_stack([points, radii, widths])

    plan = draw_corners(np.array([[along, 0.0], [along, across], [0.0, across], [0.0, 0.0]]))
    layout = Layout(plan[:, :2], np.full(4, radius), plan[:, 3])
    for _ in range(_EDITS):
        sides, _, turns = measure_corners(plan[:, :2])
        at = int(rng.choice(len(plan), p=sides / sides.sum()))
        edited = plan.copy()
        side = plan[at, :2] - plan[at - 1, :2]
        reach = min(sides[at], length / 6)
        if len(plan) < style.most_corners and rng.random() < _BAY_CHANCE:
            # Push out a bay, or a single corner, from the side that leads to corner `at`.
            shares = np.sort(rng.uniform(*_BAY_PLACES, rng.integers(1, 3)))
            push = side[::-1] * (-1, 1) * rng.normal(0.0, style.bay_depth)
            bay = draw_corners(plan[at - 1, :2] + shares[:, None] * side + push)
            edited = np.insert(plan, at, bay, axis=0)
        else:
            edited[[at, at - int(rng.integers(2))], :2] += rng.normal(0.0, _MOVE * reach, 2)
        turning = np.abs(measure_corners(edited[:, :2])[2]).sum()
        least_turning = np.abs(turns).sum() - style.most_straightening
        fitted = _fit(edited, brief) if least_turning < turning < style.most_turning else None
        if fitted is not None:
            plan = np.column_stack([fitted.corners, edited[:, 2:]])
            layout = fitted
    return _turn_to_start(layout, mirror=bool(rng.integers(2)))


def _fit(plan: Array, brief: _Brief) -> Layout | None:
    """The plan scaled to length, with radii that fit; None if it is not drivable."""
    sides, _, turns = measure_corners(plan[:, :2])
    turns = np.abs(turns)
    if turns.min() < _TURNS[0] or turns.max() > _TURNS[1]:
        return None
    # m of each side that a corner takes, for a metre of radius
    cuts = np.tan(turns / 2)
    scale = 1.0
    extra = np.maximum(plan[:, 2] - brief.least_radius, 1e-6)
    for _ in range(_FITTING_ROUNDS):
        spare = scale * sides - brief.least_radius * (cuts + np.roll(cuts, 1))
        spare[spare.argmax()] -= brief.least_straight
        granted = np.clip(_SPARE_USED * spare / (extra * cuts + np.roll(extra * cuts, 1)), 0.0, 1.0)
        radii = brief.least_radius + extra * np.minimum(granted, np.roll(granted, -1))
        scale = (brief.length + radii @ (2 * cuts - turns)) / sides.sum()
    layout = Layout(plan[:, :2] * scale, radii, plan[:, 3])
    straights = measure_straights(layout)
    if straights.min() < 0.0 or straights.max() < brief.least_straight:
        return None
    return layout if _keeps_apart(layout, brief) else None


def _keeps_apart(layout: Layout, brief: _Brief) -> bool:
    """Whether the track stays a wall's thickness from every other part of itself."""
    spacing = max(0.25 * brief.least_apart, brief.length / _MOST_CHECKED)
    points = trace(layout, spacing)[0]
    least = math.hypot(brief.least_apart, spacing)  # the line may come nearer between the points
    squares = (points**2).sum(axis=1)
    first, second = np.nonzero(squares[:, None] + squares - 2 * points @ points.T < least**2)
    steps = np.abs(first - second)
    return bool(np.minimum(steps, len(points) - steps).max() * spacing < math.pi / 2 * least)


def _turn_to_start(layout: Layout, mirror: bool) -> Layout:
    """The same layout with its longest straight first, and running along +x."""
    first = int(measure_straights(layout).argmax())
    corners, radii, widths = (np.roll(values, -first, axis=0) for values in layout)
    points = (corners - corners[-1]) @ np.array([1, 1j])
    points *= abs(points[0]) / points[0]
    return Layout(
        np.column_stack([points.real, -points.imag if mirror else points.imag]), radii, widths
    )


def _place_obstacles(rng: np.random.Generator, layout: Layout, count: int) -> list[Obstacle]:
    line, widths = trace(layout, STATION_SPACING)
    spacing = _obstacle_spacing(widths.max())
    slack = max(len(line) * STATION_SPACING - 2 * _CLEAR_START - (count - 1) * spacing, 0.0)
    placed = []
    for s in _CLEAR_START + np.sort(rng.uniform(0.0, slack, count)) + spacing * np.arange(count):
        at = round(s / STATION_SPACING)
        around = line.take([at - _BEND_STATIONS, at, at + _BEND_STATIONS], axis=0, mode="wrap")
        before, here, after = around @ np.array([1, 1j])
        turn = np.angle((after - here) / (here - before))
        # In a bend it stands on the inside, as a swerve to the inside could be tighter than a car
        # can turn.
        side = np.sign(turn) if abs(turn) > _BEND else rng.choice([-1.0, 1.0])
        half = widths[at] / 2
        radius = min(rng.uniform(*_OBSTACLE_RADII), half - _GAP / 2)
        least = max(_GAP + radius - half, _LEAST_OFFSET)
        most = max(least, _MOST_OFFSET * (half - radius))
        placed.append(Obstacle(s, side * rng.uniform(least, most), radius))
    return placed
