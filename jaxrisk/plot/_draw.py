"""Charts of plain numbers, in one style. A user's names are never read as mathematics."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

_MOST_BARS = 15


def plain(text: object) -> str:
    return str(text).replace("$", r"\$")


def canvas(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Only now, since it picks a backend.

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, handles: Sequence[Any], names: Iterable[str]) -> None:
    drawn = ax.legend(handles, [""] * len(handles), frameon=False)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set_text(plain(name))  # Given at once, a name that starts with _ would be hidden.


def line(
    x: Any, y: Any, *, labels: Sequence[str], log: bool = False, ax: Axes | None = None
) -> Axes:
    ax, order = canvas(ax, *labels), np.argsort(np.asarray(x))
    ax.plot(np.asarray(x)[order], np.asarray(y)[order], marker="o" if len(order) < 40 else None)
    ax.set_yscale("log" if log else "linear")
    return ax


def tornado(
    names: Any, changes: Any, first_order: Any, *, label: str, ax: Axes | None = None
) -> Axes:
    """The largest changes, from the top down."""
    changes = np.asarray(changes, float)
    shown = np.argsort(-np.nan_to_num(np.abs(changes)), kind="stable")[:_MOST_BARS][::-1]
    more = f" (the largest {len(shown)} of {len(changes)})" * (len(shown) < len(changes))
    ax, places = canvas(ax, label + more, ""), np.arange(len(shown))
    ax.barh(places, changes[shown], color=np.where(changes[shown] > 0, "C3", "C0"))
    # A missing bar would pass for a change of zero.
    remarks = np.where(np.isnan(changes), " (not known)", "")
    ax.set_yticks(places, [f"{plain(names[int(index)])}{remarks[index]}" for index in shown])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", nbins=5)
    if first_order is not None:
        marks = ax.plot(np.asarray(first_order)[shown], places, "k|", markersize=14)
        legend(ax, marks, ["To first order"])
    return ax


def heat_map(x: Any, y: Any, z: Any, *, labels: Sequence[str], ax: Axes | None = None) -> Axes:
    """`z` at the points (x, y). A cell with no point, or with NaN, is grey."""
    (xs, columns), (ys, rows) = (np.unique(np.ravel(v), return_inverse=True) for v in (x, y))
    if len(xs) * len(ys) > 10 * np.size(z):
        raise ValueError("The scenarios do not lie on a grid.")
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[rows, columns] = np.ravel(z)
    ax = canvas(ax, *labels[:2])
    ax.set_facecolor("lightgrey")
    mesh = ax.pcolormesh(xs, ys, np.ma.masked_invalid(cells), shading="nearest", rasterized=True)
    for axis, ticks in (ax.xaxis, xs), (ax.yaxis, ys):
        if len(ticks) <= 6:
            axis.set_ticks(ticks)
    ax.figure.colorbar(mesh, ax=ax, label=plain(labels[2]))
    return ax
