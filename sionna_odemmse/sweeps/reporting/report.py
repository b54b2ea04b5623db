"""A sweep's rows as a table in ASCII, which any encoding can print, and the notes on them."""

import re
from collections.abc import Callable, Iterable

from ...links.models import STORED
from ...utils.files import one_line
from ..setup.kinds import FLAT
from ..setup.settings import Settings
from ..storage.record import Record
from .rows import Row


def column_title(column: str) -> str:
    name, _, user = column.partition("_user")
    text = name.upper() if name in ("ber", "ser", "bler") else name.capitalize()
    return text + f" of user {user}" * bool(user) + " [Mbit/s]" * (name == "throughput")


def main_columns(records: Iterable[Record]) -> dict[str, str]:
    """The columns that a table and an overview show, with their titles."""
    all_settings = [x.settings for x in records]
    first, coded = all_settings[0], any(x.coded for x in all_settings)
    if first.link != FLAT:
        return {x: column_title(x) for x in ("ber", "bler", *["throughput"] * coded)}
    rates = {"ber": "BER", "bler": "BLER", "ser": "SER before decoding"}
    return rates if coded else {"ber": "BER", "ser": "SER"}


def title(records: Iterable[Record]) -> str:
    """What the descriptions of these sweeps have in common."""
    first, *others = (re.split(r", (?![^(]*\))", x.settings.describe()) for x in records)
    return ", ".join(part for part in first if all(part in x for x in others))


def _cell(row: Row | None, rate: str) -> str:
    if row is None or rate not in row:
        return "-"
    if row[rate] is not None:
        text = f"{row[rate]:.3f}" if rate == "throughput" else f"{row[rate]:.2e}"
    else:
        text = "-" if row[f"{rate}_high"] is None else f"<{row[f'{rate}_high']:.1e}"
    return text + "!" * bool(row["nan_frames"])


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in cells]


def _summary(lines: list[Row], over: list[str], level: list[str]) -> list[str]:
    def decibels(line: Row, key: str, sign: str) -> str:
        if line[key] is None:
            return "-"
        value, low, high = (line[key + end] for end in ("", "_low", "_high"))
        margin = "?" if low is None else f"{max(high - value, value - low):.2f}"
        return f"{round(value, 2) + 0:{sign}.2f} +/- {margin}"

    shares = ["unconverged"] + ["unstable"] * any(line["unstable"] for line in lines)
    cells = [
        ["detector", *over, "Eb/N0 [dB]", "to the first [dB]", "multiplications", "simulator us"]
    ]
    cells[0] += shares
    for line in lines:
        time = "-" if line["seconds"] is None else f"{1e6 * line['seconds']:.2f}"
        cost = "-" if line["multiplications"] is None else f"{line['multiplications']:.0f}"
        required, gap = decibels(line, "ebno_db", ""), decibels(line, "gap_db", "+")
        value = ["" if line["detector"] in level else one_line(str(line[x])) for x in over]
        cells.append([one_line(line["detector"]), *value, required, gap, cost, time])
        cells[-1] += ["-" if line[x] is None else f"{100 * line[x]:.3g} %" for x in shares]
    return _aligned(cells)


def _caveat(settings: Settings) -> str:
    """The sentence on what the intervals leave out for stored channels, or nothing."""
    if not str(settings.channel).startswith(STORED):
        return ""
    count = settings.channel.removeprefix(STORED).split("x")[0]
    return f"The intervals hold for this set of {count} stored channels alone."


def _rates(rows: list[Row], rate: str, over: list[str], level: list[str]) -> list[str]:
    """One rate's table. A `level` detector stands beside each value of the setting `over`."""
    labels = list(dict.fromkeys(row["detector"] for row in rows))
    points: dict[tuple, dict[str, Row]] = {}
    for row in (x for x in rows if x["detector"] not in level):
        points.setdefault((*(row[x] for x in over), row["ebno_db"]), {})[row["detector"]] = row
    cells = [[*over, "Eb/N0 [dB]", "frames", *map(one_line, labels)]]
    for (*value, ebno_db), here in points.items():
        beside = [x for x in rows if x["detector"] in level and x["ebno_db"] == ebno_db]
        counts = [[x["frames"] + x["nan_frames"] for x in own] for own in (here.values(), beside)]
        frames = " / ".join(dict.fromkeys(str(max(x)) for x in counts if x))
        here |= {x["detector"]: x for x in beside}
        cells.append([*(one_line(str(x)) for x in value), f"{ebno_db:g}", frames])
        cells[-1] += [_cell(here.get(label), rate) for label in labels]
    return _aligned(cells)


def table(
    records: dict[str, Record],
    rows: list[Row],
    summary: list[Row],
    goal: tuple[float, str],
    over: list[str],
    level: list[str],
) -> str:
    """The text of `records`, which are named as in `remarks`. `over` holds any varied setting."""
    lines, columns = [title(records.values())], main_columns(records.values())
    if any(len(set(x.settings.mcs or ())) > 1 for x in records.values()):
        columns |= {x: column_title(x) for x in rows[0] if re.fullmatch(r"bler_user\d+", x)}
    for rate, text in columns.items():
        lines += ["", text, *_rates(rows, rate, over, level)]
    lines += ["", f"At a {goal[1].upper()} of {goal[0]:g}, with 95 % intervals"]
    lines += _summary(summary, over, level)
    shown = [_cell(row, rate) for row in rows for rate in columns]
    notes = ["Both costs are for a vector. The simulator's time is no measure of complexity."]
    if level and any(re.search(r"\d / \d", x) for x in lines):
        notes.append(f"/  before the frames of {', '.join(map(one_line, level))}")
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
    notes += [f"!  {note}" for note in _named(records, _nan_notes)]
    notes += [note.replace("`", "") for note in _general_notes(records)]
    notes += [x for x in {_caveat(each.settings) for each in records.values()} if x]
    return "\n".join([*lines, "", *notes])


def remarks(records: dict[str, Record]) -> list[str]:
    """The warnings that a reader of the rates must know, from sweeps named like "num_iter=2"."""
    return _general_notes(records) + _named(records, _nan_notes)


def _general_notes(records: dict[str, Record]) -> list[str]:
    links = [x.settings.binding() | {"detectors": 0, "batch_size": 0} for x in records.values()]
    sizes = {x.settings.batch_size for x in records.values()}
    note = (
        "The values had other samples, since their batches differ in size. For the same samples, "
        f"give a `batch_size` of {min(sizes)} and another `out`."
    )
    is_apart = len(sizes) > 1 and all(x == links[0] for x in links)
    return _named(records, _setting_notes) + [note] * is_apart


def _named(records: dict[str, Record], notes: Callable[[Record], list[str]]) -> list[str]:
    """Each note once, with the names of its sweeps, unless all have it."""
    where: dict[str, list[str]] = {}
    for name, note in ((name, note) for name, x in records.items() for note in notes(x)):
        where.setdefault(note, []).append(name)
    return [
        f"With {' and '.join(names)}: {note}" if all(names) and len(names) < len(records) else note
        for note, names in where.items()
    ]


def footnote(record: Record, has_limits: bool) -> str:
    """What an overview's legend must say."""
    settings, note = record.settings, "Bars: 95 % intervals."
    note += " Filled triangles: upper limits, where no error was seen." * has_limits
    skipped = " Users whose channel is zero are left out." * settings.skip_zeros
    if record.without_path and record.without_path.missing:
        skipped = f" Users whose channel is {'zero or ' * settings.skip_zeros}missing are left out."
    return f"{note}\n{_caveat(settings)}{skipped}".strip()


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
