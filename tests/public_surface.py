"""The public surface of the checkout on the path, as facts that a later release must keep.

`python tests/public_surface.py > tests/public_surface.txt` records a release's.
"""

import ast
import configparser
import dataclasses
import importlib
import inspect
import json
import pkgutil
import textwrap
from pathlib import Path

import gymnasium
import safetensors
import typer

import f0_cli
import f0_gym
from f0_gym.sim.options import DEFAULTS

MODULES = (
    "f0_gym",
    "f0_gym.compat",
    "f0_gym.toolkit",
    "f0_agents",
    "f0_agents.formulazero",
    "f0_train.aadapt",
    "f0_train.rl",
)
ROOT = Path(f0_gym.__file__).parents[1]
SEPARATOR = " | "


def describe():
    """The facts about each public thing, by its name."""
    return dict([*_names(), *_envs(), *_drivers(), *_commands(), *_formats()])


def read(path):
    rows = [line.split(SEPARATOR) for line in path.read_text(encoding="utf-8").splitlines()]
    return {name: facts for name, *facts in rows}


def missing(released, present):
    """What `present` lacks of `released`. Additions are allowed."""
    return [
        f"{name}: {fact}"
        for name, facts in released.items()
        for fact in facts
        if fact not in present.get(name, ())
    ]


def signature_facts(function, *, defaults=True):
    """Each way in which a caller may pass an argument, and how many it has to pass."""
    parameters = [
        one
        for one in inspect.signature(getattr(function, "py_func", function)).parameters.values()
        if one.name != "self" and not one.name.startswith("_")
    ]
    facts = []
    required = []
    for position, one in enumerate(parameters):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            facts.append("*" if one.kind is one.VAR_POSITIONAL else "**")
            continue
        if one.kind is not one.KEYWORD_ONLY:
            facts.append(f"{position}:{one.name}")
        if one.kind is not one.POSITIONAL_ONLY:
            facts.append(f"{one.name}=")
        if one.default is one.empty:
            required.append(one.name)
        elif defaults and isinstance(one.default, str | int | float):
            facts.append(f"{one.name}={one.default!r}")
    return [*facts, f"requires ({', '.join(required)})"]


def _names():
    for module in map(importlib.import_module, MODULES):
        for name in getattr(module, "__all__", ["F110Env"]):
            yield from _object(f"{module.__name__}.{name}", getattr(module, name))


def _object(name, value):
    if not getattr(value, "__module__", "").startswith("f0_") or not callable(value):
        yield name, ["exists"]
    elif not inspect.isclass(value):
        yield name, signature_facts(value)
    elif issubclass(value, Exception):
        yield name, [f"is a {base.__name__}" for base in value.__mro__[1:-2]]
    else:
        if not getattr(value, "_is_protocol", False):
            yield name, signature_facts(value)
        yield from _members(name, value)


def _members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("f0_")]
    members = {member for base in own for member in (*vars(base), *_assigned(base))}
    members |= {"unwrapped"} & set(dir(kind))  # ours or Gymnasium's
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind)}
    public = sorted(member for member in members if not member.startswith("_"))
    yield f"{name} has", public
    for member in public:
        if inspect.isroutine(method := getattr(kind, member, None)) and callable(method):
            yield f"{name}.{member}", signature_facts(method)


def _assigned(kind):
    """The attributes that a class sets on its instances."""
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind))))
    return [
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", None) == "self"
    ]


def _envs():
    yield "env options", list(DEFAULTS)
    yield from _members("parallel_env()", type(f0_gym.parallel_env()))
    for name, spec in gymnasium.registry.items():
        for role in ("entry_point", "vector_entry_point"):
            if str(target := getattr(spec, role)).startswith("f0_gym"):
                yield from _object(f"env {name} {role}", pkgutil.resolve_name(target))


def _drivers():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    for line in setup["options.entry_points"]["f0.agents"].strip().splitlines():
        name, target = (part.strip() for part in line.split("="))
        facts = signature_facts(pkgutil.resolve_name(target), defaults=False)
        yield f"driver {name}", [fact for fact in facts if not fact[0].isdigit()]


def _commands():
    for name, (module, app, _) in f0_cli._COMMANDS.items():
        app = getattr(importlib.import_module(module), app)
        yield from _command(f"f0 {name}", typer.main.get_command(app))


def _command(name, command):
    facts = ["exists"]
    for position, one in enumerate(command.params):
        if one.param_type_name == "argument":
            facts.append(f"argument {position}")
            facts += [f"argument {position}..."] * (one.nargs != 1)
        else:
            value = "" if one.is_flag else " VALUE" + "..." * one.multiple
            facts += [flag + value for flag in (*one.opts, *one.secondary_opts)]
            facts += [f"{one.opts[0]} is optional"] * (not one.required)
    yield name, facts
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", subcommand)


def _formats():
    """Each kind of stored file, and the versions of which the tests hold a sample to open."""
    headers = []
    for path in sorted((ROOT / "tests").rglob("*.safetensors")):
        with safetensors.safe_open(path, framework="numpy") as file:
            headers.append(json.loads((file.metadata() or {}).get("formulazero", "{}")))
    for path in sorted((ROOT / "tests").rglob("*.json")):
        document = json.loads(path.read_bytes())
        if "formulazero_format" in document:
            document = {"kind": "vehicle", "version": document["formulazero_format"]}
        headers.append(document)
    versions = {}
    for header in headers:
        if "kind" in header:
            versions.setdefault(header["kind"], set()).add(f"version {header['version']}")
    for kind in sorted(versions):
        yield f"format {kind}", sorted(versions[kind])


if __name__ == "__main__":
    for thing, its_facts in describe().items():
        print(SEPARATOR.join([thing, *its_facts]))
