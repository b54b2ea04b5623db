"""Runs an ordinary sweep point by point, saving as it goes."""

import contextlib
import dataclasses
import math
import time
import warnings
from pathlib import Path

from tqdm import tqdm

from ..setup.settings import Running
from ..setup.study import Study
from ..storage import folders, locks
from ..storage.counts import Counts
from ..storage.record import FILE_NAME, Record, load
from . import cluster

_SAVE_INTERVAL = 2.0  # seconds


def checked(study: Study, running: Running, folder: Path | None) -> Record | None:
    """The folder's record for this study, after the checks that need no slow start."""
    found = folders.saved(study, folder, running.plot_format)
    if found is None and (fault := study.settings.code_fault):
        raise ValueError(fault)
    return found


def count(study: Study, running: Running, folder: Path | None, title: str = "") -> Record:
    """Run or resume a sweep. Its progress bars begin with the `title`."""
    found = checked(study, running, folder)
    with contextlib.ExitStack() as stack:
        if found is None or found.next_point() is not None or study.may_have_changed:
            if found is not None:
                began_with = found.versions[0].get("sionna_odemmse", "0.1.0")
                study = study.continuing(found.settings, began_with, found.reference)
            executor = stack.enter_context(cluster.executor(running))
            probe_at = found.probe.ebno_db if found and found.probe else study.points[0]
            machine, probe = executor.prepare(study, probe_at)
            stack.enter_context(locks.locked(folder))
            found = folders.saved(study, folder, running.plot_format) or Record(
                dataclasses.replace(study.settings, ebno_db=study.points),
                [machine.versions],
                probe,
                without_path=study.without_path,
                target_rate=study.target_rate,
            )
            try:
                folders.check_resumable(found, machine, probe, folder)
            except ValueError as error:
                if (
                    folder is None
                    or study.may_have_changed
                    or (found := _with_fixed_range(study, running, folder)) is None
                ):
                    raise
                warnings.warn(f"No points are added. {error}", RuntimeWarning, stacklevel=5)
            else:
                file = None if found.left_out else folder and folder / FILE_NAME
                _simulate(found, executor, file, running.progress, title)
        else:
            stack.enter_context(locks.locked(folder))
            _save_new_targets(study, running, folder)
        return found


def _with_fixed_range(study: Study, running: Running, folder: Path) -> Record | None:
    """The folder's sweep, if it had a fixed range and lacks nothing but added points.

    Up to version 0.4 every range was fixed, and such a sweep's command must still show it.
    """
    fixed = study._replace(points=study.settings.ebno_db, target_rate=None)
    found = folders.saved(fixed, folder, running.plot_format)
    return found if found and not load(folder).target_rate and found.next_point() is None else None


def _save_new_targets(study: Study, running: Running, folder: Path | None) -> None:
    """Save a finished sweep's changed targets, which need no new frame.

    A record that has not changed is left as it is.
    """
    found = folders.saved(study, folder, running.plot_format)
    if folder and found and not found.left_out and found.as_bytes() != load(folder).as_bytes():
        locks.OwnFile(folder / FILE_NAME).write(found.as_bytes())


def _simulate(
    found: Record,
    executor: cluster.Local | cluster.Cluster,
    file: Path | None,
    show: bool,
    title: str,
) -> None:
    saved_at = -math.inf
    own = None if file is None else locks.OwnFile(file)

    def save(after: float) -> None:
        nonlocal saved_at
        if own is not None and time.monotonic() - saved_at >= after:
            own.write(found.as_bytes())
            saved_at = time.monotonic()

    save(after=0)
    while (ebno_db := found.next_point()) is not None:
        found.add(ebno_db)
        settings = found.settings
        label = (
            f"[{settings.ebno_db.index(ebno_db) + 1}/{len(settings.ebno_db)}] Eb/N0 {ebno_db:5g} dB"
        )
        layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        stream = executor.batches(ebno_db, found.spans(ebno_db))
        bar = tqdm(
            desc=title + label, total=1.0, bar_format=layout, mininterval=1, disable=not show
        )
        with contextlib.closing(stream), bar:
            try:
                for counts, failures in stream:
                    found.failures = failures | found.failures
                    # One assignment, so that Ctrl-C cannot leave half a batch counted.
                    found.points[ebno_db] = tuple(map(Counts.plus, found.at(ebno_db), counts))
                    _show(bar, found, ebno_db)
                    if found.finished(found.at(ebno_db)):
                        break
                    with contextlib.suppress(PermissionError):  # the file may be open elsewhere
                        save(after=_SAVE_INTERVAL)
            finally:
                save(after=0)


def _show(bar: tqdm, found: Record, ebno_db: float) -> None:
    point, settings = found.at(ebno_db), found.settings
    frames, fewest = min(x.all_frames for x in point), min(map(found.errors, point))
    bar.set_postfix_str(f"{frames} frames, at least {fewest} errors", refresh=False)
    bar.n = min(max(frames / settings.max_frames, fewest / settings.target_errors), 1.0)
    bar.update(0)
