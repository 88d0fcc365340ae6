"""The YAML half of a ROS map: its settings, and the image that it means."""

import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from f0_gym.support.file_kinds import MAP_YAML, naming_other_kinds
from f0_gym.support.user_files import decode_text, read_bytes
from f0_gym.support.yaml_file import parse_yaml, to_number
from f0_gym.track.track import TrackError

_LOSSLESS_SUFFIXES = (".png", ".pgm", ".pbm", ".ppm", ".pnm", ".bmp", ".tif", ".tiff", ".gif")
IMAGE_SUFFIXES = (*_LOSSLESS_SUFFIXES, ".webp", ".jpg", ".jpeg")  # in order of preference
YAML_SUFFIXES = (".yaml", ".yml")
PLOT_ENDING = "_plot.png"  # of our own pictures, which are never the map
FORMAT_VERSION = 1  # of the keys that only we write
_MODES = ("trinary", "scale", "raw")
_RESOLUTIONS = (1e-4, 10.0)  # m
_MAX_OFFSET = 1e8  # m; UTM coordinates fit
_FREE_THRESH = 0.196  # ROS's defaults
_OCCUPIED_THRESH = 0.65
_TRUTHS = {"true": 1, "yes": 1, "on": 1, "false": 0, "no": 0, "off": 0}
# as C libraries print it
_NOT_A_NUMBER = re.compile(r"(?i)[-+]?(\.?nan(\(\w*\))?|1\.#(IND|QNAN)0*)")
_REMEDY = "give the file with the 'image', 'resolution' and 'origin' lines"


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
    keep_speeds: bool  # of that raceline
    notes: tuple[str, ...]  # for the user, of what was mended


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
    with naming_other_kinds(path, MAP_YAML, _REMEDY):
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

    def flag(key: str) -> bool:
        text = str(keys.get(key) or "0").strip().lower()
        value = _TRUTHS.get(text, to_number(text))
        if value not in (0, 1):
            raise refuse(key, "0 or 1")
        return bool(value)

    def threshold(key: str, default: float) -> float:
        value = to_number(keys[key]) if keys.get(key) else default
        if not 0.0 <= value <= 1.0:
            raise refuse(key, "a number from 0 to 1")
        return value

    if not isinstance(keys["image"], str) or "\0" in keys["image"]:
        raise refuse("image", "a file name")
    resolution = to_number(keys["resolution"])
    low, high = _RESOLUTIONS
    if not low <= resolution <= high:
        raise refuse(
            "resolution", f"a finite, positive number of metres a pixel, from {low:g} to {high:g}"
        )
    origin, notes = _read_origin(keys["origin"])
    if len(origin) != 3 or not all(abs(value) < _MAX_OFFSET for value in origin):
        raise refuse("origin", "three finite numbers, [x, y, yaw]")
    free = threshold("free_thresh", _FREE_THRESH)
    occupied = threshold("occupied_thresh", _OCCUPIED_THRESH)
    mode = str(keys.get("mode") or "trinary").strip().lower()
    if mode not in _MODES:
        raise refuse("mode", f"one of {', '.join(_MODES)}")
    if to_number(keys.get("formulazero_format", "1")) > FORMAT_VERSION:
        raise TrackError(f"{path} was written by a newer release; upgrade formulazero")
    return MapSettings(
        image=keys["image"],
        resolution=resolution,
        origin=(origin[0], origin[1], origin[2]),
        negate=flag("negate"),
        free_thresh=min(free, occupied),  # ROS tests for occupied first
        mode=mode,
        centerline=str(keys.get("formulazero_centerline") or "") or None,
        raceline=str(keys.get("formulazero_raceline") or "") or None,
        keep_speeds=flag("formulazero_keep_speeds"),
        notes=notes,
    )


def _read_origin(written: Any) -> tuple[list[float], tuple[str, ...]]:
    """Its numbers, with a yaw of 0 if there is none, and what the user should be told."""
    listed = re.findall(r"[^\s,;()\[\]]+", written) if isinstance(written, str) else list(written)
    origin = [to_number(value) for value in listed]
    # ROS's map saver wrote this for a map whose orientation was never set.
    if len(listed) == 3 and _NOT_A_NUMBER.fullmatch(str(listed[2])):
        return [*origin[:2], 0.0], (f"has a yaw of {listed[2]} in its origin; taking it as 0",)
    return [*origin, 0.0] if len(origin) == 2 else origin, ()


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
            note = f"{path} names the image {written!r}, in another folder; using {name} beside it"
            return beside, note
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
    note = (
        f"{path} names the image {written!r}, which is not there; using {guesses[0].name} beside it"
    )
    return guesses[0], note


def _parse(path: Path) -> dict[str, Any]:
    text = decode_text(read_bytes(path, "map YAML", megabytes=1, refusal=TrackError))
    # A Windows path holds no escapes.
    text = re.sub(r'(?m)^(image:[ \t]*)"([A-Za-z]:\\[^"\'\n]*)"', r"\1'\2'", text)
    document = parse_yaml(path, text, TrackError)
    if not isinstance(document, dict):
        raise TrackError(f"{path} is not a map YAML; {_REMEDY}")
    return {key.strip().lower(): value for key, value in document.items()}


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
