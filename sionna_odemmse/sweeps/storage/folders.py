"""A sweep's folder: finding it, and deciding whether its counts may be added to."""

import contextlib
import dataclasses
from pathlib import Path

import numpy as np
import sionna

from ...utils.files import one_line
from ..setup import detectors
from ..setup.settings import Settings
from ..setup.study import Study
from . import record, series
from .record import CHOOSING_A_DEVICE, FILE_NAME, MARKS, Machine, Probe, Record

CSV_NAME = "sweep.csv"
_SAME = 0.02  # of a probe's numbers: well above a solver's tolerance and another CPU's rounding


def plot_name(plot_format: str) -> str:
    return f"sweep.{plot_format}"


def _of_detectors(old: dict[str, str], new: dict[str, str]) -> list[str]:
    found = [
        f"the weights or settings of {one_line(label)!r} were {old[label]}, not {new[label]}"
        for label in old
        if new.get(label, old[label]) != old[label]
    ]
    if not (old.keys() <= new.keys() or new.keys() <= old.keys()):
        found.append(f"`detectors` was {list(old)}, not {list(new)}; to add one, name them all")
    return found


def _differences(stored: Settings, study: Study) -> list[str]:
    was, wanted = stored.binding(), study.settings.binding()
    wanted |= {name: was[name] for name in study.left_open}
    if wanted["batch_size"] == min(was["batch_size"], study.settings.max_frames):
        wanted["batch_size"] = was["batch_size"]
    found = _of_detectors(dict(was.pop("detectors")), dict(wanted["detectors"]))
    return found + [f"`{x}` was {was[x]}, not {wanted[x]}" for x in was if was[x] != wanted[x]]


def _refuse(changes: list[str], folder: Path) -> None:
    if changes:
        raise ValueError(
            f"{folder} holds a sweep with other settings ({'; '.join(changes)}). Choose another "
            "`out`."
        )


def check_labels(old: dict[str, str], new: dict[str, str], folder: Path) -> None:
    _refuse(_of_detectors(old, new), folder)


def default_folder(study: Study, parent: Path) -> Path:
    """The folder for these settings, or else that of a sweep which they only extend."""
    settings = study.settings
    own = parent / settings.folder_name()
    if own.exists():
        return own
    # Up to format 3, a name did not depend on the release of a 3GPP model.
    earlier = parent / settings.folder_name(without="spec_version")
    with contextlib.suppress(ValueError, OSError):
        if record.load(earlier).settings.spec_version == settings.spec_version:
            return earlier
    for file in sorted(parent.glob(f"{own.name[:-8]}*/{FILE_NAME}")):
        with contextlib.suppress(ValueError, OSError):
            if extends(study, record.load(file)):
                return file.parent
    return own


def extends(study: Study, found: Record) -> bool:
    """Whether a study asks for all that a stored sweep has, and perhaps for more."""
    settings, stored = study.settings, found.settings
    both_grow = bool(found.target_rate and study.target_rate)
    within = both_grow or set(stored.ebno_db) <= {*settings.ebno_db, *study.points}
    within &= stored.target_errors <= settings.target_errors
    within &= stored.max_frames <= settings.max_frames
    if stored.labels != settings.labels:  # The earlier command must still get its result.
        within &= set(stored.labels) < set(settings.labels) and found.next_point() is None
        within &= _line(found.versions[0].get("sionna", "")) == _line(sionna.__version__)
    return within and not _differences(stored, study)


def _line(sionna_version: str) -> str:
    return sionna_version.split(".")[0]


def holds_a_sweep(folder: Path, plot_format: str, over: str | None) -> bool:
    """Whether a folder has a sweep over this setting, or over none. Anything else is refused."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"`out` must be a folder, but {folder} is a file.")
    if not (folder / FILE_NAME).exists():
        for name in (CSV_NAME, plot_name(plot_format)):
            if (folder / name).exists():
                raise ValueError(f"{folder} holds a {name} of another run. Choose another `out`.")
        return False
    index = series.index_in(folder)
    was = index.name if index else None
    _refuse([f"`over` was {was}, not {over}"] * (was != over), folder)
    return True


def saved(study: Study, folder: Path | None, plot_format: str) -> Record | None:
    """The folder's record, extended to the detectors, points and targets that are wanted now."""
    if folder is None or not holds_a_sweep(folder, plot_format, None):
        return None
    found, wanted = record.load(folder), study.settings
    _refuse(_differences(found.settings, study), folder)
    found = found.with_detectors(wanted)
    found.without_path = found.without_path or study.without_path
    found.target_rate = study.target_rate
    counted = max(each.all_frames for point in found.points.values() for each in point)
    found.settings = dataclasses.replace(
        found.settings,
        ebno_db=found.settings.ebno_db + study.points,
        target_errors=wanted.target_errors,
        max_frames=max(wanted.max_frames, counted, found.settings.batch_size),
    )
    if found.left_out and found.next_point() is not None:
        raise ValueError(
            f"The sweep in {folder} needs more frames, and also has {list(found.left_out)}. Name "
            "those in `detectors` too, or choose another `out`."
        )
    return found


def _alike(old: list[float], new: list[float]) -> bool:
    """Whether two excerpts of probes agree.

    A few numbers may differ, where an iteration or a decision was on the edge.
    """
    if len(old) != len(new):
        return False
    margin = _SAME * (np.abs(old) + 0.1 * np.median(np.abs(old)))
    return bool(np.mean(np.abs(np.subtract(old, new)) > margin) <= 0.1)


def _same_output(found: Record, versions: dict[str, str], old: list, new: list) -> bool:
    """Whether a detector's probes agree.

    Error counts miss a small edit of a user's link. So while its software stays the same, all but
    two marks must too.
    """
    if not found.settings.is_own:
        return _alike(old, new)
    turned = np.not_equal(old[-MARKS:], new[-MARKS:]).sum()
    is_exact = found.versions == [versions] and found.device == "cpu"
    return _alike(old[:-MARKS], new[:-MARKS]) and not (is_exact and turned > 2)


def _changes(found: Record, versions: dict[str, str], probe: Probe) -> list[str]:
    settings, began = found.settings, found.versions[0].get("sionna", "")
    if _line(began) != _line(versions["sionna"]):
        return [f"Sionna {began} draws other random samples than Sionna {versions['sionna']}"]
    if found.probe is None:
        # The first format had no probe. Since then, only OAMP without weights has been redefined.
        same = [
            detectors.name_of(text) != "oamp"
            or detectors.parse(text)[1].get("learnable", False)
            or not any(point[k].all_frames for point in found.points.values())
            for k, text in enumerate(settings.descriptions)
        ]
    elif found.probe.units != probe.units or not _alike(found.probe.samples, probe.samples):
        return ["the link has changed" if settings.is_own else "the random samples have changed"]
    else:
        pairs = zip(found.probe.outputs, probe.outputs, strict=True)
        same = [not old or _same_output(found, versions, old, new) for old, new in pairs]
    labels = (
        one_line(label) for label, kept in zip(settings.labels, same, strict=True) if not kept
    )
    return [
        f"the {'link or the ' * settings.is_own}detector {label!r} has changed" for label in labels
    ]


def check_resumable(found: Record, machine: Machine, probe: Probe, folder: Path | None) -> None:
    """Let this machine add to the record, if it simulates the same thing."""
    versions, device = machine
    if found.device not in (None, device):
        raise ValueError(
            f"The sweep in {folder} cannot go on, because it began on the device {found.device} "
            f"and would now run on {device}, whose samples or rounding differ. Run it on "
            f"{found.device}, or choose another `out`. {CHOOSING_A_DEVICE}"
        )
    if changes := _changes(found, versions, probe):
        others = [f"{x} {v}" for x, v in found.versions[-1].items() if v != versions.get(x)]
        raise ValueError(
            f"The sweep in {folder} cannot go on, because {' and '.join(changes)}. Go back to "
            f"{', '.join(others) or 'what it began with'}, or choose another `out`."
        )
    kept = found.probe or probe
    outputs = [old or new for old, new in zip(kept.outputs, probe.outputs, strict=True)]
    found.probe, found.device = probe._replace(samples=kept.samples, outputs=outputs), device
    if versions not in found.versions:
        found.versions.append(versions)
