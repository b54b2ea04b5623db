"""A sweep's counts, and their file format."""

import dataclasses
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .._files import csv_bytes, write_atomically
from . import report
from .counts import UNITS, Counts, rate
from .settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A release that changes the layout raises this number, and migrates every earlier one on loading.
FORMAT_VERSION = 1
FORMAT_NAME = "sionna_odemmse.sweep"
FILE_NAME = "sweep.json"


class Point(NamedTuple):
    """The first `batches` batches of one Eb/N0 value, with counts for each detector."""

    batches: int
    counts: tuple[Counts, ...]


class SweepResult:
    """What `sweep` and `load_sweep` return."""

    def __init__(
        self, settings: Settings, versions: dict[str, str], points: list[Point] | None = None
    ) -> None:
        self._settings, self._versions = settings, versions
        empty = Point(0, (Counts(),) * len(settings.detectors))
        self._points = points or [empty] * len(settings.ebno_db)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `sweep` that give these counts, defaults filled in."""
        return self._settings.as_dict()

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the packages that simulated it."""
        return dict(self._versions)

    @property
    def complete(self) -> bool:
        """False for an interrupted sweep."""
        return self._next_point() is None

    def _finished(self, point: Point) -> bool:
        first = point.counts[0]
        return first.frames + first.nan_frames >= self._settings.frame_limit or all(
            each.block_errors + each.nan_frames >= self._settings.target_errors
            for each in point.counts
        )

    def _next_point(self) -> int | None:
        """The point that needs batches. After one without any error, the rest are skipped."""
        for index, point in enumerate(self._points):
            if not self._finished(point):
                return index
            if not any(each.block_errors or each.nan_frames for each in point.counts):
                break
        return None

    def rows(self) -> list[dict[str, Any]]:
        """One dictionary for each detector and Eb/N0 value, as in the CSV file.

        A rate that was not measured is None, never 0.
        """
        return [
            {"detector": name, "ebno_db": ebno_db, **self._row(point, point.counts[column])}
            for column, name in enumerate(self._settings.detectors)
            for ebno_db, point in zip(self._settings.ebno_db, self._points, strict=True)
        ]

    def _row(self, point: Point, counts: Counts) -> dict[str, Any]:
        if not point.batches:
            status = "not simulated"
        elif not self._finished(point):
            status = "interrupted"
        elif not counts.frames:
            status = "only NaN"
        elif counts.block_errors >= self._settings.target_errors:
            status = "target reached"
        else:
            status = "below target" if counts.block_errors else "no errors"
        row: dict[str, Any] = {"status": status, "frames": counts.frames}
        row["nan_frames"] = counts.nan_frames
        for unit, name in UNITS.items():
            size = self._settings.units_per_frame[unit]
            errors, squares = (getattr(counts, f"{unit}_{kind}") for kind in ("errors", "squares"))
            value, low, high = rate(errors, squares, counts.frames, size)
            row |= {f"{unit}s": size * counts.frames, f"{unit}_errors": errors}
            row |= {name: value, f"{name}_low": low, f"{name}_high": high}
        return row

    def table(self) -> str:
        """The rates as text."""
        return report.table(self._settings, self.rows())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_atomically(Path(path), csv_bytes(self.rows()))

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The curves as a Matplotlib figure, which is also saved if `path` is given."""
        from .._figures import save

        figure = report.figure(self._settings, self.rows())
        if path is not None:
            save(figure, Path(path))
        return figure

    def _save(self, path: Path) -> None:
        points = [
            {"ebno_db": ebno_db, "batches": batches, "counts": [each._asdict() for each in counts]}
            for ebno_db, (batches, counts) in zip(self._settings.ebno_db, self._points, strict=True)
        ]
        content = {
            "format": FORMAT_NAME,
            "format_version": FORMAT_VERSION,
            "versions": self._versions,
            "settings": self.settings,
            "points": points,
        }
        write_atomically(path, json.dumps(content, indent=1).encode() + b"\n")


def load_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """Open a saved sweep, finished or not, from its folder or its ``sweep.json``."""
    file = Path(path).expanduser()
    file = file / FILE_NAME if file.is_dir() else file
    if not file.is_file():
        raise FileNotFoundError(f"`path` must be a sweep's folder or file, but {file} is missing.")
    try:
        content = json.loads(file.read_bytes())
        if content["format"] != FORMAT_NAME:
            raise ValueError(f"its format is {content['format']!r}")
        if content["format_version"] <= FORMAT_VERSION:
            return _from_content(content)
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(
            f"{file} is not an intact {FILE_NAME} ({type(error).__name__}: {error}). Restore it, "
            "or run the sweep again into another folder."
        ) from error
    raise ValueError(
        f"{file} has format {content['format_version']}, but this sionna_odemmse reads formats up "
        f"to {FORMAT_VERSION}. Upgrade the package."
    )


def _from_content(content: dict[str, Any]) -> SweepResult:
    stored = {"passes": 1} | content["settings"]
    settings = Settings(
        **{field.name: stored[field.name] for field in dataclasses.fields(Settings)}
    )
    if any(stored[name] != value for name, value in settings.as_dict().items()):
        raise ValueError("a setting has no value")
    if tuple(point["ebno_db"] for point in content["points"]) != settings.ebno_db:
        raise ValueError("its points are not those of its settings")
    points = [
        Point(
            point["batches"],
            tuple(Counts(*map(c.__getitem__, Counts._fields)) for c in point["counts"]),
        )
        for point in content["points"]
    ]
    for batches, counts in points:
        frames = min(batches * settings.frames_per_batch, settings.frame_limit)
        if len(counts) != len(settings.detectors) or not all(
            each.frames + each.nan_frames == frames and all(type(x) is int and x >= 0 for x in each)
            for each in counts
        ):
            raise ValueError("its counts do not match its settings")
    return SweepResult(settings, dict(content["versions"]), points)
