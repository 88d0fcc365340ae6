from pathlib import Path

import numpy as np
import pytest

import f0_agents
from f0_agents.formulazero import Flow, FormulaZero, Member, Population
from f0_agents.formulazero.flows.flow import PARAMETERS
from f0_gym.toolkit import save_arrays

EVEN = np.full(13, 1 / 13)


def test_ten_prototypes_and_a_best_member_come_back_whole_from_under_4_mb(tmp_path):
    random = np.random.default_rng(0)
    members = [
        Member(
            random.dirichlet(np.ones(13)),
            *(Flow(random.normal(size=PARAMETERS)) for _ in range(1 + (i < 10))),
        )
        for i in range(11)
    ]
    Population(members, np.arange(10), best=10, details={"tracks": ["hall"]}).save(tmp_path / "p")
    loaded = Population.load(tmp_path / "p")
    assert (tmp_path / "p").stat().st_size < 4e6
    assert (loaded.prototypes, loaded.best, loaded.details) == (
        tuple(range(10)),
        10,
        {"tracks": ["hall"]},
    )
    for saved, read in zip(members, loaded.members, strict=True):
        assert (saved.weights == read.weights).all()
        assert (saved.iaf.parameters == read.iaf.parameters).all()
        assert (saved.maf.parameters == read.maf.parameters).all()


def test_opens_a_file_of_format_1():
    population = Population.load(Path(__file__).with_name("population-1.safetensors"))
    assert (population.prototypes, population.best) == ((0,), 1)
    assert population.members[1].iaf.transform(np.zeros((1, 6)), np.zeros(101))[0][
        0
    ] == pytest.approx(np.arange(6))


def test_a_population_of_format_1_races():
    driver = FormulaZero(population=Path(__file__).with_name("population-1.safetensors"), member=0)
    result = f0_agents.race([FormulaZero(arms=0), driver], laps=1, lidar=None, substeps=5)
    assert result.cars[1].finished and driver.beliefs.tolist() == [[1.0]]


def test_opens_a_file_of_format_2_and_saves_it_again(tmp_path):
    Population.load(Path(__file__).with_name("population-2.safetensors")).save(tmp_path / "again")
    plain, blocker = Population.load(tmp_path / "again").members
    assert (plain.tactics, plain.name) == (None, "")
    assert (blocker.tactics.tolist(), blocker.name) == ([0.0, 0.5, 1.0, 0.0, -0.25], "blocks")


def test_prototypes_with_and_without_tactics_do_not_mix():
    with pytest.raises(ValueError, match="one training run"):
        Population([Member(EVEN), Member(EVEN, tactics=np.zeros(5))], [0, 1])


@pytest.mark.parametrize(
    ("version", "arrays", "details", "complaint"),
    [
        (3, {}, {}, "newer"),
        (2, {"tactics.0": np.full(5, 2.0)}, {}, "tactics"),
        (2, {}, {"names": [7]}, "name"),
        (1, {"weights": np.ones((1, 13))}, {}, "sum to 1"),
        (1, {"iaf.0": np.full(PARAMETERS, np.nan, np.float16)}, {}, "finite"),
        (1, {"maf.0": np.zeros(7, np.float16)}, {}, "parameters"),
        (1, {}, {"prototypes": [4]}, "prototype"),
        (1, {}, {"best": None}, "best"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, version, arrays, details, complaint):
    details = {"prototypes": [0], "best": 0, "details": {}} | details
    save_arrays(tmp_path / "mine", "population", version, {"weights": EVEN[None]} | arrays, details)
    with pytest.raises(ValueError, match=f"mine .*{complaint}"):
        Population.load(tmp_path / "mine")


def test_a_cut_file_is_refused_by_name(tmp_path):
    Population([Member(EVEN)], [0]).save(tmp_path / "mine")
    (tmp_path / "mine").write_bytes((tmp_path / "mine").read_bytes()[:-9])
    with pytest.raises(ValueError, match="mine is damaged"):
        Population.load(tmp_path / "mine")


def test_a_folder_stands_for_the_file_in_it(tmp_path):
    Population([Member(EVEN)] * 2, [1]).save(tmp_path / "population.safetensors")
    assert Population.load(tmp_path).prototypes == (1,)
