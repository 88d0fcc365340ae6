"""Many races between drivers, saved as they end, and the standings that follow."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import f0_gym
from f0_agents.arena.parallel.workers import open_workers
from f0_agents.arena.tournament.entrants import distinct, enter
from f0_agents.arena.tournament.event import (
    DEFAULT_OBSTACLES,
    SLOW_CAR,
    Entry,
    EventResult,
    run_event,
)
from f0_agents.arena.tournament.records import RaceRecord
from f0_agents.arena.tournament.report import ReportSettings, report_page
from f0_agents.arena.tournament.results_store import (
    REPORT,
    STANDINGS,
    ResultsStore,
    lock_folder,
    replay_link,
)
from f0_agents.arena.tournament.runner import Runner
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
    warn_of_other_release,
    without_defaults,
)
from f0_agents.arena.tournament.standings import TournamentResult, rank_drivers, standings_csv
from f0_gym import Agent, Track
from f0_gym.toolkit import check_count, check_name, check_number, write_atomically

_FORMATS = ("round-robin", "event")


def tournament(
    agents: Sequence[str | Agent] | Mapping[str, str | Agent],
    track: Any = "hall",
    *,
    out: str | os.PathLike[str],
    format: str = "round-robin",
    races: int = 10,
    cars: int | None = None,
    pairings: Sequence[Sequence[str | int]] | None = None,
    rotate: bool = True,
    laps: int = 2,
    seed: int = 0,
    timeout: float = 10.0,
    replays: int | Callable[[RaceRecord], bool] = 2,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> TournamentResult:
    """Race `agents` against each other, into the folder `out`.

    The same call again resumes it. With more drivers or more `races`, a round robin runs only the
    new races.

    Args:
        agents: Specs or drivers, in a list or by name. Each race gets new copies.
        track: One track, or a list.
        out: The folder for the results.
        format: "round-robin", or "event" for qualification, a time trial and a knock-out.
        races: For each pairing on each track. In an event, each driver's runs in the time trial.
        cars: In a race, 2 by default. 1 makes time trials. An event's heats have 2 or 4.
        pairings: The groups that meet, by name or index, in place of all groups.
        rotate: Whether a group's drivers take each grid slot in turn, or keep their order.
        laps: In a race.
        seed: The same seed gives the same races.
        timeout: Seconds that one `act` may take before its driver forfeits; loading and `reset`
            get longer.
        replays: How many of each pairing's races on each track get a replay; or a function that
            says of a finished race whether it gets one.
        workers: Local processes, by default one for each core.
        scheduler: The address of a Dask cluster to use instead.
        progress: Called with the races done and their total, at the start and after each. An
            event's total grows with each stage.
        options: The environment's, such as `rules`. An event has `obstacles` only in qualification.
    """
    folder = Path(out).expanduser()
    entrants = enter(agents)
    names = [entrant.name for entrant in entrants]
    given_tracks = list(track) if isinstance(track, list | tuple) else [track]
    tracks = _load_tracks(given_tracks)
    given_options = {**without_defaults(options), "laps": check_count("laps", laps, 1)}
    races = check_count("races", races, 1)
    is_event = check_name("format", format, _FORMATS) == "event"
    if is_event:
        if pairings is not None or not rotate:
            raise ValueError("an event's bracket decides who meets; leave pairings and rotate out")
        cars = _check_event(names, cars, len(tracks), options)
        given_options.setdefault("obstacles", DEFAULT_OBSTACLES)
        check_size(len(names) * races)
    else:
        groups = choose_pairings(names, cars, pairings)
        cars = len(groups[0])
        pairings = pairings and groups
        check_size(len(groups) * len(tracks) * races)
    settings = Settings(
        entrants=entrants,
        digests={entrant.name: entrant.digest() for entrant in entrants},
        tracks=tracks,
        cars=cars,
        size=Size(names, pairings, races),
        seed=check_count("seed", seed, 0),
        timeout=check_number("timeout (s)", timeout, positive=True),
        options=check_options(given_options, list(tracks.values()), cars),
        is_event=is_event,
        rotate=bool(rotate),
    )
    report = ReportSettings(
        specs={entrant.name: entrant.spec for entrant in entrants},
        tracks=dict(zip(tracks, given_tracks, strict=True)),
        options=given_options,
        seed=settings.seed,
    )
    replays = replays if callable(replays) else check_count("replays", replays, 0)
    check_folder(folder, settings)  # before the wait for workers
    with open_workers(workers=workers, scheduler=scheduler) as pool:
        runner = Runner(pool, settings, replays, progress, is_remote=scheduler is not None)
        runner.check_entrants()
        with lock_folder(folder):
            return _run_in(folder, settings, runner, report)


def _run_in(
    folder: Path, settings: Settings, runner: Runner, report: ReportSettings
) -> TournamentResult:
    """Run what the folder lacks, and write its report even if that is interrupted."""
    state = claim_folder(folder, settings)
    store = ResultsStore(folder)
    fixtures: dict[int, Fixture] = {}
    event = None

    def run(added: Mapping[int, Fixture]) -> list[RaceRecord]:
        fixtures.update(added)
        if state.is_from_other_release and added.keys() - store.races.keys():
            warn_of_other_release(folder)
        runner.run(store, added, len(fixtures))
        return [store.races[race] for race in added]

    try:
        if settings.is_event:
            event = EventResult(entries=[Entry(agent=name) for name in settings.size.agents])
            run_event(
                event,
                lambda stage: run(dict(enumerate(stage, len(fixtures)))),
                cars=settings.cars,
                trial_runs=settings.size.races,
                obstacles=settings.options["obstacles"],
                seed=settings.seed,
            )
        else:
            tracks = len(settings.tracks)
            run(plan_extended(state.sizes, settings.cars, tracks, settings.seed, settings.rotate))
    finally:
        result = _publish(store, fixtures, event, report)
    return result


def _publish(
    store: ResultsStore,
    fixtures: Mapping[int, Fixture],
    event: EventResult | None,
    report: ReportSettings,
) -> TournamentResult:
    """Write the standings and the report of the races that are done."""
    store.rewrite()
    races = [store.races[race] for race in fixtures if race in store.races]
    result = TournamentResult(races=races, standings=rank_drivers(races, event), event=event)
    if result.standings:
        links = {race: replay_link(race) for race in fixtures if store.replay_path(race).exists()}
        table = standings_csv(result.standings, list(report.tracks))
        write_atomically(store.folder / STANDINGS, table)
        write_atomically(store.folder / REPORT, report_page(result, report, fixtures, links))
    return result


def _check_event(
    names: Sequence[str], cars: int | None, tracks: int, options: Mapping[str, Any]
) -> int:
    """The cars in a heat."""
    for name in ("vehicle", "share_poses"):
        if isinstance(options.get(name), list | tuple):
            raise ValueError(f"an event's races have different numbers of cars; give one {name}")
    if tracks > 1:
        raise ValueError(f"an event is held on one track, not {tracks}; run one for each")
    if len(names) < 2:
        raise ValueError(f"an event needs at least 2 drivers, not {len(names)}; add drivers")
    if SLOW_CAR in names:
        raise ValueError(f"{SLOW_CAR!r} is the name of an event's own slow car; choose another")
    if cars is not None and check_count("cars", cars, 1) not in (2, 4):
        raise ValueError(f"an event's heats have 2 or 4 cars, not {cars}")
    return cars or 2


def _load_tracks(given: Sequence[Any]) -> dict[str, Track]:
    if not given:
        raise ValueError("a tournament needs at least one track, such as 'hall'")
    tracks = [f0_gym.load_track(one) for one in given]
    return dict(zip(distinct(one.name for one in tracks), tracks, strict=True))
