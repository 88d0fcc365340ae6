"""numba's dispatcher, compiling through `parts` and `linking`, with our cache.

That takes numba's private classes. Whatever fails there, such as a kernel that calls itself or a
change in numba, is compiled again in numba's own way, which also words the errors.
"""

import contextlib
import dis
import functools
import hashlib
import logging
import pkgutil
import sys
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle
from numba.core import compiler, registry, sigutils, types, typing
from numba.core.compiler_lock import global_compiler_lock

from f0_gym.jit import cache, claims, linking, lookahead, parts, shortcuts, workers

Types = tuple[Any, ...]

_log = logging.getLogger(__name__)
_translating: list[tuple["Kernel", Types]] = []  # each is called by the one before it
_in_numbas_way: list["Kernel"] = []  # those that numba is compiling by itself


class Kernel(registry.CPUDispatcher):
    """A compiled function. Python calls its machine code, and other kernels take in its parts."""

    def __init__(self, function: Any, locals: Any = None, targetoptions: Any = None) -> None:
        super().__init__(function, locals or {}, targetoptions)
        self._parts: dict[Types, parts.Part] = {}
        self._looked_at: set[Types] = set()
        self._cache = _Loader(self)
        self._compile_in_numbas_way = self._compiler._compile_core
        self._compiler._compile_core = self._make_machine_code

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple[Any, ...]:
        """numba calls this for the type of a call from compiled code."""
        if not _translating or _in_numbas_way:
            return super().get_call_template(arguments, keywords)
        python_signature, arguments = self._compiler.fold_argument_types(arguments, keywords)
        # A version for each constant number would only repeat the work: LLVM folds them.
        arguments = tuple(
            types.unliteral(kind) if isinstance(kind, types.IntegerLiteral) else kind
            for kind in arguments
        )
        if arguments not in self._parts and self._is_busy(arguments):
            if lookahead.is_looking_ahead(self.typingctx):
                raise lookahead.Busy(self, arguments)
            caller, its_arguments = _translating[-1]
            caller.look_ahead(its_arguments)
        name = self.py_func.__name__
        signatures = [self.part(arguments).signature]
        template = typing.make_concrete_template(name, key=name, signatures=signatures)
        return template, python_signature, arguments, {}

    def get_overload(self, signature: Any) -> Any:
        """numba calls this for the code of such a call."""
        if not _translating or _in_numbas_way:
            return super().get_overload(signature)
        return self._parts[_argument_types(signature)]

    def part(self, arguments: Types) -> parts.Part:
        if arguments not in self._parts:
            if self._is_busy(arguments):
                self.look_ahead(arguments)
            path = self._file(arguments, ".part")
            with claims.wait_for(path):
                part = cache.load(path)
                if not _is_for(part, arguments):
                    part = self._translate(arguments, path)
            self.targetctx.insert_user_function(part, part.descriptor, [part])
            self._parts[arguments] = part
        return self._parts[arguments]

    def look_ahead(self, arguments: Types) -> None:
        """Translate the callees that no other process has taken, unless that has been done."""
        path = self._file(arguments, ".part")
        if arguments not in self._looked_at and path and not path.exists():
            self._looked_at.add(arguments)
            with self._on_stack(arguments):
                lookahead.look_ahead(self, arguments)

    def load_machine_code(self, arguments: Types) -> Any:
        with contextlib.suppress(Exception):
            if stored := cache.load(self._file(arguments, ".code")):
                self.targetctx.refresh()
                result = compiler.CompileResult._rebuild(self.targetctx, *stored)
                return result if _is_for(result, arguments) else None
        return None

    def _make_machine_code(self, arguments: Any, return_type: Any) -> Any:
        arguments = tuple(arguments)
        if not _in_numbas_way and return_type is None:
            try:
                return self._link(arguments)
            except Exception:
                _log.debug("numba compiles %s itself", self.py_func, exc_info=True)
        _in_numbas_way.append(self)
        try:
            result = self._compile_in_numbas_way(arguments, return_type)
        finally:
            _in_numbas_way.pop()
        if return_type is None:
            self._save_machine_code(arguments, result)
        return result

    def _link(self, arguments: Types) -> Any:
        # Importing a user's module in a worker could have any effect.
        if self._folder and self.py_func.__module__.partition(".")[0] in ("f0_gym", "f0_agents"):
            name = f"{self.py_func.__module__}:{self.py_func.__qualname__}"
            workers.share(functools.partial(_help_with, name, arguments))
        with shortcuts.taking_shortcuts():
            part = self.part(arguments)
            with claims.wait_for(self._file(arguments, ".code")):
                if not (result := self.load_machine_code(arguments)):
                    result = linking.link(self, part)
                    self._save_machine_code(arguments, result)
        return result

    def _save_machine_code(self, arguments: Types, result: Any) -> None:
        with contextlib.suppress(Exception):
            if not result.library.has_dynamic_globals:
                cache.save(self._file(arguments, ".code"), result._reduce())

    def _translate(self, arguments: Types, path: Path | None) -> parts.Part:
        with self._on_stack(arguments):
            part = parts.translate(self, arguments, self._key(arguments))
        if not part.has_addresses:
            cache.save(path, part)
        return part

    @contextlib.contextmanager
    def _on_stack(self, arguments: Types) -> Any:
        _translating.append((self, arguments))
        try:
            with self._compiling_counter:
                yield
        finally:
            _translating.pop()

    def _is_busy(self, arguments: Types) -> bool:
        path = self._file(arguments, ".part")
        return path is not None and not path.exists() and claims.is_claimed(path)

    def _file(self, arguments: Types, suffix: str) -> Path | None:
        name = f"{self.py_func.__name__.strip('<>')}-{self._key(arguments)}{suffix}"
        return self._folder and self._folder / name

    @functools.cached_property
    def _folder(self) -> Path | None:
        """Not known before the first call, when the kernel's module is whole."""
        return cache.folder_of(self.py_func)

    def _key(self, arguments: Types) -> str:
        facts = self._identity, [_describe(kind) for kind in arguments]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        """What tells this kernel, on this kind of machine, from all others."""
        function = self.py_func
        if self._folder is None:
            return (self._uuid,)
        instructions = [
            (step.opname, "" if isinstance(step.argval, CodeType) else step.argrepr)
            for step in dis.get_instructions(function)
        ]
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        return (
            self._folder.name,
            function.__qualname__,
            instructions,
            cloudpickle.dumps(captured),
            sorted(self.targetoptions.items()),
            self.targetctx.codegen().magic_tuple(),
            sys.implementation.cache_tag,
        )


class _Loader:
    """What numba's dispatcher asks of its cache. A `Kernel` saves its code itself."""

    cache_path = None

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Any, _: Any) -> Any:
        arguments, return_type = sigutils.normalize_signature(signature)
        return None if return_type else self._kernel.load_machine_code(tuple(arguments))

    def save_overload(self, *_: Any) -> None:
        pass

    def flush(self) -> None:
        pass


def _help_with(name: str, arguments: Types) -> None:
    """A worker's job."""
    with global_compiler_lock, shortcuts.taking_shortcuts():
        pkgutil.resolve_name(name).look_ahead(arguments)


def _argument_types(signature: Any) -> Types:
    return tuple(sigutils.normalize_signature(signature)[0])


def _is_for(compiled: Any, arguments: Types) -> bool:
    """A named tuple that cannot be imported by its name leaves the cache as another class."""
    return compiled is not None and tuple(compiled.signature.args) == arguments


def _describe(kind: Any) -> Any:
    """A type in full: the name of a named tuple's type leaves out its module and its fields."""
    if isinstance(kind, types.BaseNamedTuple):
        named = kind.instance_class
        return named.__module__, named.__qualname__, named._fields, [*map(_describe, kind)]
    if isinstance(kind, types.BaseTuple):
        return [*map(_describe, kind)]
    return str(kind)
