import math

import numpy as np

from f0_gym.toolkit import LANES, any_lane, bundle, kernel, where

PAIR = np.dtype([("a", "f4", LANES), ("b", "f4", LANES)])


@kernel(allocates=False)
def work(pairs, table, out):
    items, results = bundle(pairs), bundle(out)
    a, b = items[0].a, items[-1].b
    results[0] = (a + 1) * b - 2.0 / abs(b)
    results[1] = where((a < b) & ~(a <= 0.0) | (b >= 1.5), math.sqrt(abs(a)), -np.floor(b))
    results[2] = min(max(a / (a - a) * 0.0, 1.0), 2.0)  # NaN
    index = int(min(abs(a) * 2.0, 2.0))
    results[3] = table[index + 1]
    results[4] = items[index].b
    total = 0.0
    for item in range(len(items)):
        total += items[item].a
    items[1].a = total
    return any_lane(a > 100.0), any_lane(a > 0.0)


def test_each_lane_is_rounded_as_numpy_rounds_a_float32():
    random = np.random.default_rng(0)
    for _ in range(20):
        pairs, table = (
            random.standard_normal((3, 2 * LANES), np.float32).view(PAIR)[:, 0].copy(),
            random.random(4),
        )
        before, out = pairs.copy(), np.zeros((5, LANES), np.float32)
        a, b = before["a"][0], before["b"][2]
        assert work(pairs, table, out) == (False, (a > 0).any())
        index = np.minimum(np.abs(a) * 2, 2).astype(int)
        chosen = np.where((a < b) & (a > 0) | (b >= 1.5), np.sqrt(np.abs(a)), -np.floor(b))
        gathered = [table[index + 1], before["b"][index, np.arange(LANES)]]
        assert (
            out == np.float32([(a + 1) * b - 2 / np.abs(b), chosen, np.ones(LANES), *gathered])
        ).all()
        assert (pairs["a"][1] == before["a"][0] + before["a"][1] + before["a"][2]).all()
