"""The drivers, and the arena that races them."""

import importlib
from types import ModuleType

from f0_agents.arena.race import CarResult, RaceResult, race
from f0_agents.arena.replay.page import write_replay
from f0_agents.arena.replay.recorder import Recorder
from f0_agents.arena.replay.recording import Recording, load_recording
from f0_agents.arena.tournament.run import tournament
from f0_agents.arena.tournament.standings import TournamentResult
from f0_agents.perception import Perception
from f0_gym.toolkit import make_agent as make

__all__ = [
    "CarResult",
    "Perception",
    "RaceResult",
    "Recorder",
    "Recording",
    "TournamentResult",
    "load_recording",
    "make",
    "race",
    "tournament",
    "write_replay",
]


def __getattr__(name: str) -> ModuleType:
    """Import `f0_agents.formulazero` at its first use."""
    if name != "formulazero":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
