"""Sines and arctangents as polynomials, good to 2e-8. They inline, as the C library's cannot."""

import math

from f0_gym.jit.compiler import kernel


@kernel(allocates=False, inline=True)
def sine(angle: float) -> float:
    """For an `angle` within ±π."""
    x = min(abs(angle), math.pi - abs(angle))
    q = x * x
    qq = q * q
    tail = (1 / 362_880 - q * (1 / 39_916_800)) + qq * (1 / 6_227_020_800)
    series = (1.0 - q * (1 / 6)) + qq * (1 / 120 - q * (1 / 5040)) + qq * qq * tail
    return math.copysign(x * series, angle)


@kernel(allocates=False, inline=True)
def cosine(angle: float) -> float:
    """For an `angle` within ±π."""
    return sine(math.pi / 2 - abs(angle))


@kernel(allocates=False, inline=True)
def slope_angle(rise: float, run: float) -> float:
    """atan(rise / run) for a positive `run` (Abramowitz and Stegun, formula 4.4.49)."""
    x = min(abs(rise), run) / max(abs(rise), run)
    q = x * x
    qq = q * q
    head = (1.0 - 0.3333314528 * q) + qq * (0.1999355085 - 0.1420889944 * q)
    tail = (0.1065626393 - 0.0752896400 * q) + qq * (0.0429096138 - 0.0161657367 * q)
    angle = x * (head + qq * qq * (tail + qq * qq * 0.0028662257))
    return math.copysign(math.pi / 2 - angle if abs(rise) > run else angle, rise)
