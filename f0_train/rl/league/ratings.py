"""Ratings of a league's policies and of the drivers that they met."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from f0_agents.arena.tournament.ratings import most_likely_ratings


def policy_name(steps: int) -> str:
    """The name among the ratings of the policy that was stored after so many `steps`."""
    return f"step {steps}"


def rate(curve: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Bradley-Terry ratings from the `duels` of all rounds, with the untrained policy at 0.

    A round's duels count for the policy that it ended with.
    """
    results = [
        (policy_name(point["steps"]), opponent, wins, losses)
        for point in curve
        for opponent, (wins, losses) in point["duels"].items()
    ]
    names = list(dict.fromkeys([policy_name(0), *(name for one in results for name in one[:2])]))
    beats = np.zeros((len(names), len(names)))
    for policy, opponent, wins, losses in results:
        beats[names.index(policy), names.index(opponent)] += wins
        beats[names.index(opponent), names.index(policy)] += losses
    ratings = most_likely_ratings(beats)
    return dict(zip(names, (ratings - ratings[0]).tolist(), strict=True))
