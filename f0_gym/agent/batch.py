"""The batched form of a driver: one object that drives a car in each of many races."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from f0_gym.agent.actions import read_actions
from f0_gym.agent.protocol import Agent, ForfeitError, Observation, Overlay, RaceInfo, end_race
from f0_gym.agent.specs import make_agent
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count


@runtime_checkable
class AgentBatch(Protocol):
    """Many drivers of one kind, numbered from 0. A driver's `make_batch(size)` returns it.

    Each must act as that driver would alone. `get_state` copies a batch with `copy.deepcopy`.

    It may also have `overlay(index) -> Overlay`, `end_race()`, and `forfeits`: a dict from index
    to reason, of the drivers that left their races in the last call of `act`.
    """

    def reset(self, index: int, race: RaceInfo, seed: int) -> None:
        """Start one driver on a new race. The others go on with theirs.

        Args:
            index: Which driver. Some may never be started.
            race: What it is told. Tracks and vehicles may differ between drivers.
            seed: Seed all of this driver's random generators from it.
        """

    def act(self, observations: Observation, indices: Array) -> Array:
        """Return the commands (N, 2) of some drivers: steering angle in rad, and speed in m/s.

        Args:
            observations: A single driver's keys, each with a first axis of length N.
            indices: Integers (N,), all different: the driver that each row belongs to.
        """


def make_batch(driver: str | Agent, size: int) -> AgentBatch:
    """`size` drivers as one `AgentBatch`: the driver's batched form, or else copies of it in turn.

    Args:
        driver: A spec or a driver. Without a batched form, a driver is itself number 0.
        size: How many.
    """
    size = check_count("size", size, 1)
    first = make_agent(driver)
    if size > 1 and (maker := _batch_maker(first)):
        batch = maker(size)
        if not isinstance(batch, AgentBatch):
            raise ValueError(
                f"{type(first).__name__}.make_batch must return an object with the methods "
                f"reset(index, race, seed) and act(observations, indices), not {batch!r}"
            )
        return batch
    others = [make_agent(copy.deepcopy(driver)) for _ in range(size - 1)]
    return OneByOne([first, *others])


def _batch_maker(driver: Any) -> Callable[[int], Any] | None:
    """The driver's `make_batch`, unless it is inherited from a class that drives differently."""
    for owner in (driver, *type(driver).__mro__):
        defined = getattr(owner, "__dict__", {})
        if "make_batch" in defined:
            return driver.make_batch
        if "act" in defined or "reset" in defined:
            break
    return None


class OneByOne:
    """An `AgentBatch` that calls single drivers in turn.

    Args:
        drivers: One for each index.
    """

    def __init__(self, drivers: list[Agent]) -> None:
        self.drivers = drivers
        self.forfeits: dict[int, str] = {}

    def reset(self, index: int, race: RaceInfo, seed: int) -> None:
        self.drivers[index].reset(race, seed)

    def act(self, observations: Observation, indices: Array) -> Array:
        commands = np.zeros((len(indices), 2))
        self.forfeits = {}
        for row, index in enumerate(indices.tolist()):
            driver = self.drivers[index]
            try:
                action = driver.act({key: part[row] for key, part in observations.items()})
            except ForfeitError as reason:
                self.forfeits[index] = str(reason)
            else:
                commands[row] = read_actions(action, (2,), f"the opponent {type(driver).__name__}")
        return commands

    def overlay(self, index: int) -> Overlay | None:
        overlay = getattr(self.drivers[index], "overlay", None)
        return overlay() if overlay else None

    def end_race(self) -> None:
        for driver in self.drivers:
            end_race(driver)
