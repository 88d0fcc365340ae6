"""The YAML half of a ROS map: its settings, and the image that it means."""

import math
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from f0_gym.support.user_files import decode_text, read_bytes
from f0_gym.track.track import TrackError

IMAGE_SUFFIXES = (
    ".png",
    ".pgm",
    ".pbm",
    ".ppm",
    ".pnm",
    ".bmp",
    ".tif",
    ".tiff",
    ".gif",
    ".webp",
    ".jpg",
    ".jpeg",
)
YAML_SUFFIXES = (".yaml", ".yml")
PLOT_ENDING = "_plot.png"  # of our own pictures, which are never the map
FORMAT_VERSION = 1  # of the keys that only we write
_MODES = ("trinary", "scale", "raw")
_MAX_NODES = 100_000  # once aliases are expanded
_MAX_DEPTH = 30
_RESOLUTIONS = (1e-4, 10.0)  # m
_MAX_OFFSET = 1e8  # m; UTM coordinates fit
# Every scalar stays text, so quoted numbers need no special case and no tag builds an object.
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class MapSettings(NamedTuple):
    """What a map's YAML says."""

    image: str  # as written
    resolution: float  # m
    origin: tuple[float, float, float]
    negate: bool
    free_thresh: float
    mode: str
    centerline: str | None  # line files beside the YAML, named by keys that only we write
    raceline: str | None


def find_yaml(path: Path) -> Path:
    """The map YAML that a path means: itself, the only one in a folder, or one beside an image."""
    if path.is_dir():
        found = files_in(path, YAML_SUFFIXES)
        maps = found if len(found) == 1 else [file for file in found if _describes_a_map(file)]
        if len(maps) == 1:
            return maps[0]
        if not maps:
            raise TrackError(
                f"{path} holds no map YAML; give the YAML that was saved with the map's image"
            )
        raise TrackError(
            f"{path} holds several maps ({', '.join(file.name for file in maps)}); give one of them"
        )
    if path.suffix.lower() in IMAGE_SUFFIXES:
        beside = [file for file in files_in(path.parent, YAML_SUFFIXES) if file.stem == path.stem]
        remedy = (
            f"give {beside[0]}"
            if beside
            else "give the map's YAML, which holds its resolution and origin"
        )
        raise TrackError(f"{path} is an image; {remedy}")
    return path


def holds_a_map(folder: Path) -> bool:
    return any(map(_describes_a_map, files_in(folder, YAML_SUFFIXES)))


def read_settings(path: Path) -> MapSettings:
    """Parse and check a map YAML. Keys that ROS does not know are ignored."""
    keys = _parse(path)
    for key, example in (("image", "map.pgm"), ("resolution", "0.05"), ("origin", "[0, 0, 0]")):
        if not keys.get(key):
            raise TrackError(
                f"{path} has no '{key}'; a map YAML needs a line such as '{key}: {example}'"
            )

    def refuse(key: str, wanted: str) -> TrackError:
        return TrackError(
            f"{path}: '{key}' must be {wanted}, not {str(keys[key])[:60]!r}; correct that line"
        )

    if not isinstance(keys["image"], str) or "\0" in keys["image"]:
        raise refuse("image", "a file name")
    resolution = _number(keys["resolution"])
    if not _RESOLUTIONS[0] <= resolution <= _RESOLUTIONS[1]:
        raise refuse(
            "resolution",
            "a finite, positive number of metres a pixel, from {:g} to {:g}".format(*_RESOLUTIONS),
        )
    listed = (
        re.findall(r"[^\s,;()\[\]]+", keys["origin"])
        if isinstance(keys["origin"], str)
        else keys["origin"]
    )
    origin = [_number(value) for value in listed]
    if len(origin) not in (2, 3) or not all(abs(value) < _MAX_OFFSET for value in origin):
        raise refuse("origin", "three finite numbers, [x, y, yaw]")
    negate = str(keys.get("negate") or "0").strip().lower()
    negated = {"true": 1, "yes": 1, "on": 1, "false": 0, "no": 0, "off": 0}.get(
        negate, _number(negate)
    )
    if negated not in (0, 1):
        raise refuse("negate", "0 or 1")
    free = _number(keys.get("free_thresh") or "0.196")
    occupied = _number(keys.get("occupied_thresh") or "0.65")
    for key, threshold in (("free_thresh", free), ("occupied_thresh", occupied)):
        if not 0.0 <= threshold <= 1.0:
            raise refuse(key, "a number from 0 to 1")
    mode = str(keys.get("mode") or "trinary").strip().lower()
    if mode not in _MODES:
        raise refuse("mode", f"one of {', '.join(_MODES)}")
    if _number(keys.get("formulazero_format", "1")) > FORMAT_VERSION:
        raise TrackError(f"{path} was written by a newer release; upgrade formulazero")
    lines = [
        str(keys.get(f"formulazero_{role}") or "") or None for role in ("centerline", "raceline")
    ]
    x, y, yaw = [*origin, 0.0][:3]
    free = min(free, occupied)  # ROS tests for occupied first
    return MapSettings(keys["image"], resolution, (x, y, yaw), bool(negated), free, mode, *lines)


def find_image(path: Path, written: str) -> tuple[Path, str | None]:
    """The image for the YAML at `path`, and a note for the user if it is not the one `written`
    there.
    """
    name = Path(written.replace("\\", "/")).name
    named = path.parent / written
    try:
        beside = path.parent / name
        if (
            Path(written).is_absolute()
            and beside.is_file()
            and named.is_file()
            and not beside.samefile(named)
        ):
            return (
                beside,
                f"{path} names the image {written!r}, in another folder; using {name} beside it",
            )
        if named.is_file():
            return named, None
    except OSError:  # someone else's home folder, or a name too long for this system
        pass
    images = sorted(
        files_in(path.parent, IMAGE_SUFFIXES),
        key=lambda file: IMAGE_SUFFIXES.index(file.suffix.lower()),
    )
    images = [file for file in images if not file.name.endswith(PLOT_ENDING)]
    alone = len(images) == 1 and not any(
        other.name != path.name and _describes_a_map(other)
        for other in files_in(path.parent, YAML_SUFFIXES)
    )
    guesses = [
        *(file for file in images if file.name == name),
        *(file for file in images if _fold(file.name) == _fold(name)),
        *(file for file in images if _fold(file.stem) == _fold(path.stem)),
        *(file for file in images if _fold(file.stem) == _fold(Path(name).stem)),
        *(images if alone else []),
    ]
    if not guesses:
        choice = f"set 'image' to one of {', '.join(file.name for file in images[:8])}"
        raise TrackError(
            f"{path} names the image {written[:200]!r}, which is not there; "
            + (choice if images else "put the image beside the YAML")
        )
    return guesses[
        0
    ], f"{path} names the image {written!r}, which is not there; using {guesses[0].name} beside it"


def _parse(path: Path) -> dict[str, Any]:
    text = decode_text(read_bytes(path, "map YAML", megabytes=1, refusal=TrackError))
    # OpenCV's header, and tabs, are not YAML.
    text = re.sub(r"\A%YAML:.*", "", text).replace("\t", " ")
    # A Windows path holds no escapes.
    text = re.sub(r'(?m)^(image: *)"([A-Za-z]:\\[^"\'\n]*)"', r"\1'\2'", text)
    try:
        _check_expansion(path, text)
        documents = list(yaml.load_all(text, _Loader))
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())[:200]
        raise TrackError(
            f"{path} is not valid YAML ({cause}); correct it, or save the map again"
        ) from error
    if not documents or not isinstance(documents[0], dict):
        raise TrackError(
            f"{path} is not a map YAML; "
            "give the file with the 'image', 'resolution' and 'origin' lines"
        )
    return {str(key).strip().lower(): value for key, value in documents[0].items()}


def _check_expansion(path: Path, text: str) -> None:
    """Count nodes as aliases would expand them, without building any."""
    nodes = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            nodes += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value) // 100
            nodes += sizes[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, nodes))
            nodes += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = nodes - before
        if nodes > _MAX_NODES or len(opened) > _MAX_DEPTH:
            raise TrackError(
                f"{path} expands to far more than a map needs, through aliases, "
                "nesting or long lists; "
                "keep only the map's own keys"
            )


def _number(value: Any) -> float:
    """NaN for all that is not a number, which fails every range test."""
    try:
        return float(value.replace(",", ".").replace("−", "-"))
    except (AttributeError, ValueError):
        return math.nan


def _describes_a_map(path: Path) -> bool:
    try:
        return {"image", "resolution"} <= _parse(path).keys()
    except TrackError:
        return False


def files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    try:
        return sorted(
            file
            for file in folder.iterdir()
            if file.suffix.lower() in suffixes and file.name[0] != "."
        )
    except OSError:
        return []


def _fold(name: str) -> str:
    """A name as Windows and macOS compare it."""
    return unicodedata.normalize("NFC", name).casefold()
