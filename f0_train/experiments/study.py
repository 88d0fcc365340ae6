"""What all experiments share: their options, their drivers, and the folders of their stages."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import json
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import f0_agents
from f0_agents import TournamentResult
from f0_agents.arena.console import showing_progress
from f0_agents.arena.pages import printable
from f0_agents.arena.track_digest import track_digest
from f0_agents.formulazero import Population
from f0_agents.formulazero.choice import SAFE_GAP
from f0_gym import Track
from f0_gym.toolkit import read_spec, write_atomically
from f0_train.aadapt.training import population_path

_SETTINGS = "experiment.json"
_VERSION = 2
_RELEASE = "formulazero"  # the setting that holds the package's version
_DRIVERS = "drivers' code or weights"
_TIMEOUT = 300.0  # s for one action: on a busy machine, a forfeit would pass for a loss
_NOT_DRIVERS = ("arena", "car", "ros")
GUARD = 0.0  # m: as in the paper, the robust cost alone keeps the cars apart
_GUARDED = ("sparring", "ood")  # their opponents drive like no prototype, so drivers keep the guard
_QUICK_OPPONENTS = 2
_QUICK_SUBSTEPS = 4  # for 25 actions a second, in place of the paper's 100


@dataclass(frozen=True, kw_only=True)
class Study:
    out: Path
    quick: bool
    sources: Sequence[str]  # of the tracks, as given
    tracks: Sequence[Track]
    population: Path | None  # a file or a run's folder; None for the shipped one
    races: int  # against each opponent on each track
    preset: str  # of any training
    seed: int
    workers: int | None
    scheduler: str | None
    rules: str = "paper"
    obstacles: int | None = None
    guard: float | None = None  # m, of the drivers that the paper tests; None for a driver's own

    @property
    def world(self) -> dict[str, Any]:
        """The rules and obstacles, unless they are the paper's."""
        rules = {} if self.rules == "paper" else {"rules": self.rules}
        return {**rules, **({"obstacles": self.obstacles} if self.obstacles else {})}

    @property
    def options(self) -> dict[str, Any]:
        """The environment's, for every race."""
        if not self.quick:
            return {"laps": 2, **self.world}
        coarse = {"substeps": _QUICK_SUBSTEPS} if self.rules == "paper" else {}
        return {"laps": 1, **coarse, **self.world}

    @property
    def population_file(self) -> Path | None:
        if self.population and self.population.is_dir():
            return population_path(self.population, 1)
        return self.population

    @functools.cached_property
    def opponents(self) -> Sequence[int]:
        """The members to race against, in the order of a belief."""
        prototypes = Population.load(self.population_file).prototypes
        return prototypes[:_QUICK_OPPONENTS] if self.quick else prototypes

    def using(self, population: Path) -> "Study":
        return dataclasses.replace(self, population=population.absolute())

    def contender(self, **options: Any) -> str:
        """The spec of the driver that the paper tests."""
        return self.member(contender_of(Population.load(self.population_file)), **options)

    def member(self, index: int, **options: Any) -> str:
        """The spec of a member, with the study's guard."""
        guard = {} if self.guard is None else {"guard": self.guard}
        return self.driver(**options, member=index, **guard)

    def driver(self, **options: Any) -> str:
        """The spec of a formulazero driver from the population."""
        if self.population_file:
            options["population"] = str(self.population_file)
        spec = ",".join(["formulazero", *(f"{name}={value}" for name, value in options.items())])
        if read_spec(spec)[1] != options:
            raise ValueError(
                f"a driver's options cannot hold the path {self.population_file}; "
                "rename it without '='"
            )
        return spec

    def describe(self, races: str) -> str:
        """A line on what was run, which starts with the `races`."""
        population = printable(self.population.name) if self.population else "the shipped one"
        guard = "" if self.guard is None else f"Guard: {self.guard:g} m. "
        return (
            f"{races} Laps: {self.options['laps']}. Population: {population}. {guard}"
            f"{self.describe_place()}"
        )

    def describe_against_prototypes(self) -> str:
        return self.describe(
            f"{self.races} races against each of {len(self.opponents)} prototypes on each track."
        )

    def describe_place(self) -> str:
        caution = " This is the quick size: its figures mean nothing." if self.quick else ""
        tracks = ", ".join(printable(track.name) for track in self.tracks)
        world = "".join(f"{name.capitalize()}: {value}. " for name, value in self.world.items())
        return f"{world}Tracks: {tracks}. Seed: {self.seed}.{caution}"

    def folder(self, name: str, **settings: Any) -> Path:
        """Where one stage keeps its work.

        It is refused if that was begun with other settings or other drivers.
        """
        folder = self.out / "races" / name
        Population.load(self.population_file)  # a clear error, if it is missing or damaged
        settings = {
            "quick": self.quick,
            "seed": self.seed,
            "races": self.races,
            "tracks": [track_digest(track) for track in self.tracks],
            "population": _digest([self.population_file] if self.population_file else []),
            _DRIVERS: _drivers_digest(),
            _RELEASE: importlib.metadata.version("formulazero"),
            "rules": self.world.get("rules"),
            "obstacles": self.world.get("obstacles"),
            "guard": self.guard,
            **settings,
        }
        if (folder / _SETTINGS).exists():
            _check_settings(folder, json.loads(json.dumps(settings)))
        elif folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
            raise ValueError(f"{folder} has files but no {_SETTINGS}; give another folder for out")
        else:
            document = {"kind": "experiment settings", "version": _VERSION, "settings": settings}
            write_atomically(folder / _SETTINGS, json.dumps(document, indent=1) + "\n")
        return folder

    def tournament(
        self,
        name: str,
        drivers: Mapping[str, str],
        pairings: Sequence[tuple[str, ...]] | None,
        **options: Any,
    ) -> TournamentResult:
        """A study's tournaments share their seeds and slots, so their races can be paired."""
        folder = self.folder(name)
        announce(name)
        with showing_progress() as progress:
            return f0_agents.tournament(
                drivers,
                list(self.sources),
                out=folder,
                pairings=pairings,
                races=self.races,
                seed=self.seed,
                timeout=_TIMEOUT,
                workers=self.workers,
                scheduler=self.scheduler,
                progress=progress,
                **{"replays": 0, **self.options, **options},
            )


def contender_of(population: Population) -> int:
    """The best member at the prototypes' pace."""
    details = population.details
    return int(details.get("contender", details.get("unpolished", population.best)))


def usual_guard(experiment: str, out: Path) -> float | None:
    """An experiment's own, but None for a folder whose stages were begun before drivers had one."""
    for path in out.glob(f"races/*/{_SETTINGS}"):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            if json.loads(path.read_bytes())["settings"].get("guard") is None:
                return None
    return SAFE_GAP if experiment in _GUARDED else GUARD


def announce(stage: str) -> None:
    print(f"Stage: {stage}", file=sys.stderr)


def _check_settings(folder: Path, wanted: Mapping[str, Any]) -> None:
    try:
        document = json.loads((folder / _SETTINGS).read_bytes())
        version = int(document["version"])
        stored = dict(document["settings"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{folder / _SETTINGS} is damaged ({error}); restore it, or give another folder"
        ) from error
    if version > _VERSION:
        raise ValueError(
            f"{folder} has format {version}, newer than this release reads; upgrade formulazero"
        )
    is_from_other_release = version < _VERSION or stored.get(_RELEASE) != wanted[_RELEASE]
    ignored = (_RELEASE, _DRIVERS) if is_from_other_release else ()
    changed = [
        f"{name} was {stored.get(name)}, not {value}"
        if isinstance(value, int)
        else f"the {name} changed"
        for name, value in wanted.items()
        if name not in ignored and stored.get(name) != value
    ]
    if changed:
        raise ValueError(
            f"{folder} holds races with different settings ({'; '.join(changed)}); "
            "repeat those to resume it, or give another folder for out"
        )
    if is_from_other_release:
        warnings.warn(
            f"{folder} was begun by another release of formulazero: its races are kept, and "
            "show that release's drivers; give another folder to measure the present ones",
            stacklevel=2,
        )


@functools.cache
def _drivers_digest() -> str:
    """A hash of the built-in drivers, so that races from before and after an edit do not mix."""
    root = Path(f0_agents.__file__).parent
    files = [path for path in root.glob("*/**/*") if path.suffix in (".py", ".safetensors")]
    return _digest(
        sorted(path for path in files if path.relative_to(root).parts[0] not in _NOT_DRIVERS)
    )


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]
