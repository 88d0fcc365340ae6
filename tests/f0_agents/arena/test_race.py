import importlib.metadata
import json
import math

import numpy as np
import pytest

import f0_agents
import f0_cli
import f0_gym

SLOW, FAST = "pure-pursuit,max_speed=3", "pure-pursuit,max_speed=4"


class Constant:
    def __init__(self, action):
        self.action = action

    def reset(self, race, seed):
        self.told = race, seed

    def act(self, observation):
        return self.action


def test_a_race_is_what_stepping_the_env_by_hand_gives():
    result = f0_agents.race([FAST, SLOW], "oval", laps=1, seed=3, pose_noise=0.01)
    env = f0_gym.parallel_env(track="oval", laps=1, pose_noise=0.01)
    observations, last = env.reset(seed=3)
    drivers = {"car_0": f0_agents.make(FAST), "car_1": f0_agents.make(SLOW)}
    for car, driver in drivers.items():
        driver.reset(env.race_info(car), env.driver_seed(car))
    while env.agents:
        observations, _, _, _, infos = env.step(
            {car: drivers[car].act(observations[car]) for car in env.agents}
        )
        last |= infos
    assert result.winner == 0
    assert [(car.agent, car.rank, car.time, car.lap_times) for car in result.cars] == [
        (spec, info["rank"], info["time"], info["lap_times"])
        for spec, info in zip((FAST, SLOW), last.values(), strict=True)
    ]
    assert result != f0_agents.race([FAST, SLOW], "oval", laps=1, seed=4, pose_noise=0.01)


def test_a_race_may_have_no_winner():
    drivers = [Constant((0.4, 3.0)), Constant(np.zeros(2, np.float32))]
    result = f0_agents.race(drivers, "oval", max_time=3)
    assert result.winner is None
    assert [(car.agent, car.rank, car.finished, car.time, car.crash) for car in result.cars] == [
        ("Constant", 2, False, None, "wall"),
        ("Constant", 1, False, None, None),
    ]
    assert drivers[0].told[0].cars == 2 and drivers[0].told[1] != drivers[1].told[1]


@pytest.mark.parametrize(
    "action", [None, "go", (math.nan, 1), (0, math.inf), (1, 2, 3), 1.0, {}, ("0", "1"), [0, [1]]]
)
def test_a_nonsense_action_names_the_driver(action):
    with pytest.raises(
        ValueError,
        match=r"the driver Constant \(car_1\), at 0.00 s, returned .* two finite numbers",
    ):
        f0_agents.race([FAST, Constant(action)], "oval")


@pytest.mark.parametrize(
    ("agents", "options", "message"),
    [
        ([], {}, "at least one driver"),
        ([Constant(0)] * 2, {}, "one driver cannot drive two cars"),
        ([FAST], {"cars": 2}, "does not match"),
        ([FAST], {"preset": "rl"}, "plain observations"),
        ([FAST], {"replay": "driver.py"}, r"must name a \.html file"),
        ([FAST], {"replay": f"{__file__}/race.html"}, "cannot write"),
        ([FAST], {"record": "race.html"}, r"must name a \.safetensors file"),
    ],
)
def test_mistakes_are_refused_before_the_race(agents, options, message):
    with pytest.raises(ValueError, match=message):
        f0_agents.race(agents, "oval", **options)


def test_the_command_prints_one_document_whatever_drivers_print(f0, tmp_path):
    (tmp_path / "loud.py").write_text(
        "class Loud:\n    def reset(self, race, seed): print('hello')\n    def act(self, seen): "
        "return 0.4, 3\n"
    )
    specs = [f"{tmp_path}/loud.py:Loud", FAST]
    status, out, err = f0("race", *specs, "--track", "oval", "--laps", 1, "--json")
    document = json.loads(out)
    assert (status, err) == (0, "hello\n")
    assert document == f0_agents.race(specs, "oval", laps=1).to_dict()
    assert list(document["cars"][0]) == ["agent", "rank", "finished", "time", "lap_times", "crash"]


def test_the_command_prints_names_as_text(f0, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "[red]\x1b.py").write_text(
        "from f0_agents.classic.pure_pursuit import PurePursuit as P"
    )
    status, out, _ = f0("race", "[red]\x1b.py:P", "--track", "oval", "--laps", 1)
    assert status == 0 and out.splitlines()[-1] == r"[red]\x1b.py:P wins."


@pytest.mark.parametrize(
    "mistake", [["pure-persuit"], [FAST, "--laps", 0], [FAST, "--start", "a,b"], [FAST, "--nope"]]
)
def test_the_command_answers_a_mistake_with_one_line(f0, mistake):
    status, out, err = f0("race", *mistake)
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_progress_rises_with_the_last_car():
    shares = []
    f0_agents.race([FAST, SLOW], "oval", laps=1, lidar=None, progress=shares.append)
    assert shares == sorted(shares) and shares[0] == 0.0 and 0.97 < shares[-1] <= 1.0


def test_the_command_tells_its_version_and_its_drivers(f0, monkeypatch, capsys):
    drivers = json.loads(f0("drivers", "--json")[1])
    assert drivers["formulazero"]["options"]["robustness"] == 0.2
    assert all(driver["summary"] for driver in drivers.values())
    assert "pure-pursuit\n" in f0("drivers")[1]
    monkeypatch.setattr("sys.argv", ["f0", "--version"])
    f0_cli.main()
    assert capsys.readouterr().out == f"formulazero {importlib.metadata.version('formulazero')}\n"


def test_the_command_explains_one_drivers_options(f0):
    status, out, _ = f0("drivers", "pure-pursuit")
    assert status == 0 and "pace: The share of" in out and "follow-gap" not in out
    status, _, err = f0("drivers", "pure-persuit")
    assert status == 2 and "did you mean 'pure-pursuit'" in err


def test_a_mistake_in_usage_names_the_help(f0):
    assert f0("race")[2].endswith("(see f0 race --help)\n")


def test_an_interrupted_tournament_says_how_to_resume(f0, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("f0_agents.cli.tournament", interrupt)
    status, _, err = f0("tournament", FAST, SLOW, "--out", "cup")
    assert status == 130 and "again to resume" in err
