"""Draw an experiment's panels."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from f0_train.aadapt.plots import label_axes, save_figure
from f0_train.experiments.findings import Findings, Panel
from f0_train.experiments.paper import Published

_SPACING = 0.12  # between the series at one label


def draw(findings: Findings, path: Path) -> None:
    count = len(findings.panels)
    figure = Figure(figsize=(max(5.5 * count, 8), 4.8), layout="constrained")
    for axes, panel in zip(
        figure.subplots(1, count, squeeze=False).flat, findings.panels, strict=True
    ):
        (_draw_points if isinstance(panel.series[0].x[0], str) else _draw_curves)(axes, panel)
        for label, level in panel.marks.items():
            axes.axhline(level, color="0.4", linestyle=":", label=label)
        label_axes(axes, panel.title, panel.across)
        if (entries := len(panel.series) + len(panel.marks)) > 1:
            columns = math.ceil(entries / 2) if entries > 3 else entries
            axes.legend(
                loc="upper center",
                bbox_to_anchor=(0.5, -0.15),
                ncols=columns,
                frameon=False,
                fontsize=9,
            )
    figure.suptitle(f"{findings.title}, with 95% intervals")
    save_figure(figure, path)


def _draw_curves(axes: Any, panel: Panel) -> None:
    for series in panel.series:
        middle, low, high = np.transpose(series.y)
        axes.plot(series.x, middle, color=f"C{series.colour}", label=series.label)
        axes.fill_between(series.x, low, high, color=f"C{series.colour}", alpha=0.15, linewidth=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_points(axes: Any, panel: Panel) -> None:
    """The paper's points are hollow."""
    labels = list(dict.fromkeys(label for series in panel.series for label in series.x))
    for index, series in enumerate(panel.series):
        shift = _SPACING * (index - (len(panel.series) - 1) / 2)
        middle, low, high = np.transpose([_interval(point) for point in series.y])
        axes.errorbar(
            [labels.index(label) + shift for label in series.x],
            middle,
            [middle - low, high - middle],
            fmt="o",
            color=f"C{series.colour}",
            markerfacecolor="white" if isinstance(series.y[0], Published) else None,
            capsize=3,
            label=series.label,
        )
    axes.set_xticks(range(len(labels)), labels)
    axes.set_xlim(-0.5, len(labels) - 0.5)


def _interval(point: Any) -> list[float]:
    if isinstance(point, Published):
        return [point.value + side * 1.96 * point.standard_error for side in (0, -1, 1)]
    return [part if math.isfinite(part) else math.nan for part in point]
