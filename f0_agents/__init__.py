"""The drivers, and the arena that races them."""

from f0_agents.arena.race import CarResult, RaceResult, race
from f0_gym.toolkit import make_agent as make

__all__ = ["CarResult", "RaceResult", "make", "race"]
