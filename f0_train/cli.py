"""`f0 train`. A command imports its trainer only when it runs, so that `--help` is quick and needs
no extra.
"""

import typer

from f0_train.aadapt.cli import aadapt_command
from f0_train.ood2.cli import ood2_command
from f0_train.rl.cli import rl_command

app = typer.Typer(add_completion=False, rich_markup_mode=None, no_args_is_help=True)


@app.callback()
def train() -> None:
    """Train drivers. Each command resumes the run in its --out folder."""


app.command("aadapt")(aadapt_command)
app.command("ood2")(ood2_command)
app.command("rl")(rl_command)
