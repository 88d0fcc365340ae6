"""What every environment does with the simulator: start races, step them, and report on them."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from f0_gym.agent.actions import ACTION_FORM, as_numbers
from f0_gym.agent.protocol import RaceInfo
from f0_gym.envs.snapshot import Snapshot, byte_views, fingerprint
from f0_gym.envs.spaces import RowLayout
from f0_gym.sim import step
from f0_gym.sim.options import STARTS, Options
from f0_gym.sim.simulator import Simulator
from f0_gym.sim.start.grid import check_poses
from f0_gym.sim.state import ALL_TERMS, CRASH_KINDS, REWARD_TERMS
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name
from f0_gym.track.track import Track
from f0_gym.vehicle.model import NUMBERS
from f0_gym.vehicle.params import MAX_YAW_RATE

START_ORDERS = {"grid": step.START_GRID, "random": step.START_RANDOM}
_INFO_SCORES = ("laps", "progress", "rank", "finished", "crash", "ittc", "time")
_INFO_CONTACTS = ("touch", "touches", "crashes", "faults", "restarted")


class Races(Simulator):
    """A batch behind an environment.

    Its methods return the simulator's rows; `layout` names their parts.
    """

    def __init__(self, count: int, options: Options, threads: int | None = None) -> None:
        super().__init__(
            count, options, None if threads is None else check_count("threads", threads, 1, 1024)
        )
        self.count = count
        self.cars = len(options.vehicles)
        self.layout = RowLayout(options)
        self.started = False
        self._slides = options.slides
        self._step_all = np.full(count, step.STEP, np.uint8)
        self._look_at_all = np.full(count, step.LOOK, np.uint8)

    def start(
        self, seed: int | Sequence[int] | None, options: Any, chosen: Array | None = None
    ) -> Array:
        """Start all races, or those at the indices `chosen`. Only their rows are filled."""
        if chosen is not None:
            self.check_started()
        indices = np.arange(self.count) if chosen is None else chosen
        seeds = None if seed is None else _read_seeds(seed, indices)
        options = {} if options is None else options
        order, poses = self._read_start(options, indices)
        if "velocities" in options:
            self._set_velocities(options["velocities"], indices)
        if seeds is not None:
            self.world.races["stream"][indices] = seeds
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

    def report(self, race: int, car: int) -> tuple[float, bool, bool, dict[str, Any]]:
        """One car's reward, termination, truncation and info, as plain Python values."""
        world = self.world
        reward, progress, ittc, time, laps, rank, crash, finished, terminated, truncated = (
            world.scores.item(race, car)
        )
        terms = world.terms[race, car].tolist()
        gain, elapsed, crashes, lap, finish, win, overtake, steering, touch, fault = terms
        info: dict[str, Any] = {
            "laps": laps,
            "lap_times": world.lap_times[race, car, :laps].tolist() if laps else [],
            "progress": progress,
            "rank": rank,
            "finished": finished,
            "crash": CRASH_KINDS[crash],
            "ittc": ittc,
            "time": time,
            "rewards": {  # REWARD_TERMS written out, which is three times as quick as zipping them
                "progress": gain,
                "time": elapsed,
                "crash": crashes,
                "lap": lap,
                "finish": finish,
                "win": win,
                "overtake": overtake,
                "steering": steering,
            },
        }
        if self._slides:
            contact = world.cars["contact"][race, car]
            info["touch"] = CRASH_KINDS[contact["touch"]]
            for name in _INFO_CONTACTS[1:]:
                info[name] = contact[name].item()
            info["rewards"].update(touch=touch, fault=fault)
        return reward, terminated, truncated, info

    def infos(self, car: int | slice) -> dict[str, Any]:
        """The infos of all races as arrays, for one car or a slice of them."""
        scores = self.world.scores[:, car]
        terms = self.world.terms[:, car].copy()
        infos: dict[str, Any] = {name: scores[name].copy() for name in _INFO_SCORES}
        infos["lap_times"] = self.world.lap_times[:, car].copy()
        names = ALL_TERMS if self._slides else REWARD_TERMS
        infos["rewards"] = {name: terms[..., index] for index, name in enumerate(names)}
        if self._slides:
            contacts = self.world.cars["contact"][:, car]
            infos.update({name: contacts[name].copy() for name in _INFO_CONTACTS})
        return infos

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
        return Snapshot(kind, self._fingerprint, arrays, extra)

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
        if len(state.arrays[-1]) != self.world.lap_times.nbytes:
            self.make_lap_room(len(state.arrays[-1]) // self.world.lap_times[..., 0].nbytes)
        for view, saved in zip(byte_views(self.world), state.arrays, strict=True):
            view.data[:] = saved
        self.started = True
        return self.step(None, self._look_at_all)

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
        if options.randomize:
            drawn: dict[str, Any] = {
                name: float(setup[name]) for name in options.randomize if name in NUMBERS
            }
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
            return START_ORDERS[
                check_name("start", options.get("start", self.options.start), STARTS)
            ], None
        if "start" in options:
            raise ValueError("give reset either poses or start, not both")
        if self.options.draws_track:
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


def _read_seeds(seed: Any, indices: Array) -> Array:
    """One seed stands for seed + i in race i."""
    if isinstance(seed, list | tuple | range | np.ndarray) and np.ndim(seed) == 1:
        if len(seed) != len(indices):
            raise ValueError(
                f"there are {len(seed)} seeds for {len(indices)} races; give one, or one for each"
            )
        seeds = [check_count("seed", one, 0) for one in seed]
    else:
        first = check_count("seed", seed, 0)
        seeds = [first + index for index in indices.tolist()]
    return np.array([one % 2**64 for one in seeds], np.uint64)
