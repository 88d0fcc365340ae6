"""`f0 train aadapt`."""

import json
import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from f0_train.hints import rules_flag

Count = int | None
Number = float | None


def aadapt_command(
    out: Annotated[Path, Option(help="The run's folder. A run that is there is resumed.")],
    preset: Annotated[str | None, Option(help="smoke, quick (the default) or paper.")] = None,
    track: Annotated[
        list[str] | None, Option(help="A track to train on; repeat for several. Default: hall.")
    ] = None,
    rules: Annotated[str | None, Option(help="paper (the default) or roboracer.")] = None,
    obstacles: Annotated[int | None, Option(help="Unmapped boxes, drawn for each race.")] = None,
    vehicle: Annotated[str | None, Option(help="A vehicle preset or JSON file.")] = None,
    seed: Annotated[
        Count, Option(help="The same seed gives the same population. Default: 0.")
    ] = None,
    tactics: Annotated[
        bool | None,
        Option(help="Whether members react to a rival and race for their place. Default: they do."),
    ] = None,
    level: Annotated[
        int, Option(help="The level to draw the population from; 1 is the coldest.")
    ] = 1,
    workers: Annotated[Count, Option(help="Local processes. Default: one for each core.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print the result as one JSON document.")
    ] = False,
    levels: Annotated[Count, Option(help="Temperature levels.")] = None,
    members: Annotated[Count, Option(help="Members in each level.")] = None,
    iterations: Annotated[Count, Option(help="Iterations of annealing, visits and swaps.")] = None,
    alpha: Annotated[
        Number, Option(help="The annealing rate, up to 1; lower cools faster.")
    ] = None,
    visits: Annotated[Count, Option(help="Members of each level that an iteration moves.")] = None,
    rounds: Annotated[Count, Option(help="Rounds of proposals and training in a visit.")] = None,
    proposals: Annotated[Count, Option(help="Hit-and-run proposals in a round.")] = None,
    swaps: Annotated[
        Count, Option(help="Swaps proposed in an iteration. Default: the paper's count.")
    ] = None,
    max_beta: Annotated[Number, Option(help="The cap on β times the raceline's race time.")] = None,
    iaf_steps: Annotated[Count, Option(help="Steps of Adam on a member's IAF in a round.")] = None,
    learning_rate: Annotated[Number, Option(help="Adam's rate for the IAF.")] = None,
    prior_share: Annotated[
        Number, Option(help="The share of the IAF's examples drawn from the prior.")
    ] = None,
    laps: Annotated[Count, Option(help="Laps in a race.")] = None,
    samples: Annotated[Count, Option(help="Goals drawn in a plan.")] = None,
    trials: Annotated[Count, Option(help="Fresh races of each member, to find the best.")] = None,
    polish: Annotated[
        Count, Option(help="Generations in which the best member is made faster.")
    ] = None,
    prototypes: Annotated[Count, Option(help="Prototypes to draw.")] = None,
    dpp_scale: Annotated[Number, Option(help="The length scale of the DPP's kernel.")] = None,
    maf_races: Annotated[
        Count, Option(help="Races on the run's tracks from which a MAF learns.")
    ] = None,
    maf_tracks: Annotated[
        Count, Option(help="Generated tracks from which a MAF also learns.")
    ] = None,
    maf_steps: Annotated[Count, Option(help="Steps of Adam on a prototype's MAF.")] = None,
    maf_learning_rate: Annotated[Number, Option(help="Adam's rate for the MAF.")] = None,
) -> None:
    """Grow a population of formulazero drivers.

    Settings that are not given come from the preset.
    """
    options = {
        name: value for name, value in locals().items() if value is not None and name != "as_json"
    }
    from f0_train.aadapt.training import population_path, train

    details = train(**options, progress=True).details
    path = population_path(out, level)
    if as_json:
        print(json.dumps({"population": str(path), **details}))
        return
    for name, result in ((f"Level {level}", details), ("Its best member", details["members"][0])):
        mean = "" if result["time"] is None else f", in {result['time']:.2f} s on average"
        print(f"{name} finished {result['finished']} of {result['races']} fresh races{mean}.")
    spec = shlex.quote(f"formulazero,population={path}")
    print(f"Race it: f0 race {spec} pure-pursuit{rules_flag(details['settings'].get('rules'))}")
