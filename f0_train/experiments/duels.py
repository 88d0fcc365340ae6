"""The experiments that count wins and close calls: against prototypes, a hotter level, and
unfamiliar drivers.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_agents import TournamentResult
from f0_agents.formulazero import FormulaZero
from f0_gym.toolkit import Array
from f0_train.experiments import paper
from f0_train.experiments.annealing import two_levels
from f0_train.experiments.estimates import log_trend, mean, paired_test, rate
from f0_train.experiments.findings import Column, Findings, Panel, Series, Table
from f0_train.experiments.study import Study

_PARTNERS = ("blocker", "weaver", "braker")
_SPARRING_PACE = 0.8
_ROBUSTNESS = Column("robustness", "Robustness", "g")
_RACES = Column("races", "Races")
_OPPONENT = Column("opponent", "Opponent")
_WIN_COLUMNS = [
    _ROBUSTNESS,
    _RACES,
    Column("fixed", "Not adaptive", ".3f"),
    Column("adaptive", "Adaptive", ".3f"),
    Column("gain", "Gain", "+.3f"),
    Column("p", "p", ".2g"),
    Column("paper_fixed", "Paper: not adaptive", ".3f"),
    Column("paper_adaptive", "Paper: adaptive", ".3f"),
    Column("paper_p", "Paper: p", ".2g"),
]
_DETAIL_COLUMNS = [
    _RACES,
    Column("wins", "Win rate", ".3f"),
    Column("wins_from_front", "From the front", ".3f"),
    Column("wins_from_behind", "From behind", ".3f"),
    Column("crashes", "Crashed (%)", ".1f"),
]


class Outcomes(NamedTuple):
    """One driver's races in the order of the schedule, in which they pair with another's."""

    won: Array
    in_front: Array  # on the grid
    crashed: Array
    low_ittc: Array  # % of the steps
    touched: Array  # or crashed

    @classmethod
    def of(cls, result: TournamentResult, driver: str, opponent: str | None = None) -> "Outcomes":
        races = [
            race
            for race in result.races
            if {driver, opponent or driver} <= {car.agent for car in race.cars}
        ]
        cars = [car for race in races for car in race.cars if car.agent == driver]
        return cls(
            won=result.outcomes(driver, opponent),
            in_front=np.array([race.cars[0].agent == driver for race in races]),
            crashed=np.array([car.crash is not None for car in cars]),
            low_ittc=np.array([100 * (car.low_ittc_share or 0.0) for car in cars]),
            touched=np.array([car.made_contact for car in cars]),
        )

    def details(self) -> list[Any]:
        """The cells of `_DETAIL_COLUMNS`."""
        by_slot = rate(self.won[self.in_front]), rate(self.won[~self.in_front])
        return [len(self.won), rate(self.won), *by_slot, rate(self.crashed).times(100)]


ByRobustness = Mapping[float, Outcomes]


def robustness(study: Study, robustness: Sequence[float] = ()) -> Findings:
    outcomes, notes = _race_prototypes(study, robustness, adaptive=False)
    shares = {level: one.low_ittc for level, one in outcomes.items()}
    least = min(shares)
    columns = [
        _ROBUSTNESS,
        _RACES,
        Column("low_ittc", "Ours", ".2f"),
        Column("paper", "Paper", ".2f"),
        Column("change", f"Change from {least:g}", "+.2f"),
        Column("p", "p", ".2g"),
        Column("crashes", "Crashed (%)", ".1f"),
    ]
    rows = [
        [
            *(level, len(share), mean(share), paper.LOW_ITTC[level]),
            *((None, None) if level == least else paired_test(share, shares[least])),
            rate(outcomes[level].crashed).times(100),
        ]
        for level, share in shares.items()
    ]
    trend = zip(
        "ab", log_trend(list(shares), list(shares.values())), paper.LOW_ITTC_TREND, strict=True
    )
    title = "Steps with an iTTC under 0.5 s (%)"
    tables = [
        Table("low_ittc", f"{title}; nobody is adaptive", columns, rows),
        Table(
            "trend",
            "The trend a + b·ln(robustness)",
            [Column("term", "Term"), *_beside_paper(".2f")],
            list(trend),
        ),
    ]
    series = [
        Series("ours", _labels(shares), [mean(share) for share in shares.values()]),
        Series("paper", _labels(shares), [paper.LOW_ITTC[level] for level in shares]),
    ]
    return Findings(
        "Close calls against robustness", notes, tables, [Panel(title, "robustness", series)]
    )


def adaptivity(study: Study, robustness: Sequence[float] = ()) -> Findings:
    fixed, notes = _race_prototypes(study, robustness, adaptive=False)
    adaptive, more_notes = _race_prototypes(study, robustness, adaptive=True)
    columns = [_ROBUSTNESS, Column("belief", "Belief"), *_DETAIL_COLUMNS]
    tables = [
        Table(
            "wins", "Win rate", _WIN_COLUMNS, _win_rows(fixed, adaptive, paper.AGAINST_PROTOTYPES)
        ),
        Table("details", "By grid slot, and crashes", columns, _detail_rows(fixed, adaptive)),
    ]
    panel = _win_panel("Win rate against the prototypes", fixed, adaptive, paper.AGAINST_PROTOTYPES)
    return Findings(
        "Winning with and without adaptivity",
        list(dict.fromkeys(notes + more_notes)),
        tables,
        [panel],
    )


def levels(study: Study) -> Findings:
    coldest, by_level, origin = two_levels(study)
    ours = {"best": coldest.contender(), "default": coldest.driver()}
    outcomes = {}
    results = []
    for level, theirs in by_level.items():
        opponents = {f"prototype {i}": theirs.member(i, adaptive=False) for i in theirs.opponents}
        pairings = [(own, name) for own in (ours if level == 1 else ["best"]) for name in opponents]
        drivers = {name: (ours | opponents)[name] for pair in pairings for name in pair}
        results.append(theirs.tournament(f"level-{level}", drivers, pairings))
        outcomes[level] = Outcomes.of(results[-1], "best")
    published = {1: paper.AGAINST_PROTOTYPES[0.2].adaptive, 3: paper.AGAINST_LEVEL_3}
    columns = [
        Column("level", "Opponents' level"),
        *_DETAIL_COLUMNS,
        Column("paper", "Paper: win rate", ".3f"),
    ]
    rows = [[level, *one.details(), published[level]] for level, one in outcomes.items()]
    polished = Outcomes.of(results[0], "default").details()
    series = [
        Series("ours", _labels(outcomes), [rate(one.won) for one in outcomes.values()]),
        Series("paper", _labels(published), list(published.values())),
    ]
    return Findings(
        "The coldest level against level 3",
        [coldest.describe_against_prototypes(), origin, *forfeit_notes(results)],
        [
            Table(
                "wins",
                "The coldest level's best member, against each level's prototypes",
                columns,
                rows,
            ),
            Table(
                "default",
                "The same once polished, against the coldest level's",
                _DETAIL_COLUMNS,
                [polished],
            ),
        ],
        [Panel("Win rate of the coldest level's best member", "the opponents' level", series)],
    )


def out_of_distribution(study: Study) -> Findings:
    published = paper.AGAINST_OTHERS
    settings = [(level, adaptive) for level in published["ood1"] for adaptive in (False, True)]
    drivers = {_name(*one): study.contender(robustness=one[0], adaptive=one[1]) for one in settings}
    drivers["default"] = study.driver()
    pairings = [(driver, opponent) for opponent in published for driver in drivers]
    result = study.tournament(
        "ood", drivers | {opponent: opponent for opponent in published}, pairings
    )
    wins = []
    details = []
    defaults = []
    panels = []
    for opponent, theirs in published.items():
        fixed, adaptive = (
            {level: Outcomes.of(result, _name(level, learns), opponent) for level in theirs}
            for learns in (False, True)
        )
        wins += [[opponent, *row] for row in _win_rows(fixed, adaptive, theirs)]
        details += [[opponent, *row] for row in _detail_rows(fixed, adaptive)]
        defaults.append([opponent, *Outcomes.of(result, "default", opponent).details()])
        panels.append(_win_panel(f"Win rate against {opponent}", fixed, adaptive, theirs))
    default = (
        f"The default driver: polished, adaptive, and with robustness {FormulaZero().robustness:g}"
    )
    detail_columns = [_OPPONENT, _ROBUSTNESS, Column("belief", "Belief"), *_DETAIL_COLUMNS]
    tables = [
        Table("wins", "Win rate", [_OPPONENT, *_WIN_COLUMNS], wins),
        Table("default", default, [_OPPONENT, *_DETAIL_COLUMNS], defaults),
        Table("details", "By grid slot, and crashes", detail_columns, details),
    ]
    notes = [
        study.describe(f"{study.races} races against each opponent on each track."),
        *forfeit_notes([result]),
    ]
    return Findings("Against drivers from outside the population", notes, tables, panels)


def sparring(study: Study) -> Findings:
    """The least and the most robust driver, from behind cars that no prototype copies."""
    ends = min(paper.LOW_ITTC), max(paper.LOW_ITTC)
    drivers = {_name(one, False): study.contender(robustness=one, adaptive=False) for one in ends}
    partners = {name: f"{name},pace={_SPARRING_PACE}" for name in _PARTNERS}
    pairings = [(partner, driver) for partner in partners for driver in drivers]
    result = study.tournament("sparring", drivers | partners, pairings, rotate=False)
    rows = []
    for partner in (None, *partners):
        bold, robust = (Outcomes.of(result, driver, partner) for driver in drivers)
        shares = mean(bold.low_ittc), mean(robust.low_ittc)
        p = paired_test(robust.low_ittc, bold.low_ittc)[1]
        rates = (bold.touched, robust.touched, bold.won, robust.won)
        rows.append(
            [partner or "all", len(bold.won), *shares, p, *(rate(x).times(100) for x in rates)]
        )
    columns = [
        _OPPONENT,
        _RACES,
        *(Column(f"low_ittc_{one:g}", f"Close calls at {one:g} (%)", ".2f") for one in ends),
        Column("p", "p", ".2g"),
        *(Column(f"touched_{one:g}", f"Touched at {one:g} (%)", ".1f") for one in ends),
        *(Column(f"won_{one:g}", f"Won at {one:g} (%)", ".0f") for one in ends),
    ]
    labels = [row[0] for row in rows]
    series = [
        Series(f"robustness {level:g}", labels, [row[2 + index] for row in rows])
        for index, level in enumerate(ends)
    ]
    races = f"{study.races} races behind each partner at pace {_SPARRING_PACE} on each track."
    return Findings(
        "Robustness behind the sparring partners",
        [study.describe(races), *forfeit_notes([result])],
        [Table("sparring", "Our driver is not adaptive", columns, rows)],
        [Panel("Steps with an iTTC under 0.5 s (%)", "opponent", series)],
    )


def forfeit_notes(results: Iterable[TournamentResult]) -> list[str]:
    """A warning if any driver failed, since its losses would otherwise pass for results."""
    cars = [car for result in results for race in result.races for car in race.cars if car.forfeit]
    return [
        f"Warning: forfeits count as losses, and there were {len(cars)}. {car.agent} {car.forfeit}"
        for car in cars[:1]
    ]


def _race_prototypes(
    study: Study, levels: Sequence[float], *, adaptive: bool
) -> tuple[dict[float, Outcomes], list[str]]:
    """The best member against each prototype, which has the same robustness and never adapts."""
    chosen = [min(paper.LOW_ITTC), max(paper.LOW_ITTC)] if study.quick else list(paper.LOW_ITTC)
    chosen = sorted(set(levels)) or chosen
    drivers = {}
    pairings = []
    for level in chosen:
        drivers[_name(level, adaptive)] = study.contender(robustness=level, adaptive=adaptive)
        for member in study.opponents:
            opponent = f"prototype {member} at {level:g}"
            drivers[opponent] = study.member(member, robustness=level, adaptive=False)
            pairings.append((_name(level, adaptive), opponent))
    result = study.tournament("adaptive" if adaptive else "fixed", drivers, pairings)
    notes = [study.describe_against_prototypes(), *forfeit_notes([result])]
    return {level: Outcomes.of(result, _name(level, adaptive)) for level in chosen}, notes


def _name(level: float, adaptive: bool) -> str:
    return f"{'adaptive' if adaptive else 'fixed'} at {level:g}"


def _labels(numbers: Iterable[float]) -> list[str]:
    return [f"{number:g}" for number in numbers]


def _beside_paper(form: str) -> list[Column]:
    return [Column("ours", "Ours", form), Column("paper", "Paper", form)]


def _win_rows(
    fixed: ByRobustness, adaptive: ByRobustness, theirs: Mapping[float, paper.Comparison]
) -> list[list[Any]]:
    pairs = {level: (fixed[level].won, adaptive[level].won) for level in fixed}
    return [
        [level, len(before), rate(before), rate(after), *paired_test(after, before), *theirs[level]]
        for level, (before, after) in pairs.items()
    ]


def _detail_rows(fixed: ByRobustness, adaptive: ByRobustness) -> list[list[Any]]:
    beliefs = {"fixed": fixed, "adaptive": adaptive}
    return [
        [level, belief, *one[level].details()] for level in fixed for belief, one in beliefs.items()
    ]


def _win_panel(
    title: str,
    fixed: ByRobustness,
    adaptive: ByRobustness,
    theirs: Mapping[float, paper.Comparison],
) -> Panel:
    labels = _labels(fixed)
    series: Sequence[Series] = [
        Series("not adaptive", labels, [rate(one.won) for one in fixed.values()], 0),
        Series("adaptive", labels, [rate(one.won) for one in adaptive.values()], 1),
        Series("paper: not adaptive", labels, [theirs[level].fixed for level in fixed], 0),
        Series("paper: adaptive", labels, [theirs[level].adaptive for level in fixed], 1),
    ]
    return Panel(title, "robustness", series)
