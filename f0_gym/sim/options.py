"""The options that every environment takes, checked once."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from f0_gym.sim.rules import RULES, apply_rules
from f0_gym.sim.sensors import LidarParams, load_lidar
from f0_gym.sim.start.grid import GRIDS
from f0_gym.sim.start.obstacles import MAX_OBSTACLES
from f0_gym.sim.state import ALL_TERMS, CONTACT_MODES, MAX_CARS, REWARD_TERMS, SENSOR_FLAWS, SLIDE
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name, check_number, check_switch
from f0_gym.track.io.load import load_track
from f0_gym.track.track import Track, TrackError
from f0_gym.vehicle.model import NUMBERS
from f0_gym.vehicle.params import VehicleParams, load_vehicle

RewardFunction: TypeAlias = Callable[[dict[str, Array], Array, dict[str, Any]], float]

STARTS = ("grid", "random", "fight")
DEFAULTS: Mapping[str, Any] = {
    "rules": "paper",
    **RULES["paper"],
    "track": None,  # hall, unless there is a pool
    "track_pool": None,
    "cars": 2,
    "laps": 2,
    "substeps": 1,
    "max_time": None,
    "start": "grid",
    "obstacles": None,
    "car_contact": True,
    "reward": None,
    "randomize": None,
}
_DEFAULT_WEIGHTS = {"progress": 1.0, "crash": -10.0}
# Grids are laid out once.
_DRAWN = (*(name for name in NUMBERS if name not in ("length", "width")), *SENSOR_FLAWS)
_SLOWEST_RACER = 0.5  # m/s, for the default time limit
_FREE_DRIVING_TIME = 3600.0  # s


@dataclass(frozen=True, kw_only=True)
class Options:
    """docs/environment.md describes each."""

    tracks: tuple[Track, ...]
    pool_size: int  # races draw from that many of the first tracks; 0 if each keeps its own
    vehicles: tuple[VehicleParams, ...]  # one for each car
    laps: int | None
    lidar: LidarParams | None
    timestep: float
    substeps: int
    max_time: float | None
    start: str
    grid: str
    contact: str
    car_contact: bool
    obstacles: Array  # m (N, 3); zeros if they are drawn
    draws_obstacles: bool
    rules: str
    share_poses: tuple[bool, ...]  # one for each car
    odometry: str
    car_box: float
    pose_drift: float
    weights: Mapping[str, float]
    reward_function: RewardFunction | None
    flaws: Mapping[str, float]  # by the names in SENSOR_FLAWS
    randomize: Mapping[str, tuple[float, float]]
    # The spans of what `change_options` has varied, as they were before. Races may still hold them.
    earlier_spans: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    @property
    def period(self) -> float:
        """Seconds between actions."""
        return self.timestep * self.substeps

    @property
    def slides(self) -> bool:
        """Whether contact slides, and touches are told from crashes."""
        return CONTACT_MODES.index(self.contact) >= SLIDE

    @property
    def shared_others(self) -> int:
        """The number of other cars in an observation's row."""
        return len(self.vehicles) - 1 if any(self.share_poses) else 0

    def last_tick(self, track: Track) -> int:
        """The physics step after which a race on `track` is truncated."""
        limit = self.max_time
        if limit is None:
            limit = (
                _FREE_DRIVING_TIME
                if self.laps is None
                else 20.0 + self.laps * track.length / _SLOWEST_RACER
            )
        return max(math.ceil(limit / self.timestep - 1e-6), 1)

    def span(self, name: str) -> tuple[float, float]:
        """The least and the most that a vehicle parameter or sensor flaw can be, for any car in any
        race.
        """
        if name in self.randomize:
            values = list(self.randomize[name])
        elif name in self.flaws:
            values = [self.flaws[name]]
        else:
            values = [getattr(vehicle, name) for vehicle in self.vehicles]
        values += self.earlier_spans.get(name, ())
        return min(values), max(values)


def read_options(given: Mapping[str, Any], races: int, also_valid: Sequence[str] = ()) -> Options:
    """Check a user's options.

    `also_valid` names those that the caller has taken out, for the error's hint.
    """
    for name in given:
        check_name("option", name, (*DEFAULTS, *also_valid))
    option = {**DEFAULTS, **apply_rules(given)}
    laps = None if option["laps"] is None else check_count("laps", option["laps"], 1, 1_000_000)
    max_time = option["max_time"]
    vehicles = _read_vehicles(option["vehicle"], check_count("cars", option["cars"], 1, MAX_CARS))
    lidar = load_lidar(option["lidar"])
    reward = option["reward"]
    obstacles, draws_obstacles = _read_obstacles(option["obstacles"])
    options = Options(
        rules=option["rules"],
        obstacles=obstacles,
        draws_obstacles=draws_obstacles,
        grid=check_name("grid", option["grid"], GRIDS),
        car_contact=check_switch("car_contact", option["car_contact"]),
        share_poses=_read_sharing(option["share_poses"], len(vehicles)),
        odometry=check_name("odometry", option["odometry"], ("exact", "wheels")),
        car_box=check_number("car_box (m)", option["car_box"], 0.0, 10.0),
        pose_drift=check_number("pose_drift (s)", option["pose_drift"], 0.0, 1e6),
        pool_size=0,
        vehicles=vehicles,
        laps=laps,
        lidar=lidar,
        timestep=check_number("timestep (s)", option["timestep"], 1e-5, 0.1),
        substeps=check_count("substeps", option["substeps"], 1, 1000),
        max_time=None
        if max_time is None
        else check_number("max_time (s)", max_time, high=1e9, positive=True),
        start=check_name("start", option["start"], STARTS),
        contact=check_name("contact mode", option["contact"], CONTACT_MODES),
        weights=_read_weights(None if callable(reward) else reward),
        reward_function=reward if callable(reward) else None,
        flaws={
            "lidar_noise": lidar.noise if lidar else 0.0,
            "lidar_dropout": lidar.dropout if lidar else 0.0,
            **{name: _check_drawn(name, option[name]) for name in ("pose_noise", "yaw_noise")},
        },
        randomize=_read_ranges(option["randomize"]),
        tracks=_read_tracks(
            option["track"], option["track_pool"], races, needs_loop=laps is not None
        ),
    )
    if option["track_pool"] is not None:
        options = dataclasses.replace(options, pool_size=len(options.tracks))
    _check_together(options)
    return options


def change_options(options: Options, changes: Mapping[str, Any], raced: Sequence[Track]) -> Options:
    """`options` with a new `track_pool`, `randomize` or `start`, for the races that start next.

    The tracks that are still `raced` on come after a new pool's.
    """
    fields: dict[str, Any] = {}
    if "track_pool" in changes:
        if changes["track_pool"] is None:
            raise ValueError("track_pool must list at least one track")
        pool = _read_tracks(None, changes["track_pool"], 1, options.laps is not None)
        others = [track for track in dict.fromkeys(raced) if track not in pool]
        fields |= {"tracks": (*pool, *others), "pool_size": len(pool)}
    if "randomize" in changes:
        fields["randomize"] = _read_ranges(changes["randomize"])
        varied = {*options.randomize, *options.earlier_spans, *fields["randomize"]}
        fields["earlier_spans"] = {name: options.span(name) for name in sorted(varied)}
    if "start" in changes:
        fields["start"] = check_name("start", changes["start"], STARTS)
    changed = dataclasses.replace(options, **fields)
    _check_together(changed)
    return changed


def check_start(start: Any, options: Options) -> str:
    """`start`, if it names a kind of start that every track of `options` allows."""
    check_name("start", start, STARTS)
    for track in options.tracks[: options.pool_size or None] if start == "fight" else ():
        if not track.has_loop:
            raise ValueError(f"{track.name} has no loop to start a fight on; use start='random'")
    return start


def _check_together(options: Options) -> None:
    """Refuse options that are each valid, but not with one another."""
    check_start(options.start, options)
    for term in options.weights:
        if term not in REWARD_TERMS and not options.slides:
            raise ValueError(
                f"the reward term {term!r} needs contact that slides; "
                "add rules='roboracer', or contact='slide' or 'restart'"
            )
    if len(options.obstacles) and not options.draws_obstacles and len(set(options.tracks)) > 1:
        raise ValueError("given obstacles belong to one track; give a number to have them drawn")
    # Each range at the end that is hardest on the car.
    highest = ("friction", "cog_height", "tyre_d_front", "tyre_d_rear")
    hardest: dict[str, Any] = {
        name: max(ends, key=abs) if name in (*highest, "steering_offset") else ends[0]
        for name, ends in options.randomize.items()
        if name in NUMBERS
    }
    for vehicle in options.vehicles if hardest else ():
        try:
            dataclasses.replace(vehicle, **hardest)
        except ValueError as error:
            raise ValueError(f"randomize can draw an impossible car: {error}") from None


def _read_sharing(share_poses: Any, cars: int) -> tuple[bool, ...]:
    each = share_poses if isinstance(share_poses, list | tuple) else [share_poses] * cars
    if len(each) != cars:
        raise ValueError(
            f"share_poses lists {len(each)} values for {cars} cars; give one, or one for each"
        )
    return tuple(check_switch("share_poses", value) for value in each)


def _read_obstacles(given: Any) -> tuple[Array, bool]:
    """Rows of x, y and side, and whether they are to be drawn."""
    if given is None or np.isscalar(given):
        count = check_count("obstacles", 0 if given is None else given, 0, MAX_OBSTACLES)
        return np.zeros((count, 3)), count > 0
    is_list = isinstance(given, list | tuple | np.ndarray)
    if not is_list or not all(hasattr(row, "__len__") and len(row) == 3 for row in given):
        raise ValueError(f"obstacles must be a number or [(x, y, side), ...], not {given!r}")
    rows = [
        (
            check_number(f"the x of obstacle {index}", x),
            check_number(f"the y of obstacle {index}", y),
            check_number(f"the side of obstacle {index}", side, positive=True),
        )
        for index, (x, y, side) in enumerate(given)
    ]
    return np.array(rows, float).reshape(-1, 3), False


def _read_tracks(track: Any, pool: Any, races: int, needs_loop: bool) -> tuple[Track, ...]:
    if pool is not None and track is not None:
        raise ValueError("give track or track_pool, not both")
    named = pool if pool is not None else "hall" if track is None else track
    names = list(named) if isinstance(named, list | tuple) else [named]
    if not names or not all(isinstance(name, str | os.PathLike | Track) for name in names):
        raise TrackError(
            "a track is a built-in name, a map's path or a Track, alone or in a list; "
            f"not {named!r}"
        )
    if pool is None and len(names) > races:
        raise ValueError(
            f"track lists {len(names)} tracks, one for each race, "
            f"but there are only {races} races; "
            "use track_pool to draw one at each reset"
        )
    loaded = {name: load_track(name, require_loop=needs_loop) for name in dict.fromkeys(names)}
    for one in loaded.values():
        if needs_loop and not one.has_loop:
            raise TrackError(
                f"{one.name} has no loop; "
                "load it with centerline=FILE, or drive freely with laps=None"
            )
    return tuple(loaded[name] for name in names)


def _read_vehicles(vehicle: Any, cars: int) -> tuple[VehicleParams, ...]:
    if not isinstance(vehicle, list | tuple):
        return (load_vehicle(vehicle),) * cars
    if len(vehicle) != cars:
        raise ValueError(
            f"vehicle lists {len(vehicle)} vehicles for {cars} cars; "
            "give one in all, or one for each"
        )
    return tuple(map(load_vehicle, vehicle))


def _read_weights(reward: Any) -> dict[str, float]:
    if reward is None:
        return dict(_DEFAULT_WEIGHTS)
    if not isinstance(reward, Mapping):
        raise ValueError(
            f"reward must be weights such as {_DEFAULT_WEIGHTS}, or a function of (observation, "
            "action, info); "
            f"not {reward!r}"
        )
    return {
        check_name("reward term", name, ALL_TERMS): check_number(f"the weight of {name}", weight)
        for name, weight in reward.items()
    }


def _read_ranges(randomize: Any) -> dict[str, tuple[float, float]]:
    if randomize is not None and not isinstance(randomize, Mapping):
        raise ValueError(
            f"randomize must be a dict such as {{'friction': (0.5, 1.0)}}, not {randomize!r}"
        )
    ranges = {}
    for name, ends in (randomize or {}).items():
        check_name("quantity to randomize", name, _DRAWN)
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ValueError(f"randomize[{name!r}] must be (low, high), not {ends!r}")
        low, high = (_check_drawn(name, end) for end in ends)
        if low > high:
            raise ValueError(
                f"randomize[{name!r}] must be (low, high), but {low:g} is above {high:g}"
            )
        ranges[name] = low, high
    return dict(sorted(ranges.items()))


def _check_drawn(name: str, value: Any) -> float:
    if name in SENSOR_FLAWS:
        return check_number(name, value, 0.0, 1.0 if name == "lidar_dropout" else 100.0)
    return float(getattr(dataclasses.replace(VehicleParams(), **{name: value}), name))
