"""Count touches, and tell which of them are crashes."""

import math

from f0_gym.jit.compiler import kernel
from f0_gym.sim.contact.fault import extend_trail, find_fault
from f0_gym.sim.contact.restart import restart_cars
from f0_gym.sim.state import CAR_CONTACT, FAULT_TERM, RESTART, TOUCH_TERM, World
from f0_gym.support.arrays import Record

_SAME_TOUCH = 0.25  # s; contacts closer together than this are one touch
# m/s of sudden change in a car's velocity. By the rules a crash moves an object more than 5 cm, and
# at this speed one slides that far against a friction of 0.65.
_CRASH_IMPACT = 0.8
_IMPACT_TIME = 0.05  # s in which an impact fades, so that leaning on a wall never adds up to one
_CRASH_PUSH = 1.6  # m/s of change in all, when one car pushes another steadily
_AFTERMATH = 1.0  # s after a touch between cars in which a spin or a crash counts as its result


@kernel(allocates=False)
def note_touch(world: World, race: int, kind: int, i: int, j: int, impulse: float) -> None:
    """Car `i` has met car `j`, or scenery if `j` is `i`, with a normal `impulse` in N·s."""
    now = world.races[race].time
    first = world.cars[race, i].contact
    is_new = i != j and not (first.rival == j and now - first.rival_time <= _SAME_TOUCH)
    blamed = find_fault(world, race, i, j) if is_new else first.blamed
    for side in range(1 if i == j else 2):
        own, other = (j, i) if side else (i, j)
        car = world.cars[race, own]
        contact = car.contact
        if now - contact.last_touch > _SAME_TOUCH:
            contact.touches += 1
            world.terms[race, own, TOUCH_TERM] += 1.0
            contact.pushed = 0.0
            contact.crashed = False
        change = impulse / world.setups[race, own].mass
        contact.last_touch = now
        contact.impact += change
        contact.touch = CAR_CONTACT if contact.touch == CAR_CONTACT else kind
        if i != j:
            contact.pushed += change
            contact.rival = other
            contact.rival_time = now
            contact.blamed = blamed
            if is_new:
                contact.faced_forward = _faces_forward(world, race, car)


@kernel(allocates=False, inline=True)
def call_crashes(world: World, race: int) -> None:
    """After a physics step: count its crashes, and restart their cars if the rules say so."""
    now = world.races[race].time
    timestep = world.rules[0].timestep
    for i in range(world.cars.shape[1]):
        car = world.cars[race, i]
        if now - car.contact.last_touch <= _AFTERMATH and car.running:
            _judge_touch(world, race, i)
        car.contact.impact *= max(1.0 - timestep / _IMPACT_TIME, 0.0)
        extend_trail(car, now + timestep)


@kernel(allocates=False)
def _judge_touch(world: World, race: int, i: int) -> None:
    now = world.races[race].time
    car = world.cars[race, i]
    contact = car.contact
    has_rival = now - contact.rival_time <= _AFTERMATH
    spun = has_rival and contact.faced_forward and not _faces_forward(world, race, car)
    hit = contact.last_touch == now and (
        contact.impact > _CRASH_IMPACT or contact.pushed > _CRASH_PUSH
    )
    if contact.crashed or not (hit or spun):
        return
    # A car that was to blame for a light touch and then crashes by itself takes nobody with it.
    between_cars = contact.rival_time == now or (has_rival and contact.blamed != i)
    other = contact.rival if between_cars else i
    blamed = contact.blamed if between_cars else i
    for side in range(2 if between_cars else 1):
        index = other if side else i
        own = world.cars[race, index].contact
        if world.cars[race, index].running:
            world.scores[race, index].crash = (
                CAR_CONTACT if has_rival and (between_cars or not hit) else contact.touch
            )
            own.crashes += 1
            own.crashed = True
            own.faced_forward = False
            own.faults += index == blamed
            world.terms[race, index, FAULT_TERM] += index == blamed
    if world.rules[0].contact == RESTART:
        restart_cars(world, race, i + other - blamed, blamed)


@kernel(allocates=False, inline=True)
def _faces_forward(world: World, race: int, car: Record) -> bool:
    has_loop = world.tracks[world.races[race].track].length > 0.0
    return not has_loop or math.cos(car.yaw - car.heading) > 0.0
