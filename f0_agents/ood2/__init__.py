"""OOD2 of the FormulaZero paper: a network picks a lane, and a time-to-collision filter overrides
unsafe picks.
"""

from f0_agents.ood2.driver import Ood2

__all__ = ["Ood2"]
