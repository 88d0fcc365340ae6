import os
import shutil
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from f0_gym import TrackError, load_track
from tests.f0_gym.track.drawings import write_map

GREYS = np.array([[254, 254, 0, 205], [254, 0, 0, 205], [254, 254, 254, 100]], np.uint8)
FREE = (GREYS == 254)[::-1]
YAML = "image: map.png\nresolution: 0.05\norigin: [1.5, -2, 0.25]\nnegate: 0\nfree_thresh: 0.196\n"


def grid_of(path):
    return load_track(path, require_loop=False).grid


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        *((mode, "png") for mode in ("L", "LA", "P", "RGB", "RGBA")),
        *(("L", suffix) for suffix in ("pgm", "bmp", "gif")),
        *((mode, "tif") for mode in ("CMYK", "F", "I")),
    ],
)
def test_every_image_mode_gives_the_same_cells(tmp_path, mode, suffix):
    path = write_map(tmp_path, Image.fromarray(GREYS).convert(mode), image=f"map.{suffix}")
    assert np.array_equal(grid_of(path).free, FREE)


def test_one_bit_sixteen_bit_and_ascii_images(tmp_path):
    assert np.array_equal(grid_of(write_map(tmp_path, GREYS == 254)).free, FREE)
    assert np.array_equal(grid_of(write_map(tmp_path, GREYS.astype(np.uint16) * 257)).free, FREE)
    path = write_map(tmp_path, GREYS, image="map.pgm")
    (tmp_path / "map.pgm").write_text(
        "P2\n# CREATOR: GIMP\n4 3\n255\n" + "\n".join(map(str, GREYS.ravel()))
    )
    assert np.array_equal(grid_of(path).free, FREE)


@pytest.mark.parametrize(
    ("pixels", "keys"),
    [
        (255 - GREYS, {"negate": 1}),
        (255 - GREYS, {"negate": "true"}),
        (GREYS, {"mode": "scale"}),
        (GREYS, {"free_thresh": 0.25}),  # by which the unknown grey would be free
        (np.select([GREYS == 254, GREYS == 205], [0, 255], 100).astype(np.uint8), {"mode": "raw"}),
        # Walls are transparent.
        (np.dstack([np.full_like(GREYS, 255), (GREYS == 254) * np.uint8(255)]), {}),
    ],
)
def test_negate_modes_and_unknown_cells(tmp_path, pixels, keys):
    assert np.array_equal(grid_of(write_map(tmp_path, pixels, **keys)).free, FREE)


def test_the_image_turns_about_its_bottom_left_corner(tmp_path):
    grid = grid_of(write_map(tmp_path, GREYS, resolution=1, origin=f"[10, 20, {np.pi / 2}]"))
    assert grid.is_free([(9.5, 20.5), (9.5, 22.5), (7.5, 21.5)]).all()
    assert not grid.is_free([(10.5, 20.5), (9.5, 23.5), (8.5, 21.5)]).any()


@pytest.mark.parametrize(
    "content",
    [
        *(
            YAML.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        YAML.replace("\n", "\r\n").encode(),
        YAML.replace("0.05", '"0.05"').replace("-2", "'-2'").encode(),
        YAML.replace("0.05", "5e-2").replace(": ", ":\t").encode(),
        YAML.replace("0.05", "0,05").encode(),
        YAML.replace("[1.5, -2, 0.25]", "\n- 1.5\n- -2\n- 0.25").encode(),
        f"%YAML:1.0\n---\n{YAML}initial_pose: !!python/tuple [0, 0]\n".encode(),
        f"# Hörsaal\n{YAML}".encode("cp1252"),
    ],
)
def test_a_yaml_as_editors_save_it(tmp_path, content):
    path = write_map(tmp_path, GREYS)
    path.write_bytes(content)
    grid = grid_of(path)
    assert (grid.resolution, grid.origin) == (0.05, (1.5, -2.0, 0.25))


def test_names_with_spaces_and_accents(tmp_path):
    path = write_map(tmp_path / "piste d'été", GREYS, image="salle à manger.png")
    assert load_track(path.parent, require_loop=False).name == "piste d'été"
    assert load_track(path, require_loop=False).name == "piste d'été"
    assert load_track(path.rename(path.with_name("Lab_map.yaml")), require_loop=False).name == "Lab"


@pytest.mark.parametrize(
    "written", ["/home/car/maps/map.png", r'"C:\Users\team\map.png"', "MAP.PNG", "old.pgm"]
)
def test_a_stale_image_name_means_the_file_beside_the_yaml(tmp_path, written):
    path = write_map(tmp_path, GREYS)
    path.write_text(YAML.replace("map.png", written))
    with pytest.warns(UserWarning, match="using map.png beside it"):
        assert np.array_equal(grid_of(path).free, FREE)


def test_a_copied_map_uses_its_own_image_although_the_original_exists(tmp_path):
    original = write_map(tmp_path / "original", GREYS[::-1]).with_suffix(".png")
    path = write_map(tmp_path / "copy", GREYS)
    path.write_text(YAML.replace("map.png", str(original)))
    with pytest.warns(UserWarning, match="using map.png beside it"):
        assert np.array_equal(grid_of(path).free, FREE)


def test_a_truncated_text_image_is_refused_before_it_is_decoded(tmp_path):
    path = write_map(tmp_path, GREYS, image="map.pgm")
    (tmp_path / "map.pgm").write_bytes(b"P2\n1000 1000\n255\n" + b"254 " * 999_000)
    with pytest.raises(TrackError, match="its end is missing"):
        load_track(path)


def test_it_does_not_guess_between_images(tmp_path):
    path = write_map(tmp_path, GREYS, image="a.png")
    shutil.copy(tmp_path / "a.png", tmp_path / "b.png")
    path.write_text(YAML)
    with pytest.raises(TrackError, match=r"one of a\.png, b\.png"):
        load_track(path)


ALIASES = "a0: &a0 [x, x]\n" + "".join(
    f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 60)
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *(
            (YAML.replace("0.05", value), "resolution")
            for value in ("0", "-0.05", ".nan", ".inf", "1e999", "[1]")
        ),
        (YAML.replace("resolution", "size"), "no 'resolution'"),
        (YAML.replace("-2", ".nan"), "origin"),
        (YAML + "mode: binary\n", "trinary, scale, raw"),
        (YAML + "formulazero_format: 2\n", "newer release"),
        (YAML + ALIASES, "aliases"),
        (YAML + "deep: " + "[" * 100_000, "nesting"),
        (YAML + "#" * 1_000_000, "over 1 MB"),
        ("image: [", "not valid YAML"),
        ("", "not a map YAML"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_yaml_is_refused_by_name_and_cause(tmp_path, text, cause):
    path = write_map(tmp_path, GREYS)
    path.write_text(text)
    with pytest.raises(TrackError, match=rf"map\.yaml.*{cause}"):
        load_track(path)


@pytest.mark.parametrize("image", ["map.png", "map.pgm"])
@pytest.mark.parametrize("share", [0.0, 0.5])
def test_a_truncated_image_is_refused(tmp_path, image, share):
    path = write_map(
        tmp_path, np.random.default_rng(0).integers(0, 256, (99, 99), np.uint8), image=image
    )
    os.truncate(tmp_path / image, int(share * (tmp_path / image).stat().st_size))
    with pytest.raises(TrackError, match=f"{image} is truncated"):
        load_track(path)


@pytest.mark.parametrize("side", [8001, 100_000])
def test_a_huge_image_is_refused_by_its_header(tmp_path, side):
    path = write_map(tmp_path, GREYS)
    content = (tmp_path / "map.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    (tmp_path / "map.png").write_bytes(
        content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]
    )
    with pytest.raises(TrackError, match=r"map\.png is too large, over 64 megapixels"):
        load_track(path)
