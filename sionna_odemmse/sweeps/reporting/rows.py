"""The counts of one ordinary sweep, as rates at each point and as the Eb/N0 at a target."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...links import slot
from ...utils import checks
from ..storage.counts import UNITS, Counts, Rate, rate, rate_of
from ..storage.record import Point, Record
from ..storage.series import as_cell
from .required_ebno import Curve, Estimate

Row = dict[str, Any]
MEANS = ("unconverged", "unstable", "multiplications")
# The names that a varied setting cannot have, since its column would be lost.
TAKEN = {"detector", "status", "frames", "nan_frames", "seconds", "gap_db", *MEANS, *UNITS.values()}
TAKEN |= {unit + end for unit in UNITS for end in ("s", "_errors")}


def _share(count: float, total: int) -> float | None:
    return count / total if total else None


def _with_interval(name: str, found: Rate | Estimate | None) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), found or [None] * 3, strict=True))


def _means(counts: Counts) -> Row:
    shares = {x: _share(getattr(counts, x), counts.reported) for x in MEANS[:2]}
    return shares | {"multiplications": _share(counts.multiplications, counts.costed)}


def _status(record: Record, point: Point, counts: Counts) -> str:
    if not counts.all_frames:
        return "not simulated"
    if not record.finished(point):
        return "interrupted"
    if not counts.frames:
        return "only NaN"
    if record.errors(counts) >= record.settings.target_errors:
        return "target reached"
    return "below target" if counts.block_errors else "no errors"


def _throughput(lost: Rate, bits: int) -> Rate | None:
    """The Mbit/s of right blocks, if this share of a slot's `bits` is in wrong ones."""
    shares = lost.value, lost.high, lost.low
    peak = 1e-6 * bits / slot.SECONDS
    return None if lost.high is None else Rate(*(peak * (1 - (x or 0)) for x in shares))


def _of_users(counts: Counts, sizes: list[int]) -> Row:
    slots, errors = counts.all_frames * bool(counts.frames), counts.user_errors or [0] * len(sizes)
    lost = rate(int(np.dot(errors, sizes)), counts.lost_squares, slots, sum(sizes))
    row = _with_interval("throughput", _throughput(lost, sum(sizes)))
    for user, (wrong, bits) in enumerate(zip(errors, sizes, strict=True)):
        own = rate(wrong, wrong, slots, 1)
        row |= _with_interval(f"bler_user{user}", own)
        row |= _with_interval(f"throughput_user{user}", _throughput(own, bits))
    return row


def at_point(record: Record, label: str, ebno_db: float) -> Row:
    point = record.at(ebno_db)
    counts = point[record.settings.labels.index(label)]
    row: Row = {"ebno_db": ebno_db, "status": _status(record, point, counts)}
    row |= {"frames": counts.frames, "nan_frames": counts.nan_frames}
    drops = record.settings.drops(counts.all_frames)
    for unit, name in UNITS.items():
        size = record.units_per_frame[unit]
        errors = getattr(counts, f"{unit}_errors")
        row |= {f"{unit}s": size * counts.all_frames, f"{unit}_errors": errors}
        row |= _with_interval(name, rate_of(counts, unit, size, drops))
    sizes = list(record.probe.user_bits) if record.probe else []
    return row | _means(counts) | (_of_users(counts, sizes) if sizes else {})


def _curve(record: Record, label: str, unit: str) -> Curve:
    settings = record.settings
    counts = [record.at(x)[settings.labels.index(label)] for x in settings.ebno_db]
    return Curve(settings.ebno_db, counts, unit, record.units_per_frame[unit], settings.drops)


def at_target(
    own: tuple[Record, str], first: tuple[Record, str] | None, unit: str, target: float
) -> Row:
    """The summary of a record's detector. `first` is that from which its gap is measured."""
    (record, _), curve, gap = own, _curve(*own, unit), None
    if first is not None:
        is_together = first[0] is record
        other = curve if is_together and first[1] == own[1] else _curve(*first, unit)
        gap = curve.gap_to(other, target, paired=is_together and first[1] == record.reference)
    total = functools.reduce(Counts.plus, curve.counts)
    seconds = _share(1e-9 * total.nanoseconds, total.timed * record.settings.vectors_per_frame)
    row = _with_interval("ebno_db", curve.required(target)) | _with_interval("gap_db", gap)
    return row | {"seconds": None if record.settings.is_own else seconds} | _means(total)


def chosen(found: list[Row], where: Mapping[str, Any], level: list[str]) -> list[Row]:
    """The rows with the given values. A `level` detector stays where it is empty in a column."""
    for name, given in where.items():
        checks.choice("where", name, list(found[0]))
        had, listed = [row[name] for row in found], np.array(given, object, ndmin=1).tolist()
        is_one = name != "detector" and as_cell(listed) in had  # a value that is a list itself
        wanted = [as_cell(x) for x in ([listed] if is_one else listed)]
        if missing := [x for x in wanted if x not in had] or not wanted:
            raise ValueError(
                f"`where` asks for the {name} {missing if wanted else given}, but the sweep has "
                f"{list(dict.fromkeys(had))}."
            )
        found = [x for x in found if x[name] in wanted + [None] * (x["detector"] in level)]
    return found
