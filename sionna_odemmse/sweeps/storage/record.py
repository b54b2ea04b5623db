"""A sweep's progress, and its file format."""

import dataclasses
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...links import models, releases
from ...links.zeros import Zeros
from ...utils import checks
from ..setup.settings import ADDED, Settings
from . import growth
from .counts import UNITS, Counts

# A release that changes the layout raises this number, and migrates every earlier one on loading.
FORMAT_VERSION = 7
FORMAT_NAME = "sionna_odemmse.sweep"
FILE_NAME = "sweep.json"
MARKS = 64  # the parities with which each of a probe's outputs ends, on a user's link
CHOOSING_A_DEVICE = (
    "CUDA_VISIBLE_DEVICES=-1 hides the GPUs, and under Sionna 2, sionna.phy.config.device chooses."
)

Point = tuple[Counts, ...]  # of the first frames of one Eb/N0 value, for each detector


class Span(NamedTuple):
    """A range of frames within one batch, and the detectors that have yet to run on them."""

    start: int
    stop: int
    columns: tuple[int, ...]


class Batch(NamedTuple):
    counts: Point  # which are zero for a detector that did not run
    failures: dict[str, str]  # the error of each detector that raised one, by its label


class Probe(NamedTuple):
    """A few numbers from one extra batch, which show whether anything has changed since."""

    ebno_db: float
    samples: list[float]
    outputs: list[list[float]]  # for each detector; empty for one that has just been added
    untrained: list[str]  # the labels of layers whose weights are those they were made with
    units: dict[str, int] | None = None  # of a frame, where the settings do not tell them
    user_bits: Sequence[int] = ()  # of each user's block, on the PUSCH


class Machine(NamedTuple):
    """What a process simulates with."""

    versions: dict[str, str]
    device: str  # its kind, on which the random samples and the rounding depend


@dataclasses.dataclass
class Record:
    settings: Settings
    versions: list[dict[str, str]]  # of the packages, for each set of them that added counts
    probe: Probe | None  # the first format has none
    points: dict[float, Point] = dataclasses.field(default_factory=dict)
    without_path: Zeros | None = None  # in the user's own channels
    failures: dict[str, str] = dataclasses.field(default_factory=dict)  # the first of each detector
    device: str | None = None  # its kind; unknown up to format 4
    target_rate: float | None = None  # for which points are added; None if the range is fixed
    reference: str = ""  # the label with which errors are paired: the first, as the sweep began
    left_out: tuple[str, ...] = ()  # labels that only the file has, which is then never written

    def __post_init__(self) -> None:
        self.reference = self.reference or self.settings.labels[0]

    def with_detectors(self, wanted: Settings) -> "Record":
        """This record with the `wanted` detectors, of which a new one has no counts yet."""
        had = self.settings.labels

        def arranged(values: Any, missing: Any) -> list[Any]:
            return [values[had.index(x)] if x in had else missing for x in wanted.labels]

        return dataclasses.replace(
            self,
            settings=dataclasses.replace(self.settings, detectors=wanted.detectors),
            points={key: tuple(arranged(x, Counts())) for key, x in self.points.items()},
            probe=self.probe and self.probe._replace(outputs=arranged(self.probe.outputs, [])),
            left_out=tuple(x for x in had if x not in wanted.labels),
        )

    @property
    def units_per_frame(self) -> dict[str, int]:
        return (self.probe and self.probe.units) or self.settings.units_per_frame

    def at(self, ebno_db: float) -> Point:
        return self.points.get(ebno_db, (Counts(),) * len(self.settings.detectors))

    def errors(self, counts: Counts) -> int:
        """The number of wrong blocks, as they count towards the target.

        Where frames share drops, this is the number of independent errors that would give a rate
        as precise. It is at most the number of drops with errors.
        """
        if self.settings.frames_per_drop == 1 or not counts.block_errors:
            return counts.block_errors
        return counts.block_errors**2 // counts.block_squares

    def finished(self, point: Point) -> bool:
        enough = point[0].all_frames >= self.settings.max_frames or all(
            self.errors(each) >= self.settings.target_errors for each in point
        )
        return enough and _is_level(point)

    def spans(self, ebno_db: float) -> Iterator[Span]:
        """A point's remaining frames, in order. An added detector first catches up on its own.

        A lower `max_frames` may have split a batch.
        """
        had, size = [x.all_frames for x in self.at(ebno_db)], self.settings.batch_size
        start, last = min(had), self.settings.max_frames
        while start < last:
            stop = min((start // size + 1) * size, last, *(x for x in had if x > start))
            yield Span(start, stop, tuple(k for k, x in enumerate(had) if x <= start))
            start = stop

    def next_point(self) -> float | None:
        """The first Eb/N0 that needs more batches, or else one to add, or None."""
        for ebno_db in (*self._due(), *(x for x in self.points if not _is_level(self.at(x)))):
            if not self.finished(self.at(ebno_db)):
                return float(ebno_db)
        return min((round(x, 9) + 0.0 for x in self.needs() if isinstance(x, float)), default=None)

    def _due(self) -> Iterator[float]:
        """The points up to the first without any error, after which the rest are skipped."""
        for ebno_db in self.settings.ebno_db:
            yield ebno_db
            if not any(each.block_errors for each in self.at(ebno_db)):
                return

    def needs(self) -> list[float | str | None]:
        """Each detector's `growth.need`. It is None while points are unfinished, or were given."""
        points = {ebno_db: self.at(ebno_db) for ebno_db in self._due()}
        if self.target_rate is None or not all(map(self.finished, points.values())):
            return [None] * len(self.settings.detectors)
        given = self.settings, self.units_per_frame
        return [
            growth.need(*given, dict(zip(points, curve, strict=True)), self.target_rate)
            for curve in zip(*points.values(), strict=True)
        ]

    def add(self, ebno_db: float) -> None:
        points = *self.settings.ebno_db, ebno_db
        self.settings = dataclasses.replace(self.settings, ebno_db=points)

    def as_bytes(self) -> bytes:
        content = {
            "format": FORMAT_NAME,
            "format_version": FORMAT_VERSION,
            "versions": self.versions[0],
            "later_versions": self.versions[1:],
            "device": self.device,
            "settings": self.settings.as_dict(),
            "target_rate": self.target_rate,
            "points": [
                {"ebno_db": ebno_db, "counts": [each._asdict() for each in self.at(ebno_db)]}
                for ebno_db in self.settings.ebno_db
            ],
            "probe": self.probe and self.probe._asdict(),
            "without_path": self.without_path and self.without_path._asdict(),
            "failures": self.failures,
            "reference": self.reference,
        }
        return json.dumps(content, indent=1).encode() + b"\n"


def _is_level(point: Point) -> bool:
    return len({each.all_frames for each in point}) == 1


def file_of(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    return file / FILE_NAME if file.is_dir() else file


def load(path: str | os.PathLike[str]) -> Record:
    file = file_of(path)
    if not file.is_file():
        raise FileNotFoundError(f"`path` must be a sweep's folder or file, but {file} is missing.")
    try:
        content = json.loads(file.read_bytes())
        if content["format"] != FORMAT_NAME:
            raise ValueError(f"its format is {content['format']!r}")
        if content["format_version"] <= FORMAT_VERSION:
            return _from_content(_migrated(content))
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(
            f"{file} is not an intact {FILE_NAME} ({type(error).__name__}: {error}). Restore it, "
            "or run the sweep again into another folder."
        ) from error
    raise ValueError(
        f"{file} has format {content['format_version']}, but this sionna_odemmse reads formats up "
        f"to {FORMAT_VERSION}. Upgrade the package."
    )


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    version = content["format_version"]
    before = {name: value for name, (since, value) in ADDED.items() if since > version}
    content = content | {"settings": content["settings"] | before}
    steps = _from_format_1, _from_format_2, _from_format_3, _from_format_4, _from_format_5
    for step in (*steps, _from_format_6)[version - 1 :]:
        content = step(content)
    return content


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    stored, points = content["settings"], []
    for point in content["points"]:
        frames = min(point["batches"] * stored["batch_size"], stored["max_frames"])
        if any(each["frames"] + each["nan_frames"] != frames for each in point["counts"]):
            raise ValueError("its counts do not match its settings")
        later = dict.fromkeys(Counts._fields[Counts._fields.index("paired") :], 0)
        points.append(point | {"counts": [later | each for each in point["counts"]]})
    return content | {"points": points, "later_versions": [], "probe": None}


def _from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """Migrate content of format 2, which left frames with NaN out of the errors.

    Their share of the covariances is not known.
    """
    sizes = _settings(content).units_per_frame
    for counts in (each for point in content["points"] for each in point["counts"]):
        for unit in UNITS:
            counts[f"{unit}_errors"] += counts["nan_frames"] * sizes[unit]
            counts[f"{unit}_squares"] += counts["nan_frames"] * sizes[unit] ** 2
    return content | {"without_path": None, "failures": {}}


def _from_format_3(content: dict[str, Any]) -> dict[str, Any]:
    """Migrate content of format 3, which lacks the release of a 3GPP model.

    The model had the default release of the Sionna that began the sweep.
    """
    if content["settings"]["channel"] in models.STANDARD:
        content["settings"]["spec_version"] = releases.default(content["versions"]["sionna"])
    for counts in (each for point in content["points"] for each in point["counts"]):
        counts["imprecise"] = 0
    return content


def _from_format_4(content: dict[str, Any]) -> dict[str, Any]:
    """Migrate content of format 4, which lacks the device and the count of missing users.

    Its range is fixed, so that it stays complete.
    """
    zeros = content["without_path"] and content["without_path"] | {"missing": 0}
    return content | {"without_path": zeros, "device": None, "target_rate": None}


def _from_format_5(content: dict[str, Any]) -> dict[str, Any]:
    """Migrate content of format 5, whose frames have no known cost."""
    for counts in (each for point in content["points"] for each in point["counts"]):
        counts.update(costed=0, multiplications=0)
    return content


def _from_format_6(content: dict[str, Any]) -> dict[str, Any]:
    """Migrate content of format 6, in which all detectors have run together."""
    for counts in (each for point in content["points"] for each in point["counts"]):
        counts.update(timed=counts["paired"], user_errors=[], lost_squares=0)
    probe = content["probe"] and content["probe"] | {"untrained": []}
    return content | {"probe": probe, "reference": next(iter(content["settings"]["detectors"]))}


def _settings(content: dict[str, Any]) -> Settings:
    return Settings(**{x.name: content["settings"][x.name] for x in dataclasses.fields(Settings)})


def _counts(stored: dict[str, Any]) -> Counts:
    found = Counts(*map(stored.__getitem__, Counts._fields))
    return found._replace(user_errors=tuple(found.user_errors))


def _from_content(content: dict[str, Any]) -> Record:
    stored, settings = content["settings"], _settings(content)
    if any(stored[name] != value for name, value in settings.as_dict().items()):
        raise ValueError("a setting has no value")
    if tuple(point["ebno_db"] for point in content["points"]) != settings.ebno_db:
        raise ValueError("its points are not those of its settings")
    points = {x["ebno_db"]: tuple(map(_counts, x["counts"])) for x in content["points"]}
    for counts in points.values():
        if len(counts) != len(settings.detectors) or not all(
            each.all_frames <= settings.max_frames
            and all(
                type(x) is int and x >= 0
                for x in (*each._replace(user_errors=()), *each.user_errors)
                if x != ()
            )
            for each in counts
        ):
            raise ValueError("its counts do not match its settings")
    versions = [dict(x) for x in (content["versions"], *content["later_versions"])]
    probe = content["probe"] and Probe(**content["probe"])
    without_path = content["without_path"] and Zeros(**content["without_path"])
    failures, device = dict(content["failures"]), content["device"]
    target = content["target_rate"] and checks.between("target_rate", content["target_rate"], 0, 1)
    more = without_path, failures, device, target, content["reference"]
    return Record(settings, versions, probe, points, *more)
