"""The one kernel that Python calls: it starts, steps and observes races, from any number of threads."""

import math

from f0_gym.sim.contact import resolve_contacts
from f0_gym.sim.observe import observe_race, scan_walls
from f0_gym.sim.referee import close_scores, count_progress, open_scores
from f0_gym.sim.restart import start_race
from f0_gym.sim.state import STEERING_TERM, World, walls_of
from f0_gym.support.arrays import Array, Record, wrap
from f0_gym.support.jit import kernel
from f0_gym.support.memory import claim
from f0_gym.vehicle.model import Motion, advance

# What to do with a race. All but SKIP then observe it. START_POSED takes the poses that its cars hold.
SKIP, LOOK, STEP, START_GRID, START_RANDOM, START_POSED = range(6)
DONE, REFUSED, UNFINISHED = range(3)  # outcomes; UNFINISHED: other threads are still at work
TALLY_ROW = 8  # int64s in a cache line. The tally's first row counts races done, and each other one a share's claims


@kernel(allocates=False)
def run_races(
    world: World, orders: Array, actions: Array, rows: Array, tally: Array, chunk: int, thread: int, spins: int
) -> int:
    """Carry out each race's order, `chunk` races at a time, beside all other threads that share the zeroed `tally`.

    A thread begins with its own share of the races, which so stay in its core's cache, and then helps with the others.
    At last it polls up to `spins` times for the others to end, which is quicker than being woken by them.
    """
    count, threads = len(orders), len(tally) // TALLY_ROW - 1
    for race in range(count):
        for car in range(actions.shape[1]):
            finite = math.isfinite(actions[race, car, 0]) and math.isfinite(actions[race, car, 1])
            if orders[race] == STEP and not finite:
                return REFUSED
    for turn in range(threads):
        share, done = (thread + turn) % threads, 0
        start, stop = count * share // threads, count * (share + 1) // threads
        for _ in range(start, stop, chunk):
            first = start + claim(tally, TALLY_ROW * (1 + share), chunk)
            if first >= stop:
                break
            end = min(first + chunk, stop)
            for race in range(first, end):
                if orders[race] == STEP:
                    _step_race(world, race, actions[race])
                elif orders[race] > STEP:
                    start_race(world, race, orders[race] == START_POSED, orders[race] == START_RANDOM)
                if orders[race] >= STEP:
                    close_scores(world, race)
            scan_walls(world, first, end, orders, rows)
            for race in range(first, end):
                if orders[race] != SKIP:
                    observe_race(world, race, rows[race])
            done += end - first
        claim(tally, 0, done)
    for _ in range(spins):
        if claim(tally, 0, 0) == count:
            return DONE
    return UNFINISHED


@kernel(allocates=False, inline=True)
def _step_race(world: World, race: int, actions: Array) -> None:
    rules, state, cars = world.rules[0], world.races[race], world.cars[race]
    open_scores(world, race)
    for _ in range(rules.substeps):
        running = 0
        for i in range(len(cars)):
            car, commands = cars[i], world.commands[race, i]
            car.last_x, car.last_y, car.turn = car.x, car.y, 0.0
            if car.running:
                running += 1
                slot, steering = state.tick % len(commands), car.steering
                commands[slot, 0], commands[slot, 1] = actions[i, 0], actions[i, 1]
                _move_car(car, world.setups[race, i], commands, state.tick, rules.timestep)
                world.terms[race, i, STEERING_TERM] += abs(car.steering - steering)
        if running == 0:
            break
        state.tick += 1
        walls = walls_of(world.tracks[state.track])
        resolve_contacts(walls, rules.contact, cars, world.setups[race], world.scores[race])
        count_progress(world, race, state.tick * rules.timestep)


@kernel(allocates=False)
def _move_car(car: Record, setup: Record, commands: Array, tick: int, timestep: float) -> None:
    """One physics step. A delayed command may take over partway through it."""
    old_steering, new_steering, steering_switch = _delayed(commands[:, 0], tick, setup.steering_delay / timestep)
    old_speed, new_speed, speed_switch = _delayed(commands[:, 1], tick, setup.speed_delay / timestep)
    motion, done = Motion(car.x, car.y, car.yaw, car.speed, car.yaw_rate, car.slip), 0.0
    while done < 1.0:
        until = min(steering_switch if done < steering_switch else 1.0, speed_switch if done < speed_switch else 1.0)
        steering = old_steering if done < steering_switch else new_steering
        speed = old_speed if done < speed_switch else new_speed
        motion, car.steering = advance(setup, motion, car.steering, steering, speed, (until - done) * timestep)
        done = until
    car.turn = motion.yaw - car.yaw
    car.x, car.y, car.yaw = motion.x, motion.y, wrap(motion.yaw, math.tau)
    car.speed, car.yaw_rate, car.slip = motion.speed, motion.yaw_rate, motion.slip
    car.cos, car.sin = math.cos(car.yaw), math.sin(car.yaw)


@kernel(allocates=False, inline=True)
def _delayed(commands: Array, tick: int, delay: float) -> tuple[float, float, float]:
    """The commands that act in this step after `delay` steps, and the share of it at which one follows the other."""
    whole = int(delay + 1e-9)
    sent, switch = tick - whole, delay - whole
    new = commands[sent % len(commands)] if sent >= 0 else 0.0
    if switch < 1e-9:
        return new, new, 0.0
    return commands[(sent - 1) % len(commands)] if sent >= 1 else 0.0, new, switch
