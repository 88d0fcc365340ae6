"""Tell what a file is, so that one given in the wrong place is refused by its real kind."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from f0_gym.support.user_files import decode_text

MAP_YAML = "a map's YAML"
VEHICLE_FILE = "a vehicle file"
LINE_FILE = "a line file"
VESC_FILE = "the configuration of a VESC motor controller"
SPREADSHEET = "a spreadsheet's own file"

_HEAD = 20_000  # bytes of a file that are looked at
# The first that matches names the file. These are matched at its start.
_SIGNATURES = {
    rb"#ROSBAG": "a ROS 1 bag",
    rb"\x89MCAP": "a ROS 2 bag (MCAP)",
    rb"SQLite format 3": "an SQLite database, such as a ROS 2 bag",
    rb"\xdb\x01\xf5\x5b\x7b\x1f\x1d\x7b": "Cartographer's saved state",
    rb".{0,8}serialization::archive": "a pose graph of slam_toolbox",
    rb"\x93NUMPY|PK\x03\x04.{26}[\w-]+\.npy": "a NumPy array file",
    rb"PK\x03\x04.{26}[\w.-]+/data\.pkl": "a PyTorch checkpoint",
    rb"PK\x03\x04.*(xl/|opendocument\.spreadsheet)|\xd0\xcf\x11\xe0": SPREADSHEET,
    rb"PK\x03\x04|\x1f\x8b": "a compressed archive",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"MATLAB \d": "a MATLAB data file",
    rb".{3}\0{5}\{\"": "a safetensors file",
    rb"\x89PNG|\xff\xd8\xff|GIF8|P[1-6]\r?\n|II\*\0|MM\0\*|BM.{4}\0{4}|RIFF.{4}WEBP": "an image",
    rb"%PDF": "a PDF document",
    rb"# \.PCD|ply\r?\n": "a point cloud or a mesh",
}
# These are searched for in its text.
_PATTERNS = {
    r"\Aversion https://git-lfs": "a Git LFS pointer, whose content `git lfs pull` fetches",
    r"(?i)\A\s*<(!doctype html|html)": "a web page, saved in place of the raw file",
    r"^\s*<robot\b": "a robot description (URDF)",
    r"^\s*<launch\b|^def generate_launch_description": "a ROS launch file",
    r"\A\s*<\?xml": "an XML document",
    r"^rosbag2_bagfile_information:": "the metadata of a ROS 2 bag",
    r"^Visualization Manager:|^Panels:": "an RViz configuration",
    r"^\[(GENERAL|OPTIMIZATION)_OPTIONS\]": "the configuration of TUM's trajectory optimiser",
    r"\A(?!(?s:.*)^ ?(m|mass) ?:)(?s:.*)^ ?speed_to_erpm_gain ?:": VESC_FILE,
    r"^\s*map_path\s*:": "a simulator's configuration, which names its map under `map_path`",
    r"\A(?=(?s:.*)^image\s*:)(?=(?s:.*)^resolution\s*:)": MAP_YAML,
    r"\"wpnts\"\s*:|\A\s*\{\s*\"map_info_str\"": LINE_FILE,
    r"(^|[{,])\s*\"?(mu|mass|friction|C_Sf|C_Pf|Bf|l_?f|wheelbase)\"?\s*:": VEHICLE_FILE,
    r"^\s*ros__parameters\s*:": "a ROS 2 node's parameters",
    r"\A#? ?v_mps, ?ax_max": "a table of acceleration limits",
    r"^include \"\w+\.lua\"": "a Cartographer configuration",
    r"^(import \w|from [\w.]+ import )": "Python source",
    r"(^ *-?\d[\d.e+-]* *[,;\t] *-?\d.*\n){3}": "a table of numbers, such as a line file",
}


def kind_of(content: bytes) -> str | None:
    """What a file with this content is, as a phrase such as "a ROS 1 bag", if it can be told."""
    head = content[:_HEAD]
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    text = decode_text(head)
    if "\0" in text:
        return "a binary file"
    # Long runs of blanks would make the search slow.
    text = re.sub(r"\n\s*\n", "\n", re.sub(" {2,}", " ", text))
    return next(
        (kind for pattern, kind in _PATTERNS.items() if re.search(pattern, text, re.MULTILINE)),
        None,
    )


@contextlib.contextmanager
def naming_other_kinds(
    path: Path, wanted: str, remedy: str, content: bytes | None = None
) -> Iterator[None]:
    """If reading `path` fails and it is not of the `wanted` kind, say what it is instead."""
    try:
        yield
    except ValueError as error:
        kind = kind_of(_head_of(path) if content is None else content)
        if kind is None or wanted in kind:
            raise
        remedy = "save it as CSV" if (kind, wanted) == (SPREADSHEET, LINE_FILE) else remedy
        raise type(error)(f"{path} is {kind}, not {wanted}; {remedy}") from error


def _head_of(path: Path) -> bytes:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(_HEAD)
    return b""
