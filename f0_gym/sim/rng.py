"""Random numbers as a pure function of a key and a count, so no order of races or threads can
change them.
"""

import statistics

import numpy as np

from f0_gym.jit.compiler import kernel

NORMAL_BITS = 12
_SIZE = 1 << NORMAL_BITS
# The normal distribution as equally likely quantiles. They reach 3.7 standard deviations.
_QUANTILES = np.array(
    [statistics.NormalDist().inv_cdf((i + 0.5) / _SIZE) for i in range(_SIZE)], np.float32
)
NORMAL_REACH = float(_QUANTILES[-1])


@kernel(allocates=False, inline=True)
def random_bits(key: np.uint64, count: int) -> np.uint64:
    """Output number `count` of SplitMix64 (Steele, Lea and Flood, 2014) from `key`."""
    bits = key + np.uint64(count + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel(allocates=False, inline=True)
def uniform(key: np.uint64, count: int) -> float:
    """A number in [0, 1)."""
    return np.int64(random_bits(key, count) >> np.uint64(11)) * 2.0**-53


@kernel(allocates=False, inline=True)
def normal(bits: np.uint64, part: int) -> np.float32:
    """The standard normal number that the `part`th (0 to 4) group of `bits` picks."""
    return _QUANTILES[(bits >> np.uint64(part * NORMAL_BITS)) & np.uint64(_SIZE - 1)]
