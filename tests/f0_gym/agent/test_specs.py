import sys

import pytest

import f0_agents

DRIVER = """
from dataclasses import dataclass

@dataclass
class Driver:
    needed: object
    other_one: object = {default}

    def reset(self, race, seed): ...
    def act(self, observation): return 0.0, 1.0

class Bystander: ...
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(DRIVER.format(default=1))
    (tmp_path / "broken.py").write_text("import no_such_thing")
    return tmp_path


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        ("-0.5", -0.5),
        ("1e-3", 0.001),
        ("False", False),
        ("none", None),
        ("a b,c/d:e.x", "a b,c/d:e.x"),
    ],
)
def test_values_are_read_by_their_look(folder, text, value):
    driver = f0_agents.make(f"mine.py:Driver,needed={text}, other-one=2")
    assert (driver.needed, type(driver.needed), driver.other_one) == (value, type(value), 2)


def test_modules_and_files_of_one_name_stay_apart(folder):
    (folder / "their, team").mkdir()
    (folder / "their, team" / "mine.py").write_text(DRIVER.format(default=2))
    specs = ["mine.py:Driver", "their, team/mine.py:Driver", "mine:Driver"]
    assert [f0_agents.make(spec, needed=0).other_one for spec in specs] == [1, 2, 1]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("pure-persuit", "did you mean 'pure-pursuit'"),
        ("pure-pursuit,max_sped=3", "did you mean 'max_speed'"),
        ("pure-pursuit,fast", ",key=value"),
        ("mine.py:Drivr", "did you mean 'Driver'"),
        ("mine.py:Driver", "needed"),
        ("mine.py:Bystander", r"reset\(race, seed\) and act"),
        ("missing.py:Driver", "missing.py"),
        ("broken.py:Driver", "no_such_thing"),
        (dict, "pass an instance"),
    ],
)
def test_bad_specs_are_refused_with_the_remedy(folder, spec, message):
    with pytest.raises(ValueError, match=message):
        f0_agents.make(spec)


def test_each_driver_gets_the_helper_file_beside_it(folder):
    for team in "ab":
        (folder / team).mkdir()
        (folder / team / "team_helper.py").write_text(f"TEAM = {team!r}")
        (folder / team / "agent.py").write_text(
            "import team_helper" + DRIVER.format(default="team_helper.TEAM")
        )
    assert [f0_agents.make(f"{team}/agent.py:Driver,needed=0").other_one for team in "aba"] == list(
        "aba"
    )
