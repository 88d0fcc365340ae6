"""Parse users' YAML, with a bound on what it may expand to."""

import math
import re
from pathlib import Path
from typing import Any

import yaml

_MAX_NODES = 100_000  # once aliases are expanded
_MAX_DEPTH = 30
_CHARACTERS_PER_NODE = 100  # a long scalar counts as several nodes
# Every scalar stays text, so quoted numbers need no special case and no tag builds an object.
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def parse_yaml(path: Path, text: str, refusal: type[ValueError] = ValueError) -> Any:
    """The first document in `text`, as dicts, lists and strings, or None. `path` is for errors."""
    # OpenCV's header, and tabs, are not YAML.
    text = re.sub(r"\A%YAML:.*", "", text).replace("\t", " ")
    try:
        if _is_too_large(text):
            raise refusal(
                f"{path} expands to far more than is needed, through aliases, nesting or long "
                "lists; keep only the keys that are read"
            )
        return next(iter(list(yaml.load_all(text, _Loader))), None)
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())[:200]
        raise refusal(
            f"{path} is not valid YAML ({cause}); correct it, or save it again"
        ) from error


def to_number(value: Any) -> float:
    """A scalar's number. NaN for all that is not one, which fails every range test."""
    try:
        return float(value.replace(",", ".").replace("−", "-"))
    except (AttributeError, ValueError):
        return math.nan


def _is_too_large(text: str) -> bool:
    """Count nodes as aliases would expand them, without building any."""
    nodes = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            nodes += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value) // _CHARACTERS_PER_NODE
            nodes += sizes[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, nodes))
            nodes += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = nodes - before
        if nodes > _MAX_NODES or len(opened) > _MAX_DEPTH:
            return True
    return False
