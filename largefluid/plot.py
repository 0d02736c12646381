"""Figures of a solve or a sweep.

Each function returns a Matplotlib `Figure`. It draws on `ax` if one is given, and saves to `path`
(PNG, SVG or PDF) if one is given. Matplotlib is loaded on first use, and pyplot never.
"""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ._types import Array
from .errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "curve", "heatmap", "tail"]

_File = str | os.PathLike[str] | None

_FORMATS = (".png", ".svg", ".pdf")
_MARKS = {"unstable": "x", "failed": "s"}
_MOST_LABELS = 12


def tail(level: Any, levels: Any = None, *, path: _File = None, ax: Axes | None = None) -> Figure:
    """P(level > x) on a logarithmic axis, by default down to 1e-9.

    `level` is a law from `stationary`, or pairs of x and P(level > x).
    """
    if hasattr(level, "sf"):
        if levels is None:
            top = level.isf(1e-9 * level.sf(0.0)) if level.sf(0.0) else 1.0
            levels = np.linspace(0, np.nextafter(top, 0), 100)
        x, p = np.ravel(levels), np.ravel(level.sf(levels))
    else:
        try:
            x, p = np.array(sorted(map(tuple, level)), dtype=float).reshape(-1, 2).T
        except (TypeError, ValueError):
            raise InputError(
                f"tail draws a level's law, not a {type(level).__name__}. "
                "Pass lf.stationary(model), or pairs of x and P(level > x)."
            ) from None
    if not (p > 0).any():
        raise InputError("There is no tail to draw: P(level > x) is 0 at every level given.")
    ax = _axes(ax, "level x", "P(level > x)")
    ax.semilogy(x[p > 0], p[p > 0], marker="o" if len(x) < 30 else "", markersize=4)
    return _finished(ax, path)


def convergence(solution: Any, *, path: _File = None, ax: Axes | None = None) -> Figure:
    """The probability not yet accounted for after each step, of a `Solution` or a list of steps."""
    steps = getattr(solution, "history", solution)
    if not (isinstance(steps, Sequence) and steps):
        raise InputError("There are no steps to draw. Pass the result of a `solve` that iterated.")
    ax = _axes(ax, "step", "probability not yet accounted for")
    starts = [k for k in range(len(steps)) if k == 0 or steps[k].index <= steps[k - 1].index]
    for start, stop in zip(starts, [*starts[1:], len(steps)], strict=True):
        index, error = np.array([(s.index, s.unaccounted) for s in steps[start:stop]]).T
        # The last step may square the error to 1e-300, or to nothing at all.
        ax.semilogy(index, np.maximum(error, 1e-20), "o-", markersize=4, label=steps[start].route)
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return _finished(ax, path)


def curve(
    table: Any, x: str, measure: str = "mean", *, path: _File = None, ax: Axes | None = None
) -> Figure:
    """A sweep's measure against one parameter, with a curve for each setting of the others.

    Points that are unstable or failed are marked along the top.
    """
    across, values, status = _columns(table, x, measure, "status")
    values = _measures(values, measure)
    ax = _axes(ax, x, measure)
    names, ticks = _ordered(across)
    if all(map(_is_number, ticks)):
        place = np.array(across, dtype=float)
        ax.set_xscale("log" if _is_geometric(ticks) else "linear")
    else:
        place = names.astype(float)
        _label(ax.xaxis, ticks)
    ax.set_yscale("log" if _spans_decades(values) else "linear")
    if ax.get_yscale() == "log":
        values = np.where(values > 0, values, math.nan)

    title, groups = _groups(table, x, names)
    crowded = len(groups) > _MOST_LABELS
    if crowded:
        groups = {"": np.arange(len(place))}
    for k, (label, rows) in enumerate(groups.items()):
        rows = rows[np.argsort(place[rows], kind="stable")]
        style = "." if crowded else "o-" if len(rows) < 50 else "-"
        [line] = ax.plot(place[rows], values[rows], style, markersize=3.5, label=_text(label))
        for name, marker in _MARKS.items():
            marked = place[rows[status[rows] == name]]
            height = np.full(len(marked), 0.98 - 0.03 * k)
            where: Any = {"transform": ax.get_xaxis_transform(), "color": line.get_color()}
            ax.plot(marked, height, marker, markersize=4, fillstyle="none", **where)
    if np.isin(status, list(_MARKS)).any():
        ax.margins(y=0.05 + 0.03 * len(groups))
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 0) if np.nanmin(values, initial=0) >= 0 else None)
    _legend(ax, status, title, loc="upper left", bbox_to_anchor=(1.01, 1))
    return _finished(ax, path)


def heatmap(
    table: Any, x: str, y: str, measure: str = "mean", *, path: _File = None, ax: Axes | None = None
) -> Figure:
    """A sweep's measure against two parameters, with unstable and failed points marked."""
    across, up, values, status = _columns(table, x, y, measure, "status")
    values = _measures(values, measure)
    (columns, x_ticks), (rows, y_ticks) = _ordered(across), _ordered(up)
    if len(set(zip(columns, rows, strict=True))) < len(values):
        raise InputError(
            f"Several points share their {x} and {y}, since another parameter varies too. "
            "Select the rows for one value of it, or draw curves."
        )
    cells = np.full((len(y_ticks), len(x_ticks)), math.nan)
    cells[rows, columns] = values
    ax = _axes(ax, x, y)
    ax.grid(False)
    ax.set_facecolor("0.92")
    norm, floor = "linear", -math.inf
    if _spans_decades(values):
        # A few losses of 1e-50, or of 0, should not use up all the colours.
        norm, floor = "log", max(values[values > 0].min(), np.nanmax(values) * 1e-12)
    extend = "min" if (cells < floor).any() else "neither"
    cells = np.maximum(cells, floor)
    image = ax.imshow(cells, norm=norm, origin="lower", aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=_text(measure), extend=extend)
    _label(ax.xaxis, x_ticks)
    _label(ax.yaxis, y_ticks)
    size = min(5, 150 / max(cells.shape))
    for name, marker in _MARKS.items():
        marked = status == name
        ax.plot(columns[marked], rows[marked], marker, c="0.3", markersize=size, fillstyle="none")
    _legend(ax, status, "", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return _finished(ax, path)


def _columns(table: Mapping[str, Any], *names: str) -> list[Any]:
    if not hasattr(table, "keys"):
        raise InputError(f"This plot draws the table from lf.sweep, not a {type(table).__name__}.")
    for name in names:
        if name not in table:
            raise InputError(f"The table has no column {name!r}. It has {', '.join(table)}.")
    return [np.fromiter(table[name], dtype=object) for name in names]


def _measures(column: Any, name: str) -> Array:
    if not all(map(_is_number, column)):
        raise InputError(f"The column {name!r} does not hold numbers.")
    values = column.astype(float)
    return np.where(np.isfinite(values), values, math.nan)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _ordered(column: Any) -> tuple[Any, list[Any]]:
    """Each entry's place among the distinct values: finite numbers sorted, others as they come."""
    if all(_is_number(value) and math.isfinite(value) for value in column):
        ticks = sorted(set(column))
    else:
        column = [_text(value) for value in column]
        ticks = list(dict.fromkeys(column))
    places = {tick: k for k, tick in enumerate(ticks)}
    return np.array([places[value] for value in column], dtype=int), ticks


def _groups(table: Any, x: str, places: Any) -> tuple[str, dict[str, Any]]:
    """The rows of each curve. A parameter that merely moves with x does not set curves apart."""
    titles, apart = list(table), {}
    for name in titles[: titles.index("status")]:
        column = [_text(value) for value in table[name]]
        if name != x and len(set(zip(places, column, strict=True))) > len(set(places)):
            apart[name] = column
    groups: dict[str, list[int]] = {}
    for row in range(len(places)):
        groups.setdefault(", ".join(column[row] for column in apart.values()), []).append(row)
    return ", ".join(apart), {label: np.array(rows) for label, rows in groups.items()}


def _is_geometric(ticks: list[Any]) -> bool:
    """Whether sorted values are spaced more evenly on a logarithmic axis."""
    if len(ticks) < 3 or not 0 < 10 * ticks[0] <= ticks[-1]:
        return False
    gaps, ratios = np.diff(ticks), np.diff(np.log(np.array(ticks, dtype=float)))
    return bool(ratios.std() / ratios.mean() < gaps.std() / gaps.mean())


def _spans_decades(values: Array) -> bool:
    positive = values[values > 0]
    return bool(positive.size and positive.max() > 50 * positive.min() and not (values < 0).any())


def _text(value: Any) -> str:
    """A label in which Matplotlib finds no mathematics."""
    text = f"{value:.10g}" if _is_number(value) else str(value)
    return text.replace(r"\$", "$").replace("$", r"\$")


def _label(axis: Any, ticks: list[Any]) -> None:
    chosen = range(0, len(ticks), math.ceil(len(ticks) / _MOST_LABELS) or 1)
    digits = next(
        (d for d in range(4, 17) if len({_rounded(ticks[k], d) for k in chosen}) == len(chosen)), 17
    )
    labels = [_rounded(ticks[k], digits) for k in chosen]
    is_tight = axis.axis_name == "x" and sum(map(len, labels)) > 50
    axis.set_ticks(chosen, labels, **({"rotation": 30, "ha": "right"} if is_tight else {}))


def _rounded(tick: Any, digits: int) -> str:
    return f"{float(f'{tick:.{digits}g}'):.15g}" if _is_number(tick) else tick[-30:]


def _legend(ax: Axes, status: Any, title: str, **place: Any) -> None:
    for name, marker in _MARKS.items():
        if (status == name).any():
            ax.plot([], [], marker, c="0.3", markersize=5, fillstyle="none", label=name)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(title=_text(title), frameon=False, **place)


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        from matplotlib.figure import Figure

        ax = Figure(figsize=(7, 4.2), dpi=130, layout="constrained").add_subplot()
        ax.grid(color="0.9")
        ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=_text(x), ylabel=_text(y))
    return ax


def _finished(ax: Axes, path: _File) -> Figure:
    figure: Any = ax.figure.figure
    if path is not None:
        if Path(path).suffix.lower() not in _FORMATS:
            raise InputError(f"The name of a figure ends in .png, .svg or .pdf, unlike {path}.")
        figure.savefig(path)
    return figure
