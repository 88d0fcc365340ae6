"""Many races between drivers, saved as they end, and the standings that follow."""

import concurrent.futures
import dataclasses
import hashlib
import importlib.metadata
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import f0_gym
from f0_agents.arena.parallel.workers import Workers, open_workers
from f0_agents.arena.tournament.entrants import Entrant, distinct, enter
from f0_agents.arena.tournament.race_job import Job, pack_track
from f0_agents.arena.tournament.records import RaceRecord
from f0_agents.arena.tournament.report import ReportSettings, report_page
from f0_agents.arena.tournament.results_store import ResultsStore, check_folder, open_store
from f0_agents.arena.tournament.schedule import choose_pairings, plan_races
from f0_agents.arena.tournament.standings import TournamentResult, rank_drivers, standings_csv
from f0_agents.arena.tournament.watchdog import check_entrant, supervise_race
from f0_gym import Agent, Track
from f0_gym.toolkit import check_count, check_number, write_atomically

_QUEUED = 3  # races handed out for each worker
_RECOUNT_PERIOD = 5.0  # s, as workers may join a cluster
_NOT_FOR_TOURNAMENTS = ("track_pool", "preset", "scaling", "render_mode", "camera", "reward")
# Those that the command line always gives.
_DEFAULTS = {"vehicle": "formulazero", "max_time": None, "pose_noise": 0.0}


def tournament(
    agents: Sequence[str | Agent] | Mapping[str, str | Agent],
    track: Any = "hall",
    *,
    out: str | os.PathLike[str],
    races: int = 10,
    cars: int | None = None,
    pairings: Sequence[Sequence[str | int]] | None = None,
    laps: int = 2,
    seed: int = 0,
    timeout: float = 10.0,
    replays: int = 2,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> TournamentResult:
    """Race every pair of `agents` on each track, into the folder `out`.

    The same call again resumes it.

    Args:
        agents: Specs or drivers, in a list or by name. Each race gets new copies.
        track: One track, or a list.
        races: For each pairing on each track.
        cars: In a race, 2 by default. 1 makes time trials.
        pairings: The groups that meet, by name or index, in place of a round robin.
        timeout: Seconds that one `act` may take before its driver forfeits; loading and `reset`
            get longer.
        replays: How many of each pairing's races on each track get a replay.
        workers: Local processes, by default one for each core; or give the address of a Dask
            `scheduler`.
        progress: Called with the races done and their total, at the start and after each.
        options: The environment's, such as `pose_noise`.
    """
    entrants = enter(agents)
    folder = Path(out).expanduser()
    groups = choose_pairings([entrant.name for entrant in entrants], cars, pairings)
    given_tracks = list(track) if isinstance(track, list | tuple) else [track]
    tracks = _load_tracks(given_tracks)
    races = check_count("races", races, 1)
    seed = check_count("seed", seed, 0)
    timeout = check_number("timeout (s)", timeout, positive=True)
    replays = check_count("replays", replays, 0)
    fixtures = plan_races(groups, len(tracks), races, seed)
    given = {name: value for name, value in options.items() if not _is_default(name, value)}
    given["laps"] = check_count("laps", laps, 1)
    options = _settle_options(given, list(tracks.values()), len(groups[0]))
    settings = {
        "formulazero": importlib.metadata.version("formulazero"),
        "agents": [entrant.name for entrant in entrants],
        "specs": [entrant.spec for entrant in entrants],
        "tracks": list(tracks),
        "cars": len(groups[0]),
        "pairings": None if pairings is None else groups,
        **{"races": races, "seed": seed, "timeout": timeout, **options},
        **{_files_of(entrant): entrant.digest() for entrant in entrants},
        **{f"the map or lines of {name}": _digest(one) for name, one in tracks.items()},
    }
    check_folder(folder, settings)
    report_settings = ReportSettings(
        specs={entrant.name: entrant.spec for entrant in entrants},
        tracks=dict(zip(tracks, given_tracks, strict=True)),
        options=given,
        seed=seed,
        total=len(fixtures),
    )
    sent = entrants if scheduler is None else [entrant.packed() for entrant in entrants]
    packed_tracks = [(name, pack_track(one)) for name, one in tracks.items()]

    def jobs_left(store: ResultsStore) -> Iterator[Job]:
        for index, (grid, place, race_seed, number) in enumerate(fixtures):
            with_replay = number < replays
            if index not in store.races or (with_replay and not store.replay_path(index).exists()):
                yield Job(
                    race=index,
                    seed=race_seed,
                    track_name=packed_tracks[place][0],
                    track=packed_tracks[place][1],
                    entrants=tuple(sent[driver] for driver in grid),
                    options=options,
                    timeout=timeout,
                    with_replay=with_replay,
                )

    check_unchanged = _watch_files(entrants if scheduler is None else [], settings)
    with open_workers(workers=workers, scheduler=scheduler) as pool:
        for check in [pool.supervise(check_entrant, entrant, timeout) for entrant in sent]:
            check.result()
        with open_store(folder, settings, len(fixtures)) as store:
            tell = progress or (lambda done, total: None)
            try:
                tell(len(store.races), len(fixtures))
                for record, page in _run(pool, jobs_left(store)):
                    check_unchanged()
                    store.add(record, page)
                    tell(len(store.races), len(fixtures))
            finally:
                result = _publish(store, report_settings)
    return result


def _run(pool: Workers, jobs: Iterator[Job]) -> Iterator[tuple[RaceRecord, str | None]]:
    running: set[concurrent.futures.Future] = set()
    while True:
        room = max(_QUEUED * pool.count - len(running), 0)
        running |= {pool.supervise(supervise_race, job) for job in itertools.islice(jobs, room)}
        if not running:
            return
        done, running = concurrent.futures.wait(
            running, _RECOUNT_PERIOD, concurrent.futures.FIRST_COMPLETED
        )
        for future in sorted(done, key=lambda future: future.exception() is not None):
            yield future.result()


def _publish(store: ResultsStore, report_settings: ReportSettings) -> TournamentResult:
    store.tidy()
    races = store.in_order()
    result = TournamentResult(races=races, standings=rank_drivers(races))
    if races:
        paths = {race.race: store.replay_path(race.race) for race in races}
        links = {
            race: path.relative_to(store.folder).as_posix()
            for race, path in paths.items()
            if path.exists()
        }
        write_atomically(
            store.folder / "standings.csv",
            standings_csv(result.standings, list(report_settings.tracks)),
        )
        write_atomically(store.folder / "report.html", report_page(result, report_settings, links))
    return result


def _load_tracks(given: Sequence[Any]) -> dict[str, Track]:
    if not given:
        raise ValueError("a tournament needs at least one track, such as 'hall'")
    tracks = [f0_gym.load_track(one) for one in given]
    return dict(zip(distinct(one.name for one in tracks), tracks, strict=True))


def _is_default(name: str, value: Any) -> bool:
    return (
        name in _DEFAULTS
        and isinstance(value, str | float | int | None)
        and value == _DEFAULTS[name]
    )


def _settle_options(given: Mapping[str, Any], tracks: Sequence[Track], cars: int) -> dict[str, Any]:
    """The environment's options, tried on each track, as plain data that names no file."""
    for name in _NOT_FOR_TOURNAMENTS:
        if name in given:
            raise ValueError(f"{name} has no meaning in a tournament; leave it out")
    for track in tracks:  # this also compiles the simulator once, rather than in every worker
        f0_gym.parallel_env(track=track, cars=cars, **given).reset(seed=0)
    options = dict(given)
    if "vehicle" in options:
        vehicle = options["vehicle"]
        listed = isinstance(vehicle, list | tuple)
        options["vehicle"] = (
            list(map(f0_gym.load_vehicle, vehicle)) if listed else f0_gym.load_vehicle(vehicle)
        )
    return _plain(options)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value.item() if isinstance(value, np.generic) else value


def _digest(track: Track) -> str:
    grid = track.grid
    hashed = hashlib.sha256(np.packbits(grid.free).tobytes())
    for numbers in (
        [*grid.free.shape, grid.resolution, *grid.origin],
        track.centerline,
        track.given_raceline,
    ):
        if numbers is not None:
            hashed.update((np.asarray(numbers) * 1e4).round().astype("<i8").tobytes())
    return hashed.hexdigest()[:16]


def _files_of(entrant: Entrant) -> str:
    return f"the code or weights of {entrant.name}"


def _watch_files(entrants: Sequence[Entrant], settings: Mapping[str, Any]) -> Callable[[], None]:
    """Local workers read a driver's files for each race, so an edit would mix two drivers under one
    name.
    """
    stamps = {entrant.name: entrant.stamps() for entrant in entrants}

    def check() -> None:
        for entrant in entrants:
            if (now := entrant.stamps()) != stamps[entrant.name]:
                if entrant.digest() != settings[_files_of(entrant)]:
                    raise ValueError(
                        f"{_files_of(entrant)} changed during the tournament; "
                        "restore them to resume it"
                    )
                stamps[entrant.name] = now

    return check
