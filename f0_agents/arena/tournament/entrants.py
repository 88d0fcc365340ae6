"""A tournament's drivers: their names, a digest of their code, and copies for other machines."""

import ast
import dataclasses
import hashlib
import os
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from f0_agents.arena.pages import printable
from f0_agents.arena.race import name_of
from f0_gym import Agent
from f0_gym.toolkit import cache_folder, make_agent, read_spec, write_atomically

# Files that decide how a driver drives. Others that it names may be logs, which change without
# making it another.
_WEIGHTS = (".safetensors", ".npy", ".npz", ".pt", ".pth", ".onnx", ".zip", ".pkl")
_DATA = (*_WEIGHTS, ".yaml", ".yml", ".toml")
_DEFINING = (".py", *_DATA)
_MOST_MEGABYTES = 200


@dataclass(frozen=True, kw_only=True)
class Entrant:
    name: str
    spec: str | None  # None for a driver that was already made
    made: bytes = b""  # that driver, pickled
    attributes_text: str = ""  # its class and its plain attributes
    # By their places in a worker's copy: code/... or option-KEY/...
    files: Mapping[str, Path] = field(default_factory=dict)
    contents: Mapping[str, bytes] | None = None  # of the files, for a cluster

    def digest(self) -> str:
        """Changes when the driver's own code or weights do."""
        defining = {
            place: path.read_bytes()
            for place, path in self.files.items()
            if path.suffix in _DEFINING
        }
        return _digest({"": self.attributes_text.encode(), **defining})

    def stamps(self) -> list[int | None]:
        """Cheap to take, and different whenever the digest may be."""
        return [path.stat().st_mtime_ns if path.exists() else None for path in self.files.values()]

    def packed(self) -> "Entrant":
        """This entrant with its files inside."""
        if sum(path.stat().st_size for path in self.files.values()) > _MOST_MEGABYTES * 1e6:
            raise ValueError(
                f"the files of {self.name} are over the {_MOST_MEGABYTES} MB that can be sent "
                "with each race; install it on the workers as a package, "
                "and name it as module:Class"
            )
        return dataclasses.replace(
            self, contents={place: path.read_bytes() for place, path in self.files.items()}
        )

    def make(self) -> Agent:
        """A new driver, in a worker."""
        if self.spec is None:
            try:
                return pickle.loads(self.made)
            except ImportError as error:
                raise ValueError(
                    f"a worker lacks a module ({error}); give the driver as file.py:Class"
                ) from error
        if not self.contents:
            return make_agent(self.spec)
        folder = cache_folder() / "drivers" / _digest(self.contents)
        for place, content in self.contents.items():
            if not (folder / place).is_file():
                write_atomically(folder / place, content)
        name, options = read_spec(self.spec)
        source, _, attribute = name.rpartition(":")
        if source.endswith(".py"):
            name = f"{folder / 'code' / Path(source).name}:{attribute}"
        elif str(folder / "code") not in sys.path:
            sys.path.append(str(folder / "code"))
        for key, value in options.items():
            if (folder / f"option-{key}").exists():
                options[key] = str(folder / f"option-{key}" / _absolute(value).name)
        return make_agent(name, **options)


def enter(agents: Sequence[str | Agent] | Mapping[str, str | Agent]) -> list[Entrant]:
    """Entrants from specs or drivers, listed or by name."""
    if isinstance(agents, str | Agent):
        agents = [agents]
    given = list(agents.values() if isinstance(agents, Mapping) else agents)
    names = distinct(map(str, agents) if isinstance(agents, Mapping) else map(name_of, given))
    return [_enter(name, agent) for name, agent in zip(names, given, strict=True)]


def distinct(names: Iterable[str]) -> list[str]:
    """The names made printable, with #2, #3 and so on after those that repeat."""
    chosen: list[str] = []
    for name in (printable(name, 1000) for name in names):
        candidates = [name, *(f"{name} #{count + 2}" for count in range(len(chosen)))]
        chosen.append(next(candidate for candidate in candidates if candidate not in chosen))
    return chosen


def _enter(name: str, agent: str | Agent) -> Entrant:
    if isinstance(agent, str):
        return Entrant(name=name, spec=agent, files=dict(sorted(_files_of(agent))))
    make_agent(agent)
    try:
        made = _pickle(agent)
    except Exception as error:  # pickling runs the driver's own code
        raise ValueError(
            f"{name} cannot be copied to a worker ({error}); give it as file.py:Class"
        ) from error
    attributes = getattr(agent, "__dict__", {}).items()
    plain = sorted(
        (key, value) for key, value in attributes if isinstance(value, str | int | float)
    )
    return Entrant(
        name=name, spec=None, made=made, attributes_text=f"{type(agent).__qualname__}{plain!r}"
    )


def _pickle(agent: Agent) -> bytes:
    """With the code of its class, unless that is installed."""
    module = sys.modules.get(type(agent).__module__)
    if (
        module is None
        or module.__name__.startswith("f0_")
        or "site-packages" in getattr(module, "__file__", "")
    ):
        return cloudpickle.dumps(agent)
    cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(agent)
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _files_of(spec: str) -> Iterator[tuple[str, Path]]:
    name, options = read_spec(spec)
    source = name.rpartition(":")[0]
    if source.endswith(".py"):
        file = _absolute(source).resolve()
        folder = file.parent
        roots = [file] if file.is_file() else []
        if roots and file.name != Path(source).name:  # a link
            yield f"code/{Path(source).name}", file
    else:
        folder = Path.cwd()
        roots = _module_files(folder, source) if source else []
    for path in _with_dependencies(folder, roots):
        yield f"code/{path.relative_to(folder).as_posix()}", path
    for key, value in options.items():
        for path in _named_files(value):
            yield f"option-{key}/{path.relative_to(_absolute(value).parent).as_posix()}", path


def _named_files(value: Any) -> list[Path]:
    """The file that an option's value names, or the files in its folder if that holds weights."""
    if not (isinstance(value, str) and value and os.path.exists(path := _absolute(value))):
        return []
    if path.is_dir():
        files = [file for file in path.iterdir() if file.is_file()]
        return files if any(file.suffix in _DATA for file in files) else []
    return [path] if path.is_file() and (path.suffix or os.sep in value) else []


def _with_dependencies(folder: Path, sources: list[Path]) -> set[Path]:
    """Those sources, what they import from `folder`, and the files whose names they spell out."""
    found: set[Path] = set()
    while sources:
        if (source := sources.pop()) in found:
            continue
        found.add(source)
        try:
            nodes = list(ast.walk(ast.parse(source.read_bytes())))
        except (SyntaxError, ValueError):  # loading the driver will say so
            continue
        sources += [path for module in _imports(nodes) for path in _module_files(folder, module)]
        named = _files_in_strings(nodes, source.parent)
        sources += [path for path in named if path.suffix == ".py"]
        found |= {path for path in named if path.suffix != ".py"}
    return found


def _imports(nodes: Sequence[ast.AST]) -> Iterator[str]:
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module


def _files_in_strings(nodes: Sequence[ast.AST], folder: Path) -> set[Path]:
    """The files below `folder` that one string names, or two: a subfolder's and a file's."""
    constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
    strings = {value for value in constants if isinstance(value, str)}
    names = {text for text in strings if not os.path.isabs(text) and ".." not in text}
    folders = [folder / name for name in names | {""} if os.path.isdir(folder / name)]
    return {one / name for one in folders for name in names if os.path.isfile(one / name)}


def _module_files(folder: Path, module: str) -> list[Path]:
    top = module.partition(".")[0]
    if not top.isidentifier() or top.startswith("f0_") or top in sys.stdlib_module_names:
        return []
    return [
        path for path in (folder / f"{top}.py", *(folder / top).rglob("*.py")) if path.is_file()
    ]


def _absolute(path: str) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))


def _digest(contents: Mapping[str, bytes]) -> str:
    hashed = hashlib.sha256()
    for place, content in contents.items():
        hashed.update(os.fsencode(place) + len(content).to_bytes(8, "big") + content)
    return hashed.hexdigest()[:16]
