"""Many races between drivers, saved as they end, and the standings that follow."""

import concurrent.futures
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import f0_gym
from f0_agents.arena.parallel.workers import Workers, open_workers
from f0_agents.arena.tournament.entrants import distinct, enter
from f0_agents.arena.tournament.race_job import Job, pack_track
from f0_agents.arena.tournament.records import RaceRecord
from f0_agents.arena.tournament.report import ReportSettings, report_page
from f0_agents.arena.tournament.results_store import REPORT, STANDINGS, ResultsStore, lock_folder
from f0_agents.arena.tournament.schedule import (
    Fixture,
    Size,
    check_size,
    choose_pairings,
    plan_extended,
)
from f0_agents.arena.tournament.settings import (
    Settings,
    check_folder,
    check_options,
    claim_folder,
    code_setting,
    warn_of_other_release,
    without_defaults,
)
from f0_agents.arena.tournament.standings import TournamentResult, rank_drivers, standings_csv
from f0_agents.arena.tournament.watchdog import check_entrant, supervise_race
from f0_gym import Agent, Track
from f0_gym.toolkit import check_count, check_number, write_atomically

_QUEUED = 3  # races handed out for each worker
_RECOUNT_PERIOD = 5.0  # s, as workers may join a cluster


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

    The same call again resumes it. With more drivers or more `races`, it runs only the new races.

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
    folder = Path(out).expanduser()
    entrants = enter(agents)
    names = [entrant.name for entrant in entrants]
    groups = choose_pairings(names, cars, pairings)
    given_tracks = list(track) if isinstance(track, list | tuple) else [track]
    tracks = _load_tracks(given_tracks)
    given_options = {**without_defaults(options), "laps": check_count("laps", laps, 1)}
    replays = check_count("replays", replays, 0)
    settings = Settings(
        entrants=entrants,
        digests={entrant.name: entrant.digest() for entrant in entrants},
        tracks=tracks,
        cars=len(groups[0]),
        size=Size(names, None if pairings is None else groups, check_count("races", races, 1)),
        seed=check_count("seed", seed, 0),
        timeout=check_number("timeout (s)", timeout, positive=True),
        options=check_options(given_options, list(tracks.values()), len(groups[0])),
    )
    check_size(len(groups) * len(tracks) * settings.size.races)
    check_folder(folder, settings)  # before the wait for workers
    with open_workers(workers=workers, scheduler=scheduler) as pool:
        runner = _Runner(pool, settings, replays, progress, is_remote=scheduler is not None)
        runner.check_entrants()
        with lock_folder(folder):
            state = claim_folder(folder, settings)
            store = ResultsStore(folder)
            fixtures = plan_extended(state.sizes, settings.cars, len(tracks), settings.seed)
            if state.is_from_other_release and fixtures.keys() - store.races.keys():
                warn_of_other_release(folder)
            report_settings = ReportSettings(
                specs={entrant.name: entrant.spec for entrant in entrants},
                tracks=dict(zip(tracks, given_tracks, strict=True)),
                options=given_options,
                seed=settings.seed,
                total=len(fixtures),
            )
            try:
                runner.run(store, fixtures)
            finally:
                result = _publish(store, fixtures, report_settings)
    return result


class _Runner:
    """Hands the races that a folder lacks to the workers."""

    def __init__(
        self,
        pool: Workers,
        settings: Settings,
        replays: int,
        progress: Callable[[int, int], None] | None,
        *,
        is_remote: bool,
    ) -> None:
        self._pool = pool
        self._settings = settings
        self._replays = replays
        self._progress = progress or (lambda done, total: None)
        self._entrants = {
            entrant.name: entrant.packed() if is_remote else entrant
            for entrant in settings.entrants
        }
        self._tracks = [(name, pack_track(track)) for name, track in settings.tracks.items()]
        # Local workers read a driver's files for each race, so an edit would mix two drivers.
        self._stamps = {} if is_remote else {one.name: one.stamps() for one in settings.entrants}

    def check_entrants(self) -> None:
        checks = [
            self._pool.supervise(check_entrant, entrant, self._settings.timeout)
            for entrant in self._entrants.values()
        ]
        for check in checks:
            check.result()

    def run(self, store: ResultsStore, fixtures: Mapping[int, Fixture]) -> None:
        """Run those of `fixtures`, by number, whose record or replay is missing."""
        self._progress(len(store.races), len(fixtures))
        for record, page in self._results(self._jobs(store, fixtures)):
            self._check_unchanged()
            store.add(record, page)
            self._progress(len(store.races), len(fixtures))

    def _jobs(self, store: ResultsStore, fixtures: Mapping[int, Fixture]) -> Iterator[Job]:
        for race, fixture in fixtures.items():
            with_replay = fixture.number < self._replays
            if race not in store.races or (with_replay and not store.replay_path(race).exists()):
                track_name, track = self._tracks[fixture.track]
                yield Job(
                    race=race,
                    seed=fixture.seed,
                    track_name=track_name,
                    track=track,
                    entrants=tuple(self._entrants[name] for name in fixture.grid),
                    options=self._settings.options,
                    timeout=self._settings.timeout,
                    with_replay=with_replay,
                )

    def _results(self, jobs: Iterator[Job]) -> Iterator[tuple[RaceRecord, str | None]]:
        pool = self._pool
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

    def _check_unchanged(self) -> None:
        for name, before in self._stamps.items():
            entrant = self._entrants[name]
            if (now := entrant.stamps()) != before:
                if entrant.digest() != self._settings.digests[name]:
                    raise ValueError(
                        f"{code_setting(name)} changed during the tournament; "
                        "restore them to resume it"
                    )
                self._stamps[name] = now


def _publish(
    store: ResultsStore, order: Iterable[int], settings: ReportSettings
) -> TournamentResult:
    """Write the standings and the report of the races that are done."""
    store.rewrite()
    races = [store.races[race] for race in order if race in store.races]
    result = TournamentResult(races=races, standings=rank_drivers(races))
    if races:
        paths = {race.race: store.replay_path(race.race) for race in races}
        links = {
            race: path.relative_to(store.folder).as_posix()
            for race, path in paths.items()
            if path.exists()
        }
        table = standings_csv(result.standings, list(settings.tracks))
        write_atomically(store.folder / STANDINGS, table)
        write_atomically(store.folder / REPORT, report_page(result, settings, links))
    return result


def _load_tracks(given: Sequence[Any]) -> dict[str, Track]:
    if not given:
        raise ValueError("a tournament needs at least one track, such as 'hall'")
    tracks = [f0_gym.load_track(one) for one in given]
    return dict(zip(distinct(one.name for one in tracks), tracks, strict=True))
