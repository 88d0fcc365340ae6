"""The paper's online agent, and its parts that are of use by themselves. docs/formulazero.md
describes them.
"""

from f0_agents.formulazero.belief.bandit import Exp3
from f0_agents.formulazero.belief.robust import robust_cost
from f0_agents.formulazero.driver import FormulaZero
from f0_agents.formulazero.flows.flow import Flow
from f0_agents.formulazero.population import Member, Population
from f0_agents.formulazero.selfplay import SelfPlay, self_play
from f0_agents.formulazero.tactics import TACTICS
from f0_agents.formulazero.trajectory.costs import COSTS

__all__ = [
    "COSTS",
    "TACTICS",
    "Exp3",
    "Flow",
    "FormulaZero",
    "Member",
    "Population",
    "SelfPlay",
    "robust_cost",
    "self_play",
]
