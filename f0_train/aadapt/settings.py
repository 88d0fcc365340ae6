"""The hyperparameters of a run, and their presets."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from f0_gym.toolkit import apply_rules, check_count, check_name, check_number


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a run's result, but for its tracks and vehicle.

    The defaults are the `paper` preset.

    Attributes:
        levels: Of temperature; the paper's L.
        members: In each level; D.
        iterations: T.
        alpha: The share of swaps accepted falls as α^(t/(L−1)).
        visits: Members of each level that an iteration moves.
        rounds: In a visit; V.
        proposals: In a round.
        swaps: In an iteration; E. None gives the paper's count.
        max_beta: The cap on β times par. Much colder, and all members drive alike.
        iaf_steps: Of Adam, in a round.
        learning_rate: Of Adam, for an IAF.
        prior_share: Of the goals that an IAF is fitted to, those that come from the prior.
        laps: In a race.
        samples: Goals in a plan.
        trials: Fresh races of each member of the level, at the end.
        polish: Generations of variants of the best member.
        prototypes: How many to draw.
        dpp_scale: σ in the kernel by which they are drawn.
        maf_races: Of each prototype on the run's tracks, for its MAF.
        maf_tracks: Generated ones, on which each prototype races a lap as well.
        maf_steps: Of Adam, for a prototype's MAF.
        maf_learning_rate: Of Adam, for a MAF.
        seed: The same one gives the same population.
        rules: "paper" or "roboracer".
        obstacles: Drawn for each race.
        tactics: Whether members react to a rival, and are scored for their place as well as their
            time. Without, the method is the paper's.
    """

    levels: int = 5
    members: int = 160
    iterations: int = 100
    alpha: float = 0.9
    visits: int = 16
    rounds: int = 2
    proposals: int = 5
    swaps: int | None = None
    max_beta: float = 60.0
    iaf_steps: int = 4
    learning_rate: float = 2e-3
    prior_share: float = 0.2
    laps: int = 2
    samples: int = 50
    trials: int = 8
    polish: int = 160
    prototypes: int = 10
    dpp_scale: float = 0.5
    maf_races: int = 60
    maf_tracks: int = 300
    maf_steps: int = 1000
    maf_learning_rate: float = 2e-3
    seed: int = 0
    rules: str = "paper"
    obstacles: int = 0
    tactics: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in _RANGES:
                checked = check_number(name, value, high=_RANGES[name], positive=True)
            elif name == "prior_share":
                checked = check_number(name, value, 0.0, 1.0)
            elif name == "rules":
                checked = apply_rules({"rules": value})["rules"]
            elif name == "tactics":
                if not isinstance(value, bool):
                    raise ValueError(f"tactics must be true or false, not {value!r}")
                continue
            elif name == "swaps" and value is None:
                continue
            else:
                checked = check_count(name, value, _LEAST.get(name, 1), _MOST.get(name))
            object.__setattr__(self, name, checked)
        for name in _WITHIN_A_LEVEL:
            if getattr(self, name) > self.members:
                raise ValueError(
                    f"{name} is {getattr(self, name)}, but a level has only {self.members} "
                    f"members; lower {name} or raise members"
                )

    @classmethod
    def from_preset(cls, preset: str, **changes: Any) -> "Settings":
        """The settings of a preset.

        Args:
            preset: "smoke", "quick" or "paper".
            **changes: Fields to set otherwise.
        """
        base = PRESETS[check_name("preset", preset, PRESETS)]
        for name in changes:
            check_name("setting", name, vars(base))
        members = check_count("members", changes.get("members", base.members), 1)
        fitted: dict[str, Any] = {name: min(vars(base)[name], members) for name in _WITHIN_A_LEVEL}
        return dataclasses.replace(base, **fitted | changes)


# Settings that are numbers above 0, and the most that each may be. Most others are counts from 1.
_RANGES = {
    "alpha": 1.0,
    "max_beta": 1e9,
    "learning_rate": 1.0,
    "maf_learning_rate": 1.0,
    "dpp_scale": 100.0,
}
_LEAST = dict.fromkeys(
    ("iterations", "swaps", "iaf_steps", "polish", "maf_steps", "maf_tracks", "seed", "obstacles"),
    0,
)
_LEAST["maf_races"] = 2
_MOST = {"levels": 100, "members": 2000, "samples": 10_000}
_WITHIN_A_LEVEL = ("visits", "prototypes")

PRESETS = {
    "smoke": Settings(
        levels=3,
        members=4,
        iterations=3,
        alpha=0.5,
        visits=1,
        proposals=2,
        laps=1,
        trials=1,
        polish=2,
        prototypes=3,
        maf_races=2,
        maf_tracks=1,
        maf_steps=10,
    ),
    "quick": Settings(
        members=24,
        iterations=16,
        alpha=0.6,
        visits=3,
        trials=4,
        polish=40,
        maf_races=20,
        maf_tracks=64,
        maf_steps=250,
    ),
    "paper": Settings(),
}
