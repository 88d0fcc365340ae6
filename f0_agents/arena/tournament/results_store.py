"""A tournament's folder: its settings, and each race from the moment that it ends."""

import contextlib
import dataclasses
import json
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from f0_agents.arena.tournament.records import RaceRecord, Thinking
from f0_gym.toolkit import write_atomically

_VERSION = 1
_SETTINGS = "tournament.json"
_RACES = "races.jsonl"
_THINKING = "thinking.jsonl"


class ResultsStore:
    """The races so far, by their numbers. A race counts once its line in races.jsonl is whole."""

    def __init__(self, folder: Path, total: int) -> None:
        self.folder = folder
        self.races: dict[int, RaceRecord] = {}
        times = {line.get("race"): line.get("cars") for line in self._read(_THINKING)}
        for line in self._read(_RACES):
            try:
                record = RaceRecord.from_dict(line)
                thinking = [Thinking(**car) for car in times.get(record.race) or ()]
            except (KeyError, TypeError):
                self._warn(_RACES)
                continue
            if record.race in range(total):
                self.races.setdefault(record.race, dataclasses.replace(record, thinking=thinking))
        self.tidy()

    def replay_path(self, race: int) -> Path:
        return self.folder / "replays" / f"{race:05d}.html"

    def add(self, record: RaceRecord, page: str | None) -> None:
        """Keep a race. One that is already kept was only run again for its replay."""
        if self.races.get(record.race, record) != record:
            warnings.warn(
                f"race {record.race} gets no replay: its drivers did not repeat it", stacklevel=2
            )
            return
        if page is not None:
            write_atomically(self.replay_path(record.race), page)
        if record.race not in self.races:
            for name, line in _lines(record).items():
                with (self.folder / name).open("ab") as file:
                    file.write(line.encode())
                    file.flush()
                    os.fsync(file.fileno())
            self.races[record.race] = record

    def in_order(self) -> list[RaceRecord]:
        return [self.races[race] for race in sorted(self.races)]

    def tidy(self) -> None:
        """Put the lines in order, and drop any that a kill tore."""
        lines = [_lines(record) for record in self.in_order()]
        for name in (_THINKING, _RACES):
            write_atomically(self.folder / name, "".join(line[name] for line in lines))

    def _read(self, name: str) -> Iterator[dict[str, Any]]:
        path = self.folder / name
        for line in path.read_bytes().splitlines(keepends=True) if path.exists() else ():
            try:
                yield dict(json.loads(line))
            except (ValueError, TypeError):
                if line.endswith(b"\n") and line.strip():
                    self._warn(name)

    def _warn(self, name: str) -> None:
        remedy = "its race will be run again" if name == _RACES else "its times are left out"
        warnings.warn(f"{self.folder / name} has a damaged line; {remedy}", stacklevel=2)


@contextlib.contextmanager
def open_store(folder: Path, settings: Mapping[str, Any], total: int) -> Iterator[ResultsStore]:
    """Start a tournament of `total` races in `folder`, or resume the same one there.

    No other can meanwhile.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        if not check_folder(folder, settings):
            document = {"kind": "tournament", "version": _VERSION, "settings": settings}
            write_atomically(folder / _SETTINGS, json.dumps(document, indent=1) + "\n")
        yield ResultsStore(folder, total)


def check_folder(folder: Path, settings: Mapping[str, Any]) -> bool:
    """Whether `folder` holds this tournament.

    It is refused if it holds another, or files that we would overwrite.
    """
    path = folder / _SETTINGS
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give a folder for out")
    if not path.exists():
        for name in (_RACES, _THINKING, "standings.csv", "report.html", "replays"):
            if (folder / name).exists():
                raise ValueError(
                    f"{folder} has {name} but no {_SETTINGS}; give another folder for out"
                )
        return False
    try:
        document = json.loads(path.read_bytes())
        version = int(document["version"])
        stored = dict(document["settings"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged ({error}); restore it, or give another folder for out"
        ) from error
    if version > _VERSION:
        raise ValueError(
            f"{path} has format {version}, newer than this release reads; upgrade formulazero"
        )
    wanted = json.loads(json.dumps(settings))
    for name in {**wanted, **stored}:
        if (old := stored.get(name)) != (new := wanted.get(name)):
            change = (
                f"{name} changed"
                if name.startswith("the ")
                else f"{name} was {_show(old)}, not {_show(new)}"
            )
            raise ValueError(
                f"{folder} holds a tournament with different settings ({change}); "
                "repeat its settings to resume it, or give another folder for out"
            )
    return True


def _show(setting: Any) -> str:
    return "the default" if setting is None else f"{json.dumps(setting):.200}"


def _lines(record: RaceRecord) -> dict[str, str]:
    thinking = {"race": record.race, "cars": [car._asdict() for car in record.thinking]}
    return {_THINKING: json.dumps(thinking) + "\n", _RACES: json.dumps(record.to_dict()) + "\n"}


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"a tournament is running in {folder}; wait for it, or give another folder"
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        yield
    finally:
        os.close(handle)
