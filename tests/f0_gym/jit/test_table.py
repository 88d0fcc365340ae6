import copy
import pickle
from typing import NamedTuple

import numpy as np
import pytest

from f0_gym.jit.table import Table
from f0_gym.toolkit import kernel


class Gains(NamedTuple):
    factor: float
    is_on: bool


class Item(NamedTuple):
    gains: Gains
    column: int
    values: np.ndarray


@kernel(allocates=False)
def scale(table, index):
    item = table[index]
    for row in range(len(item.values) if item.gains.is_on else 0):
        item.values[row, item.column] *= item.gains.factor
    return item.values.size


def test_a_kernel_works_in_place_on_the_row_that_it_picks_and_a_copy_has_its_own():
    items = [
        Item(Gains(2.0, False), 0, np.ones((1, 1))),
        Item(Gains(-0.5, True), 1, np.ones((3, 2))),
    ]
    table = Table.of(items[0], None, items[1])
    twins = [copy.deepcopy(table), pickle.loads(pickle.dumps(table))]
    assert [table.run(scale, index) for index in (0, 2)] == [1, 6]
    assert [item.values.tolist() for item in items] == [[[1.0]], [[1.0, -0.5]] * 3]
    for twin in twins:
        assert twin.is_set.tolist() == [True, False, True]
        twin.run(scale, 2)
        assert twin[2].values.tolist() == items[1].values.tolist() == [[1.0, -0.5]] * 3


@pytest.mark.parametrize(
    "values", [np.ones((2, 2), np.float32), np.ones(2), np.ones((2, 4))[:, :2]]
)
def test_a_row_of_another_type_is_refused(values):
    table = Table.of(Item(Gains(1.0, True), 0, np.ones((2, 2))))
    with pytest.raises(TypeError, match="cannot hold"):
        table[0] = Item(Gains(1.0, True), 0, values)


class Dice(NamedTuple):
    rng: np.random.Generator
    gains: Table


@kernel
def roll(table):
    dice = table[0]
    return dice.gains[1].factor * dice.rng.random()


def test_a_row_may_hold_a_generator_and_a_table():
    rng = np.random.default_rng(3)
    expected = 5.0 * np.random.default_rng(3).random(3)
    table = Table.of(Dice(rng, Table.of(Gains(1.0, True), Gains(5.0, True))))
    assert table.run(roll) == expected[0]
    twin = copy.deepcopy(table)
    assert [table.run(roll), twin.run(roll), 5.0 * rng.random()] == expected[[1, 1, 2]].tolist()
