"""Frames into a video file."""

import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name, check_number, import_extra

_H264 = {"codec": "libx264", "output_params": ["-preset", "veryfast"], "quality": 6}
_PALETTE = "split[a][b];[a]palettegen=max_colors=64[p];[b][p]paletteuse=dither=none"
_ENCODINGS: dict[str, dict[str, Any]] = {
    ".mp4": _H264,
    ".mkv": _H264,
    ".mov": _H264,
    ".gif": {
        "codec": "gif",
        "pix_fmt_out": "pal8",
        "output_params": ["-vf", _PALETTE],
        "quality": None,
    },
}


class VideoWriter:
    """Encodes RGB frames of one size.

    The file appears, whole, when the writer closes or its `with` block ends.

    Args:
        path: A .mp4, .mkv, .mov or .gif file. All need the `render` extra.
        fps: Frames in a second.
    """

    def __init__(self, path: str | os.PathLike[str], fps: float) -> None:
        self._path = Path(path).absolute()
        suffix = check_name("video file type", self._path.suffix.lower(), _ENCODINGS)
        self._settings = {"fps": check_number("fps", fps, positive=True), **_ENCODINGS[suffix]}
        self._ffmpeg = import_extra("imageio_ffmpeg", "render")
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._path.is_dir() or not os.access(self._path.parent, os.W_OK):
            raise OSError(
                f"cannot write a video to {path}; choose a file in a folder that you may write to"
            )
        self._partial = self._path.with_name(f".{uuid.uuid4().hex}{suffix}")
        self._encoder: Any = None
        self._shape: tuple[int, ...] = ()

    def __enter__(self) -> "VideoWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, frame: Array) -> None:
        """Add a frame.

        Args:
            frame: uint8 (height, width, 3), as `env.render()` gives it.
        """
        frame = np.ascontiguousarray(frame)
        if frame.dtype != np.uint8 or frame.shape != (self._shape or (*frame.shape[:2], 3)):
            raise ValueError(
                "frames must be uint8 (height, width, 3), all of one size; "
                f"not {frame.dtype} {frame.shape}"
            )
        if self._encoder is None:
            self._shape = frame.shape
            size = frame.shape[1::-1]
            self._encoder = self._ffmpeg.write_frames(
                self._partial, size, macro_block_size=2, **self._settings
            )
            self._encoder.send(None)
        self._encoder.send(frame)

    def close(self) -> None:
        """Finish the file."""
        if self._encoder is not None:
            self._encoder.close()
            self._encoder = None
            self._partial.replace(self._path)
