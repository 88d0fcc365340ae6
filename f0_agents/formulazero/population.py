"""A population of drivers, and its file."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from f0_agents.formulazero.flows.flow import Flow
from f0_agents.formulazero.tactics import TACTICS
from f0_agents.formulazero.trajectory.costs import COSTS
from f0_gym.toolkit import Array, check_count, load_arrays, save_arrays

_KIND = "population"
_VERSION = 2
_SHIPPED = Path(__file__).with_name("population.safetensors")


@dataclass(frozen=True, eq=False)
class Member:
    """One way to drive.

    Attributes:
        weights: (13,) on the simplex, in the order of `COSTS`.
        iaf: The flow that proposes its goals.
        maf: The flow by which an observer recognises it. Only a prototype needs one.
        tactics: (5,) from −1 to 1, in the order of `TACTICS`: how it reacts to a rival. With None
            it does not, and its `maf` is one that reads a scan in place of the fight.
        name: What it does, in a few words.
    """

    weights: Array
    iaf: Flow = field(default_factory=Flow)
    maf: Flow = field(default_factory=Flow)
    tactics: Array | None = None
    name: str = ""

    def __post_init__(self) -> None:
        weights = np.array(self.weights, dtype=float)
        if weights.shape != (len(COSTS),) or not (
            (weights >= 0).all() and abs(weights.sum() - 1) < 1e-6
        ):
            raise ValueError(
                f"a member needs {len(COSTS)} weights, none negative, that sum to 1, "
                f"not {self.weights}"
            )
        weights.flags.writeable = False
        object.__setattr__(self, "weights", weights)
        if self.tactics is not None:
            tactics = np.array(self.tactics, dtype=float)
            if tactics.shape != (len(TACTICS),) or not (np.abs(tactics) <= 1).all():
                raise ValueError(
                    f"tactics must be {len(TACTICS)} numbers from -1 to 1, not {self.tactics}"
                )
            tactics.flags.writeable = False
            object.__setattr__(self, "tactics", tactics)
        if not isinstance(self.name, str):
            raise ValueError(f"a member's name must be text, not {self.name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Member, (self.weights, self.iaf, self.maf, self.tactics, self.name)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Member":
        return self


@dataclass(frozen=True, eq=False)
class Population:
    """Drivers that race, and that model opponents.

    Attributes:
        members: All of them.
        prototypes: The indices of those that model opponents. A belief is over these, in order.
        best: The index of the one that races by default.
        details: JSON: how it was trained, and its results.
    """

    members: Sequence[Member]
    prototypes: Sequence[int]
    best: int = 0
    details: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not len(self.members) or not len(self.prototypes):
            raise ValueError("a population needs at least one member and one prototype")
        last = len(self.members) - 1
        object.__setattr__(self, "members", tuple(self.members))
        object.__setattr__(
            self, "prototypes", tuple(check_count("prototype", i, 0, last) for i in self.prototypes)
        )
        object.__setattr__(self, "best", check_count("best", self.best, 0, last))
        if len({self.members[index].tactics is None for index in self.prototypes}) > 1:
            raise ValueError(
                "prototypes with and without tactics are recognised by different signs; "
                "take all of them from one training run"
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file. A flow takes 171 kB, and the identity nothing.

        Args:
            path: The file.
        """
        arrays = {"weights": np.array([member.weights for member in self.members])}
        for index, member in enumerate(self.members):
            flows = {"iaf": member.iaf, "maf": member.maf}
            arrays |= {
                f"{role}.{index}": flow.parameters
                for role, flow in flows.items()
                if not flow.is_identity
            }
            if member.tactics is not None:
                arrays[f"tactics.{index}"] = member.tactics
        details = {"prototypes": self.prototypes, "best": self.best, "details": dict(self.details)}
        details["names"] = [member.name for member in self.members]
        save_arrays(path, _KIND, _VERSION, arrays, details)

    @classmethod
    def load(cls, path: str | os.PathLike[str] | None = None) -> "Population":
        """Read a population.

        Args:
            path: A file that `save` wrote, or a training run's folder. By default, the shipped one.
        """
        if path is None:
            return _default()
        if Path(path).is_dir():
            path = Path(path, _SHIPPED.name)
        arrays, details = load_arrays(path, _KIND, _VERSION)
        try:
            names = details.get("names", [""] * len(arrays["weights"]))
            members = [
                Member(
                    weights,
                    Flow(arrays.get(f"iaf.{index}")),
                    Flow(arrays.get(f"maf.{index}")),
                    arrays.get(f"tactics.{index}"),
                    name,
                )
                for index, (weights, name) in enumerate(zip(arrays["weights"], names, strict=True))
            ]
            return cls(members, details["prototypes"], details["best"], dict(details["details"]))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is a damaged population ({error}); restore it or train it again"
            ) from error


@functools.cache
def _default() -> Population:
    return Population.load(_SHIPPED)
