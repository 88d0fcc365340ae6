"""Our own build of Predictive Spliner (Baumann and others, arXiv 2410.04868)."""

from f0_agents.spliner.driver import Spliner

__all__ = ["Spliner"]
