"""Pictures of a run and of its prototypes."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from f0_gym import Track
from f0_gym.toolkit import Array, write_atomically
from f0_train.aadapt.checkpoint import Run

_COLD_TO_HOT = np.array(
    [(0.05, 0.25, 0.65), (0.3, 0.65, 0.85), (0.55, 0.55, 0.55), (0.95, 0.6, 0.2), (0.75, 0.1, 0.1)]
)


def plot_training(run: Run, path: Path) -> None:
    """Race time, crashes, diversity, temperatures and acceptance against the iteration, a line for
    each level.
    """
    history = run.history
    count = run.settings.levels
    crashed = history["scores"] >= run.crash_score
    panels = {
        "Mean race time of finishers (s)": np.ma.array(history["scores"], mask=crashed)
        .mean(axis=2)
        .filled(np.nan),
        "Diversity of weights, ‖H‖": history["diversity"],
        "Inverse temperature β (1/s)": history["betas"],
        "Members that crashed (%)": 100 * crashed.mean(axis=2),
        "Proposals accepted (%)": 100 * history["accepted"],
        "Swaps with the next hotter level accepted (%)": 100 * history["swapped"],
    }
    shades = np.linspace(0, 1, count)
    stops = np.linspace(0, 1, len(_COLD_TO_HOT))
    colours = np.column_stack([np.interp(shades, stops, channel) for channel in _COLD_TO_HOT.T])
    figure = Figure(figsize=(13, 7), layout="constrained")
    for axes, (title, values) in zip(
        figure.subplots(2, 3, sharex=True).flat, panels.items(), strict=True
    ):
        first = int("accepted" in title)  # nothing is proposed in iteration 0
        for level, series in enumerate(values.T):
            axes.plot(
                range(first, len(series)), series[first:], ".-", color=colours[level], markersize=4
            )
        if "%" in title:
            axes.set_ylim(-3, 103)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        label_axes(axes, title, "iteration" if axes.get_subplotspec().is_last_row() else "")
    names = [
        f"level {level}" + {count: " (hottest)", 1: " (coldest)"}.get(level, "")
        for level in range(1, count + 1)
    ]
    figure.legend(
        figure.axes[0].lines, names, loc="outside lower center", ncols=min(count, 8), frameon=False
    )
    figure.suptitle(f"AAdaPT on {', '.join(run.tracks)[:100]}", parse_math=False)
    save_figure(figure, path)


def plot_prototypes(
    track: Track, trails: Sequence[Array], path: Path, names: Sequence[str] = ()
) -> None:
    """The last lap of each of `trails` (N, 3: x, y, speed): on the map, and as offset and speed
    along the track.
    """
    figure = Figure(figsize=(13, 7), layout="constrained")
    axes = figure.subplot_mosaic([["map", "offset"], ["map", "speed"]])
    grid = track.grid.crop_around(track.centerline, 1.0 + float(np.median(track.widths)))
    corners = grid.to_world(
        np.stack(np.meshgrid(*(np.arange(size + 1) for size in grid.free.shape[::-1])), axis=-1)
    )
    axes["map"].pcolormesh(
        corners[..., 0], corners[..., 1], grid.free, cmap="gray", vmin=-2, vmax=1
    )
    palette = colormaps["tab10" if len(trails) <= 10 else "tab20"]
    for index, trail in enumerate(trails):
        s, d = track.to_frenet(trail[:, :2]).T
        crossings = np.flatnonzero(np.diff(s) < -track.length / 2) + 1
        lap = slice(crossings.max(initial=0), None)
        colour = palette(index % palette.N)
        axes["map"].plot(
            trail[lap, 0],
            trail[lap, 1],
            label=names[index] if names else str(index + 1),
            color=colour,
            linewidth=1.2,
        )
        axes["offset"].plot(s[lap], d[lap], color=colour, linewidth=1.2)
        axes["speed"].plot(s[lap], trail[lap, 2], color=colour, linewidth=1.2)
    axes["map"].set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    label_axes(axes["offset"], "Left of the centreline (m)", "")
    label_axes(axes["speed"], "Speed (m/s)", "along the track (m)")
    figure.legend(
        loc="outside lower center", ncols=min(len(trails), 3), frameon=False, title="member"
    )
    figure.suptitle(f"The prototypes' last laps of {track.name[:100]}", parse_math=False)
    save_figure(figure, path)


def label_axes(axes: Any, title: str, across: str) -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xlabel(across)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def save_figure(figure: Figure, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    write_atomically(path, picture.getvalue())
