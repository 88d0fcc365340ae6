"""Maps drawn around a known line, with the faults of real ones."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, spatial

FLOOR, UNKNOWN, WALL = 254, 205, 0
STYLES = ("solid", "mapped", "outline")  # beyond the walls: black, unknown grey, or white


def even(points, spacing=0.05):
    closed = np.vstack([points, points[:1]])
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1))]
    return np.column_stack(
        [np.interp(np.arange(0, along[-1], spacing), along, axis) for axis in closed.T]
    )


def ring(radius=5.0):
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    return even(radius * np.column_stack([np.cos(angles), np.sin(angles)]))


def circuit(seed):
    """A counter-clockwise loop of about 55 m."""
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    radii = 7 + sum(
        rng.uniform(0.5, 1) * 3.2 / lobes * np.cos(lobes * angles + rng.uniform(0, 7))
        for lobes in (2, 3)
    )
    return even(np.column_stack([1.25 * radii * np.cos(angles), radii * np.sin(angles)]))


def serpentine(pitch):
    """Four straights `pitch` apart, joined by three hairpins and one wide bend."""
    half = np.linspace(-np.pi / 2, np.pi / 2, 60)
    arc = np.column_stack([np.cos(half), np.sin(half)]) * pitch / 2
    back = -3 * arc + (-1, 1.5 * pitch)
    return even(
        np.vstack(
            [arc + (9, pitch / 2), arc * (-1, 1) + (1, 1.5 * pitch), arc + (9, 2.5 * pitch), back]  # noqa: RUF005
        )
    )


class Drawing:
    """A track of even `width` around `line`. Each fault returns the drawing, so that they chain."""

    def __init__(
        self, line, width=2.0, style="mapped", resolution=0.05, seed=0, margin=4.0, wall=0.1
    ):
        self.line, self.width, self.style, self.resolution = line, width, style, resolution
        self.wall = max(wall, 1.5 * resolution)
        self.rng = np.random.default_rng(seed)
        self.length = np.linalg.norm(np.roll(line, -1, axis=0) - line, axis=1).sum()
        self.corner = line.min(axis=0) - width / 2 - margin
        size = np.ceil((np.ptp(line, axis=0) + width + 2 * margin) / resolution).astype(int)
        off_line = np.ones(size[::-1], bool)
        off_line[
            tuple(((even(line, resolution / 2) - self.corner) / resolution).astype(int).T[::-1])
        ] = False
        self._floor = ndimage.distance_transform_edt(off_line) * resolution < width / 2
        self._build_walls()

    def side_rooms(self, count=3):
        for place in self._places(count):
            self._dig([self._beside(place, 0), self._beside(place, -2.5)], 1.0)
            self._dig(
                [
                    self._beside(place, -self.width / 2 - 0.5),
                    self._beside(place, -self.width / 2 - 3.2),
                ],
                3.0,
            )
        return self._build_walls()

    def dead_ends(self, count=2):
        for place, side in zip(self._places(count), (1, -1) * count, strict=False):
            self._dig([self._beside(place, 0), self._beside(place, side * 3.5)], self.width)
        return self._build_walls()

    def gaps(self, count=8):
        for place in self._places(count):
            side = self.rng.choice([-1, 1]) * (self.width / 2 + self.wall + 0.1)
            self.stroke(
                [self._beside(place, 0), self._beside(place, side)],
                self.rng.uniform(0.2, 0.45 * self.width),
            )
        return self

    def ray_leaks(self, count=6):
        for place in self._places(count):
            heading = self.rng.uniform(0, 7)
            for angle in heading + self.rng.uniform(0, 0.35, 12):
                end = self.line[place] + self.rng.uniform(2, 12) * np.array(
                    [np.cos(angle), np.sin(angle)]
                )
                self.stroke([self.line[place], end], self.resolution)
        return self

    def obstacles(self, count=5):
        for place in self._places(count):
            self.box(
                place,
                self.rng.choice([-1, 1]) * self.rng.uniform(0.1, 0.3) * self.width,
                0.15 * self.width,
            )
        return self

    def speckle(self, share=0.004):
        noisy = self.rng.random(self.pixels.shape) < share
        self.pixels[noisy] = self.rng.choice([WALL, UNKNOWN, FLOOR], noisy.sum())
        return self

    def box(self, place, left, side):
        """A square obstacle, `left` of point number `place` of the line."""
        return self.stroke(
            [self._beside(place, left - side / 2), self._beside(place, left + side / 2)], side, WALL
        )

    def stroke(self, points, width, grey=FLOOR):
        self.pixels[self._mask(points, width)] = grey
        return self

    def save(self, folder, yaw=0.0, shift=(0.0, 0.0), pad=0):
        """Write the map, turned by `yaw` about (0, 0) and then moved by `shift`; `line` moves with
        it.
        """
        turn = np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]])
        x, y = (self.corner - pad * self.resolution) @ turn + shift
        self.line = self.line @ turn + shift
        pixels = np.pad(self.pixels, pad, constant_values=self._background)
        return write_map(
            folder, pixels[::-1], resolution=self.resolution, origin=f"[{x}, {y}, {yaw}]"
        )

    def distance_to(self, points):
        return spatial.KDTree(self.line).query(points)[0]

    @property
    def _background(self):
        return {"solid": WALL, "mapped": UNKNOWN, "outline": FLOOR}[self.style]

    def _build_walls(self):
        self.pixels = np.full(self._floor.shape, self._background, np.uint8)
        self.pixels[
            ndimage.distance_transform_edt(~self._floor) * self.resolution <= self.wall + 1e-9
        ] = WALL
        self.pixels[self._floor] = FLOOR
        return self

    def _dig(self, points, width):
        self._floor |= self._mask(points, width)

    def _mask(self, points, width):
        mask = Image.new("1", self._floor.shape[::-1])
        cells = (np.array(points) - self.corner) / self.resolution
        ImageDraw.Draw(mask).line(cells.ravel().tolist(), 1, max(round(width / self.resolution), 1))
        return np.asarray(mask)

    def _places(self, count):
        shares = (np.arange(count) + self.rng.uniform(0, 0.5, count)) / count + self.rng.uniform()
        return (shares % 1 * len(self.line)).astype(int)

    def _beside(self, place, left):
        dx, dy = self.line[(place + 1) % len(self.line)] - self.line[place - 1]
        return self.line[place] + left * np.array([-dy, dx]) / np.hypot(dx, dy)


def write_map(folder, pixels, /, image="map.png", **keys):
    """Save an array or a Pillow image with its YAML, and return the YAML's path."""
    folder.mkdir(parents=True, exist_ok=True)
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(folder / image)
    usual = {
        "resolution": 0.05,
        "origin": "[0, 0, 0]",
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,
    }
    text = "".join(f"{key}: {value}\n" for key, value in {"image": image, **usual, **keys}.items())
    (folder / "map.yaml").write_text(text, encoding="utf-8")
    return folder / "map.yaml"


def write_line(path, points):
    np.savetxt(path, points, fmt="%.4f", delimiter=",")
    return path
