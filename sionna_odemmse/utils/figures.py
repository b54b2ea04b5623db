"""The look of the package's plots. They use no pyplot, and so need no display."""

import io
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .files import write_atomically

# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
COLOURS = ("#000000", "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")
_MARKERS = "osD^Ph*"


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


def save(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:] or "png")
    write_atomically(path, content.getvalue())
