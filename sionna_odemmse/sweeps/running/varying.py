"""Runs a sweep over a setting, as ordinary sweeps in folders of their own."""

import contextlib
import hashlib
from pathlib import Path

from ...utils.files import one_line, write_atomically
from ..setup.settings import Running
from ..setup.study import Study
from ..setup.variation import Variation
from ..storage import folders, locks, series
from ..storage.record import FILE_NAME, Record
from . import counting


def _planned(variation: Variation, values: list) -> tuple[dict[str, Study], series.Index]:
    studies, levels = zip(*map(variation.studies, values), strict=True)
    index = series.Index(variation.name, values, variation.described, levels[0] is not None)
    return dict(zip(index.folders(), levels[: index.has_level] + studies, strict=True)), index


def default_folder(variation: Variation, parent: Path) -> Path:
    """The folder for these settings, or else that of a sweep which they only extend."""
    studies, _ = _planned(variation, variation.values)
    names = repr([(name, x.settings.folder_name()) for name, x in studies.items()])
    own = parent / f"over-{variation.name}-{hashlib.sha256(names.encode()).hexdigest()[:8]}"
    for folder in [] if own.exists() else sorted(parent.glob(f"{own.name[:-8]}*")):
        with contextlib.suppress(ValueError, OSError, KeyError):
            if all(folders.extends(studies[x], y) for x, y in series.load(folder)[0].items()):
                return folder
    return own


def count(
    variation: Variation, running: Running, folder: Path | None
) -> tuple[dict[str, Record], series.Index]:
    """Run or resume all sweeps, with those of the values that the folder already has."""
    values, stored = variation.values, None
    if folder is not None and folders.holds_a_sweep(folder, running.plot_format, variation.name):
        stored = series.index_in(folder)
    if folder and stored:
        folders.check_labels(stored.detectors, variation.described, folder)
        parts = stored._replace(has_level=False).folders()
        begun = [value for name, value in parts.items() if (folder / name / FILE_NAME).exists()]
        # An equal value of another type, such as 1.0 for 1, keeps its folder.
        values = [next((x for x in begun if x == value), value) for value in values]
        if any(x not in values for x in begun):
            values = begun + [x for x in values if x not in begun]
            if values != begun and all(isinstance(x, int | float) for x in values):
                values.sort()
    studies, index = _planned(variation, values)
    for name, study in studies.items():  # so that nothing is refused after hours
        counting.checked(study, running, folder and folder / name)
    with locks.locked(folder):
        if folder is not None:
            # Detectors that this call leaves out stay in the file, and the first stays first.
            fewer = stored and index.detectors.keys() < stored.detectors.keys()
            whole = stored._replace(values=values) if stored and fewer else index
            write_atomically(folder / FILE_NAME, whole.as_bytes())
        titles = {name: one_line(f"{index.name}={x}") + " " for name, x in index.folders().items()}
        titles[series.LEVEL] = ""
        found = {
            name: counting.count(study, running, folder and folder / name, titles[name])
            for name, study in studies.items()
        }
    return found, index
