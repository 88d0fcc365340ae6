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


class _Brief(NamedTuple):
    """What every accepted layout must meet."""

    length: float  # m
    least_radius: float  # m
    least_apart: float  # m between two parts of the centreline
    least_straight: float  # m, at the start line


def generate_track(
    seed: int,
    *,
    length: float = 60.0,
    width: float = 2.4,
    tightness: float = 0.5,
    obstacles: int = 0,
) -> Track:
    """A drivable loop of `length` and about `width` metres, with `obstacles` round posts on it.

    `tightness` runs from 0, a few sweeping bends, to 1, as many sharp ones as fit.
    """
    seed = check_count("track seed", seed, 0)
    width = check_number("track width", width, 1.0, 10.0)
    length = check_number(
        f"the length of a track {width:g} m wide", length, math.ceil(5.0 * width + 10.0), 500.0
    )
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
    most = 1 + int(
        (0.99 * length - 2 * _CLEAR_START) / _obstacle_spacing(width * (1 + _WIDTH_SPREAD))
    )
    if obstacles > most:
        raise ValueError(
            f"{obstacles} obstacles do not fit on {length:g} m of track; "
            f"give at most {most}, or more length"
        )


def _obstacle_spacing(width: float) -> float:
    return 1.5 * swerve_length(width)


def _grow_layout(rng: np.random.Generator, length: float, width: float, tightness: float) -> Layout:
    widest = width * (1 + _WIDTH_SPREAD)
    radius = max(widest / 2 + _WALL, 1.2)
    across = max(2.1 * radius, length / 7)
    along = length / 2 + (4 - math.pi) * radius - across
    brief = _Brief(length, radius, widest + _WALL, min(_GRID_STRAIGHT, 0.9 * (along - 2 * radius)))
    usual_radius = radius * (1.2 + 4.0 * (1 - tightness) ** 2)
    most_corners = 5 + round(length / radius * (0.04 + 0.3 * tightness))
    # rad in a lap, to either side
    most_turning = math.tau + 0.7 + tightness * 0.55 * length / radius

    def draw_corners(points: Array) -> Array:
        """Rows of x, y, the radius wished for, and width."""
        radii = usual_radius * np.exp(rng.uniform(-0.5, 0.7, len(points)))
        return np.column_stack(
            [points, radii, width * (1 + _WIDTH_SPREAD * rng.uniform(-1, 1, len(points)))]
        )

    plan = draw_corners(np.array([[along, 0.0], [along, across], [0.0, across], [0.0, 0.0]]))
    layout = Layout(plan[:, :2], np.full(4, radius), plan[:, 3])
    for _ in range(_EDITS):
        sides, _, turns = measure_corners(plan[:, :2])
        at = int(rng.choice(len(plan), p=sides / sides.sum()))
        edited = plan.copy()
        side = plan[at, :2] - plan[at - 1, :2]
        reach = min(sides[at], length / 6)
        if len(plan) < most_corners and rng.random() < 0.4:
            # Push out a bay, or a single corner, from the side that leads to corner `at`.
            shares = np.sort(rng.uniform(0.2, 0.8, rng.integers(1, 3)))
            push = side[::-1] * (-1, 1) * rng.normal(0.0, 0.2 + 0.7 * tightness)
            edited = np.insert(
                plan, at, draw_corners(plan[at - 1, :2] + shares[:, None] * side + push), axis=0
            )
        else:
            edited[[at, at - int(rng.integers(2))], :2] += rng.normal(0.0, 0.35 * reach, 2)
        turning = np.abs(measure_corners(edited[:, :2])[2]).sum()
        least_turning = np.abs(turns).sum() - 0.4 * (1.1 - tightness)
        if least_turning < turning < most_turning and (fitted := _fit(edited, brief)) is not None:
            plan = np.column_stack([fitted.corners, edited[:, 2:]])
            layout = fitted
    return _turn_to_start(layout, mirror=bool(rng.integers(2)))


def _fit(plan: Array, brief: _Brief) -> Layout | None:
    """The plan scaled to length, with radii that fit and its longest straight first; None if it is
    not drivable.
    """
    sides, _, turns = measure_corners(plan[:, :2])
    turns = np.abs(turns)
    if turns.max() > 2.7 or turns.min() < 0.1:
        return None
    # m of each side that a corner takes, for a metre of radius
    cuts = np.tan(turns / 2)
    scale = 1.0
    extra = np.maximum(plan[:, 2] - brief.least_radius, 1e-6)
    for _ in range(4):
        spare = scale * sides - brief.least_radius * (cuts + np.roll(cuts, 1))
        spare[spare.argmax()] -= brief.least_straight
        granted = np.clip(0.95 * spare / (extra * cuts + np.roll(extra * cuts, 1)), 0.0, 1.0)
        radii = brief.least_radius + extra * np.minimum(granted, np.roll(granted, -1))
        scale = (brief.length + radii @ (2 * cuts - turns)) / sides.sum()
    straights = measure_straights(Layout(plan[:, :2] * scale, radii, plan[:, 3]))
    if straights.min() < 0.0 or straights.max() < brief.least_straight:
        return None
    layout = Layout(plan[:, :2] * scale, radii, plan[:, 3])
    return layout if _keeps_apart(layout, brief) else None


def _keeps_apart(layout: Layout, brief: _Brief) -> bool:
    """Whether the track stays a wall's thickness from every other part of itself."""
    spacing = max(0.25 * brief.least_apart, brief.length / 250)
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
        before, here, after = line.take([at - 15, at, at + 15], axis=0, mode="wrap") @ np.array(
            [1, 1j]
        )
        turn = np.angle((after - here) / (here - before))
        # In a bend it stands on the inside, as a swerve to the inside could be tighter than a car
        # can turn.
        side = np.sign(turn) if abs(turn) > 0.3 else rng.choice([-1.0, 1.0])
        half = widths[at] / 2
        radius = min(rng.uniform(*_OBSTACLE_RADII), half - _GAP / 2)
        least = max(_GAP + radius - half, 0.05)
        placed.append(
            Obstacle(s, side * rng.uniform(least, max(least, 0.6 * (half - radius))), radius)
        )
    return placed
