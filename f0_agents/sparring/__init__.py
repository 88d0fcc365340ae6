"""Sparring partners: cars that block, weave or brake, to practise passing against."""

from f0_agents.sparring.drivers import Blocker, Braker, Weaver

__all__ = ["Blocker", "Braker", "Weaver"]
