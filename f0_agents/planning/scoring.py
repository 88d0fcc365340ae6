"""Time eight candidate routes at once, as the tracker would drive them, and cost each in seconds.

A candidate is an offset for each row, and a share of the line's speed that it holds back to until
some row. It slows for bends, for narrow gaps, and for a car that it is in line behind.
"""

import math

import numpy as np

from f0_agents.control.state import Record
from f0_agents.planning.corridor import LAST_MET, Corridor
from f0_agents.planning.following import OPENING_RATE, PULLING_OUT
from f0_agents.planning.room import ROWS, WALL_GAP
from f0_agents.planning.timing import CREEP, EXCESS, OFF_LINE, SQUEEZE_RATE
from f0_gym.toolkit import LANES, Array, Floats, bundle, kernel, where

_VECTOR = ("f4", LANES)
ROLLOUT = np.dtype(
    [
        ("offset", *_VECTOR),  # m; given
        ("length", *_VECTOR),  # m from the row before
        ("curvature", *_VECTOR),  # 1/m
        ("cornering", *_VECTOR),  # m²/s², the squared speed that the bends from here on allow
        ("most", *_VECTOR),  # the same with all else that slows it
        ("arrival", *_VECTOR),  # s
    ]
)
SCORE = np.dtype(
    [
        ("hold", *_VECTOR),  # the share of the line's speed that it keeps under; given
        ("release", *_VECTOR),  # the row from which it no longer does; given
        ("attack", *_VECTOR),  # 1 if it then no longer follows the next car, else 0; given
        ("time", *_VECTOR),  # s that it takes, and for its roughness
        ("cost", *_VECTOR),  # s, that and its danger, of which what is far ahead counts less
        ("danger", *_VECTOR),  # s for nearness and for what the car cannot do
        ("hindrance", *_VECTOR),  # above 0 if a hazard added danger or slowed it
        ("worst", *_VECTOR),  # the row of most danger
        ("passed", *_VECTOR),  # the cars ahead that it ends in front of
    ]
)

# How fast a route may be driven.
_TRAIL_BRAKING = 0.15  # the share of braking given up at full cornering
_DRIVE_SHARE = 0.92  # of the grip that cornering leaves, with which the car accelerates
_LEAST_DRIVE = 0.15  # of the grip, however hard it corners
_LEAST_BRAKING = 0.3
_CRAWL = 0.25  # m/s, the least that times are worked out with
_SQUEEZE_BEND = 0.1  # m to spare, at which SQUEEZE_RATE has doubled
_RELEASE_RATE = 0.5  # of the line's speed, by which a hold is let go in a row

# Behind a car.
_FOLLOWING_GAP = 0.12  # m, with its headway on top
_RELATIVE_BRAKING = 3.0  # m/s² by which it can out-brake that car
_MOST_OPENING = 2.0  # m/s
_IN_THE_WAY = 0.4  # of the wished gap beside it, within which a car is followed,
_COMING_ROWS = 4.0  # now or so many rows on
_CLEARING = 6.0  # m further ahead that it then counts as, for each further such gap
_YIELDING_DELAY = 0.15  # s before a car that is led lifts
_SWING = 0.5  # of its half length, by which a car at 45° to another is nearer
_LEADING = 2.0  # times further that a car behind counts as, since it must keep clear too

# Costs, in seconds.
_LATENESS = 0.6  # the share of its time that is the mean over its rows, so that it gains early
_NEAR_COST = 0.5  # for a row, times the square of the share of a wished gap that is lacking
_TOUCH_COST = 10.0  # times its fourth power
_WALL_SHARE = 0.5  # of those for a wall, which makes no surprising move,
_WISHED_WALL_GAP = 0.11  # m
_CLOSING_COST = 0.2  # for a row of an attack, times the square of the m/s beyond a safe speed
_JERK_COST = 2e-4  # for a second at 1 m/s³ more than on the line
_SLOWEST_SQUARED = 4.0  # m²/s²; below this the steering's rate limits a swerve, not the grip
_OFFSET_COST = 0.02  # for a second at 1 m from the line
_STEERING_COST = 30.0  # for a row, times the square of the curvature beyond the steering's
_FOLLOWABLE = 1.08  # times its grip at which the car may enter a route
_SKID_COST = 60.0  # times the square of the share beyond that
_DISCOUNT = 0.3  # 1/s³; danger counts less with the cube of the time, as later plans can mend it,
_FAR_SHARE = 0.15  # down to this share
_REACTION_TIME = 0.7  # s over which the doubt about a forecast grows. Then a new plan can answer
_PASSED_LEAD = 0.5  # m by which a car is clearly passed


@kernel(allocates=False)
def score(corridor: Corridor, rollout: Array, scores: Array) -> None:
    """Fill in `rollout` (ROLLOUT) and the one record of `scores` (SCORE) from what is given."""
    _measure(corridor, rollout)
    _limit_speeds(corridor, rollout, scores)
    _drive(corridor, rollout, scores)


@kernel(allocates=False, inline=True)
def _measure(corridor: Corridor, rollout: Array) -> None:
    """Fill in lengths and curvatures."""
    rows = bundle(rollout)
    stations = corridor.stations
    x, y = _point(stations[1], rows[1].offset)
    first_x, first_y = _point(stations[0], rows[0].offset)
    ax, ay = x - first_x, y - first_y
    before = math.sqrt(ax * ax + ay * ay)
    rows[0].length = rows[1].length = before
    older = old = 0.0 * before
    for i in range(1, ROWS - 1):
        next_x, next_y = _point(stations[i + 1], rows[i + 1].offset)
        bx, by = next_x - x, next_y - y
        after = max(math.sqrt(bx * bx + by * by), 1e-3)
        curvature = 2.0 * (ax * by - ay * bx) / (before * after * (before + after))
        if i == 1:
            older = old = curvature
        rows[i + 1].length = after
        rows[i - 1].curvature = 0.25 * (older + curvature) + 0.5 * old  # as the tracker reads it
        older, old = old, curvature
        x, y = next_x, next_y
        ax, ay = bx, by
        before = after
    rows[ROWS - 2].curvature = rows[ROWS - 1].curvature = old


@kernel(allocates=False, inline=True)
def _point(station: Record, offset: Floats) -> tuple[Floats, Floats]:
    return station.x - offset * station.sin, station.y + offset * station.cos


@kernel(allocates=False, inline=True)
def _wall_gap(station: Record, offset: Floats) -> Floats:
    """Metres to the nearer wall; above WALL_GAP, only that it is enough."""
    left = (offset - station.left) * station.left_rate
    return WALL_GAP - max(left, (station.right - offset) * station.right_rate)


@kernel(allocates=False, inline=True)
def _limit_speeds(corridor: Corridor, rollout: Array, scores: Array) -> None:
    """Work back from the last row to the speeds from which the car can brake for all ahead."""
    rows = bundle(rollout)
    given = bundle(scores)[0]
    limits = corridor.limits
    braking = 2.0 * min(limits.braking, limits.grip)
    cornering = most = 0.0 * given.hold + corridor.stations[ROWS - 1].speed ** 2
    for i in range(ROWS - 1, -1, -1):
        station = corridor.stations[i]
        row = rows[i]
        bend = max(abs(row.curvature), 1e-6) * (1.0 / limits.grip)
        cornering = min(cornering, 1.0 / bend)
        gap = _wall_gap(station, row.offset)
        for hazard in corridor.hazards:
            if not hazard.is_car and abs(hazard.lead[i]) * hazard.stretch[i] < hazard.reach:
                gap = min(gap, abs(row.offset - hazard.offset[i]) - hazard.breadth)
        gap = max(gap, 0.0)
        share = 1.0 + min(abs(row.offset) * (EXCESS / OFF_LINE), EXCESS)
        held = given.hold + _RELEASE_RATE * max(i - given.release, 0.0)
        share = where(given.release > 0.0, min(share, held), share)
        fastest = min(share * station.speed, limits.top_speed)
        fastest = min(fastest, CREEP + SQUEEZE_RATE * gap * (1.0 + gap * (1.0 / _SQUEEZE_BEND)))
        most = min(min(most, cornering), fastest * fastest)
        row.cornering = cornering
        row.most = most
        cornering += braking * row.length * _braking_share(cornering * bend)
        most += braking * row.length * _braking_share(most * bend)


@kernel(allocates=False, inline=True)
def _braking_share(used: Floats) -> Floats:
    """The share of its braking that is left to a car that corners with `used` of its grip."""
    return math.sqrt(max(1.0 - used * used, 0.0)) * (1.0 - _TRAIL_BRAKING * used)


@kernel(allocates=False, inline=True)
def _drive(corridor: Corridor, rollout: Array, scores: Array) -> None:
    """Drive from the car's speed to the last row, and add up the costs."""
    rows = bundle(rollout)
    total = bundle(scores)[0]
    limits = corridor.limits
    braking = 2.0 * min(limits.braking, limits.grip)
    time = lateness = duration = roughness = swerved = level = 0.0 * total.hold
    danger = urgent = hindrance = worst = worst_row = time
    speed = time + corridor.speed
    rows[0].arrival = time
    for i in range(1, ROWS):
        station = corridor.stations[i]
        row = rows[i]
        length = row.length * min(i - corridor.along / corridor.spacing, 1.0)
        slope = row.offset - rows[i - 1].offset
        soon = time + (duration if i > 2 else length / max(speed, _CRAWL))
        nearness = 0.0 * time
        most = row.most
        for hazard in corridor.hazards:
            if hazard.first <= i <= hazard.last:
                lead = (hazard.lead[i] + hazard.rate[i] * soon) * hazard.stretch[i]
                if hazard.is_next:
                    level = where(lead > 0.0, soon, level)  # when the car last did not lead
                if hazard.is_next or (hazard.is_car and not hazard.is_ahead):
                    led = max(soon - _YIELDING_DELAY - level * hazard.is_next, 0.0)
                    lead -= hazard.yielding * led * led
                lacking, following = _meet(
                    corridor, hazard, i, lead, row.offset, slope, soon, speed
                )
                nearness += _nearness_cost(lacking)
                if hazard.is_next:
                    attacks = (total.release < i) & (total.attack > 0.0)
                    excess = where(attacks, min(max(speed - following, 0.0), _MOST_OPENING), 0.0)
                    nearness += _CLOSING_COST * excess * excess
                    following = where(attacks, math.inf, following)
                most = min(most, following * following)
        hindrance += nearness + row.most - most
        row.most = most

        squared = speed * speed
        used = squared * (abs(row.curvature) * (1.0 / limits.grip))
        spare = math.sqrt(max(1.0 - used * used, 0.0))
        motor = limits.acceleration * limits.switching_speed / max(speed, limits.switching_speed)
        drive = min(motor, max(spare, _LEAST_DRIVE) * (_DRIVE_SHARE * limits.grip))
        least = min(squared - braking * length * max(spare, _LEAST_BRAKING), row.cornering)
        reached = math.sqrt(max(min(most, squared + 2.0 * length * drive), least))
        mean = max(0.5 * (speed + reached), _CRAWL)
        duration = length / mean
        time += duration
        speed = reached
        row.arrival = time
        lateness += time

        swerve = row.curvature - station.curvature
        jerk = (swerve - swerved) * max(squared, _SLOWEST_SQUARED)
        swerved = swerve
        if i > 1:
            roughness += _JERK_COST * jerk * jerk / duration
        roughness += _OFFSET_COST * row.offset * row.offset * duration
        if i >= corridor.fixed - 1:
            lacking = 1.0 - _wall_gap(station, row.offset) * (1.0 / _WISHED_WALL_GAP)
            excess = max(abs(row.curvature) - max(corridor.tightest, abs(station.curvature)), 0.0)
            here = nearness + _WALL_SHARE * _nearness_cost(lacking)
            here += _STEERING_COST * excess * excess
            danger += here
            urgency = 1.0 / (1.0 + _DISCOUNT * soon * soon * soon)
            urgent += here * (_FAR_SHARE + (1.0 - _FAR_SHARE) * urgency)
            worst_row = where(here > worst, i, worst_row)
            worst = max(worst, here)

    # The car cannot brake harder for the first bend than this.
    entry = corridor.speed**2 - 0.5 * braking * (corridor.fixed - 1) * corridor.spacing
    skid = max(entry / rows[corridor.fixed - 1].cornering - _FOLLOWABLE, 0.0)
    danger += _SKID_COST * skid * skid
    urgent += _SKID_COST * skid * skid
    passed = 0.0 * time
    for hazard in corridor.hazards:
        if hazard.is_car and hazard.is_ahead:
            lead = hazard.lead[LAST_MET] + hazard.rate[LAST_MET] * rows[LAST_MET].arrival
            passed += min(max(-lead * (1.0 / (hazard.reach + _PASSED_LEAD)), 0.0), 1.0)
    total.time = (1.0 - _LATENESS) * time + (2.0 * _LATENESS / ROWS) * lateness + roughness
    total.cost = total.time + urgent
    total.danger = danger
    total.hindrance = hindrance
    total.worst = worst_row
    total.passed = passed


@kernel(allocates=False, inline=True)
def _nearness_cost(lacking: Floats) -> Floats:
    share = min(max(lacking, 0.0), 1.0)
    squared = share * share
    return squared * (_NEAR_COST + _TOUCH_COST * squared) + _TOUCH_COST * max(lacking - 1.0, 0.0)


@kernel(allocates=False, inline=True)
def _meet(
    corridor: Corridor,
    hazard: Record,
    i: int,
    lead: Floats,
    offset: Floats,
    slope: Floats,
    time: Floats,
    speed: Floats,
) -> tuple[Floats, Floats]:
    """The share of the wished gap to a hazard that is lacking at row `i`, and the speed behind it.

    The car is there at `time`, and its offset has changed by `slope` since the row before.
    """
    doubt = min(time * (1.0 / _REACTION_TIME), 1.0)
    swing = min(abs(slope - hazard.slope[i]) * (1.0 / corridor.spacing), 1.0) * corridor.half_length
    beside = abs(offset - hazard.offset[i]) - hazard.breadth
    wished = 1.0 / (hazard.side_gap + hazard.side_doubt * doubt)
    side = (beside - _SWING * swing) * wished
    end = (abs(lead) - hazard.reach) / (hazard.end_gap + hazard.end_doubt * doubt)
    if hazard.is_car:
        end = where(lead < 0.0, _LEADING * end, end)
    outside_side, outside_end = max(side, 0.0), max(end, 0.0)
    apart = math.sqrt(outside_side * outside_side + outside_end * outside_end)
    lacking = where(time < hazard.until, 1.0 - apart - min(max(side, end), 0.0), 0.0)
    if not (hazard.is_car and hazard.is_ahead):
        return lacking, 0.0 * time + math.inf
    leader = max(hazard.rate[i] * hazard.stretch[i], 0.0)
    kept = hazard.reach + _FOLLOWING_GAP + PULLING_OUT * max(1.0 - leader, 0.0)
    spare = lead - kept - hazard.headway * speed
    coming = abs(offset - hazard.offset[i] + _COMING_ROWS * (slope - hazard.slope[i]))
    spare += _CLEARING * max(min(beside, coming - hazard.breadth) * wished - _IN_THE_WAY, 0.0)
    closing = math.sqrt(2.0 * _RELATIVE_BRAKING * max(spare, 0.0))
    closing = max(min(closing, OPENING_RATE * spare), -_MOST_OPENING)
    return lacking, where(lead > 0.0, max(leader + closing, 0.0), math.inf)
