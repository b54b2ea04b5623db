"""A sweep's rows as a table and as a figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Row = dict[str, Any]


def _rates(settings: Settings) -> tuple[str, ...]:
    return ("ber", "ser") if settings.coderate is None else ("ber", "bler", "ser")


def _title(settings: Settings, rate: str) -> str:
    return "SER before decoding" if rate == "ser" and settings.coderate else rate.upper()


def _cell(row: Row, rate: str) -> str:
    if row[rate] is not None:
        text = f"{row[rate]:.2e}"
    else:
        text = "-" if row[f"{rate}_high"] is None else f"<{row[f'{rate}_high']:.1e}"
    return text + "!" * bool(row["nan_frames"])


def table(settings: Settings, rows: list[Row]) -> str:
    lines = [settings.describe()]
    for rate in _rates(settings):
        cells = [["Eb/N0 [dB]", "frames", *settings.detectors]]
        for ebno_db in settings.ebno_db:
            here = [row for row in rows if row["ebno_db"] == ebno_db]
            frames = here[0]["frames"] + here[0]["nan_frames"]
            cells.append([f"{ebno_db:g}", str(frames), *(_cell(row, rate) for row in here)])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines += ["", _title(settings, rate)]
        lines += ["  ".join(map(str.rjust, line, widths)) for line in cells]
    shown = [_cell(row, rate) for row in rows for rate in _rates(settings)]
    notes = []
    if any(cell.startswith("<") for cell in shown):
        notes.append("<  no error seen: the upper end of the 95 % interval")
    if any(cell.startswith("-") for cell in shown):
        notes.append("-  not measured")
    notes += [f"!  {note}" for note in nan_notes(rows)]
    return "\n".join([*lines, "", *notes] if notes else lines)


def nan_notes(rows: list[Row]) -> list[str]:
    totals: dict[str, int] = {}
    for row in rows:
        totals[row["detector"]] = totals.get(row["detector"], 0) + row["nan_frames"]
    return [
        f"{name} gave NaN in {total} frames, which its rates leave out. Is its step size stable?"
        for name, total in totals.items()
        if total
    ]


def figure(settings: Settings, rows: list[Row]) -> "Figure":
    from .._figures import panels

    rates = _rates(settings)
    result, axes = panels(1, len(rates), settings.describe())
    for ax, rate in zip(axes, rates, strict=True):
        for index, name in enumerate(settings.detectors):
            own = [row for row in rows if row["detector"] == name]
            _curve(ax, own, rate, index, len(settings.detectors))
        ax.set(xlabel="$E_b/N_0$ [dB]", ylabel=_title(settings, rate), yscale="log")
    handles, labels = axes[0].get_legend_handles_labels()
    note = "Bars: 95 % intervals."
    if any(row[rate] is None and row["frames"] for row in rows for rate in rates):
        note += " Filled triangles: upper limits, where no error was seen."
    columns = max(1, min(len(labels), 90 // (max(map(len, labels)) + 8)))
    result.legend(handles, labels, loc="outside lower center", ncols=columns, title=note)
    return result


def _curve(ax: "Axes", rows: list[Row], rate: str, index: int, count: int) -> None:
    from .._figures import nested_style

    x, value, low, high = (
        np.array([row[key] for row in rows], float)
        for key in ("ebno_db", rate, f"{rate}_low", f"{rate}_high")
    )
    style, lost = nested_style(index, count), sum(row["nan_frames"] for row in rows)
    ax.plot(x, value, label=rows[0]["detector"] + f" ({lost} NaN frames)" * bool(lost), **style)
    ax.vlines(x, low, high, color=style["color"], linewidth=0.8)
    limits = np.where(np.isnan(value), high, np.nan)
    ax.plot(x, limits, "v", color=style["color"], markersize=style["markersize"], alpha=0.6)
