"""Hand the races and replays that a tournament's folder lacks to the workers."""

import concurrent.futures
import itertools
from collections.abc import Callable, Iterator, Mapping

from f0_agents.arena.parallel.workers import Workers
from f0_agents.arena.tournament.entrants import Entrant
from f0_agents.arena.tournament.event import SLOW_CAR, SLOW_CAR_SPEC, race_options
from f0_agents.arena.tournament.race_job import Job, pack_track
from f0_agents.arena.tournament.records import RaceRecord
from f0_agents.arena.tournament.results_store import ResultsStore
from f0_agents.arena.tournament.schedule import Fixture
from f0_agents.arena.tournament.settings import Settings, code_setting
from f0_agents.arena.tournament.watchdog import check_entrant, supervise_race

_QUEUED = 3  # races handed out for each worker
_RECOUNT_PERIOD = 5.0  # s, as workers may join a cluster


class Runner:
    """`replays` and `progress` are as in `tournament`.

    Remote workers are sent the drivers' files.
    """

    def __init__(
        self,
        pool: Workers,
        settings: Settings,
        replays: int | Callable[[RaceRecord], bool],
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
        if settings.is_event:
            self._entrants[SLOW_CAR] = Entrant(name=SLOW_CAR, spec=SLOW_CAR_SPEC)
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

    def run(self, store: ResultsStore, fixtures: Mapping[int, Fixture], total: int) -> None:
        """Complete `fixtures`, by number, which are among the `total` races known so far."""
        self._progress(min(len(store.races), total), total)
        # A race that is chosen for a replay by its result is run a second time.
        for _ in range(2 if callable(self._replays) else 1):
            for record, page in self._results(self._jobs(store, fixtures)):
                self._check_unchanged()
                store.add(record, page)
                self._progress(min(len(store.races), total), total)

    def _jobs(self, store: ResultsStore, fixtures: Mapping[int, Fixture]) -> Iterator[Job]:
        for race, fixture in fixtures.items():
            record = store.races.get(race)
            if callable(self._replays):
                with_replay = record is not None and self._replays(record)
            else:
                with_replay = fixture.number < self._replays
            if record is None or (with_replay and not store.replay_path(race).exists()):
                track_name, track = self._tracks[fixture.track]
                yield Job(
                    race=race,
                    seed=fixture.seed,
                    track_name=track_name,
                    track=track,
                    entrants=tuple(self._entrants[name] for name in fixture.grid),
                    options=race_options(self._settings.options, fixture),
                    timeout=self._settings.timeout,
                    with_replay=with_replay,
                    stage=fixture.stage,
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
