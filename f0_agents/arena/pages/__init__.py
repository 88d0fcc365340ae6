"""Pages that work offline: each is one file, with its style, script and data inside."""

import functools
import re
from pathlib import Path
from typing import Any

COLOURS = ("#ff6b5c", "#40aaff", "#ffc83d", "#54d68c", "#c482ff", "#ff91c8", "#50dede", "#e8e8e8")
_SPEC_PART = re.compile(r"[^,:/]*[,:/]|[^,:/]+")  # a long name may wrap after each


def render_page(name: str, **values: Any) -> str:
    """Fill in a template of this folder. All values are escaped."""
    return _templates().get_template(name).render(**values)


def printable(text: str, longest: int = 300) -> str:
    """A user's text on one line, with no character that a terminal obeys or UTF-8 refuses."""
    shown = "".join(
        letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text[: longest + 1]
    )
    return shown if len(shown) <= longest else shown[: longest - 1] + "…"


def with_article(kind: str) -> str:
    """What a car ran into: "a wall", "an obstacle" or "a car"."""
    return "an obstacle" if kind == "obstacle" else f"a {kind}"


@functools.cache
def _templates() -> Any:
    import jinja2  # a race that writes no page starts sooner

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["spec_parts"] = _SPEC_PART.findall
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates
