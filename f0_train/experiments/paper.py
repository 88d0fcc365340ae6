"""The results of Sinha et al., "FormulaZero" (ICML 2020), section 4."""

from typing import NamedTuple


class Published(NamedTuple):
    value: float
    standard_error: float


class Comparison(NamedTuple):
    """Win rates without and with adaptivity, and the p-value of their paired t-test."""

    fixed: Published
    adaptive: Published
    p: float


ALPHAS = (0.75, 0.8, 0.85, 0.9, 0.95)
CHOSEN_ALPHA = 0.9
ITERATIONS = 100
RACE_TIME = dict.fromkeys((0.75, 0.8, 0.9), Published(22.95, 0.14))  # s, of the coldest level, by α

LOW_ITTC = {  # %, by robustness
    0.001: Published(7.86, 0.90),
    0.025: Published(6.46, 0.78),
    0.2: Published(4.75, 0.65),
    0.4: Published(5.41, 0.74),
    0.75: Published(5.50, 0.82),
    1.0: Published(5.76, 0.84),
}
LOW_ITTC_TREND = Published(5.16, 0.34), Published(-0.36, 0.10)  # a and b of a + b·ln(robustness)

AGAINST_PROTOTYPES = {
    0.001: Comparison(Published(0.593, 0.025), Published(0.588, 0.025), 0.84),
    0.025: Comparison(Published(0.593, 0.025), Published(0.600, 0.024), 0.77),
    0.2: Comparison(Published(0.538, 0.025), Published(0.588, 0.025), 0.045),
    0.4: Comparison(Published(0.503, 0.025), Published(0.573, 0.025), 0.0098),
    0.75: Comparison(Published(0.513, 0.025), Published(0.593, 0.025), 0.0013),
    1.0: Comparison(Published(0.498, 0.025), Published(0.590, 0.025), 0.00024),
}
AGAINST_LEVEL_3 = Published(0.848, 0.012)
AGAINST_OTHERS = {
    "ood1": {
        0.001: Comparison(Published(0.633, 0.036), Published(0.683, 0.035), 0.280),
        1.0: Comparison(Published(0.483, 0.037), Published(0.717, 0.034), 5.721e-6),
    },
    "ood2": {
        0.001: Comparison(Published(0.494, 0.037), Published(0.589, 0.037), 0.059),
        1.0: Comparison(Published(0.572, 0.037), Published(0.739, 0.033), 0.001),
    },
}

PLANS_TO_IDENTIFY = 150  # roughly, in simulation
PLANS_TO_IDENTIFY_ON_CAR = 600
MIRROR_TIME_RATIO = 1.5
