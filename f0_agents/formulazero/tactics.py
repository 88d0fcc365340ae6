"""How a member reacts to a rival: where it aims its goals, and how hard it then corners."""

import math
from typing import NamedTuple

from f0_agents.formulazero.state import PlanningState
from f0_agents.formulazero.trajectory.style import Style
from f0_agents.prediction.reference_line import ReferenceLine, waypoint_at
from f0_gym.toolkit import Array, kernel, wrap

# Each is from −1 to 1. docs/formulazero.md describes them.
TACTICS = ("side", "inside", "cover", "braking", "comeback")
_SIDE, _INSIDE, _COVER, _BRAKING, _COMEBACK = range(len(TACTICS))

_FIGHT_RANGE = 3.5  # m along the line within which a rival has its full effect,
_FADING = 2.0  # m, and over which that then fades
_LEVEL = 0.6  # m over which leading turns into trailing
_AIM_TIME = 1.0  # s ahead, about where a goal lies
_BEND_TIMES = (0.8, 1.2, 1.6, 2.0)  # s ahead, at which the next bend is read
_BEND_RADIUS = 8.0  # m; a tighter bend has a clear inside
_ROLLING = 2.0  # m/s, the least that those times are turned into distances with
_SIDE_OFFSET = 0.8  # m from the line
_INSIDE_OFFSET = 1.2
_CLEAR = 1.0  # m across from a rival
_OWN_SIDE = 3.0  # m of room that weigh as much as being a metre to that side already
_REACTION_WEIGHT = 2.0  # of each aim; a sum of 1 gives the full focus
_LATE_BRAKING = 0.09  # the share more of its grip that it uses, which a tracker can just follow
_LIFTING = 0.2  # the share less, when it gives way


class Fight(NamedTuple):
    """A car's place against its rival. Offsets are in m to the left of the line."""

    leading: float  # from 0 to 1: how closely it is followed
    trailing: float  # and how closely it follows
    inside: float  # the offset of the inside of the next bend
    rival: float  # the rival's offset
    clear: float  # the offset that is clear of the rival


@kernel(allocates=False)
def read_fight(reference: ReferenceLine, state: PlanningState, s: float, d: float) -> Fight:
    """That with a rival at `s` and `d`. With an `s` of NaN there is none."""
    speed = max(state.speed, _ROLLING)
    curvature = 0.0
    for time in _BEND_TIMES:
        curvature += waypoint_at(reference, state.s + time * speed).curvature / len(_BEND_TIMES)
    inside = _INSIDE_OFFSET * math.tanh(_BEND_RADIUS * curvature)
    if math.isnan(s):
        return Fight(0.0, 0.0, inside, 0.0, 0.0)
    lead = wrap(state.s - s, reference.frame.length)
    nearness = min(max(1.0 - (abs(lead) - _FIGHT_RANGE) / _FADING, 0.0), 1.0)
    leading = nearness * min(max(1.0 + lead / _LEVEL, 0.0), 1.0)
    room = waypoint_at(reference, state.s + _AIM_TIME * speed)
    leftward = min(room.left - d, _CLEAR) - min(d - room.right, _CLEAR)
    clear = d + math.copysign(_CLEAR, leftward + _OWN_SIDE * (state.d - d))
    return Fight(leading, nearness - leading, inside, d, clear)


@kernel(allocates=False)
def react(style: Style, tactics: Array, fight: Fight) -> Style:
    """The style of one plan."""
    side, inside, cover = tactics[_SIDE], tactics[_INSIDE], tactics[_COVER]
    braking, comeback = tactics[_BRAKING], tactics[_COMEBACK]
    nearness = fight.leading + fight.trailing
    total = aim = 0.0
    for weight, offset in (
        (abs(side) * nearness, math.copysign(_SIDE_OFFSET, side)),
        (abs(inside) * nearness, math.copysign(1.0, inside) * fight.inside),
        (abs(cover) * fight.leading, fight.rival if cover > 0 else fight.clear),
        (abs(comeback) * fight.trailing, fight.clear if comeback > 0 else fight.rival),
    ):
        total += _REACTION_WEIGHT * weight
        aim += _REACTION_WEIGHT * weight * offset
    effort = _LATE_BRAKING * nearness
    if braking < 0.0:
        effort = _LIFTING * fight.leading
    cornering = style.cornering * (1.0 + braking * effort)
    return Style(style.drive, cornering, style.edge_margin, aim / max(total, 1e-9), min(total, 1.0))
