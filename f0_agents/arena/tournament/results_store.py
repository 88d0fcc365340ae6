"""The races in a tournament's folder, each kept from the moment that it ends."""

import contextlib
import dataclasses
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from f0_agents.arena.tournament.records import RaceRecord, Thinking
from f0_gym.toolkit import write_atomically

_RACES = "races.jsonl"
_THINKING = "thinking.jsonl"
_REPLAYS = "replays"
STANDINGS = "standings.csv"
REPORT = "report.html"
OUTPUTS = (_RACES, _THINKING, STANDINGS, REPORT, _REPLAYS)


class ResultsStore:
    """The races so far, by their numbers. A race counts once its line in races.jsonl is whole."""

    def __init__(self, folder: Path) -> None:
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
            if isinstance(record.race, int):
                self.races.setdefault(record.race, dataclasses.replace(record, thinking=thinking))
        self.rewrite()

    def replay_path(self, race: int) -> Path:
        return self.folder / replay_link(race)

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

    def rewrite(self) -> None:
        """Put the lines in order, and drop any that a kill tore."""
        lines = [_lines(self.races[race]) for race in sorted(self.races)]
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


def replay_link(race: int) -> str:
    """The path of a race's replay, from the tournament's folder."""
    return f"{_REPLAYS}/{race:05d}.html"


def _lines(record: RaceRecord) -> dict[str, str]:
    thinking = {"race": record.race, "cars": [car._asdict() for car in record.thinking]}
    return {_THINKING: json.dumps(thinking) + "\n", _RACES: json.dumps(record.to_dict()) + "\n"}


@contextlib.contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other tournaments out of it meanwhile."""
    folder.mkdir(parents=True, exist_ok=True)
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
