"""The owner of a batch's arrays, and of the threads that work on them."""

import math
import os
import secrets
from typing import Any

import numpy as np

from f0_gym.jit.dispatch import machine_code
from f0_gym.jit.table import Table
from f0_gym.sim import step
from f0_gym.sim.lidar import beam_directions
from f0_gym.sim.observe import OPPONENT_SIZE, OPPONENTS
from f0_gym.sim.options import Options
from f0_gym.sim.sensors import LidarParams
from f0_gym.sim.start.grid import GRIDS, check_poses, grid_poses
from f0_gym.sim.start.obstacles import check_off_walls, check_room
from f0_gym.sim.state import (
    ALL_TERMS,
    CAR,
    CHANGING,
    CONTACT_MODES,
    DRAW,
    MAX_CARS,
    RACE,
    RULES,
    SCORE,
    SENSOR_FLAWS,
    SETUP,
    World,
    index_tracks,
)
from f0_gym.sim.thread_pool import ThreadPool
from f0_gym.support.arrays import Array
from f0_gym.support.cores import usable_cores
from f0_gym.track.track import Track
from f0_gym.vehicle.model import vehicle_values

_THREAD_WORK = 80.0  # µs of a step for each thread; with less, waking it costs more than it saves
_CHUNK_WORK = 18.0  # µs that a thread claims at once
_LAP_ROOM = 64  # lap times for which there is room at first


class Simulator:
    """Races in arrays. Each `run` gives every race an order, and returns the observations."""

    def __init__(self, races: int, options: Options, threads: int | None) -> None:
        self.options = options
        self._set_world(_build_world(races, options))
        cars = len(options.vehicles)
        beams = options.lidar.beams if options.lidar else 0
        self.row_shape = (races, cars, OPPONENTS + OPPONENT_SIZE * options.shared_others + beams)
        work = cars * (0.4 * options.substeps + 0.012 * beams)  # µs for a race, roughly
        self._threads = min(
            threads or min(usable_cores(), max(int(races * work / _THREAD_WORK), 1)), races
        )
        self._chunk = max(min(int(_CHUNK_WORK / work), races // self._threads), 1)
        self._slides_or_none = options.slides or None
        self._no_actions = np.zeros((races, cars, 2))
        self._may_outgrow = options.laps is None or options.laps > _LAP_ROOM
        self._pool = ThreadPool(self._threads, races)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pool": None, "_worlds": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._pool = ThreadPool(self._threads, self.row_shape[0])
        # The stored addresses are those of the original's tracks, and unpickled arrays may be
        # read-only.
        arrays = self.world._replace(
            tracks=index_tracks(self.options.tracks, self.world.tracks["last_tick"].tolist())
        )
        self._set_world(World(*(array.copy() for array in arrays)))

    def _set_world(self, world: World) -> None:
        self.world = world
        self._worlds = Table.of(world)  # one word to pass in each step, in place of 13 arrays

    def run(self, orders: Array, actions: Array | None = None) -> Array | None:
        """Carry out uint8 `orders` with C-ordered float64 `actions`.

        If one is not finite, do nothing: None.
        """
        if self._threads > 1:
            self._own_pool()
        rows = np.empty(self.row_shape, np.float32)
        job = (
            self._worlds,
            orders,
            self._no_actions if actions is None else actions,
            rows,
            self._pool.board,
            self._chunk,
            self._slides_or_none,
        )
        run_races = _compiled.get(self._slides_or_none)
        if run_races is None:
            run_races = _compiled[self._slides_or_none] = machine_code(step.run_races, *job, 0)
        outcome = (
            run_races(*job, 0) if self._threads == 1 else self._run_with_helpers(run_races, job)
        )
        if self._may_outgrow:
            laps = self.world.scores["laps"]
            if 2 * laps.flat[laps.argmax()] > self.world.lap_times.shape[2]:
                self.make_lap_room(2 * self.world.lap_times.shape[2])
        return None if outcome == step.REFUSED else rows

    def adopt(self, options: Options) -> None:
        """Take other tracks, draws or starts. Races go on as they are, so keep their tracks."""
        old = self.world
        new = _build_world(len(old.races), options)
        commands = new.commands
        # The ring of commands may have grown. What it did not hold is older than any race's delay.
        every = np.arange(len(old.races))
        for age in range(commands.shape[2], 0, -1):
            held = (old.races["tick"] - min(age, old.commands.shape[2])) % old.commands.shape[2]
            slots = (old.races["tick"] - age) % commands.shape[2]
            commands[every, :, slots] = old.commands[every, :, held]
        if options.tracks != self.options.tracks:
            places = {track: place for place, track in enumerate(options.tracks)}
            moved = np.array([places.get(track, 0) for track in self.options.tracks])
            old.races["track"] = moved[old.races["track"]]
        self._own_pool().dismiss()  # helpers hold the old arrays
        kept = {name: getattr(old, name) for name in CHANGING if name != "commands"}
        self._set_world(new._replace(**kept))
        self.options = options

    def close(self) -> None:
        self._own_pool().close()
        self._pool = ThreadPool(self._threads, self.row_shape[0])

    def _own_pool(self) -> ThreadPool:
        if self._pool.process != os.getpid():  # threads do not survive a fork
            self._pool = ThreadPool(self._threads, self.row_shape[0])
        return self._pool

    def _run_with_helpers(self, run_races: Any, job: tuple[Any, ...]) -> int:
        outcome = step.UNFINISHED
        try:
            self._pool.summon(run_races, *job)
            outcome = run_races(*job, 0)
        finally:
            if outcome == step.UNFINISHED:
                self._pool.dismiss()
        return outcome

    def make_lap_room(self, room: int) -> None:
        """Hold this many lap times for each car."""
        old = self.world.lap_times[..., :room]
        times = np.full((*old.shape[:2], room), np.nan)
        times[..., : old.shape[2]] = old
        self._own_pool().dismiss()  # helpers hold the old arrays
        self._set_world(self.world._replace(lap_times=times))


# The kernel's machine code itself, for each kind of contact. Batches differ in no other type, so
# numba need not look at the types in each step.
_compiled: dict[bool | None, Any] = {}


def _lay_out_start(track: Track, options: Options) -> Array:
    """The grid's poses, once the obstacles are known to fit."""
    poses = grid_poses(track, options.vehicles, options.grid)
    if options.draws_obstacles:
        size = np.max([(vehicle.length, vehicle.width) for vehicle in options.vehicles], axis=0)
        check_room(track, len(options.obstacles), poses, size)
    elif len(options.obstacles):
        check_off_walls(track, options.obstacles)
        check_poses(track, options.vehicles, poses, options.obstacles, car_contact=False)
    return poses


def undrawn_setups(options: Options) -> Array:
    """A SETUP for each car, before anything is randomised."""
    flaws = tuple(options.flaws[name] for name in SENSOR_FLAWS)
    return np.array([flaws + vehicle_values(vehicle) for vehicle in options.vehicles], SETUP)


def _build_world(races: int, options: Options) -> World:
    shape = (races, len(options.vehicles))
    lidar = options.lidar or LidarParams(beams=1)
    rules = np.zeros(1, RULES)
    for name, value in {
        "timestep": options.timestep,
        "substeps": options.substeps,
        "laps": options.laps or 0,
        "contact": CONTACT_MODES.index(options.contact),
        "pool_size": options.pool_size,
        "draws_obstacles": options.draws_obstacles,
        "car_contact": options.car_contact,
        "wheel_odometry": options.odometry == "wheels",
        "car_box": options.car_box,
        "pose_memory": math.exp(-options.period / options.pose_drift)
        if options.pose_drift
        else 0.0,
        "grid_spacing": GRIDS[options.grid][0],
        "grid_offset": GRIDS[options.grid][1],
        "weights": [options.weights.get(term, 0.0) for term in ALL_TERMS],
        "shares_poses": np.pad(options.share_poses, (0, MAX_CARS - shape[1])),
        "beams": lidar.beams if options.lidar else 0,
        "fov": lidar.fov,
        "max_range": lidar.max_range,
        "lidar_offset": lidar.offset,
    }.items():
        rules[name] = value
    states = np.zeros(races, RACE)
    states["track"] = np.arange(races) % len(options.tracks)
    states["stream"] = np.frombuffer(secrets.token_bytes(8 * races), np.uint64)
    delay = max(options.span("steering_delay")[1], options.span("speed_delay")[1])
    grids = {track: _lay_out_start(track, options) for track in dict.fromkeys(options.tracks)}
    return World(
        rules=rules,
        draws=np.array(
            [((SETUP.names or ()).index(name), *ends) for name, ends in options.randomize.items()],
            DRAW,
        ),
        directions=beam_directions(lidar),
        tracks=index_tracks(options.tracks, [options.last_tick(track) for track in options.tracks]),
        grids=np.array([grids[track] for track in options.tracks]),
        races=states,
        obstacles=np.tile(options.obstacles, (races, 1, 1)),
        setups=np.tile(undrawn_setups(options), (races, 1)),
        cars=np.zeros(shape, CAR),
        commands=np.zeros((*shape, math.ceil(delay / options.timestep) + 2, 2)),
        scores=np.zeros(shape, SCORE),
        terms=np.zeros((*shape, len(ALL_TERMS))),
        lap_times=np.full((*shape, min(options.laps or _LAP_ROOM, _LAP_ROOM)), np.nan),
    )
