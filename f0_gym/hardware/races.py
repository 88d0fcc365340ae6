"""A race whose cars are moved by the world. All else about it is the simulator's."""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from f0_gym.agent.protocol import RaceInfo
from f0_gym.envs.races import Races
from f0_gym.envs.spaces import observation_space
from f0_gym.hardware.car import RealCar
from f0_gym.hardware.errors import CarError
from f0_gym.hardware.link.client import CarLink
from f0_gym.hardware.link.readings import move_pose
from f0_gym.hardware.pull_over import PullOver
from f0_gym.hardware.scoring import CONTACT_MARGIN, score_states
from f0_gym.hardware.sysid.drive_log import DriveLog
from f0_gym.sim import step
from f0_gym.sim.options import Options
from f0_gym.sim.state import SLIDE
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name

ONBOARD = "onboard"  # an opponent whose pose the first car's own bridge reports
_LONGEST_PERIOD = 0.1  # s, well within the bridge's patience
_POLL = 0.02  # s
_GRID_LENGTH = 2.0  # m behind the line for each car, within which a field stands on the grid
_SILENT_OPPONENT = 0.3  # s, after which its own bridge has stopped it
_WARN_OF_SILENCE = 1.0  # s
_MOVING = 0.5  # m/s
_SEARCH_PERIOD = 1.0  # s between tries to place a car on the map
_SETTLING_SCANS = 4
_NO_STATE = (
    "a real car's state cannot be saved or restored; move the car by hand and call reset(), "
    "or use get_state and set_state in a simulated env"
)


@dataclass(frozen=True, kw_only=True)
class Connection:
    """The options that only real cars have. `ParallelRealEnv` describes each."""

    addresses: tuple[str, ...]
    opponents: tuple[str, ...]
    unconnected_cars: int  # on the track, which only scans show
    keys: str | os.PathLike[str] | None
    pose_source: str
    particles: int
    timeout: float
    reset_timeout: float
    log: Path | None


class RealRaces(Races):
    """The cars that are driven come first, then the opponents, which are only watched."""

    def __init__(self, options: Options, connection: Connection) -> None:
        if options.period > _LONGEST_PERIOD + 1e-9:
            raise ValueError(
                "a real car stops unless it is commanded often; "
                "make timestep times substeps at most "
                f"{_LONGEST_PERIOD} s, not {options.period:g}"
            )
        super().__init__(1, options, 1)
        self._connection = connection
        # Real readings bring their own flaws, and nothing here can put a real car back.
        self.world.rules["wheel_odometry"] = False
        self.world.setups["pose_noise"] = self.world.setups["yaw_noise"] = 0.0
        if options.slides:
            self.world.rules["contact"] = SLIDE
        with contextlib.ExitStack() as cleanup:

            def connect(address: str, sensors: bool) -> CarLink:
                return cleanup.enter_context(
                    contextlib.closing(CarLink(address, connection.keys, sensors=sensors))
                )

            self.driven = [
                RealCar(connect(address, True), vehicle, connection.log is not None)
                for address, vehicle in zip(connection.addresses, options.vehicles, strict=False)
            ]
            self._watched = [
                (self.driven[0].link, "opponent")
                if address == ONBOARD
                else (connect(address, False), "shared")
                for address in connection.opponents
            ]
            self._disconnect = cleanup.pop_all().close
        self._others = [link for link, kind in self._watched if kind == "shared"]
        self._links = [car.link for car in self.driven] + self._others
        self._clock = self._links[0].clock
        self._grown = self.world.setups[0].copy()
        for side in ("length", "width"):
            self._grown[side] += 2 * CONTACT_MARGIN
        self._bounds = np.empty((2, self.row_shape[2]), np.float32)
        for name, space in observation_space(options).items():
            self.layout.many(self._bounds)[name][:] = space.low, space.high  # type: ignore[attr-defined]
        self._failure: str | None = None
        self._origin: float | None = None  # of the race's clock, on the first car's
        self._due = -math.inf  # when the next observation is, on that clock
        self._pull_overs: dict[int, PullOver] = {}

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError(
            "a real car's environment cannot be copied or pickled; "
            "make it in the process that drives"
        )

    def get_state(self, kind: str, extra: Any = None) -> NoReturn:
        raise ValueError(_NO_STATE)

    def adopt(self, options: Options) -> NoReturn:
        raise ValueError("only a simulator can be configured; make a new env for a real car")

    def check_state(self, kind: str, state: Any) -> NoReturn:
        raise ValueError(_NO_STATE)

    def start(self, seed: Any, options: Any, chosen: Array | None = None) -> Array:
        if self._links[0].socket.closed:
            raise CarError("this environment is closed; make a new one")
        if seed is not None:
            self.world.races["stream"] = check_count("seed", seed, 0) % 2**64
        poses = self._read_poses({} if options is None else options)
        with self._stopping_on_failure():
            for link in self._links:
                link.forget()
            for index, car in enumerate(self.driven):
                hints = [
                    pose for pose in (car.last_pose, self.world.grids[0, index]) if pose is not None
                ]
                self._find(car, hints if poses is None else [poses[index]], poses is None, seed)
            self._settle()
            # The first time, this compiles what a step needs, and the readings grow old.
            self._line_up()
            self._settle()
            rows = self._line_up()
        for car in self.driven if self.options.lidar else ():
            car.check_lidar(self.options.lidar)  # type: ignore[arg-type]
        self.started = True
        self._failure = None
        self._origin = None
        self._due = -math.inf
        self._pull_overs = {}
        return rows

    def run(self, orders: Array, actions: Array | None = None) -> Array | None:
        """Send the commands, and score the way to the next fresh scans."""
        if actions is None:
            return self._observe()
        if self._failure:
            raise CarError(f"call reset() first, as {self._failure}")
        running = self.world.cars["running"][0, : len(self.driven)]
        if not np.isfinite(actions).all():
            return None
        if not running.any():
            self._score(self._states(), 0.0)
            return self._observe()
        with self._stopping_on_failure():
            racing = np.flatnonzero(running).tolist()
            self._exchange({index: actions[0, index].tolist() for index in racing})
            now = self.driven[0].estimator.scan.time
            self._origin = now - self.period if self._origin is None else self._origin
            self._score(self._states(), now - self._origin)
            rows = self._observe()
            for index in racing:
                if not running[index]:
                    self._retire(index)
            if not running.any():
                while self._pull_overs:
                    self._exchange({})
                self._release()
        return rows

    @property
    def period(self) -> float:
        """Seconds between observations: the simulator's, unless scans come more slowly."""
        return max(self.options.period, round(max(car.scan_period for car in self.driven), 3))

    def race_info(self, race: int, car: int) -> RaceInfo:
        info = self.driven[car].describe(super().race_info(race, car))
        return dataclasses.replace(
            info,
            period=self.period,
            cars=self.cars + self._connection.unconnected_cars,
            share_poses=info.share_poses and self.cars > 1,
        )

    def close(self) -> None:
        self._failure = "the environment was closed"
        self._disconnect()
        self._save_log()

    @contextlib.contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._failure = str(error) or "the race was interrupted"
            self._release()
            raise

    def _release(self) -> None:
        for car in self.driven:
            car.link.release()
        self._save_log()

    def _save_log(self) -> None:
        rows = self.driven[0].log
        if self._connection.log and rows and rows["poses"]:
            DriveLog.from_rows(**rows).save(self._connection.log)

    def _read_poses(self, options: Any) -> Array | None:
        if not isinstance(options, Mapping):
            raise ValueError(
                f"reset options must be a dict such as {{'poses': [[x, y, yaw]]}}, not {options!r}"
            )
        for name in options:
            check_name("reset option", name, ("poses", "start", "velocities"))
            if name == "velocities" or (name == "start" and options[name] != "grid"):
                raise ValueError(
                    f"a real car starts where it stands; leave out the reset option {name!r}"
                )
        if "poses" not in options:
            return None
        with contextlib.suppress(TypeError, ValueError):
            poses = np.array(options["poses"], float)
            if poses.shape == (len(self.driven), 3) and (np.abs(poses) < 1e9).all():
                return poses
        raise ValueError(
            "poses must be a rough [x, y, yaw] for each car that you drive, "
            f"not {options['poses']!r}"
        )

    def _receive(self) -> None:
        for car in self.driven:
            car.receive()
        for link in self._others:
            link.receive()

    def _hold_until(self, problem: Callable[[], CarError | None]) -> None:
        """Keep all cars standing until there is no `problem`, or raise it when time is up."""
        deadline = self._clock.now() + self._connection.reset_timeout
        next_hold = -math.inf
        while True:
            self._receive()
            if self._clock.now() >= next_hold:
                next_hold = self._clock.now() + _POLL
                for car in self.driven:
                    car.hold()
            began = self._clock.now()
            if not (error := problem()):
                return
            # Only waiting counts: a first run compiles in there.
            deadline += self._clock.now() - began
            if self._clock.now() > deadline:
                raise error
            self._clock.wait(self._links, _POLL)

    def _unreadiness(self) -> CarError | None:
        return next(filter(None, (car.unreadiness() for car in self.driven)), None)

    def _find(
        self, car: RealCar, hints: Sequence[Array], everywhere: bool, seed: int | None
    ) -> None:
        link = self._connection
        failure = None
        retry = -math.inf

        def problem() -> CarError | None:
            nonlocal failure, retry
            if (error := self._unreadiness()) or self._clock.now() < retry:
                return failure or error
            try:
                car.find(self.track(0), hints, everywhere, link.pose_source, link.particles, seed)
            except CarError as error:  # someone may be carrying it, or standing beside it
                failure = error
                retry = self._clock.now() + _SEARCH_PERIOD
                return failure
            return None

        self._hold_until(problem)

    def _settle(self) -> None:
        """Follow the standing cars for a few scans, and until every opponent's pose has come."""
        updates = 0

        def problem() -> CarError | None:
            nonlocal updates
            if error := self._unreadiness():
                return error
            if all(car.has_news(car.estimator.scan.time) for car in self.driven):
                updates += 1
                for car in self.driven:
                    car.update()
                    car.check()
            for link, kind in self._watched:
                if kind not in link.latest:
                    updates = 0  # so that ours go on for a while after the last opponent's first
                    return _no_opponent(link, kind)
            return (
                None
                if updates >= _SETTLING_SCANS
                else CarError("the cars' scans have ceased; run 'f0 car check'")
            )

        self._hold_until(problem)

    def _line_up(self) -> Array:
        """Start the simulator's race from where the cars stand."""
        states = self._states()
        cars = self.world.cars[0]
        track = self.track(0)
        cars["x"], cars["y"], cars["yaw"] = states[:, :3].T
        super().run(np.array([step.START_POSED], np.uint8))
        if track.has_loop:
            # so that pulling over compiles nothing at speed
            track.to_world(track.to_frenet(states[0, :2]))
        # Nothing has moved, so it only takes the states in.
        self._score(states, 0.0)
        if track.has_loop and (cars["s"] > track.length - _GRID_LENGTH * (self.cars + 0.5)).all():
            self.world.scores["progress"][0] = cars["s"] - track.length
        return self._observe()

    def _score(self, states: Array, time: float) -> None:
        now = max(time, self.world.races["time"].item())
        score_states(self.world, states, self._grown, now, self.options.contact == "restart")

    def _exchange(self, commands: Mapping[int, Sequence[float]]) -> None:
        """Command every car, wait for scans that come after that, and take them in."""
        for index, car in enumerate(self.driven):
            command = (
                self._pull_overs[index].command()
                if index in self._pull_overs
                else commands.get(index)
            )
            if command is None:
                self._pull_overs.pop(index, None)
                car.hold()
            else:
                car.drive(*command)
        self._receive()
        after = [car.link.latest["scan"]["time"] for car in self.driven]
        after[0] = max(after[0], self._due - self.driven[0].scan_period / 2)
        timeout = self._connection.timeout
        began = self._clock.now()
        while late := [
            car for car, time in zip(self.driven, after, strict=True) if not car.has_news(time)
        ]:
            if self._clock.now() - began > timeout + self.options.period:
                raise late[0].fault() or CarError(
                    f"the scans of {late[0].link.address} do not move on in time"
                )
            self._clock.wait(self._links, _POLL)
            self._receive()
        for index, car in enumerate(self.driven):
            car.update()
            if index in commands:
                car.check()
        # Keeping to the schedule gives the simulator's period on average, whatever the scans' own.
        now = self.driven[0].estimator.scan.time
        period = self.options.period
        self._due = (self._due if abs(now - self._due) < period / 2 else now) + period

    def _retire(self, index: int) -> None:
        car = self.driven[index]
        behind = int(self.world.cars["running"].sum())
        if self.world.scores["finished"][0, index] and behind:
            self._pull_overs[index] = PullOver(
                self.track(0), car.estimator, car.vehicle.wheelbase, behind
            )
        else:
            car.hold()

    def _states(self) -> Array:
        states = np.zeros((self.cars, 7))
        for state, car in zip(states, self.driven, strict=False):
            state[:] = *car.estimator.pose, *car.estimator.velocity, car.estimator.steering
        for index, (link, kind) in enumerate(self._watched, len(self.driven)):
            message = link.latest[kind]
            age = link.age(kind, "time")
            pose = np.array([message["x"], message["y"], message["yaw"]])
            if kind == "opponent":
                pose = move_pose(
                    pose,
                    self.options.vehicles[index].cog_to_rear - link.latest["status"]["pose_ahead"],
                )
            # Carry it on to the moment of our own scan.
            lag = min(age - self._links[0].age("scan", "time"), _SILENT_OPPONENT)
            states[index, :4] = (
                *move_pose(pose, message["speed"] * lag),
                message["speed"] * (age < _SILENT_OPPONENT),
            )
            was_moving = abs(message["speed"]) > _MOVING and self.world.cars["running"][0, index]
            if age > _WARN_OF_SILENCE and was_moving:
                warnings.warn(
                    f"the poses of car_{index} have ceased; it is taken to stand where it was",
                    stacklevel=1,
                )
        return states

    def _observe(self) -> Array:
        rows = super().run(np.array([step.LOOK], np.uint8))
        assert rows is not None
        for row, car in zip(rows[0], self.driven, strict=False):
            observation = self.layout.one(row)
            if self.options.lidar:
                observation["scan"][:] = car.estimator.scan.resample(self.options.lidar)
            if self.options.odometry == "wheels":
                observation["velocity"][1] = 0.0
                observation["steering"][:] = car.steering_command
        return rows.clip(*self._bounds, out=rows)


def _no_opponent(link: CarLink, kind: str) -> CarError:
    if not link.latest:
        return link.silence()
    remedy = (
        "start the program that drives that car"
        if kind == "shared"
        else "set the bridge's --opponent-topic"
    )
    return CarError(
        f"no opponent's pose comes from {link.address}; {remedy}, or raise reset_timeout"
    )
