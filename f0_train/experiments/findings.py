"""What an experiment found: tables and the panels of a plot, as data, Markdown and JSON."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from f0_train.experiments.estimates import Estimate
from f0_train.experiments.paper import Published

KIND = "experiment"
_VERSION = 1
_INTERVALS = "Brackets hold 95% intervals."
_PUBLISHED = "The paper's ± is one standard error."
_MARKUP = re.compile(r"([\\`*_\[\]<>|&])")


class Column(NamedTuple):
    key: str  # in JSON
    heading: str
    form: str = ""  # a format for its numbers


class Table(NamedTuple):
    name: str  # in JSON
    caption: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]


class Link(NamedTuple):
    """A cell that leads to a file."""

    text: str
    path: str  # from the experiment's folder


class Series(NamedTuple):
    label: str
    x: Sequence[Any]  # numbers for a curve with a band, or labels for points with bars
    y: Any  # for each x, an Estimate, its three numbers, or a Published
    colour: int = 0


class Panel(NamedTuple):
    title: str
    across: str
    series: Sequence[Series]
    marks: Mapping[str, float] = {}  # level lines, by label


@dataclass(frozen=True)
class Findings:
    title: str
    notes: Sequence[str]
    tables: Sequence[Table]
    panels: Sequence[Panel]

    def markdown(self) -> str:
        parts = [f"# {self.title}", *map(_escape, self.notes)]
        for table in self.tables:
            parts += [f"**{table.caption}**", _grid(table)]
        cells = [cell for table in self.tables for row in table.rows for cell in row]
        cites_paper = any(isinstance(cell, Published) for cell in cells)
        return "\n\n".join([*parts, f"{_INTERVALS} {_PUBLISHED}" if cites_paper else _INTERVALS])

    def to_dict(self) -> dict[str, Any]:
        tables = {
            table.name: [
                {column.key: _plain(cell) for column, cell in zip(table.columns, row, strict=True)}
                for row in table.rows
            ]
            for table in self.tables
        }
        return {
            "kind": KIND,
            "version": _VERSION,
            "title": self.title,
            "notes": list(self.notes),
            "tables": tables,
        }


def _grid(table: Table) -> str:
    lines = [[column.heading for column in table.columns]]
    lines += [
        [_show(cell, column.form) for column, cell in zip(table.columns, row, strict=True)]
        for row in table.rows
    ]
    widths = [max(3, *map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _show(cell: Any, form: str) -> str:
    if isinstance(cell, Estimate):
        value, low, high = (_show(part, form) for part in cell)
        return value if not math.isfinite(cell.low) else f"{value} ({low} to {high})"
    if isinstance(cell, Published):
        return f"{cell.value:{form}} ± {cell.standard_error:{form}}"
    if isinstance(cell, Link):
        return f"[{_escape(cell.text)}]({cell.path})"
    if isinstance(cell, str):
        return _escape(cell)
    if cell is None or math.isnan(cell):
        return "–"
    return "never" if math.isinf(cell) else format(cell, form)


def _escape(text: str) -> str:
    return _MARKUP.sub(r"\\\1", text)


def _plain(cell: Any) -> Any:
    if isinstance(cell, Link):
        return cell.path
    if isinstance(cell, Estimate | Published):
        return {name: _plain(part) for name, part in cell._asdict().items()}
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell
