"""An MkDocs hook that fills in the reference pages.

`<!-- exports MODULE -->` becomes the names in that module's `__all__`, `<!-- drivers -->` the
built-in drivers, and `<!-- commands -->` the help of every command. A link to a source file,
which the site does not hold, becomes plain text.
"""

import ast
import configparser
import contextlib
import importlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import f0_cli

ROOT = Path(__file__).resolve().parents[2]


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def unlink(link: re.Match[str]) -> str:
        target = (Path(page.file.abs_src_path).parent / link[2]).resolve()
        return link[1] if target.exists() and ROOT / "docs" not in target.parents else link[0]

    markdown = re.sub(r"\[([^]]*)\]\((\.\./[^)#]*)[^)]*\)", unlink, markdown)
    makers = {"exports": _exports, "drivers": _drivers, "commands": _commands}
    return re.sub(
        rf"<!-- ({'|'.join(makers)}) ?(\S*) -->",
        lambda found: "\n\n".join(makers[found[1]](*found[2].split())),
        markdown,
    )


def _exports(module: str) -> Iterator[str]:
    """Read from the source, since importing the trainers takes torch."""
    path = ROOT / module.replace(".", "/")
    source = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    for statement in ast.parse(source.read_text(encoding="utf-8")).body:
        if isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]) == "__all__":
            for name in sorted(ast.literal_eval(statement.value), key=str.lower):
                if not (path / name).is_dir():
                    yield _directive(f"{module}.{name}", heading=f"{module}.{name}", toc_label=name)


def _drivers() -> Iterator[str]:
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    for line in sorted(setup["options.entry_points"]["f0.agents"].strip().splitlines()):
        name, target = (part.strip() for part in line.split("="))
        yield f"## `{name}`"
        yield _directive(
            target.replace(":", "."),
            members="false",
            show_bases="false",
            show_root_heading="false",
            show_root_toc_entry="false",
        )


def _directive(target: str, **options: str) -> str:
    lines = [f"      {name}: {value}" for name, value in options.items()]
    return "\n".join([f"::: {target}", "    options:", *lines])


def _commands() -> Iterator[str]:
    for name, (module, app, _) in f0_cli._COMMANDS.items():
        command = typer.main.get_command(getattr(importlib.import_module(module), app))
        yield from _help(f"f0 {name}", command)


def _help(name: str, command: Any) -> Iterator[str]:
    if subcommands := getattr(command, "commands", None):
        for word, subcommand in subcommands.items():
            yield from _help(f"{name} {word}", subcommand)
        return
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        command.main(["--help"], prog_name=name, standalone_mode=False)
    yield f"## `{name}`"
    yield f"```text\n{text.getvalue().strip()}\n```"
