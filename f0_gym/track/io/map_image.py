"""The image half of a ROS map: pixels into free cells."""

import io
import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.io.map_yaml import MapSettings
from f0_gym.track.track import TrackError

MAX_PIXELS = 64_000_000
_FORMATS = ("PNG", "PPM", "BMP", "TIFF", "GIF", "WEBP", "JPEG")
_UNKNOWN_GREY = 205  # what every ROS map saver writes for a cell never seen
_GREY_SPREAD = 5  # editors and JPEG move it this far
_WIDESPREAD = 0.01  # of the pixels; with fewer near that grey, only the grey itself is unknown
_STRIP_PIXELS = 1_000_000  # converted at a time, to bound memory


def decode_grid(path: Path, content: bytes, settings: MapSettings) -> OccupancyGrid:
    """The grid in an image file's `content`; `path` is for messages."""
    values, counts = read_pixels(path, content, settings)
    if settings.mode == "raw":
        is_free = np.arange(256) < 100 * settings.free_thresh
    else:
        is_free = (255 - np.arange(256)) / 255 < settings.free_thresh
        # Nav2 long saved its unknown grey with a threshold that reads it back as free.
        greys = slice(_UNKNOWN_GREY - _GREY_SPREAD, _UNKNOWN_GREY + _GREY_SPREAD + 1)
        if counts[greys.stop :].any():  # or else the grey is all the floor there is
            is_widespread = counts[greys].sum() > _WIDESPREAD * values.size
            is_free[greys if is_widespread else _UNKNOWN_GREY] = False
    if not counts[is_free].any():
        raise TrackError(
            f"{path} has no free space; check 'negate', 'mode' and 'free_thresh' in its YAML"
        )
    return OccupancyGrid(is_free[values[::-1]], settings.resolution, settings.origin)


def read_pixels(path: Path, content: bytes, settings: MapSettings) -> tuple[Array, Array]:
    """A byte for each pixel, after `negate` and transparency, and the count of each value."""
    image = _open(path, content)
    values = np.empty((image.height, image.width), np.uint8)
    counts = np.zeros(256, np.int64)
    full_scale = _full_scale(image)
    rows = max(_STRIP_PIXELS // image.width, 1)
    for top in range(0, image.height, rows):
        strip = image.crop((0, top, image.width, min(top + rows, image.height)))
        if full_scale is not None:
            scaled = np.nan_to_num(np.asarray(strip)) * (255 / full_scale)
            grey = np.clip(scaled + 0.5, 0, 255).astype(np.uint8)
            opaque = None
        elif strip.mode in ("1", "L") and not strip.has_transparency_data:
            grey = np.asarray(strip.convert("L"))
            opaque = None
        else:
            red, green, blue, alpha = (np.asarray(band) for band in strip.convert("RGBA").split())
            grey = ((red.astype(np.uint16) + green + blue + 1) // 3).astype(np.uint8)
            opaque = alpha >= 128
        if settings.negate and settings.mode != "raw":
            grey = 255 - grey
        if opaque is not None:
            grey = np.where(opaque, grey, np.uint8(255 if settings.mode == "raw" else 0))
        values[top : top + rows] = grey
        counts += Image.fromarray(grey).histogram()
    return values, counts


def _open(path: Path, content: bytes) -> Image.Image:
    too_large = TrackError(
        f"{path} is too large, over {MAX_PIXELS // 1_000_000} megapixels; "
        "crop it, or save it at a coarser resolution"
    )
    try:
        # Pillow warns of sizes that are refused here.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = Image.open(io.BytesIO(content), formats=_FORMATS)
            if image.width * image.height <= MAX_PIXELS:
                _check_whole(image, content)
                image.load()
                return image
    except Image.DecompressionBombError:
        raise too_large from None
    except Image.UnidentifiedImageError:
        raise TrackError(
            f"{path} is truncated or is not an image; save the map again as PNG or PGM"
        ) from None
    except Exception as error:  # each of Pillow's decoders fails in its own way
        raise TrackError(
            f"{path} is truncated or damaged ({error}); copy or save the map again"
        ) from error
    raise too_large


def _check_whole(image: Image.Image, content: bytes) -> None:
    """Notice a file that was cut short, without the many seconds that decoding can take."""
    values = image.width * image.height * len(image.getbands())
    if content.startswith((b"P2", b"P3")):  # values as text
        codes = np.frombuffer(content, np.uint8)
        strips = (
            codes[at : at + _STRIP_PIXELS + 1] > ord(" ")
            for at in range(0, len(codes), _STRIP_PIXELS)
        )
        is_whole = sum(np.count_nonzero(ink[1:] > ink[:-1]) for ink in strips) >= values
    elif content.startswith((b"P1", b"P5", b"P6")):
        is_whole = len(content) >= values
    else:
        is_whole = image.format != "PNG" or content.rfind(b"IEND") >= 0
    if not is_whole:
        raise EOFError("its end is missing")


def _full_scale(image: Image.Image) -> float | None:
    """The value of white in an image of more than eight bits."""
    if image.mode[0] not in "IF":
        return None
    brightest = np.nanmax(np.asarray(image))
    return 1.0 if image.mode == "F" and brightest <= 1.0 else 255.0 if brightest <= 255 else 65535.0
