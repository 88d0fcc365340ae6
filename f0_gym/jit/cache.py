"""Keep compiled kernels in the user's cache folder, under the content of all that they use.

numba's own cache sits beside the source and is keyed by one file. It fails in a read-only install
and misses edits to a callee in another file. Any fault in ours only costs time.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import re
import sys
import uuid
from pathlib import Path
from typing import Any

import cloudpickle
import numba
import numpy as np

from f0_gym.support.storage import cache_folder

# Group 1 is any string but a docstring. It is matched so that a # in it starts no comment.
_STRING_OR_REMARK = re.compile(
    rb'''^[ \t]*""".*?"""|[ \t]*\#[^\n]*'''
    rb'''|(""".*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')''',
    re.MULTILINE | re.DOTALL,
)
_MAKE_NO_CODE = {f"f0_gym.jit.{name}" for name in ("cache", "claims", "lookahead", "workers")}
_CHECKSUM_SIZE = hashlib.sha256().digest_size


def folder_of(function: Any) -> Path | None:
    """Where the function's code is kept, or None if it has no source file, as in a notebook."""
    try:
        digest = _digest(function.__module__)
    except (KeyError, OSError, TypeError):
        return None
    return cache_folder() / "kernels" / f"{function.__module__}-{digest}"


def load(path: Path | None) -> Any:
    """What `save` stored, or None if it is missing or damaged."""
    try:
        content = path.read_bytes() if path else b""
        checksum, body = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
        return pickle.loads(body) if hashlib.sha256(body).digest() == checksum else None
    except Exception:  # unpickling can fail in any way
        return None


def save(path: Path | None, value: Any) -> None:
    """With a checksum, which spares the wait for the disk that `write_atomically` has."""
    if path is None:
        return
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with contextlib.suppress(Exception):
        body = cloudpickle.dumps(value)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def without_remarks(source: bytes) -> bytes:
    """Python source without its comments, docstrings and empty lines."""
    lines = _STRING_OR_REMARK.sub(rb"\1", source).splitlines()
    return b"\n".join(line for line in lines if line.strip())


@functools.cache
def _digest(root: str) -> str:
    """Hash a module, and every module that it takes compiled code from."""
    contents: dict[str, bytes] = {}
    # The compiler holds the options, and imports the modules that define operators.
    pending = [root, "f0_gym.jit.compiler"]
    while pending:
        name = pending.pop()
        if name not in contents and name not in _MAKE_NO_CODE:
            contents[name], used = _read_module(name)
            pending.extend(used)
    hashed = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    for name in sorted(contents):
        hashed.update(contents[name])
    return hashed.hexdigest()[:16]


def _read_module(name: str) -> tuple[bytes, list[str]]:
    """A module's code and constants, and the modules that it takes compiled code from."""
    module = sys.modules[name]
    content = _code_in(inspect.getfile(module))
    used = []
    for key, value in vars(module).items():
        if key.startswith("__"):
            continue
        if isinstance(value, int | float | np.generic | np.dtype):
            content += f"{key}={value!r}".encode()
        used.extend(_modules_behind(value))
    return content, used


@functools.cache
def _code_in(file: str) -> bytes:
    return without_remarks(Path(file).read_bytes())


def _modules_behind(value: Any) -> list[str]:
    is_compiled = type(value).__module__.startswith(("numba.", "f0_gym.jit."))
    if is_compiled and hasattr(value, "__wrapped__"):
        return [value.__wrapped__.__module__]  # a kernel or an intrinsic
    if isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
        return [value.__module__]
    if isinstance(value, type) and value.__module__.startswith("f0_gym.jit."):
        return [value.__module__]  # it may come with code for numba
    if inspect.ismodule(value) and value.__name__.startswith("f0_"):
        return [value.__name__]
    return []
