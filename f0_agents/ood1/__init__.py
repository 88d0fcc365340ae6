"""OOD1 of the FormulaZero paper: RRT* over a costmap that holds a model-predictive forecast of the
opponent.
"""

from f0_agents.ood1.driver import Ood1

__all__ = ["Ood1"]
