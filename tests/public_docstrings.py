"""What the docstrings of the public names leave undescribed. Run it to list that."""

import ast
import configparser
import dataclasses
import importlib
import inspect
import pkgutil
import textwrap

import griffe

from tests.public_surface import MODULES, ROOT

_IMPLICIT = ("self", "cls", "typing")  # the last is numba's
_SECTIONS = ("parameters", "other parameters", "attributes")


def undescribed():
    """A line for each public class, function or method that lacks a docstring or an argument."""
    found = {}
    for name, value in _public_objects():
        value = getattr(value, "_defn", None) or inspect.unwrap(value)  # of a numba intrinsic
        if getattr(value, "__module__", "").startswith("f0_") and callable(value):
            found.setdefault(value, name)
    return [line for value, name in found.items() for line in _check(name, value)]


def drivers():
    """The built-in drivers' classes, as `module:Class` by name."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    lines = setup["options.entry_points"]["f0.agents"].strip().splitlines()
    return dict(map(str.strip, line.split("=")) for line in lines)


def _public_objects():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)
    for name, target in drivers().items():
        yield f"the driver {name}", pkgutil.resolve_name(target)


def _check(name, value):
    if not inspect.isclass(value):
        yield from _compare(name, value.__doc__, _arguments(value))
        return
    builds = next(base for base in value.__mro__ if "__init__" in vars(base) or base is object)
    is_ours = builds.__module__.startswith("f0_") and not getattr(value, "_is_protocol", False)
    arguments = _arguments(value) if is_ours or hasattr(value, "_fields") else []
    own = None if dataclasses.is_dataclass(value) else value.__init__.__doc__
    texts = [_written(value), own if is_ours else None]
    yield from _compare(name, "\n\n".join(map(inspect.cleandoc, filter(None, texts))), arguments)
    if name.startswith("the driver"):
        return
    for member, method in vars(value).items():
        method = getattr(method, "__func__", method)
        # One that has no docstring implements a documented protocol, or the manual's reference
        # shows its base's.
        if inspect.isfunction(method) and not member.startswith("_"):
            if method.__doc__ is None and _is_inherited(value, member):
                continue
            yield from _compare(f"{name}.{member}", method.__doc__, _arguments(method))


def _is_inherited(kind, member):
    import f0_gym

    protocols = [one for one in (f0_gym.Agent, f0_gym.AgentBatch) if one is not kind]
    return any(hasattr(base, member) for base in (*kind.__mro__[1:], *protocols))


def _written(kind):
    """Its docstring in the source: a dataclass with none makes one up."""
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(kind))).body[0])


def _arguments(function):
    names = inspect.signature(function).parameters
    return [name for name in names if name not in _IMPLICIT and not name.startswith("_")]


def _compare(name, text, arguments):
    if not text:
        yield f"{name}: no docstring"
        return
    sections = griffe.Docstring(inspect.cleandoc(text)).parse("google", warnings=False)
    described = {
        item.name.lstrip("*")
        for section in sections
        if section.kind.value in _SECTIONS
        for item in section.value
        if item.description
    }
    if lacking := [argument for argument in arguments if argument not in described]:
        yield f"{name}: {', '.join(lacking)}"


if __name__ == "__main__":
    print("\n".join(undescribed()))
