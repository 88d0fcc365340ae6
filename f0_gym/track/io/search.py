"""Find the map that a path or a bare name means. Names are looked up in the folders of F0_MAPS."""

import difflib
import os
from pathlib import Path

from f0_gym.track.io.map_yaml import YAML_SUFFIXES, files_in, holds_a_map
from f0_gym.track.io.names import built_in_tracks
from f0_gym.track.track import TrackError

_PUBLISHED = "https://github.com/f1tenth/f1tenth_racetracks"


def find_map(track: object) -> Path:
    """The file or folder that `track` is the path of, or else the map of that name in F0_MAPS."""
    if not isinstance(track, str | os.PathLike):
        raise TrackError(f"track must be a name, a path or a Track, not {track!r:.80}")
    path = os.path.expanduser(track)
    is_bare = not any(mark in path for mark in "/\\")
    if os.path.isfile(path) or holds_a_map(Path(path)):
        return Path(path)
    folders = [
        Path(os.path.expanduser(folder))
        for folder in os.environ.get("F0_MAPS", "").split(os.pathsep)
        if folder and is_bare
    ]
    maps = [found for folder in folders for found in _maps_in(folder)]
    for name, found in maps:
        if name.casefold() == path.casefold() and (found.is_file() or holds_a_map(found)):
            return found
    if os.path.exists(path):
        return Path(path)

    close = difflib.get_close_matches(path, [*built_in_tracks(), *(name for name, _ in maps)], n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise TrackError(
        f"unknown track {path!r}{hint}: no such file or folder; "
        f"give a map's YAML or its folder, random:SEED, or one of: {', '.join(built_in_tracks())}"
        + (_where_names_come_from(folders) if is_bare else "")
    )


def _maps_in(folder: Path) -> list[tuple[str, Path]]:
    """Each name that a map may have in `folder`, with its path, in order of preference."""
    try:
        inner = sorted(filter(os.path.isdir, folder.iterdir()))
    except OSError:
        return []
    files = [file for each in (folder, *inner) for file in files_in(each, YAML_SUFFIXES)]
    return [
        *((each.name, each) for each in inner),
        *((file.stem, file) for file in files),
        *((file.stem.removesuffix("_map"), file) for file in files),
        *((file.name, file) for file in files),
    ]


def _where_names_come_from(folders: list[Path]) -> str:
    searched = ", ".join(
        f"{folder}{'' if os.path.isdir(folder) else ' (not a folder)'}" for folder in folders
    )
    return (
        f". Other names are looked up in F0_MAPS, which is {searched or 'not set'}; "
        f"Spielberg and the other usual circuits are published at {_PUBLISHED}: "
        "download them, and set F0_MAPS to their folder"
    )
