import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from f0_agents.formulazero import robust_cost


def solve(costs, robustness):
    """The same problem, given to a general solver."""
    even = np.full(len(costs), 1 / len(costs))
    constraints = [
        {"type": "eq", "fun": lambda q: q.sum() - 1, "jac": np.ones_like},
        {
            "type": "ineq",
            "fun": lambda q: robustness - (q - even) @ (q - even),
            "jac": lambda q: 2 * (even - q),
        },
    ]
    found = optimize.minimize(
        lambda q: -q @ costs,
        even,
        jac=lambda q: -costs,
        bounds=[(0, 1)] * len(costs),
        constraints=constraints,
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return -found.fun


@pytest.mark.parametrize("robustness", [0.001, 0.025, 0.2, 0.4, 0.75, 1.0])
def test_agrees_with_a_general_solver(robustness):
    random = np.random.default_rng(0)
    for count in (2, 3, 8, 8, 20):
        for costs in (random.normal(size=count), random.integers(0, 3, count).astype(float)):
            assert robust_cost(costs, robustness) == pytest.approx(
                solve(costs, robustness), abs=1e-6
            )


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=12), st.floats(0, 1), st.floats(0, 1))
def test_rises_from_the_mean_to_the_maximum(costs, one, other):
    values = [robust_cost(costs, level) for level in (0, min(one, other), max(one, other), 1)]
    assert values[0] == pytest.approx(np.mean(costs), abs=1e-9)
    assert values[-1] == pytest.approx(max(costs), abs=1e-9)
    assert (np.diff(values) > -1e-9).all()


def test_extreme_costs():
    assert robust_cost([1.0, math.inf], 0.1) == math.inf
    assert robust_cost([1e300, -1e300], 0.125) == pytest.approx(0.5e300)
    assert robust_cost([1e9, 1e9 + 2], 0.125) == pytest.approx(1e9 + 1.5, abs=1e-6)


@pytest.mark.parametrize(
    ("costs", "robustness"), [([], 0.1), ([[1, 2]], 0.1), ([1, math.nan], 0.1), ([1, 2], -0.1)]
)
def test_refuses_bad_input(costs, robustness):
    with pytest.raises(ValueError, match=r"costs|robustness"):
        robust_cost(costs, robustness)


@pytest.mark.parametrize("rho", [0.2, 1.0])
def test_proposition_1_bounds_the_error_of_sampling(rho):
    random, delta = np.random.default_rng(1), 0.1
    costs = random.uniform(-1, 1, 10)
    # A belief in 200ths is an even belief over 200 copies.
    shares = random.multinomial(190, np.full(10, 0.1)) + 1
    exact = robust_cost(costs.repeat(shares), rho / 200)
    typical = []
    for arms in (8, 128, 2048):
        draws = random.choice(costs, (100, arms), p=shares / 200)
        errors = np.abs([robust_cost(drawn, rho / arms) - exact for drawn in draws])
        a, b = 2 * (rho + 1) / (math.sqrt(1 + rho) - 1), math.sqrt(8 * (1 + rho))
        bound = 4 * a * math.sqrt(math.log(2 * arms) / arms) + b * math.sqrt(
            math.log(2 / delta) / arms
        )
        assert np.quantile(errors, 1 - delta) <= bound
        typical.append(errors.mean() * math.sqrt(arms))
    # The bound is loose, so also check its rate: the error falls as 1 / sqrt(arms).
    assert max(typical) < 2 * min(typical)
