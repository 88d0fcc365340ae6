"""Drivers by name: `NAME[,key=value...]`, where NAME is registered, `module:Class` or
`file.py:Class`.
"""

import functools
import hashlib
import importlib.metadata
import importlib.util
import inspect
import os
import pkgutil
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from f0_gym.agent.protocol import Agent
from f0_gym.support.checks import check_name

_ENTRY_POINTS = "f0.agents"
_FILE_MODULES = "_f0_driver_"
# Any other comma belongs to a path or a value.
_NEXT_OPTION = re.compile(r",\s*(?=[A-Za-z_][\w-]*\s*=)")
_WORDS = {"true": True, "false": False, "none": None}


def make_agent(spec: str | Agent, /, **options: Any) -> Agent:
    """The driver that `spec` names, with `options` laid over its own.

    Args:
        spec: `NAME[,key=value...]`. Values read as numbers, `true`, `false` or `none` where they
            can, and else as text. A driver that is already made is returned as it is.
        **options: For its constructor.
    """
    if not isinstance(spec, str):
        if options:
            raise ValueError(
                f"options ({', '.join(options)}) need a spec, not a driver that is already made"
            )
        return _checked(spec, repr(spec))
    name, given = read_spec(spec)
    given.update(options)
    factory = _find_factory(name)
    signature = inspect.signature(factory)
    if not any(
        parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()
    ):
        for key in given:
            check_name(f"{name} option", key, signature.parameters)
    try:
        signature.bind(**given)
    except TypeError as error:
        raise ValueError(f"{name}: {error}; add it as in {name},key=value") from None
    return _checked(factory(**given), name)


def read_spec(spec: str) -> tuple[str, dict[str, Any]]:
    """A spec's name and its options.

    Args:
        spec: `NAME[,key=value...]`.
    """
    name, *options = (part.strip() for part in _NEXT_OPTION.split(spec))
    pairs = (option.split("=", 1) for option in options)
    return name, {key.strip().replace("-", "_"): _read_value(value) for key, value in pairs}


def is_registered(name: str) -> bool:
    """Whether an installed driver has this `name`."""
    return name in _registered()


def _checked(agent: Any, name: str) -> Agent:
    if isinstance(agent, type):
        raise ValueError(f"{name} is a class; pass an instance, {agent.__name__}()")
    if not isinstance(agent, Agent):
        raise ValueError(
            f"{name} is not a driver: it needs the methods reset(race, seed) and act(observation)"
        )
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
    return {
        point.name: point for point in sorted(importlib.metadata.entry_points(group=_ENTRY_POINTS))
    }


def _find_factory(name: str) -> Any:
    source, _, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise ValueError(f"name the driver's class too, as in {name}:Class")
    if not source:
        try:
            check_name("driver", name, _registered())
        except ValueError as error:
            raise ValueError(
                f"{error}, file.py:Class or module:Class; options follow as ,key=value"
            ) from None
        return _registered()[name].load()
    try:
        module = (
            _import_file(Path(source).expanduser())
            if source.endswith(".py")
            else _import_module(source)
        )
    except Exception as error:  # the user's own code runs here
        raise ValueError(
            f"cannot load the driver {name}: {type(error).__name__}: {error}"
        ) from error
    classes = [
        key
        for key, value in vars(module).items()
        if isinstance(value, type) and hasattr(value, "act")
    ]
    if not callable(getattr(module, attribute, None)):
        check_name(f"class in {source}:", attribute, classes)
    return getattr(module, attribute)


def _import_module(name: str) -> ModuleType:
    if os.getcwd() not in sys.path:  # `python` looks there, but a console script does not
        sys.path.append(os.getcwd())
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    # Two teams may both call their file agent.py, and a notebook may edit it between races.
    identity = os.fsencode(path.resolve()) + path.read_bytes()
    name = _FILE_MODULES + hashlib.sha256(identity).hexdigest()[:16]
    if name not in sys.modules:
        folder = path.resolve().parent
        _forget_namesakes(folder)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        sys.modules[name] = importlib.util.module_from_spec(spec)
        sys.path.insert(0, str(folder))
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
        finally:  # it stays on the path for late imports, but behind all else
            sys.path.remove(str(folder))
            sys.path += [str(folder)] * (str(folder) not in sys.path)
    return sys.modules[name]


def _forget_namesakes(folder: Path) -> None:
    """Let a driver import the helper.py beside it, though another driver has imported its own of
    that name.
    """
    drivers = [module for name, module in sys.modules.items() if name.startswith(_FILE_MODULES)]
    others = {Path(module.__file__ or "").resolve().parent for module in drivers} - {folder}
    for own in pkgutil.iter_modules([str(folder)]):
        file = getattr(sys.modules.get(own.name), "__file__", None)
        if file and others.intersection(Path(file).resolve().parents[:2]):
            for name in [name for name in sys.modules if name.partition(".")[0] == own.name]:
                del sys.modules[name]
