"""A run as one file: what it was asked to do, and its state after the last whole iteration."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero import Flow, Member
from f0_gym import VehicleParams, load_vehicle
from f0_gym.toolkit import Array, check_count, load_arrays, save_arrays
from f0_train.aadapt.points import member_at
from f0_train.aadapt.sampler import Iteration, Particle, State
from f0_train.aadapt.settings import Settings

CHECKPOINT = "checkpoint.safetensors"
_KIND = "AAdaPT checkpoint"
_VERSION = 2


class TrackRecord(NamedTuple):
    name: str
    source: str | None  # what `load_track` takes, if the track was given that way
    digest: str


@dataclass(frozen=True, eq=False)
class Run:
    """What a run's folder holds. Arrays have a row for each level, the coldest first.

    Attributes:
        settings: Those that it was begun with.
        vehicle: Of both cars.
        crash_score: In s. Scores from this up are crashes and time-outs.
    """

    settings: Settings
    vehicle: VehicleParams
    _tracks: Sequence[TrackRecord]
    crash_score: float
    _state: State | None = dataclasses.field(default=None, repr=False)

    @property
    def tracks(self) -> list[str]:
        return [track.name for track in self._tracks]

    @property
    def iteration(self) -> int:
        """How many are done."""
        return self._state.iteration if self._state else 0

    def members(self, level: int = 1) -> list[Member]:
        """Those of one level.

        Args:
            level: From 1, for the coldest.
        """
        level = check_count("level", level, 1, self.settings.levels)
        particles = self._state.levels[level - 1] if self._state else []
        return [member_at(particle.point, particle.model) for particle in particles]

    @property
    def history(self) -> dict[str, Array]:
        """`betas`, `scores`, `diversity`, `accepted` and `swapped`, each by iteration from 0, then
        by level.
        """
        rows = self._state.history if self._state else []
        return {name: np.array([getattr(row, name) for row in rows]) for name in Iteration._fields}


def load_run(out: str | os.PathLike[str]) -> Run:
    """A run, finished or not.

    Args:
        out: Its folder.
    """
    path = Path(out) / CHECKPOINT
    arrays, details = load_arrays(path, _KIND, _VERSION)
    try:
        settings = Settings(**{"tactics": False, **details["settings"]})  # version 1 has none
        tracks = [TrackRecord(*track) for track in details["tracks"]]
        state = _read_state(arrays, settings) if arrays else None
        return Run(
            settings, load_vehicle(details["vehicle"]), tracks, float(details["crash_score"]), state
        )
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is a damaged checkpoint ({error}); restore it or train in a new folder"
        ) from error


def save_run(out: Path, run: Run) -> None:
    arrays = {}
    if run._state:
        particles = [particle for level in run._state.levels for particle in level]
        arrays = {f"history.{name}": values for name, values in run.history.items()}
        arrays["weights"] = np.array([particle.point for particle in particles])
        arrays["seeds"] = np.array([particle.seed for particle in particles], np.int64)
        flows = {f"iaf.{index}": particle.model for index, particle in enumerate(particles)}
        arrays |= {name: flow.parameters for name, flow in flows.items() if not flow.is_identity}
    details = {
        "settings": vars(run.settings),
        "vehicle": dataclasses.asdict(run.vehicle),
        "tracks": run._tracks,
    }
    save_arrays(
        out / CHECKPOINT, _KIND, _VERSION, arrays, details | {"crash_score": run.crash_score}
    )


def differences(stored: Run, wanted: Run) -> list[str]:
    """What keeps `wanted` from being a continuation of `stored`."""
    found = [
        f"{name} {value}, not {vars(wanted.settings)[name]}"
        for name, value in vars(stored.settings).items()
        if value != vars(wanted.settings)[name]
    ]
    if [track.digest for track in stored._tracks] != [track.digest for track in wanted._tracks]:
        old = " and ".join(stored.tracks)
        new = " and ".join(wanted.tracks)
        found.append(f"another version of {old}" if old == new else f"track {old}, not {new}")
    return found + ["another vehicle"] * (stored.vehicle != wanted.vehicle)


def _read_state(arrays: dict[str, Array], settings: Settings) -> State:
    columns = [arrays[f"history.{name}"] for name in Iteration._fields]
    history = [Iteration(*row) for row in zip(*columns, strict=True)]
    scores = history[-1].scores.reshape(settings.levels * settings.members).tolist()
    rows = zip(arrays["weights"], arrays["seeds"].tolist(), scores, strict=True)
    particles = [
        Particle(point, Flow(arrays.get(f"iaf.{index}")), seed, score)
        for index, (point, seed, score) in enumerate(rows)
    ]
    size = settings.members
    return State(
        [particles[first : first + size] for first in range(0, len(particles), size)], history
    )
