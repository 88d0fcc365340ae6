"""The batched form of each built-in driver against the single driver."""

import copy
import importlib.metadata

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_gym.agent.batch import OneByOne
from f0_gym.toolkit import make_batch

NAMES = sorted(importlib.metadata.entry_points(group="f0.agents").names - {"ros"})
BATCHED = [name for name in NAMES if hasattr(f0_agents.make(name), "make_batch")]


@pytest.mark.parametrize("rules", ["paper", "roboracer"])
@pytest.mark.parametrize("spec", [*BATCHED, "ood2,lane=random", "formulazero,arms=0"])
def test_a_batch_gives_the_bits_of_single_drivers(spec, rules):
    """On two tracks, with restarts, skipped steps, and a copy made on the way."""
    options = {"rules": rules, "start": "fight", "timestep": 0.025, "contact": "restart"}
    races = f0_gym.RaceBatch(3, track=["hall", "oval"], lidar={"beams": 108}, **options)
    batch = make_batch(spec, 4)
    assert not isinstance(batch, OneByOne)
    singles = [f0_agents.make(spec) for _ in range(3)]
    seen = races.reset(seed=0)
    actions = np.full((3, 2, 2), (0.0, 1.5))
    for step in range(45):
        if step == 21:
            for key, fresh in races.reset(races=[1]).items():
                seen[key][1] = fresh[0]
        for race in {0: range(3), 21: [1]}.get(step, ()):
            batch.reset(race, races.race_info(race, 0), step + race)
            singles[race].reset(races.race_info(race, 0), step + race)
        if step == 30:
            batch = copy.deepcopy(batch)
        indices = np.array([2, 0] if step % 7 == 3 else [2, 0, 1])
        commands = batch.act({key: part[indices, 0] for key, part in seen.items()}, indices)
        alone = [singles[i].act({key: part[i, 0] for key, part in seen.items()}) for i in indices]
        assert np.array_equal(commands, alone)
        actions[indices, 0] = commands
        seen = races.step(actions)[0]
    assert actions[:, 0, 1].max() > 1.0


@pytest.mark.parametrize("name", ["follow-gap", "pure-pursuit"])
def test_a_batch_refuses_what_does_not_fit(name):
    races = f0_gym.RaceBatch(2, rules="roboracer", lidar={"beams": 108})
    seen = {key: part[:, 0] for key, part in races.reset(seed=0).items()}
    batch = make_batch(name, 3)
    for index in range(2):
        batch.reset(index, races.race_info(index, 0), 0)
    for indices, changes, message in (
        ([0, 2], {}, r"call reset\(2,"),
        ([0, 3], {}, "from 0 to 2"),
        ([0, -1], {}, "from 0 to 2"),
        ([0], {}, "pose must have the shape"),
        ([0, 1], {"scan": np.ones((2, 0))}, "scan"),
        ([0, 1], {"opponents": np.ones((2, 1, 4))}, "opponents must have the shape"),
    ):
        with pytest.raises(ValueError, match=message):
            batch.act(seen | changes, np.array(indices))


def test_a_driver_looks_for_the_cars_whose_poses_do_not_come():
    races = f0_gym.RaceBatch(2, track="oval")
    seen = races.reset(seed=0)
    batch = make_batch("pure-pursuit", 2)
    for index in range(2):
        batch.reset(index, races.race_info(index, 1), 0)
    for _ in range(10):
        behind = {key: part[:, 1] for key, part in seen.items() if key != "opponents"}
        actions = np.stack([np.zeros((2, 2)), batch.act(behind, np.arange(2))], axis=1)
        seen = races.step(actions)[0]
    outline = batch.overlay(1).paths["cars"][0, :4]
    assert outline.mean(axis=0) == pytest.approx(seen["pose"][1, 0, :2], abs=0.15)


def test_a_bad_pose_stops_that_car_alone_and_is_then_forgotten():
    races = f0_gym.RaceBatch(2, cars=1, start="fight")
    seen = {key: part[:, 0] for key, part in races.reset(seed=[0, 0]).items()}
    batch = make_batch("pure-pursuit", 2)
    for index in range(2):
        batch.reset(index, races.race_info(index, 0), 0)
    spoiled = batch.act(seen | {"pose": seen["pose"] * [[np.nan], [1.0]]}, np.arange(2))
    assert spoiled[0].tolist() == [0.0, 0.0]
    assert spoiled[1, 1] > 1.0
    assert batch.act(seen, np.arange(2))[0] == pytest.approx(spoiled[1])
