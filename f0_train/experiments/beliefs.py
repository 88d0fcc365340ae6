"""The experiments on the belief: how soon it finds the opponent, and what sampling saves."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from f0_gym.toolkit import Array, check_name
from f0_train.experiments import paper
from f0_train.experiments.estimates import mean, mean_band, median, paired_test, rate
from f0_train.experiments.findings import Column, Findings, Panel, Series, Table
from f0_train.experiments.study import Study
from f0_train.experiments.watching import Condition, Trace, watch_races

# m, rad, and the share of beams
_POSE_NOISE = 0.05
_YAW_NOISE = 0.02
_DROPOUT = 0.1
_NOISY = {"pose_noise": _POSE_NOISE, "yaw_noise": _YAW_NOISE, "lidar": {"dropout": _DROPOUT}}
_SENSORS = {
    "clean": Condition({}, {}),
    "noisy": Condition({}, _NOISY),
    "lidar": Condition({"guided": False}, {"share_poses": False}),
}
_EARLY = 100  # plans
_ENDED_SHARE = 0.1  # of the races, at most, are over where the curves end
_COLUMNS = [
    Column("races", "Races"),
    Column("plans", "Plans in a race", ".0f"),
    Column("regret", "Regret at the end", ".2f"),
    Column("leads", f"Leads after {_EARLY} plans (%)", ".0f"),
    Column("identified", "Identified (%)", ".0f"),
    Column("plans_to_identify", "Median plans to identify", ".0f"),
]
Traces = Mapping[str, Sequence[Trace]]


def regret(study: Study, row: Sequence[str] = tuple(_SENSORS)) -> Findings:
    """Run the conditions named in `row`."""
    chosen = {check_name("row", name, _SENSORS) for name in row}
    stages = {f"regret-{name}": [name] for name in _SENSORS if name in chosen}
    if {"clean", "noisy"} <= chosen:
        stages = {"regret": stages.pop("regret-clean") + stages.pop("regret-noisy"), **stages}
    traces: dict[str, list[Trace]] = {}
    for stage, names in stages.items():
        traces |= watch_races(study, stage, {name: _SENSORS[name] for name in names})
    published = {
        "clean": f"about {paper.PLANS_TO_IDENTIFY}",
        "noisy": f"about {paper.PLANS_TO_IDENTIFY_ON_CAR}, real car",
    }
    sensors = Column("sensors", "Sensors")
    rows = [[key, *_summary(races), published.get(key)] for key, races in traces.items()]
    by_opponent = [
        [member, key, *_summary([race for race in races if race.truth == truth])]
        for truth, member in enumerate(study.opponents)
        for key, races in traces.items()
    ]
    tables = [
        Table(
            "overall",
            "Against all prototypes",
            [sensors, *_COLUMNS, Column("paper", "Paper: plans")],
            rows,
        ),
        Table(
            "by_opponent",
            "Against each",
            [Column("member", "Member"), sensors, *_COLUMNS],
            by_opponent,
        ),
    ]
    plans = _horizon(traces)
    chance = float(1 / next(iter(traces.values()))[0].beliefs.shape[1])
    beliefs = [
        _curve(key, _aligned((race.belief_in_truth for race in races), plans), colour)
        for colour, (key, races) in enumerate(traces.items())
    ]
    panels = [
        _regret_panel(traces),
        Panel("Belief in the true prototype", "plan", beliefs, {"chance": chance}),
    ]
    noise = (
        f"Noisy: {_POSE_NOISE:g} m and {_YAW_NOISE:g} rad in all poses, "
        f"and {_DROPOUT:.0%} of the beams dropped. By lidar, our driver starts behind."
    )
    return Findings(
        "Identifying the opponent", [study.describe_against_prototypes(), noise], tables, panels
    )


def sampling(study: Study) -> Findings:
    traces = watch_races(
        study, "sampling", {rule: Condition({"update": rule}, {}) for rule in ("exp3", "mirror")}
    )
    sampled, full = traces.values()
    costs = {
        rule: np.array([1000 * race.seconds.mean() for race in races])
        for rule, races in traces.items()
    }
    columns = [
        Column("update", "Update"),
        *_COLUMNS,
        Column("plan_ms", "CPU time of a plan (ms)", ".3f"),
    ]
    rows = [[rule, *_summary(races), mean(costs[rule])] for rule, races in traces.items()]
    extra_regret = paired_test(
        [race.regret[-1] for race in sampled], [race.regret[-1] for race in full]
    )
    ratio = mean(costs["mirror"] / costs["exp3"]), paired_test(costs["mirror"], costs["exp3"])[1]
    compared = [
        Column("measure", "Measure"),
        Column("ours", "Ours", ".2f"),
        Column("p", "p", ".2g"),
    ]
    differences = [
        ["Regret: exp3 less mirror", *extra_regret, "above 0"],
        ["Planning time: mirror over exp3", *ratio, f"about {paper.MIRROR_TIME_RATIO:g}"],
    ]
    tables = [
        Table("rules", "Each rule", columns, rows),
        Table("differences", "Race by race", [*compared, Column("paper", "Paper")], differences),
    ]
    plans = _horizon(traces)
    regrets = [_aligned((race.regret for race in races), plans) for races in (sampled, full)]
    times = [_aligned(map(_running_mean, races), plans) for races in (sampled, full)]
    panels = [
        _regret_panel(traces),
        Panel(
            "Regret: exp3 less mirror",
            "plan",
            [_curve("ours", regrets[0] - regrets[1], 2)],
            {"no difference": 0},
        ),
        Panel(
            "Planning time so far: mirror over exp3",
            "plan",
            [_curve("ours", times[1] / times[0], 2)],
            {"paper": paper.MIRROR_TIME_RATIO},
        ),
    ]
    return Findings(
        "Sampling against full mirror descent",
        [study.describe_against_prototypes()],
        tables,
        panels,
    )


def _summary(races: Sequence[Trace]) -> list[Any]:
    """The cells of `_COLUMNS`."""
    needed = np.array([race.plans_to_identify for race in races])
    plans = np.mean([len(race.losses) for race in races])
    regrets = mean([race.regret[-1] for race in races])
    leads = rate([race.leads_after(_EARLY) for race in races]).times(100)
    return [len(races), plans, regrets, leads, rate(np.isfinite(needed)).times(100), median(needed)]


def _running_mean(race: Trace) -> Array:
    return race.seconds.cumsum() / np.arange(1, len(race.seconds) + 1)


def _horizon(traces: Traces) -> int:
    """Where curves end: beyond it, races that are over would flatten them as if the belief had
    settled.
    """
    return int(
        np.quantile([len(race.losses) for races in traces.values() for race in races], _ENDED_SHARE)
    )


def _aligned(curves: Iterable[Array], plans: int) -> Array:
    """As rows of one length. A race that is over keeps its last value."""
    return np.array([curve[np.minimum(np.arange(plans), len(curve) - 1)] for curve in curves])


def _curve(label: str, samples: Array, colour: int) -> Series:
    return Series(label, range(1, samples.shape[1] + 1), mean_band(samples).T, colour)


def _regret_panel(traces: Traces) -> Panel:
    plans = _horizon(traces)
    series = [
        _curve(key, _aligned((race.regret for race in races), plans), colour)
        for colour, (key, races) in enumerate(traces.items())
    ]
    return Panel("Regret so far", "plan", series)
