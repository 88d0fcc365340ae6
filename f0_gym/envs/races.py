"""What every environment does with the simulator: start races, step them, and report on them."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from f0_gym.agent.actions import ACTION_FORM, as_numbers
from f0_gym.agent.protocol import RaceInfo
from f0_gym.envs.global_state import global_state, state_space
from f0_gym.envs.infos import INFO_FORMS, report_car, report_races
from f0_gym.envs.snapshot import Snapshot, byte_views, fingerprint
from f0_gym.envs.spaces import RowLayout
from f0_gym.sim import step
from f0_gym.sim.options import Options, change_options, check_start
from f0_gym.sim.simulator import Simulator, undrawn_setups
from f0_gym.sim.start.grid import check_poses
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name
from f0_gym.track.track import Track
from f0_gym.vehicle.model import NUMBERS
from f0_gym.vehicle.params import MAX_YAW_RATE

CONFIGURABLE = ("track_pool", "randomize", "start")
_START_ORDERS = {"grid": step.START_GRID, "random": step.START_RANDOM, "fight": step.START_FIGHT}


class Races(Simulator):
    """A batch behind an environment.

    Its methods return the simulator's rows; `layout` names their parts.
    """

    def __init__(
        self, count: int, options: Options, threads: int | None = None, infos: str = "nested"
    ) -> None:
        super().__init__(
            count, options, None if threads is None else check_count("threads", threads, 1, 1024)
        )
        self.count = count
        self.cars = len(options.vehicles)
        self.layout = RowLayout(options)
        self.started = False
        self.flat_infos = check_name("infos", infos, INFO_FORMS) == "flat"
        self.shuffles_grid = False
        self._first_options = options
        self._slides = options.slides
        self._step_all = np.full(count, step.STEP, np.uint8)
        self._look_at_all = np.full(count, step.LOOK, np.uint8)

    def start(
        self, seed: int | Sequence[int | None] | None, options: Any, chosen: Array | None = None
    ) -> Array:
        """Start all races, or those at the indices `chosen`. Only their rows are filled."""
        if chosen is not None:
            self.check_started()
        indices = np.arange(self.count) if chosen is None else chosen
        seeded, seeds = _read_seeds(seed, indices)
        options = {} if options is None else options
        order, poses = self._read_start(options, indices)
        if "velocities" in options:
            self._set_velocities(options["velocities"], indices)
        self.world.races["stream"][seeded] = seeds
        if poses is not None:
            for axis, name in enumerate(("x", "y", "yaw")):
                self.world.cars[name][indices] = poses[..., axis]
        orders = np.zeros(self.count, np.uint8)
        orders[indices] = order
        self.started = True
        return self.step(None, orders)

    def step(self, commands: Array | None, orders: Array | None = None) -> Array:
        """Apply C-ordered float64 `commands` (races, cars, 2), in every race unless `orders` say
        otherwise.
        """
        if not self.started:
            self.check_started()
        if orders is not None and self.options.earlier_spans:
            self.world.setups[orders > step.STEP] = undrawn_setups(self.options)
        rows = self.run(self._step_all if orders is None else orders, commands)
        if rows is None:
            assert commands is not None
            race, car, _ = np.argwhere(~np.isfinite(commands))[0]
            where = f"car_{car}" + f" in race {race}" * (self.count > 1)
            raise ValueError(
                f"the action of {where} must be {ACTION_FORM}, not {commands[race, car].tolist()}"
            )
        return rows

    def check_started(self) -> None:
        if not self.started:
            raise gymnasium.error.ResetNeeded("call reset() first")

    def look(self) -> Array:
        """The rows that all cars saw last."""
        return self.step(None, self._look_at_all)

    def start_order(self, start: str) -> int:
        """The order that starts a race in this way."""
        is_shuffled = start == "grid" and self.shuffles_grid
        return step.START_SHUFFLED if is_shuffled else _START_ORDERS[start]

    def read_changes(self, changes: Mapping[str, Any], also_valid: Sequence[str] = ()) -> Options:
        """Check the arguments of an env's `configure`, and return the options for `adopt`."""
        for name in changes:
            check_name("option to configure", name, (*CONFIGURABLE, *also_valid))
        raced = [self.track(race) for race in range(self.count if self.started else 0)]
        return change_options(self.options, changes, raced)

    def adopt(self, options: Options) -> None:
        if options is not self.options:
            _ = self._fingerprint  # it stays that of the first options
            super().adopt(options)
            vars(self).pop("state_space", None)

    def report(self, race: int, car: int) -> tuple[float, bool, bool, dict[str, Any]]:
        """One car's reward, termination, truncation and info, as plain Python values."""
        return report_car(self.world, race, car, self._slides, self.flat_infos)

    def infos(self, car: int | slice) -> dict[str, Any]:
        """The infos of all races as arrays, for one car or a slice of them."""
        return report_races(self.world, car, self._slides, self.flat_infos)

    @functools.cached_property
    def state_space(self) -> gymnasium.spaces.Box:
        """The bounds of one race's `state`."""
        return state_space(self.options)

    def state(self) -> Array:
        """The true state of each race, as float32 (races, size)."""
        self.check_started()
        return global_state(self.world, self.state_space)

    def ground_truth(self, race: int | slice = slice(None)) -> dict[str, Array]:
        """What no sensor spoils and no driver is told, for one race or a slice of them."""
        self.check_started()
        cars = self.world.cars[race]
        speed = cars["speed"]
        velocity = speed * np.cos(cars["slip"]), speed * np.sin(cars["slip"]), cars["yaw_rate"]
        return {
            "pose": np.stack([cars["x"], cars["y"], cars["yaw"]], axis=-1),
            "velocity": np.stack(velocity, axis=-1),
            "steering": cars["steering"].copy(),
            "present": cars["present"].copy(),
            "obstacles": self.world.obstacles[race].copy(),
        }

    def get_state(self, kind: str, extra: Any = None) -> Snapshot:
        """A copy of the batch for an env of this `kind`, with what that env keeps itself."""
        self.check_started()
        arrays = tuple([view.tobytes() for view in byte_views(self.world)])
        options = None if self.options is self._first_options else self.options
        return Snapshot(kind, self._fingerprint, arrays, options, extra)

    def check_state(self, kind: str, state: Any) -> None:
        if not isinstance(state, Snapshot):
            raise ValueError(f"set_state takes what get_state returned, not {type(state).__name__}")
        if state.kind != kind or state.fingerprint != self._fingerprint:
            raise ValueError(
                "this state is from another env; give it to one of the same kind and size, "
                "made with the same tracks and options"
            )

    def set_state(self, kind: str, state: Any) -> Array:
        """Go back to what `get_state` copied, and return the rows that the cars then observed."""
        self.check_state(kind, state)
        self.adopt(state.options or self._first_options)
        if len(state.arrays[-1]) != self.world.lap_times.nbytes:
            self.make_lap_room(len(state.arrays[-1]) // self.world.lap_times[..., 0].nbytes)
        for view, saved in zip(byte_views(self.world), state.arrays, strict=True):
            view.data[:] = saved
        self.started = True
        return self.look()

    @functools.cached_property
    def _fingerprint(self) -> bytes:
        return fingerprint(self.world, self.options)

    def own_reward(self, race: int, car: int, rows: Array, commands: Array) -> float:
        """What the user's reward function makes of a car's last step."""
        assert self.options.reward_function is not None
        if not self.world.cars[race, car]["stepped"]:
            return 0.0
        observation = self.layout.one(rows[race, car], car)
        info = self.report(race, car)[3]
        reward = self.options.reward_function(observation, commands[race, car].copy(), info)
        try:
            if np.isfinite(value := float(np.asarray(reward).item())):
                return value
        except (TypeError, ValueError):
            pass
        raise ValueError(f"the reward function must return one finite number, not {reward!r}")

    def track(self, race: int) -> Track:
        return self.options.tracks[self.world.races["track"][race]]

    def retire(self, race: int, car: int) -> None:
        """Take a running car off the track."""
        self.world.cars["running"][race, car] = self.world.cars["present"][race, car] = False
        self.world.scores["terminated"][race, car] = True

    def race_info(self, race: int, car: int) -> RaceInfo:
        """What this car's driver is told about the current race, with the values drawn for it."""
        self.check_started()
        options = self.options
        setup = self.world.setups[race, car]
        vehicle = options.vehicles[car]
        lidar = options.lidar
        if varied := options.earlier_spans or options.randomize:
            drawn: dict[str, Any] = {name: float(setup[name]) for name in varied if name in NUMBERS}
            vehicle = dataclasses.replace(vehicle, **drawn)
            lidar = lidar and dataclasses.replace(
                lidar, noise=setup["lidar_noise"], dropout=setup["lidar_dropout"]
            )
        return RaceInfo(
            track=self.track(race),
            vehicle=vehicle,
            lidar=lidar,
            period=options.period,
            cars=self.cars,
            laps=options.laps,
            rules=options.rules,
            share_poses=options.share_poses[car],
            pose_noise=float(setup["pose_noise"]),
            yaw_noise=float(setup["yaw_noise"]),
            pose_drift=options.pose_drift,
            odometry=options.odometry,
            car_box=options.car_box,
            obstacles=len(options.obstacles) > 0 or options.rules != "paper",
        )

    def driver_seed(self, race: int, car: int) -> int:
        """A seed below 2³² for this car's driver, which follows from the race's."""
        return int(
            np.random.SeedSequence([int(self.world.races["key"][race]), car]).generate_state(1)[0]
        )

    def _read_start(self, options: Any, indices: Array) -> tuple[int, Array | None]:
        if not isinstance(options, Mapping):
            raise ValueError(
                "reset options must be a dict with 'start', 'poses' or 'velocities', "
                f"not {options!r}"
            )
        for name in options:
            check_name("reset option", name, ("start", "poses", "velocities"))
        if "poses" not in options:
            start = check_start(options.get("start", self.options.start), self.options)
            return self.start_order(start), None
        if "start" in options:
            raise ValueError("give reset either poses or start, not both")
        if self.options.pool_size:
            raise ValueError(
                "poses belong to one track; make the env with track= in place of track_pool="
            )
        poses = read_poses(options["poses"], len(indices), self.cars)
        for race, of_race in zip(indices, poses, strict=True):
            obstacles = self.options.obstacles
            vehicles = self.options.vehicles
            check_poses(self.track(race), vehicles, of_race, obstacles, self.options.car_contact)
        return step.START_POSED, poses

    def _set_velocities(self, given: Any, indices: Array) -> None:
        """Check the velocities of a start, and have the races at `indices` keep them."""
        form = "[forward, leftward, yaw rate]"
        velocities = _read_triples(given, len(indices), self.cars, ("velocity", "velocities"), form)
        forward, leftward, yaw_rate = np.moveaxis(velocities, -1, 0)
        speed = np.hypot(forward, leftward)
        top_speed = self.options.span("max_speed")[1]
        if (too_fast := (speed > top_speed) | (abs(yaw_rate) > MAX_YAW_RATE)).any():
            raise ValueError(
                f"the velocity of car_{np.argwhere(too_fast)[0][1]} is beyond what it can have; "
                f"keep it within {top_speed:g} m/s and {MAX_YAW_RATE:g} rad/s"
            )
        sign = np.where(forward < 0.0, -1.0, 1.0)
        cars = self.world.cars
        cars["speed"][indices] = sign * speed
        cars["slip"][indices] = np.arctan2(sign * leftward, abs(forward))
        cars["yaw_rate"][indices] = yaw_rate
        self.world.races["rolling"][indices] = True


def read_poses(given: Any, races: int, cars: int) -> Array:
    """Poses for each car, the same in all races or not, as finite floats (races, cars, 3)."""
    return _read_triples(given, races, cars, ("pose", "poses"), "[x, y, yaw]")


def _read_triples(given: Any, races: int, cars: int, noun: tuple[str, str], form: str) -> Array:
    triples = as_numbers(given)
    if triples is None or triples.shape not in ((cars, 3), (races, cars, 3)):
        raise ValueError(f"{noun[1]} must be {form} for each of the {cars} cars, not {given!r}")
    if not np.isfinite(triples).all():
        car = np.argwhere(~np.isfinite(triples))[0][-2]
        raise ValueError(f"the {noun[0]} of car_{car} must be finite")
    return np.broadcast_to(triples.astype(float), (races, cars, 3))


def _read_seeds(seed: Any, indices: Array) -> tuple[list[int], Array]:
    """The races that are seeded, and their seeds. One seed stands for seed + i in race i."""
    if seed is None:
        seeds = {}
    elif isinstance(seed, list | tuple | range | np.ndarray) and np.ndim(seed) == 1:
        if len(seed) != len(indices):
            raise ValueError(
                f"there are {len(seed)} seeds for {len(indices)} races; give one, or one for each"
            )
        pairs = zip(indices.tolist(), seed, strict=True)
        seeds = {race: check_count("seed", one, 0) for race, one in pairs if one is not None}
    else:
        first = check_count("seed", seed, 0)
        seeds = {race: first + race for race in indices.tolist()}
    return list(seeds), np.array([one % 2**64 for one in seeds.values()], np.uint64)
