import numpy as np

from f0_gym.jit.rows import add_scaled
from f0_gym.toolkit import kernel


@kernel(allocates=False)
def add_to_second_row(matrix, factor, source):
    add_scaled(matrix[1], factor, source, 6)


def test_it_rounds_as_numpy_does_and_touches_nothing_else():
    matrix = np.random.default_rng(0).normal(size=(3, 7))
    expected = matrix.copy()
    expected[1, :6] += 0.3 * matrix[2, :6]
    add_to_second_row(matrix, 0.3, matrix[2])
    assert np.array_equal(matrix, expected)
