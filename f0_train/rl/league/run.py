"""What a league adds to each round of a training run: past policies, evaluation and ratings."""

from pathlib import Path
from typing import Any

from f0_gym.toolkit import read_spec
from f0_train.rl.export import export_policy
from f0_train.rl.league.env import LeagueEnv
from f0_train.rl.league.ratings import policy_name, rate
from f0_train.rl.settings import Settings

_PAST = "past"  # the folder of the policies of all rounds
_EVALUATED_SHARE = 1 / 16  # of the cars that learn
_EVALUATION_STEPS = 400  # a shortened episode, and a whole one


class League:
    """The envs of a league that is trained into `out`."""

    def __init__(self, settings: Settings, out: Path, threads: int) -> None:
        self.env = LeagueEnv(settings, settings.envs, threads)
        self._settings = settings
        self._folder = out / _PAST
        cars = round(settings.envs * _EVALUATED_SHARE)
        self._held_out = LeagueEnv(settings, cars, threads, held_out=True)

    def check(self, model: Any, curve: list[dict[str, Any]]) -> None:
        """Make each group once, so that bad options are refused before the run stores them."""
        self.begin_round(model, curve)
        self._held_out.reset()

    def begin_round(self, model: Any, curve: list[dict[str, Any]]) -> None:
        """Store the policy as it is now, and let it and the earlier ones be drawn as opponents."""
        export_policy(model, self._path(model.num_timesteps), env=self.env)
        stored = [self._path(steps) for steps in (0, *(point["steps"] for point in curve))]
        self.env.past = self._held_out.past = [
            f"ppo,policy={path}" for path in stored if path.exists()
        ]
        self.env.done = model.num_timesteps / self._settings.steps

    def __call__(self, model: Any) -> dict[str, Any]:
        """Race on tracks that training never sees, with no exploration; add the round's duels."""
        env = self._held_out
        env.seed(self._settings.seed)
        observations: Any = env.reset()
        for _ in range(_EVALUATION_STEPS):
            observations = env.step(model.predict(observations, deterministic=True)[0])[0]
        duels: dict[str, list[int]] = {}
        for spec, (wins, losses) in self.env.duels().items():
            before = duels.get(_rated_name(spec), [0, 0])
            duels[_rated_name(spec)] = [before[0] + wins, before[1] + losses]
        groups = {name: _summarise(group.totals) for name, group in self.env.groups.items()}
        return {**_summarise(env.totals()), "lap_time": None, "groups": groups, "duels": duels}

    def log(self, logger: Any, curve: list[dict[str, Any]]) -> None:
        """Record the ratings, and how each group fared in the last round."""
        ratings = rate(curve)
        logger.record("rating/learner", ratings.get(policy_name(curve[-1]["steps"])))
        for name, rating in ratings.items():
            if not name.startswith("step "):
                logger.record(f"rating/{name}", rating)
        for group, summary in curve[-1]["groups"].items():
            for name, value in summary.items():
                logger.record(f"{name}/{group}", value)

    def close(self) -> None:
        self._held_out.close()

    def _path(self, steps: int) -> Path:
        return self._folder / f"{steps}.safetensors"


def _summarise(totals: Any) -> dict[str, float]:
    """The share of episodes with no touch, the share that ended in the lead, and the mean speed."""
    episodes = max(totals["episodes"], 1)
    return {
        "completion": totals["clean"] / episodes,
        "won": totals["won"] / episodes,
        "speed": totals["progress"] / max(totals["time"], 1e-9),
    }


def _rated_name(spec: str) -> str:
    """A past policy goes by its step, wherever the run's folder is."""
    options = read_spec(spec)[1]
    path = Path(str(options.pop("policy", "")))
    if path.parent.name != _PAST or not path.stem.isdigit():
        return spec
    return ",".join([policy_name(int(path.stem)), *(f"{k}={v}" for k, v in options.items())])
