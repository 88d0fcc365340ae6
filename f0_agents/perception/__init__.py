"""From scan, pose and map to still obstacles and tracked cars. docs/perception.md describes it."""

from f0_agents.perception.perception import Perception

__all__ = ["Perception"]
