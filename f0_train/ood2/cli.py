"""`f0 train ood2`."""

import json
import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from f0_train.hints import rules_flag


def ood2_command(
    out: Annotated[Path, Option(help="The run's folder. A run that is there is resumed.")],
    track: Annotated[
        list[str] | None,
        Option(
            help="A track to train on; repeat for several. Default: 6 built in and 14 generated."
        ),
    ] = None,
    rules: Annotated[str | None, Option(help="paper (the default) or roboracer.")] = None,
    obstacles: Annotated[int | None, Option(help="Unmapped boxes, drawn for each race.")] = None,
    vehicle: Annotated[str | None, Option(help="A vehicle preset or JSON file.")] = None,
    steps: Annotated[
        int | None, Option(help="Picks of a lane to learn from. Default: 300000.")
    ] = None,
    seed: Annotated[
        int | None, Option(help="The same seed gives the same policy. Default: 0.")
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print the result as one JSON document.")
    ] = False,
) -> None:
    """Teach the ood2 driver which lane to pick, by clipped double Q-learning."""
    from f0_agents.ood2.policy import POLICY_FILE
    from f0_train.ood2.training import train

    curve = train(
        out,
        track=track or None,
        rules=rules,
        obstacles=obstacles,
        vehicle=vehicle,
        steps=steps,
        seed=seed,
        progress=True,
    )
    if as_json:
        print(json.dumps({"policy": str(out / POLICY_FILE), "curve": curve}))
    else:
        spec = shlex.quote(f"ood2,policy={out / POLICY_FILE}")
        print(f"Race it: f0 race pure-pursuit,pace=0.7 {spec}{rules_flag(rules)}")
