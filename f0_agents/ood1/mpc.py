"""Predict another car by solving the model-predictive control problem that it faces.

The model is CommonRoad's kinematic single track in the reference line's frame, linearised about a
run along the raceline at the car's own pace, with curvature κ, speed v̄ and steering δ̄:

s' = v + v̄κd      d' = v̄e      e' = v̄(δ - δ̄) / (L cos² δ̄) - v̄κ²d      δ' = u₁      v' = u₂

The cost is the path's length, ∫ (e²/2 - κd) ds, the inputs' power, and the distance from the car's
habits: its pace, and a slow return to the raceline.
"""

import math
from typing import Any

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Tracker
from f0_agents.prediction.reference_line import CURVATURE, LEFT, RIGHT, ReferenceLine
from f0_agents.prediction.traffic import FORECAST_STEP, FORECAST_STEPS, Rival
from f0_gym import VehicleParams
from f0_gym.toolkit import Array, kernel

# The variables of each step.
S, D, COURSE, STEERING, VELOCITY, STEERING_RATE, ACCELERATION = range(7)
_STATES = 5
_WIDTH = 7
_VARIABLES = _WIDTH * (FORECAST_STEPS + 1)
_EQUATIONS = _STATES * FORECAST_STEPS
# The cost of half the square of each variable's error.
_WEIGHTS = np.array([0.0, 2.0, 1.0, 0.0, 2.0, 0.5, 0.02])
_RETURN_TIME = 1.5  # s
_WALL_SLACK = 0.2  # m; another driver may run closer to the walls than ours
_MAX_COURSE = 1.5  # rad from the raceline
# m/s; a slower car returns more slowly, and its yaw rate says little of its steering
_ROLLING = 1.0
_LEAST_STRETCH = 0.5  # m driven for a metre of the line; inside a tight bend it would reach 0


class Predictor:
    """The quadratic programme for one kind of car.

    Each solve starts afresh, so a copy gives the same answers.
    """

    def __init__(self, vehicle: VehicleParams, tracker: Tracker, reference: ReferenceLine) -> None:
        self._tracker = tracker
        self._reference = reference
        steering = [vehicle.max_steering, vehicle.max_speed, vehicle.max_steering_rate]
        self._most = np.array([np.inf, np.inf, _MAX_COURSE, *steering, vehicle.max_acceleration])
        self._least = -self._most
        self._least[[VELOCITY, ACCELERATION]] = 0.0, -vehicle.max_braking
        # The constraints are the dynamics, and then a bound on each variable.
        self._matrix = np.vstack([np.zeros((_EQUATIONS, _VARIABLES)), np.eye(_VARIABLES)])
        for step in range(FORECAST_STEPS):
            _write_dynamics(self._matrix, step, 1.0, 1.0, 1.0)
        self._columns, self._rows = np.nonzero(self._matrix.T)
        self._solver: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_solver": None}  # OSQP cannot be pickled

    def predict(self, rival: Rival, yaw_rate: float) -> Array | None:
        """The car's states and inputs (FORECAST_STEPS + 1, 7), or None if it cannot stay on the
        track.
        """
        steps = FORECAST_STEPS + 1
        low = np.tile(self._least, (steps, 1))
        high = np.tile(self._most, (steps, 1))
        linear = np.zeros((steps, _WIDTH))
        constants = np.zeros((FORECAST_STEPS, _STATES))
        _linearise(
            self._tracker,
            self._reference,
            rival,
            yaw_rate,
            self._matrix,
            constants,
            (low, high, linear),
        )
        if self._solver is None:
            self._solver = self._set_up()
        low, high = np.append(constants, low), np.append(constants, high)
        self._solver.update(
            Ax=self._matrix[self._rows, self._columns], q=linear.ravel(), l=low, u=high
        )
        result = self._solver.solve(raise_error=False)
        return result.x.reshape(steps, _WIDTH) if result.info.status.startswith("solved") else None

    def _set_up(self) -> Any:
        import osqp
        from scipy import sparse

        solver = osqp.OSQP(algebra="builtin")
        bounds = np.zeros(len(self._matrix))
        cost = sparse.diags(np.tile(_WEIGHTS, FORECAST_STEPS + 1), format="csc")
        pattern = sparse.csc_matrix(
            (np.ones(len(self._rows)), (self._rows, self._columns)), self._matrix.shape
        )
        # Scaling, an adaptive step and warm starts would each carry state from one solve to the
        # next.
        settings = {
            "scaling": 0,
            "adaptive_rho": False,
            "warm_starting": False,
            "rho": 0.5,
            "max_iter": 400,
        }
        solver.setup(cost, np.zeros(_VARIABLES), pattern, bounds, bounds, verbose=False, **settings)
        return solver


@kernel(allocates=False)
def _linearise(
    tracker: Tracker,
    reference: ReferenceLine,
    rival: Rival,
    yaw_rate: float,
    matrix: Array,
    constants: Array,
    per_variable: tuple[Array, Array, Array],
) -> None:
    """Write the dynamics into `matrix` and `constants`, and each variable's bounds and cost."""
    low, high, linear = per_variable
    rows = reference.rows
    wheelbase = tracker.to_front + tracker.to_rear
    at = rival.at
    speed = min(max(rival.speed, 0.0), high[0, VELOCITY])
    pace = speed / rows[int(at), SPEED]
    for step in range(FORECAST_STEPS + 1):
        row = int(at) % len(rows)
        usual_speed = pace * rows[row, SPEED]
        usual_offset = rival.offset
        usual_offset *= math.exp(-step * FORECAST_STEP * min(speed, _ROLLING) / _RETURN_TIME)
        travel = FORECAST_STEP * usual_speed
        curvature = rows[int(at + 0.5 * travel / reference.spacing) % len(rows), CURVATURE]
        low[step, D] = min(rows[row, RIGHT], usual_offset) - _WALL_SLACK
        high[step, D] = max(rows[row, LEFT], usual_offset) + _WALL_SLACK
        linear[step, D] = -_WEIGHTS[D] * usual_offset - curvature * travel
        linear[step, VELOCITY] = -_WEIGHTS[VELOCITY] * usual_speed
        if step < FORECAST_STEPS:
            turning = usual_speed / wheelbase * (1.0 + (wheelbase * curvature) ** 2)
            _write_dynamics(matrix, step, usual_speed, curvature, turning)
            constants[step, COURSE] = -FORECAST_STEP * turning * math.atan(wheelbase * curvature)
        at += travel / max(1.0 - curvature * usual_offset, _LEAST_STRETCH) / reference.spacing

    steering = math.atan(wheelbase * yaw_rate / max(speed, _ROLLING))
    steering = min(max(steering, low[0, STEERING]), high[0, STEERING])
    for state, value in enumerate((rival.gap, rival.offset, rival.course, steering, speed)):
        low[0, state] = high[0, state] = value


@kernel(allocates=False)
def _write_dynamics(
    matrix: Array, step: int, speed: float, curvature: float, turning: float
) -> None:
    """One step's equations by the trapezoidal rule: x⁺ - x - h·A(x + x⁺)/2 - h·Bu."""
    equations = matrix[_STATES * step :]
    now = _WIDTH * step
    half = FORECAST_STEP / 2
    for end, sign in ((now, -1.0), (now + _WIDTH, 1.0)):
        for state in range(_STATES):
            equations[state, end + state] = sign
        equations[S, end + VELOCITY] = -half
        equations[S, end + D] = -half * speed * curvature
        equations[D, end + COURSE] = -half * speed
        equations[COURSE, end + STEERING] = -half * turning
        equations[COURSE, end + D] = half * speed * curvature**2
    equations[STEERING, now + STEERING_RATE] = -FORECAST_STEP
    equations[VELOCITY, now + ACCELERATION] = -FORECAST_STEP
