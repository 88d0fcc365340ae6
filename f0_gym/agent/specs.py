"""Drivers by name: `NAME[,key=value...]`, where NAME is registered, `module:Class` or `file.py:Class`."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import inspect
import os
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from f0_gym.agent.protocol import Agent
from f0_gym.support.checks import check_name

_ENTRY_POINTS = "f0.agents"
_NEXT_OPTION = re.compile(r",\s*(?=[A-Za-z_][\w-]*\s*=)")  # any other comma belongs to a path or a value
_WORDS = {"true": True, "false": False, "none": None}


def make_agent(spec: str | Agent, /, **options: Any) -> Agent:
    """The driver that `spec` names, with `options` laid over its own. An agent is returned as it is."""
    if not isinstance(spec, str):
        if options:
            raise ValueError(f"options ({', '.join(options)}) need a spec, not a driver that is already made")
        return _checked(spec, repr(spec))
    name, *pairs = (part.strip() for part in _NEXT_OPTION.split(spec))
    given = {key.strip().replace("-", "_"): _read_value(value) for key, value in (p.split("=", 1) for p in pairs)}
    given.update(options)
    factory = _find_factory(name)
    signature = inspect.signature(factory)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        for key in given:
            check_name(f"{name} option", key, signature.parameters)
    try:
        signature.bind(**given)
    except TypeError as error:
        raise ValueError(f"{name}: {error}; add it as in {name},key=value") from None
    return _checked(factory(**given), name)


def _checked(agent: Any, name: str) -> Agent:
    if isinstance(agent, type):
        raise ValueError(f"{name} is a class; pass an instance, {agent.__name__}()")
    if not isinstance(agent, Agent):
        raise ValueError(f"{name} is not a driver: it needs the methods reset(race, seed) and act(observation)")
    return agent


def _read_value(text: str) -> Any:
    text = text.strip()
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text)


@functools.cache
def _registered() -> dict[str, importlib.metadata.EntryPoint]:
    return {point.name: point for point in sorted(importlib.metadata.entry_points(group=_ENTRY_POINTS))}


def _find_factory(name: str) -> Any:
    source, _, attribute = name.rpartition(":")
    if not source:
        try:
            check_name("driver", name, _registered())
        except ValueError as error:
            raise ValueError(f"{error}, file.py:Class or module:Class; options follow as ,key=value") from None
        return _registered()[name].load()
    try:
        module = _import_file(Path(source).expanduser()) if source.endswith(".py") else _import_module(source)
    except Exception as error:  # the user's own code runs here
        raise ValueError(f"cannot load the driver {name}: {type(error).__name__}: {error}") from error
    classes = [key for key, value in vars(module).items() if isinstance(value, type) and hasattr(value, "act")]
    if not callable(getattr(module, attribute, None)):
        check_name(f"class in {source}:", attribute, classes)
    return getattr(module, attribute)


def _import_module(name: str) -> ModuleType:
    _also_search(os.getcwd())  # as `python` would, but a console script does not
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    # Two teams may both call their file agent.py, and a notebook may edit it between races.
    identity = os.fsencode(path.resolve()) + path.read_bytes()
    name = f"_f0_driver_{hashlib.sha256(identity).hexdigest()[:16]}"
    if name not in sys.modules:
        _also_search(str(path.resolve().parent))
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _also_search(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)
