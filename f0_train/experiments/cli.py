"""`f0 experiment`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

app = typer.Typer(add_completion=False, rich_markup_mode=None)

_NAMES = (
    "annealing, robustness, adaptivity, sparring, levels, regret, sampling, ood, leaderboard "
    "or racecraft."
)


@app.command()
def experiment_command(
    name: Annotated[str, typer.Argument(metavar="NAME", help=_NAMES)],
    out: Annotated[Path, Option(help="The folder for the results, which experiments may share.")],
    quick: Annotated[
        bool, Option("--quick", help="A few short races: enough to see that it runs.")
    ] = False,
    track: Annotated[
        list[str] | None,
        Option(
            help="Repeat for several. Default: hall; for leaderboard and racecraft, all built in."
        ),
    ] = None,
    population: Annotated[
        Path | None,
        Option(
            help="A population file, or the folder of a run of AAdaPT. Default: the shipped one."
        ),
    ] = None,
    races: Annotated[
        int | None,
        Option(help="An even number, against each opponent on each track. Default: the paper's."),
    ] = None,
    preset: Annotated[
        str | None,
        Option(
            help="The scale at which annealing and levels train: "
            "smoke, quick (the default) or paper."
        ),
    ] = None,
    rules: Annotated[
        str | None, Option(help="paper or roboracer. Default: paper; for racecraft, roboracer.")
    ] = None,
    obstacles: Annotated[
        int | None, Option(help="Unmapped boxes in each race; for racecraft, in its boxes row.")
    ] = None,
    driver: Annotated[
        str | None, Option(metavar="AGENT", help="For racecraft: the driver. Default: formulazero.")
    ] = None,
    narrow_track: Annotated[
        list[str] | None,
        Option(help="For racecraft's narrow row; repeat for several. Default: generated ones."),
    ] = None,
    row: Annotated[
        list[str] | None,
        Option(
            help="Run only this row; repeat for several. For racecraft: boxes, slower, close, "
            "narrow, blocker, weaver, braker, spliner or field. For regret: clean, noisy or lidar."
        ),
    ] = None,
    robustness: Annotated[
        list[float] | None,
        Option(help="For robustness and adaptivity: one of the paper's six; repeat for several."),
    ] = None,
    guard: Annotated[
        float | None,
        Option(
            help="The fixed gap in m of the paper's drivers. Default: 0; "
            "for sparring and ood, 0.18."
        ),
    ] = None,
    seed: Annotated[int, Option(help="The same seed gives the same races.")] = 0,
    workers: Annotated[
        int | None, Option(help="Local processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print the result as one JSON document.")
    ] = False,
) -> None:
    """Test a driver's racecraft, or repeat one of the paper's experiments beside its results.

    The same command resumes it.
    """
    options = {key: value for key, value in locals().items() if key != "as_json"}
    from f0_agents.arena.pages import printable
    from f0_train.experiments.running import run_experiment

    findings = run_experiment(**options)
    print(json.dumps(findings.to_dict()) if as_json else findings.markdown())
    print(printable(f"Saved: {out / name}.md, .json and .png", 2000), file=sys.stderr)
