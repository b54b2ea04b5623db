"""Runs a sweep point by point, saving as it goes."""

import contextlib
import math
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
from numpy.typing import ArrayLike
from tqdm import tqdm

from . import cluster, report
from .counts import Counts
from .results import FILE_NAME, Point, SweepResult, load_sweep
from .settings import Settings

CSV_NAME, PLOT_NAME = "sweep.csv", "sweep.png"
_SAVE_INTERVAL = 2.0  # seconds
# These decide the samples and the detectors' arithmetic.
_DECISIVE = ("sionna_odemmse", "sionna", "tensorflow")


def sweep(
    detectors: Sequence[str] = Settings.detectors,
    *,
    num_streams: int = Settings.num_streams,
    num_rx_ant: int = Settings.num_rx_ant,
    modulation: str = Settings.modulation,
    channel: str | None = None,
    tx_corr: float | None = None,
    rx_corr: float | None = None,
    coderate: float | None = None,
    code_length: int = Settings.code_length,
    ebno_db: ArrayLike | None = None,
    target_errors: int = Settings.target_errors,
    max_frames: int | None = None,
    batch_size: int | None = None,
    seed: int = Settings.seed,
    precision: str = Settings.precision,
    passes: int = Settings.passes,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> SweepResult:
    """Measure the error rates of several detectors on the same samples.

    A frame is one vector, or one codeword on each stream if there is a code.

    Parameters
    ----------
    detectors : list of str
        "ode", "tode", "rkcd", "sor", "oamp", or Sionna's "lmmse" and "ep". Settings follow a
        colon: "rkcd:num_iter=8,damping=10".
    num_streams, num_rx_ant : int
    modulation : "bpsk" | "4pam" | "8pam" | "qpsk" | "16qam" | "64qam" | "256qam" | "1024qam"
    channel : "rayleigh" | "kronecker" | None
        None: Kronecker if a correlation is given.
    tx_corr, rx_corr : float or None
        The exponential correlation at each side. A Kronecker channel with neither has 0.5 at both.
    coderate, code_length
        A 5G LDPC code, as for `MIMOLink`.
    ebno_db : list of float or None
        None: a range that suits the link.
    target_errors : int
        A point ends when every detector has this many wrong vectors (codewords, if coded).
    max_frames : int or None
        Or after this many frames. None: 100,000, or 1,000 if coded.
    batch_size : int or None
        Frames in a batch. None: from the antenna counts.
    seed : int
    precision : "single" | "double"
    out : folder or None
        Where to save the counts, a CSV file and a plot. The same call resumes from there.
    scheduler : address, Dask client or None
        A Dask Distributed cluster to run the batches on.
    progress : bool
    """
    settings = Settings(
        detectors=detectors,
        num_streams=num_streams,
        num_rx_ant=num_rx_ant,
        modulation=modulation,
        channel=channel,
        tx_corr=tx_corr,
        rx_corr=rx_corr,
        coderate=coderate,
        code_length=code_length,
        ebno_db=ebno_db,
        target_errors=target_errors,
        max_frames=max_frames,
        batch_size=batch_size,
        seed=seed,
        precision=precision,
        passes=passes,
    )
    result = run(settings, None if out is None else Path(out).expanduser(), scheduler, progress)
    for note in report.nan_notes(result.rows()):
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    return result


def run(settings: Settings, folder: Path | None, scheduler: Any, progress: bool) -> SweepResult:
    saved = _saved(settings, folder)  # before the slow start, so that a wrong folder fails at once
    with contextlib.ExitStack() as stack:
        if saved is not None and saved.complete:
            result = saved
            stack.enter_context(_locked(folder))
        else:
            executor = stack.enter_context(cluster.executor(scheduler))
            versions = executor.prepare(settings)
            stack.enter_context(_locked(folder))
            result = _saved(settings, folder) or SweepResult(settings, versions)
            _check_versions(result, versions, folder)
            _simulate(result, executor, None if folder is None else folder / FILE_NAME, progress)
        if folder is not None:
            result.to_csv(folder / CSV_NAME)
            result.plot(folder / PLOT_NAME)
    return result


def _saved(settings: Settings, folder: Path | None) -> SweepResult | None:
    """The results in the folder, which must have been made with these settings."""
    if folder is None:
        return None
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"`out` must be a folder, but {folder} is a file.")
    if not (folder / FILE_NAME).exists():
        for name in (CSV_NAME, PLOT_NAME):
            if (folder / name).exists():
                raise ValueError(f"{folder} holds a {name} of another run. Choose another `out`.")
        return None
    saved, wanted = load_sweep(folder), settings.as_dict()
    changed = [
        f"`{name}` was {value}, not {wanted[name]}"
        for name, value in saved.settings.items()
        if value != wanted[name]
    ]
    if changed:
        raise ValueError(
            f"{folder} holds a sweep with other settings ({'; '.join(changed)}). Choose another "
            "`out`."
        )
    return saved


def _check_versions(result: SweepResult, versions: dict[str, str], folder: Path | None) -> None:
    changed = [name for name in _DECISIVE if result.versions.get(name) != versions[name]]
    if changed:
        began = ", ".join(f"{name} {result.versions.get(name)}" for name in changed)
        raise ValueError(
            f"The sweep in {folder} began with {began}, and other versions may count differently. "
            "Install that to resume it, or choose another `out`."
        )


@contextlib.contextmanager
def _locked(folder: Path | None) -> Iterator[None]:
    """The operating system releases the lock when its process dies."""
    if folder is None:
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / ".sweep.lock").acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another `out`."
        ) from None
    with held:
        yield


def _simulate(
    result: SweepResult, executor: cluster.Local | cluster.Cluster, file: Path | None, show: bool
) -> None:
    settings, points = result._settings, result._points
    most = math.ceil(settings.frame_limit / settings.frames_per_batch)
    saved_at = -math.inf

    def save(after: float) -> None:
        nonlocal saved_at
        if file is not None and time.monotonic() - saved_at >= after:
            result._save(file)
            saved_at = time.monotonic()

    save(after=0)
    while (index := result._next_point()) is not None:
        ebno_db = settings.ebno_db[index]
        label = f"[{index + 1}/{len(points)}] Eb/N0 {ebno_db:5g} dB"
        layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        stream = executor.batches(settings, ebno_db, range(points[index].batches, most))
        bar = tqdm(desc=label, total=1.0, bar_format=layout, mininterval=1, disable=not show)
        with contextlib.closing(stream), bar:
            try:
                for counts in stream:
                    # One assignment, so that Ctrl-C cannot leave half a batch counted.
                    old = points[index]
                    points[index] = Point(
                        old.batches + 1, tuple(map(Counts.plus, old.counts, counts))
                    )
                    _show(bar, points[index], settings)
                    if result._finished(points[index]):
                        break
                    save(after=_SAVE_INTERVAL)
            finally:
                save(after=0)


def _show(bar: tqdm, point: Point, settings: Settings) -> None:
    frames = point.counts[0].frames + point.counts[0].nan_frames
    fewest = min(each.block_errors + each.nan_frames for each in point.counts)
    done = min(max(frames / settings.frame_limit, fewest / settings.target_errors), 1.0)
    bar.set_postfix_str(f"{frames} frames, at least {fewest} errors", refresh=False)
    bar.n = done
    bar.update(0)
