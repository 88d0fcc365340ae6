"""Functions that take SIMD vectors as well as numbers, which the C library's do not."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd import where
from f0_gym.support.arrays import Floats


@kernel(allocates=False, inline=True)
def wrap(value: Floats, period: float) -> Floats:
    """Bring a value into [-period/2, period/2).

    Args:
        value: A number or a SIMD vector, such as an angle or a difference in `s`.
        period: 2π for an angle, or the lap's length.
    """
    return value - period * np.floor(value / period + 0.5)


@kernel(allocates=False, inline=True)
def clip(value: Floats, limit: Floats) -> Floats:
    """Bring `value` within ±`limit`."""
    return min(max(value, -limit), limit)


@kernel(allocates=False, inline=True)
def cos_sin(angle: Floats) -> tuple[Floats, Floats]:
    """Good to 1e-5 within ±π."""
    half = 0.5 * angle
    q = half * half
    tail = -1 / 720 + q * (1 / 40_320 + q * (-1 / 3_628_800))
    cos = 1.0 + q * (-1 / 2 + q * (1 / 24 + q * tail))
    sin = half * (1.0 + q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q * (1 / 362_880)))))
    return cos * cos - sin * sin, 2.0 * sin * cos


@kernel(allocates=False, inline=True)
def atan2(y: Floats, x: Floats) -> Floats:
    """Good to 1e-6. Halving the angle twice brings it within reach of the series."""
    ahead = abs(x) + math.sqrt(x * x + y * y)
    tan = y / (ahead + math.sqrt(ahead * ahead + y * y))
    q = tan * tan
    tail = 1 / 9 + q * (-1 / 11 + q * (1 / 13))
    angle = 4.0 * tan * (1.0 + q * (-1 / 3 + q * (1 / 5 + q * (-1 / 7 + q * tail))))
    return where(x < 0.0, where(y < 0.0, -math.pi, math.pi) - angle, angle)


@kernel(allocates=False, inline=True)
def exp(x: Floats) -> Floats:
    """Good to 1e-5 of its value within ±7: the 16th power of exp(x / 16)."""
    u = x * (1 / 16)
    tail = 1 / 24 + u * (1 / 120 + u * (1 / 720 + u * (1 / 5040)))
    power = 1.0 + u * (1.0 + u * (1 / 2 + u * (1 / 6 + u * tail)))
    for _ in range(4):
        power *= power
    return power


@kernel(allocates=False, inline=True)
def tanh(x: Floats) -> Floats:
    return 1.0 - 2.0 / (exp(2.0 * x) + 1.0)
