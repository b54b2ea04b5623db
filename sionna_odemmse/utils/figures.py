"""The look of the package's plots. They use no pyplot, and so need no display."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .files import write_atomically

# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
COLOURS = ("#000000", "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")
_MARKERS = "osD^Ph*"
# Paul Tol's follow, so that few of a paper's curves share a colour.
_PAPER_COLOURS = (*COLOURS, "#332288", "#882255", "#777777", "#117733", "#999933", "#AA4499")
_DASHES = ((), (3.5, 1.5), (1, 1.2), (5, 1.5, 1, 1.5), (8, 2), (1, 3), (4, 1.2, 1, 1.2, 1, 1.2))
_PAPER_MARKERS = "os^DXp<*>P"  # without the triangle of an upper limit
GREY_STYLES = 60  # the styles that differ in their marker, its filling or their dashes
COLUMN_INCHES, COLUMN_POINTS = 3.5, 8


def panels(rows: int, columns: int, title: str) -> tuple[Figure, list[Axes]]:
    size = (max(4.8 * columns, 7.0), 3.6 * rows + 1.2)
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    figure.suptitle(title, wrap=True)
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for ax in axes:
        ax.grid(alpha=0.3)
    return figure, axes


def nested_style(index: int, count: int) -> dict[str, Any]:
    """The line style of one curve among `count`.

    Curves that coincide stay visible: open markers shrink, and dashes take turns.
    """
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 15 - 11 * index / max(count - 1, 2),
        "markerfacecolor": "none",
        "linewidth": 1.2,
        "linestyle": "-" if index == 0 else (1.7 * index, (4, 5)),
    }


def column(lines_above: int) -> Axes:
    """The axes of a figure that fills one column of a two-column page, with room for a legend."""
    size = COLUMN_INCHES, 0.68 * COLUMN_INCHES + 1.2 * lines_above * COLUMN_POINTS / 72
    ax = Figure(figsize=size, dpi=200, layout="constrained").subplots()
    ax.grid(alpha=0.3, linewidth=0.5)
    ax.tick_params(which="both", labelsize=COLUMN_POINTS)
    for text in (ax.xaxis.label, ax.yaxis.label, ax.xaxis.offsetText, ax.yaxis.offsetText):
        text.set_fontsize(COLUMN_POINTS)
    return ax


def paper_style(index: int, dashes: int | None = None) -> dict[str, Any]:
    """The line style with this number, or with the `dashes` of that number."""
    colour = _PAPER_COLOURS[index % len(_PAPER_COLOURS)]
    rounds, dashes = divmod(index % 3 if dashes is None else dashes, len(_DASHES))
    is_filled = (index + index // 10) % 2
    return {
        "zorder": 2 if is_filled else 2.1,  # so that two curves which coincide both show
        "color": colour,
        "marker": _PAPER_MARKERS[index % 10],
        "markersize": 4.5,
        "markerfacecolor": colour if is_filled else "none",
        "markeredgewidth": 0.8,
        "linewidth": 1.0 + rounds,
        "linestyle": (0, _DASHES[dashes]) if dashes else "-",
    }


def save(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # Journals refuse Type 3.
        figure.savefig(content, format=path.suffix[1:] or "png")
    write_atomically(path, content.getvalue())
