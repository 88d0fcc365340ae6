"""Keep what is worked out for a race, so that the next one like it starts at once."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

from f0_gym import RaceInfo, Track

Function = TypeVar("Function", bound=Callable[..., Any])
_KEPT = 16  # results for each track; randomised vehicles would otherwise pile up


def cached_by_track(function: Function) -> Function:
    """Cache a function of a `Track` or a `RaceInfo` and more, for as long as the track lives.

    So a pool of any size is served. The result must never change, and must not hold the track.
    """
    results: weakref.WeakKeyDictionary[Track, dict[Any, Any]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(first: Track | RaceInfo, *rest: Any) -> Any:
        facts = vars(first).copy() if isinstance(first, RaceInfo) else {"track": first}
        known = results.setdefault(facts.pop("track"), {})
        key = (*facts.values(), *rest)
        result = known.get(key)
        if result is None:
            if len(known) >= _KEPT:
                known.clear()
            result = known[key] = function(first, *rest)
        return result

    return cast(Function, cached)
