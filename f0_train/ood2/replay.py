"""The replay buffer: what happened in every race, by time, so that returns can span picks."""

from typing import NamedTuple

import numpy as np

from f0_agents.ood2.lanes import LANES
from f0_agents.ood2.state import STATE_SIZE, mirror_states
from f0_gym.toolkit import Array
from f0_train.ood2.practice import Outcome

DISCOUNT = 0.95  # for each pick, which makes a horizon of 6 s
SPAN = 3  # picks in a return


class Batch(NamedTuple):
    """Transitions whose value is `returns + discounts * value(next_states)`."""

    states: Array
    picks: Array
    returns: Array
    discounts: Array
    next_states: Array


class Replay:
    """The last `capacity` steps of `races` races."""

    def __init__(self, capacity: int, races: int) -> None:
        self.steps = 0
        self._states, self._next_states = np.zeros((2, capacity, races, STATE_SIZE), np.float32)
        self._picks = np.zeros((capacity, races), np.int64)
        self._rewards = np.zeros((capacity, races), np.float32)
        self._crashed, self._ended, self._counts = np.zeros((3, capacity, races), bool)

    def add(self, states: Array, picks: Array, outcome: Outcome) -> None:
        at = self.steps % len(self._picks)
        self._states[at] = states
        self._picks[at] = picks
        self._next_states[at] = outcome.states
        self._rewards[at] = outcome.rewards
        self._counts[at] = outcome.counts
        self._crashed[at] = outcome.crashed
        self._ended[at] = outcome.ended
        self.steps += 1

    def sample(self, rng: np.random.Generator, size: int) -> Batch:
        """Up to `size` transitions, every other one mirrored. It needs at least SPAN steps."""
        capacity, races = self._picks.shape
        first = rng.integers(max(self.steps - capacity, 0), self.steps - SPAN + 1, size) % capacity
        race = rng.integers(races, size=size)
        counts = self._counts[first, race]
        first = first[counts]
        race = race[counts]
        last = first
        returns = self._rewards[first, race]
        discounts = np.full(len(first), DISCOUNT, np.float32)
        for _ in range(SPAN - 1):
            goes_on = ~self._ended[last, race]
            last = (last + goes_on) % capacity
            returns += goes_on * discounts * self._rewards[last, race]
            discounts[goes_on] *= DISCOUNT
        discounts[self._crashed[last, race]] = 0.0
        states = self._states[first, race]
        picks = self._picks[first, race]
        next_states = self._next_states[last, race]
        states[::2] = mirror_states(states[::2])
        next_states[::2] = mirror_states(next_states[::2])
        picks[::2] = LANES - 1 - picks[::2]
        return Batch(states, picks, returns, discounts, next_states)
