"""f1tenth_gym's interfaces on our simulator. docs/from-f1tenth-gym.md lists what differs.

The names here stand in for its main branch, and those in `f0_gym.compat.v1` for its v1.0.0 branch.
"""

from f0_gym.compat.f110_env import F110Env, Integrator
from f0_gym.compat.pyglet_renderer import GL_LINES, GL_POINTS

__all__ = ["GL_LINES", "GL_POINTS", "F110Env", "Integrator"]
