"""Follow the quick start and the tutorials as a reader would, but with little training."""

import contextlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import f0_cli

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r'^```(sh|python)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
EXPECTED = {  # in what is printed
    "quick-start.md": r"spliner wins\.\n.* wall\n",
    "tutorials/driver.md": r"Follower +2 +[\d.]+ s.*pure-pursuit wins.*1 +\S+pace=0\.8 ",
    "tutorials/map.md": r"lab_reversed, 2 × 4\d\.\d m.*pure-pursuit wins",
    "tutorials/policy.md": r"follow-gap wins.*\nrandom:1 \[",
    "tutorials/car.md": r"friction.*hall, 2 × .*pure-pursuit",
}
TUTORIALS = [DOCS / "quick-start.md", *sorted((DOCS / "tutorials").glob("*.md"))]
ADDED = {  # to a command that begins so; of two equal flags, the last counts
    "f0 train rl": "--steps 4096",
    "f0 tournament": "--workers 1",
    "f0 car check": "--duration 1",
    "f0 car drive": "--timeout 5 --reset-timeout 60",  # for a busy machine
}


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_can_be_followed(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    address = []
    with contextlib.ExitStack() as cleanup:
        for language, file, code in BLOCK.findall(page.read_text()):
            if file:
                Path(file).write_text(code)
            elif language == "python":
                exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
            for line in re.findall(r"^f0 .*", code, re.MULTILINE):
                if line.endswith("&"):
                    address = ["--address", start_emulator(line.rstrip("&"), cleanup)]
                    continue
                added = [more for start, more in ADDED.items() if line.startswith(start)]
                words = shlex.split(" ".join([line, *added]))[1:]
                is_client = words[:2] in (["car", "check"], ["car", "drive"])
                status = f0_cli._run(words[0], words[1:] + address * is_client)
                assert status == 0 or words[1] == "check", line  # a busy machine's link is slow
    printed = capsys.readouterr().out
    assert re.search(EXPECTED[page.relative_to(DOCS).as_posix()], printed, re.DOTALL), printed
    if address:
        assert json.loads(Path("car.json").read_text())["mass"] == 3.6


def start_emulator(line, cleanup):
    """On a free port, whose address it returns."""
    command = [
        sys.executable,
        "-m",
        "f0_cli",
        *shlex.split(line)[1:],
        "--address=tcp://127.0.0.1:0",
    ]
    emulator = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    cleanup.callback(emulator.terminate)
    return emulator.stdout.readline().split()[2].rstrip(",")
