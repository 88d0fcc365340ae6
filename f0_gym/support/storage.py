"""Files that outlive a process: written whole or not at all, and marked with their format."""

import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
import safetensors
import safetensors.numpy


def cache_folder() -> Path:
    """Where compiled kernels and analysed maps are kept: `F0_CACHE_DIR`, or the user's cache.

    It is always safe to delete.
    """
    return Path(os.environ.get("F0_CACHE_DIR") or platformdirs.user_cache_dir("formulazero"))


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write so that a kill leaves the old file or the new one. Missing folders are made.

    Args:
        path: The file.
        content: Bytes, or text to write as UTF-8.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_arrays(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    arrays: Mapping[str, np.ndarray],
    details: Mapping[str, Any],
) -> None:
    """Store arrays as one safetensors file, atomically.

    Args:
        path: The file.
        kind: The name of its format, such as "recording".
        version: That format's version.
        arrays: By name.
        details: Anything that JSON can hold.
    """
    header = json.dumps({"kind": kind, "version": version, "details": details}, sort_keys=True)
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    write_atomically(path, safetensors.numpy.save(contiguous, metadata={"formulazero": header}))


def load_arrays(
    path: str | os.PathLike[str], kind: str, version: int
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and the details that `save_arrays` wrote.

    Args:
        path: The file.
        kind: The format that it must have.
        version: The newest version that the caller reads.

    Raises:
        ValueError: It is missing, damaged, foreign or newer. The message names it.
    """
    if not Path(path).is_file():
        raise ValueError(f"{path}: there is no such {kind} file; check the path")
    try:
        with safetensors.safe_open(os.fspath(path), framework="numpy") as file:
            header = json.loads(file.metadata()["formulazero"])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a mapping)
        found_kind = header["kind"]
        found_version = int(header["version"])
        details = dict(header["details"])
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or is not a FormulaZero {kind} file ({error}); "
            "restore it or make it again"
        ) from error
    if found_kind != kind:
        raise ValueError(f"{path} is a file of the kind {found_kind!r}; give a {kind} file")
    if found_version > version:
        raise ValueError(
            f"{path} has {kind} format {found_version}, "
            f"newer than the {version} that this release reads; "
            "upgrade formulazero"
        )
    return arrays, details
