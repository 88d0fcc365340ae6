import logging
import math
from collections import namedtuple

import numba
import numpy as np
import pytest

from f0_gym.jit.memory import reinterpret
from f0_gym.toolkit import kernel

XY = namedtuple("Point", "x y")
YX = namedtuple("Point", "y x")


@pytest.fixture(autouse=True)
def left_to_numba(caplog):
    caplog.set_level(logging.DEBUG, "f0_gym.jit")
    return lambda: [record.args[0].__name__ for record in caplog.records]


def fresh(function, **options):
    """A kernel with no source file, as in a notebook, so that it is compiled in this test."""
    function.__module__ = "notebook"
    return kernel(**options)(function)


def test_kernels_in_kernels_give_what_numba_gives(left_to_numba):
    def build(compile):
        @compile
        def pick(values, index, scale=2.0):
            return max(values[index], 0) * scale + math.sin(values[int(abs(values[0])) % 3])

        @compile
        def both(values):
            return np.array([pick(values, 1), pick(values, 2, scale=3)]) * values[:2] + 1

        return both

    ours, theirs = build(fresh), build(numba.njit)
    for values in np.random.default_rng(0).normal(0, 3, (50, 3)):
        assert ours(values).tobytes() == theirs(values).tobytes()
    assert left_to_numba() == []


def test_an_inner_kernel_may_print_and_raise(capsys, left_to_numba):
    @fresh
    def check(values):
        print("checking", values)
        if values[0] < 0:
            raise ValueError("negative")

    outer = fresh(lambda values: check(values))
    with pytest.raises(ValueError, match="negative"):
        outer(np.array([-1]))
    assert capsys.readouterr().out == "checking [-1]\n"
    assert left_to_numba() == []


@kernel
def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)


def test_a_kernel_that_calls_itself_is_left_to_numba(left_to_numba):
    assert fresh(lambda n: factorial(n) + 1)(5) == 121
    assert left_to_numba() == ["<lambda>"]


def test_a_mistake_gets_numbas_error_and_spoils_nothing():
    with pytest.raises(numba.TypingError, match="Unknown attribute 'nothing'"):
        fresh(lambda x: x.nothing)(1.0)
    assert fresh(lambda x: x + 1)(1) == 2


@kernel(allocates=False)
def x_of(point):
    return point.x


def test_a_users_own_numba_function_may_call_a_kernel():
    assert numba.njit(lambda point: 2 * x_of(point))(XY(3.0, 4.0)) == 6.0


def test_the_cache_tells_apart_named_tuples_and_closures_of_one_name():
    def adder(amount):
        return kernel(lambda x: x + amount)

    assert (x_of(XY(1.0, 2.0)), x_of(YX(1.0, 2.0))) == (1.0, 2.0)
    assert [adder(amount)(1) for amount in (1, 2, 1)] == [2, 3, 2]


def test_reinterpret_gives_what_view_gives():
    def copy(records, out):
        numbers = reinterpret(records, np.float32)
        for index in range(len(numbers)):
            out[index] = numbers[index]
        return len(numbers)

    expected = np.arange(12, dtype=np.float32)
    out = np.zeros(12, np.float32)
    assert fresh(copy, allocates=False)(expected.view("f4,f4,f4"), out) == 12
    assert (out == expected).all()
