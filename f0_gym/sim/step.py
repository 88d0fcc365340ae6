"""The one kernel that Python calls: it starts, steps and observes races, on any threads."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import at_address, claim
from f0_gym.jit.simd_math import wrap
from f0_gym.jit.table import Table
from f0_gym.sim import thread_pool
from f0_gym.sim.contact.crashes import call_crashes
from f0_gym.sim.contact.sliding import slide_at_contacts
from f0_gym.sim.contact.swept import stop_at_contacts
from f0_gym.sim.observe import drift_pose_errors, observe_race, scan_walls
from f0_gym.sim.referee import close_scores, count_progress, open_scores
from f0_gym.sim.start.reset import start_race
from f0_gym.sim.state import STEERING_TERM, World
from f0_gym.support.arrays import Array, Record
from f0_gym.vehicle.model import Motion, advance

# What to do with a race. All but SKIP then observe it. The starts are in the order of the kinds in
# start/reset.py.
SKIP, LOOK, STEP, START_GRID, START_RANDOM, START_POSED, START_FIGHT, START_SHUFFLED = range(8)
DONE, REFUSED, UNFINISHED = range(3)  # outcomes; UNFINISHED: other threads are still at work


@kernel(allocates=False)
def run_races(
    worlds: Table,
    orders: Array,
    actions: Array,
    rows: Array,
    board: Array,
    chunk: int,
    slides: bool | None,
    thread: int,
) -> int:
    """Thread 0 carries out each race's order, in the one world of `worlds`.

    Others help with that step and the next ones, while they come. `slides` is True where contact
    slides. Elsewhere it is None, so that only one kind of contact is compiled.
    """
    count = len(orders)
    if thread == 0:
        for race in range(count):
            for car in range(actions.shape[1]):
                finite = math.isfinite(actions[race, car, 0]) and math.isfinite(
                    actions[race, car, 1]
                )
                if orders[race] == STEP and not finite:
                    return REFUSED
        thread_pool.post_step(board, orders, actions, rows)
    while thread == 0 or thread_pool.await_step(board, count, thread):
        _take_part(worlds[0], rows.shape, board, chunk, slides, thread)
        if thread == 0:
            return DONE if thread_pool.await_helpers(board, count) else UNFINISHED
    return DONE


@kernel(allocates=False, inline=True)
def _take_part(
    world: World,
    row_shape: tuple[int, int, int],
    board: Array,
    chunk: int,
    slides: bool | None,
    thread: int,
) -> None:
    """Begin with the thread's own share of the races, which so stay in its core's cache, then help
    with the others.
    """
    count = row_shape[0]
    threads = thread_pool.pool_size(board)
    done = 0
    for turn in range(threads):
        while True:
            first, end = thread_pool.claim_races(board, count, (thread + turn) % threads, chunk)
            if first == end:
                break
            orders = at_address(board[thread_pool.ORDERS_AT], (count,), np.uint8)
            actions = at_address(
                board[thread_pool.ACTIONS_AT], (count, row_shape[1], 2), np.float64
            )
            rows = at_address(board[thread_pool.ROWS_AT], row_shape, np.float32)
            for race in range(first, end):
                if orders[race] == STEP:
                    _step_race(world, race, actions[race], slides)
                elif orders[race] > STEP:
                    start_race(world, race, orders[race] - START_GRID)
                if orders[race] >= STEP:
                    close_scores(world, race)
            scan_walls(world, first, end, orders, rows)
            for race in range(first, end):
                if orders[race] != SKIP:
                    observe_race(world, race, rows[race])
            done += end - first
    claim(board, thread_pool.RACES_DONE, done)


@kernel(allocates=False, inline=True)
def _step_race(world: World, race: int, actions: Array, slides: bool | None) -> None:
    rules = world.rules[0]
    state = world.races[race]
    cars = world.cars[race]
    first_tick = state.tick
    open_scores(world, race)
    for _ in range(rules.substeps):
        running = 0
        for i in range(len(cars)):
            car = cars[i]
            commands = world.commands[race, i]
            car.last_x = car.x
            car.last_y = car.y
            car.turn = 0.0
            if car.running:
                running += 1
                slot = state.tick % len(commands)
                steering = car.steering
                commands[slot, 0], commands[slot, 1] = actions[i, 0], actions[i, 1]
                _move_car(car, world.setups[race, i], commands, state.tick, rules.timestep)
                world.terms[race, i, STEERING_TERM] += abs(car.steering - steering)
        if running == 0:
            break
        state.tick += 1
        if slides is not None:
            slide_at_contacts(world, race)
            call_crashes(world, race)
        else:
            stop_at_contacts(world, race, rules.contact, world.setups[race])
        count_progress(world, race, state.tick * rules.timestep)
    if state.tick > first_tick:
        drift_pose_errors(world, race, rules.pose_memory)


@kernel(allocates=False)
def _move_car(car: Record, setup: Record, commands: Array, tick: int, timestep: float) -> None:
    """One physics step. A delayed command may take over partway through it."""
    old_steering, new_steering, steering_switch = _delayed(
        commands[:, 0], tick, setup.steering_delay / timestep
    )
    old_speed, new_speed, speed_switch = _delayed(
        commands[:, 1], tick, setup.speed_delay / timestep
    )
    motion = Motion(car.x, car.y, car.yaw, car.speed, car.yaw_rate, car.slip)
    done = 0.0
    while done < 1.0:
        until = min(
            steering_switch if done < steering_switch else 1.0,
            speed_switch if done < speed_switch else 1.0,
        )
        steering = old_steering if done < steering_switch else new_steering
        speed = old_speed if done < speed_switch else new_speed
        motion, car.steering = advance(
            setup, motion, car.steering, steering, speed, (until - done) * timestep
        )
        done = until
    car.turn = motion.yaw - car.yaw
    car.x, car.y, car.yaw = motion.x, motion.y, wrap(motion.yaw, math.tau)
    car.speed = motion.speed
    car.yaw_rate = motion.yaw_rate
    car.slip = motion.slip
    car.cos, car.sin = math.cos(car.yaw), math.sin(car.yaw)


@kernel(allocates=False, inline=True)
def _delayed(commands: Array, tick: int, delay: float) -> tuple[float, float, float]:
    """The commands that act in this step after `delay` steps, and the share of it at which one
    follows the other.
    """
    whole = int(delay + 1e-9)
    sent = tick - whole
    switch = delay - whole
    new = commands[sent % len(commands)]
    if switch < 1e-9:
        return new, new, 0.0
    return commands[(sent - 1) % len(commands)], new, switch
