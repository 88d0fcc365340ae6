"""Importing this registers `F110Env` with `gym`, the package that came before Gymnasium.

`gym.make("f0_gym.compat.old_gym:f110-v0")` imports it. `import f0_gym` does not, as some versions
of `gym` would then refuse f1tenth_gym's own env of that name.
"""

import inspect

from gym.envs import registration

from f0_gym.compat.maps import FREE_ABOVE

_ID = "f110-v0"

# Later versions add wrappers that do not take `reset(poses)`, unless told not to.
_no_wrappers = {"order_enforce": False, "disable_env_checker": True}
_known = inspect.signature(registration.EnvSpec).parameters
getattr(registration.registry, "env_specs", registration.registry).pop(_ID, None)
registration.register(
    _ID,
    entry_point="f0_gym.compat:F110Env",
    kwargs={"free_above": FREE_ABOVE},
    **{name: value for name, value in _no_wrappers.items() if name in _known},
)
