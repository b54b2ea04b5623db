"""A sweep's rows as a figure, and as a table in ASCII, which any encoding can print."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...links.models import STORED
from ...utils.files import one_line
from ..setup.settings import Settings
from ..storage.record import Record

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


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in cells]


def _summary(lines: list[Row]) -> list[str]:
    def decibels(line: Row, key: str, sign: str) -> str:
        if line[key] is None:
            return "-"
        value, low, high = (line[key + end] for end in ("", "_low", "_high"))
        margin = "?" if low is None else f"{max(high - value, value - low):.2f}"
        return f"{round(value, 2) + 0:{sign}.2f} +/- {margin}"

    shares = ["unconverged"] + ["unstable"] * any(line["unstable"] for line in lines)
    cells = [["detector", "Eb/N0 [dB]", "to the first [dB]", "multiplications", "simulator us"]]
    cells[0] += shares
    for line in lines:
        time = "-" if line["seconds"] is None else f"{1e6 * line['seconds']:.2f}"
        cost = "-" if line["multiplications"] is None else f"{line['multiplications']:.0f}"
        required, gap = decibels(line, "ebno_db", ""), decibels(line, "gap_db", "+")
        cells.append([one_line(line["detector"]), required, gap, cost, time])
        cells[-1] += ["-" if line[x] is None else f"{100 * line[x]:.3g} %" for x in shares]
    return _aligned(cells)


def _caveat(settings: Settings) -> str:
    """The sentence on what the intervals leave out for stored channels, or nothing."""
    if not settings.channel.startswith(STORED):
        return ""
    count = settings.channel.removeprefix(STORED).split("x")[0]
    return f"The intervals hold for this set of {count} stored channels alone."


def table(record: Record, rows: list[Row], summary: list[Row], target: float, of: str) -> str:
    settings = record.settings
    lines = [settings.describe()]
    for rate in _rates(settings):
        cells = [["Eb/N0 [dB]", "frames", *map(one_line, settings.labels)]]
        for ebno_db in settings.ebno_db:
            here = [row for row in rows if row["ebno_db"] == ebno_db]
            frames = max(row["frames"] + row["nan_frames"] for row in here)
            cells.append([f"{ebno_db:g}", str(frames), *(_cell(row, rate) for row in here)])
        lines += ["", _title(settings, rate), *_aligned(cells)]
    lines += ["", f"At a {of.upper()} of {target:g}, with 95 % intervals", *_summary(summary)]
    shown = [_cell(row, rate) for row in rows for rate in _rates(settings)]
    notes = ["Both costs are for a vector. The simulator's time is no measure of complexity."]
    if any(cell.startswith("<") for cell in shown):
        notes.append("<  no error seen: the upper end of the 95 % interval")
    if any(cell.startswith("-") for cell in shown):
        notes.append("-  not measured")
    if any(line["ebno_db"] is None for line in summary):
        notes.append("-  as an Eb/N0: no two points with errors enclose the target")
    if any(line["unstable"] for line in summary):
        notes.append("A frame with an unstable circuit counts as wholly wrong.")
    keys = ("ebno_db", "gap_db")
    if any(x[key] is not None and x[f"{key}_low"] is None for x in summary for key in keys):
        notes.append("?  too few errors for an interval: raise target_errors or max_frames")
    notes += [f"!  {note}" for note in _nan_notes(record)]
    notes += [note.replace("`", "") for note in _setting_notes(record)]
    notes += [_caveat(settings)] * bool(_caveat(settings))
    return "\n".join([*lines, "", *notes])


def remarks(record: Record) -> list[str]:
    """The warnings that a reader of the rates must know, as sentences."""
    return _setting_notes(record) + _nan_notes(record)


def _setting_notes(record: Record) -> list[str]:
    zeros = record.without_path.note(record.settings.skip_zeros) if record.without_path else None
    found = [x for x in (zeros, record.settings.code_fault) if x]
    found += [
        f"{one_line(label)} ran untrained, with the weights that it was made with. Train the "
        "layer, and pass that or its .keras file."
        for label in record.settings.labels
        if record.probe and label in record.probe.untrained
    ]
    return found + _precision_notes(record) + _target_notes(record)


def _target_notes(record: Record) -> list[str]:
    settings, reasons = record.settings, dict[str, list[str]]()
    for label, need in zip(settings.labels, record.needs(), strict=True):
        if isinstance(need, str):
            reasons.setdefault(need, []).append(one_line(label))
    return [
        f"The Eb/N0 for a {settings.usual_rate.upper()} of {record.target_rate:g} was not found "
        f"for {', '.join(labels)}, because {reason}."
        for reason, labels in reasons.items()
    ]


def _precision_notes(record: Record) -> list[str]:
    settings, found = record.settings, []
    remedy = " Set `precision` to double." * (settings.precision == "single")
    for column, label in enumerate(settings.labels):
        if total := sum(point[column].imprecise for point in record.points.values()):
            found.append(
                f"{one_line(label)} got {total} vectors whose powers lie too far apart for "
                f"{settings.precision} precision, so their results may be wrong.{remedy}"
            )
    return found


def _nan_notes(record: Record) -> list[str]:
    settings, found = record.settings, []
    for column, (label, text) in enumerate(
        zip(settings.labels, settings.descriptions, strict=True)
    ):
        total = sum(point[column].nan_frames for point in record.points.values())
        what, cause = "gave NaN", ""
        if label in record.failures:
            what = "gave NaN or failed"
            cause = f" An error costs it a whole batch, and the first was {record.failures[label]}"
        elif "step_size" in text or "bounds" in text:
            cause = " Are its steps stable?"
        elif record.without_path and record.without_path.columns and not settings.skip_zeros:
            cause = " Sionna's detectors do so for a user whose channel is zero."
        if total:
            found.append(
                f"{one_line(label)} {what} in {total} frames, which count as wholly wrong.{cause}"
            )
    return found


def figure(record: Record, rows: list[Row]) -> "Figure":
    from ...utils.figures import panels

    settings = record.settings
    rates = _rates(settings)
    result, axes = panels(1, len(rates), settings.describe())
    for ax, rate in zip(axes, rates, strict=True):
        for index, name in enumerate(settings.labels):
            own = [row for row in rows if row["detector"] == name]
            _curve(ax, own, rate, index, len(settings.detectors))
        ax.set(xlabel="$E_b/N_0$ [dB]", ylabel=_title(settings, rate), yscale="log")
    handles = axes[0].lines[::2]  # each curve is followed by its upper limits
    labels = [str(line.get_label()) for line in handles]
    note = "Bars: 95 % intervals."
    if any(row[rate] is None and row["frames"] for row in rows for rate in rates):
        note += " Filled triangles: upper limits, where no error was seen."
    columns = max(1, min(len(labels), 90 // (max(map(len, labels)) + 8)))
    skipped = " Users whose channel is zero are left out." * settings.skip_zeros
    if record.without_path and record.without_path.missing:
        skipped = f" Users whose channel is {'zero or ' * settings.skip_zeros}missing are left out."
    note = f"{note}\n{_caveat(settings)}{skipped}".strip()
    legend = result.legend(handles, labels, loc="outside lower center", ncols=columns, title=note)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return result


def _curve(ax: "Axes", rows: list[Row], rate: str, index: int, count: int) -> None:
    from ...utils.figures import nested_style

    x, value, low, high = (
        np.array([row[key] for row in rows], float)
        for key in ("ebno_db", rate, f"{rate}_low", f"{rate}_high")
    )
    style, lost = nested_style(index, count), sum(row["nan_frames"] for row in rows)
    label = one_line(rows[0]["detector"]) + f" ({lost} NaN frames)" * bool(lost)
    ax.plot(x, value, label=label, **style)
    ax.vlines(x, low, high, color=style["color"], linewidth=0.8)
    limits = np.where(np.isnan(value), high, np.nan)
    ax.plot(x, limits, "v", color=style["color"], markersize=style["markersize"], alpha=0.6)
