"""A sweep's rows as figures: an overview of all rates, or one panel for a paper."""

import re
import textwrap
import zlib
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...backend import registry
from ...utils import figures
from ...utils.files import one_line
from ..storage.record import Record
from . import report
from .rows import Row

# The detectors that most often share a figure come first, and differ most.
_KNOWN = ["lmmse", "rkcd", "list", "oamp", "ep", "cg", "gs", "kbest", "ode", "mfb"]
_KNOWN = list(dict.fromkeys([*_KNOWN, *registry.LAYERS, "zf", "mf", "pic", "ml"]))
_AXIS_TITLES = {
    "ebno_db": "$E_b/N_0$ [dB]",
    "gap_db": "Gap [dB]",
    "multiplications": "Real multiplications per vector",
    "num_iter": "Iterations",
    "num_streams": "Streams",
    "num_rx_ant": "Receive antennas",
    "speed": "Speed [m/s]",
}
_RATES = ("ber", "ser", "bler")
_LEGEND_LETTERS = 50  # in the width of a column's axes
_LOG_SPAN = 20  # the ratio of a setting's values from which its axis is logarithmic


class Curve(NamedTuple):
    detector: str
    label: str
    rank: int  # among the detector's curves
    rows: list[Row]
    is_level: bool


def curves(rows: list[Row], x: str, over: str | None, level: list[str]) -> list[Curve]:
    """A curve for each detector, and for each Eb/N0 or value that does not lie along `x`.

    The cost changes along the setting `over`, or without that along Eb/N0. A row that has no place
    on the axis is a level line.
    """
    if x == "multiplications":
        rows = [row for row in rows if row.get("status") != "not simulated"]
    many_points = len({row["ebno_db"] for row in rows if "status" in row}) > 1  # in no summary
    groups: dict[tuple[str, str, bool], list[Row]] = {}
    for row in rows:
        name = row["detector"]
        is_level = name in level if x == over else row[x] is None
        runs_along = x == "ebno_db" or (not is_level and (not over or name in level))
        tag = f", {row['ebno_db']:g} dB" if many_points and not runs_along else ""
        if over and name not in level and (x == "ebno_db" or is_level):
            tag += f", {over}={row[over]}"
        groups.setdefault((name, tag, is_level), []).append(row)
    tags, found = list(dict.fromkeys(tag for _, tag, _ in groups if tag)), []
    for (name, tag, is_level), own in groups.items():
        lost = sum(row.get("nan_frames", 0) for row in own)
        label = one_line(name + tag) + f" ({lost} NaN frames)" * bool(lost)
        found.append(Curve(name, label, tags.index(tag) if tag else 0, own, is_level))
    return found


def _styles(found: list[Curve]) -> list[dict[str, Any]]:
    """Each curve's style, from its detector's label alone, unless another has that in grey."""
    places: dict[str, int] = {}
    keys = {x.detector: re.sub(r"[-\s]", "", x.detector.lower()) for x in found}
    for name, key in sorted(keys.items(), key=lambda x: (x[1] not in _KNOWN, x)):
        by_chance = zlib.crc32(key.encode()) % (figures.GREY_STYLES - len(_KNOWN))
        place = _KNOWN.index(key) if key in _KNOWN else len(_KNOWN) + by_chance
        while place in places.values():
            place += 1
        places[name] = place
    several = any(x.rank for x in found)  # Then the dashes tell a detector's curves apart.
    return [figures.paper_style(places[x.detector], x.rank if several else None) for x in found]


def _column(rows: list[Row], key: str) -> np.ndarray:
    return np.array([row.get(key) for row in rows], float)


def _draw(ax: Axes, found: list[Curve], styles: list[dict[str, Any]], x: str, y: str) -> list[Any]:
    """Draw curves with their intervals, and return their lines."""
    given = list(dict.fromkeys(r[x] for each in found if not each.is_level for r in each.rows))
    named = x != "multiplications" and any(isinstance(v, str | bool | None) for v in given)
    lines = []
    for curve, style in zip(found, styles, strict=True):
        value, low, high = (_column(curve.rows, y + end) for end in ("", "_low", "_high"))
        limit = np.where(np.isnan(value), high, np.nan) if y.startswith(_RATES) else np.nan * value
        if curve.is_level:  # from one side to the other, wherever those lie
            across = {"transform": ax.get_yaxis_transform(), "color": style["color"]}
            places = np.linspace(0, 1, 13)
            lines += ax.plot(places, value[0] + 0 * places, **style | across, markevery=(2, 4))
            ax.plot(
                places[2::4],
                [limit[0]] * 3,
                "v",
                **across,
                markersize=style["markersize"],
                alpha=0.6,
            )
            ax.fill_between([0, 1], low[0], high[0], **across, alpha=0.12, linewidth=0)
        else:
            at = np.array([given.index(r[x]) if named else r[x] for r in curve.rows], float)
            at, value, low, high, limit = np.array([at, value, low, high, limit])[:, at.argsort()]
            lines += ax.plot(at, value, **style)
            # The bar of a few errors reaches decades down. The axis follows it for only one.
            seen = np.maximum(low, value / 10) if y.startswith(_RATES) else low
            bars = ax.vlines(at, seen, high, color=style["color"], linewidth=0.8)
            bars.set_segments(list(np.transpose([[at, at], [low, high]])))
            ax.plot(at, limit, "v", color=style["color"], markersize=style["markersize"], alpha=0.6)
        lines[-1].set_label(curve.label)
        if x != "ebno_db" and len({row["ebno_db"] for row in curve.rows if "status" in row}) > 1:
            for row in (row for row in curve.rows if row[y] is not None):
                text, place = f"{row['ebno_db']:g} dB", (row[x], row[y])
                ax.annotate(text, place, (4, 2), textcoords="offset points", fontsize=6)
    known = [v for v in given if v is not None]
    if named:
        ax.set_xticks(range(len(given)), [one_line(str(v)) for v in given], parse_math=False)
    elif x != "ebno_db" and known and 0 < _LOG_SPAN * min(known) <= max(known):
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter("")
    elif all(v % 1 == 0 for v in known):
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 4, 5, 10], integer=True))
    ax.set(xlabel=_AXIS_TITLES.get(x, x), ylabel=_AXIS_TITLES.get(y, report.column_title(y)))
    if y.startswith(_RATES):
        ax.set_yscale("log")
    return lines


def _legend(owner: Axes | Figure, lines: list[Any], **options: Any) -> None:
    legend = owner.legend(lines, [str(x.get_label()) for x in lines], **options)
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)


def overview(found: list[Curve], x: str, records: list[Record], nested: bool) -> Figure:
    """A panel for each main column. Curves that coincide stay visible if they are `nested`."""
    titles = report.main_columns(records)
    figure, axes = figures.panels(1, len(titles), report.title(records))
    styles = [figures.nested_style(k, len(found)) for k in range(len(found))]
    for ax, (y, text) in zip(axes, titles.items(), strict=True):
        lines = _draw(ax, found, styles if nested else _styles(found), x, y)
        ax.set_ylabel(text)
    columns = max(1, min(len(found), 90 // (max(len(each.label) for each in found) + 8)))
    cells = (row[y] for each in found for row in each.rows for y in titles if row["frames"])
    note = report.footnote(records[0], None in cells)
    if not nested:
        figure.set_figheight(figure.get_figheight() + 0.22 * (len(found) // columns))
    _legend(figure, lines, loc="outside lower center", ncols=columns, title=note)
    return figure


def panel(
    found: list[Curve], x: str, y: str, ax: Axes | None, goal: tuple[float, str] | None
) -> Figure:
    """One panel, on the user's axes or in a paper's column. A summary is read at the `goal`."""
    drawn = [row for each in found for row in each.rows]
    for name, column in (("x", x), ("y", y)):
        if all(row.get(column) is None and row.get(f"{column}_high") is None for row in drawn):
            hint = " Take a `target` that the curves cross." * (name == "y" and goal is not None)
            raise ValueError(
                f"`{name}` is {column!r}, which is not known for any of these rows.{hint}"
            )
    options: dict[str, Any] = {"handlelength": 3.5}
    if ax is None:  # The legend stands above the curves, so that it hides none.
        found = [
            each._replace(label=textwrap.fill(each.label, _LEGEND_LETTERS - 10)) for each in found
        ]
        columns = max(_LEGEND_LETTERS // (max(len(each.label) for each in found) + 9), 1)
        options |= {"ncols": columns, "fontsize": figures.COLUMN_POINTS - 1, "frameon": False}
        options |= {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        options |= {"labelspacing": 0.3, "columnspacing": 1, "handletextpad": 0.5}
        ax = figures.column(-(-sum(1 + each.label.count("\n") for each in found) // columns))
    # Matplotlib would leave out an earlier label that begins with an underscore.
    shown = [] if (legend := ax.get_legend()) is None else [x.get_text() for x in legend.texts]
    earlier = [x for x in ax.lines if x.get_label() in shown]
    lines = [*ax.get_legend_handles_labels()[0], *earlier, *_draw(ax, found, _styles(found), x, y)]
    _legend(ax, list(dict.fromkeys(lines)), **options)
    if goal is not None:
        ax.set_ylabel(ax.get_ylabel().replace("[dB]", f"at {goal[1].upper()} {goal[0]:g} [dB]"))
    return ax.figure.figure
