"""The function `sweep`."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..links import coding, models, releases, slot, synonyms
from ..utils.checks import Precision
from .reporting import rows
from .reporting.results import SweepResult, load_sweep
from .running import counting, varying
from .setup import modulations
from .setup.settings import PlotFormat, Running
from .setup.study import Study
from .setup.variation import Variation
from .storage import folders


@synonyms.with_hints
def sweep(
    detectors: Any = ("lmmse", "ode", "tode", "rkcd", "sor", "oamp"),
    *,
    over: Mapping[str, Any] | None = None,
    link: Literal["flat", "pusch"] | Callable[..., Any] = "flat",
    num_streams: int | None = None,
    num_rx_ant: int | None = None,
    modulation: modulations.Name | str | None = None,
    channel: models.Name | np.ndarray | None = None,
    tx_corr: float | None = None,
    rx_corr: float | None = None,
    coderate: float | None = None,
    code_length: int = coding.DEFAULT_LENGTH,
    ebno_db: ArrayLike | None = None,
    target_errors: int = 500,
    max_frames: int | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    precision: Precision = "single",
    passes: int = 1,
    k_factor_db: float | None = None,
    angles: ArrayLike | None = None,
    csi_error: float = 0.0,
    normalize: models.Normalize = True,
    skip_zeros: bool | None = None,
    frames_per_drop: int | None = None,
    spec_version: releases.Name | None = None,
    coherence: int = 1,
    mcs: int | Sequence[int] | None = None,
    num_prbs: int | None = None,
    speed: float | None = None,
    csi: slot.Csi | None = None,
    out: str | Path | None = None,
    plot_format: PlotFormat = "png",
    scheduler: Any = None,
    worker_timeout: float = 600.0,
    progress: bool = True,
) -> SweepResult:
    """Measure the error rates of several detectors on the same samples.

    A frame is one vector, or one codeword on each stream if there is a code. On the PUSCH it is a
    slot, and on a link of your own an item of the batch. A point ends when every detector has
    `target_errors` errors, or after `max_frames`. The points after one without any error are
    skipped.

    Parameters
    ----------
    detectors : list or mapping
        A list of text such as "rkcd:num_iter=8" or "LABEL=rkcd", or a mapping from labels to text,
        layer instances or functions of (y, h, s). Text names one of "ode", "tode", "rkcd", "sor",
        "oamp" and "list", or of the baselines "cg", "neumann", "gs", "amp" and "admm", with the
        layer's arguments. It may also name one of Sionna's "lmmse", "zf", "mf", "ep", "pic",
        "kbest" and "ml", the matched-filter bound "mfb", or a ``.keras`` file.
    over : mapping or None
        One setting with its values, such as ``{"num_iter": [1, 2, 4]}``. It is an argument of the
        link, or else of the detectors or their circuits. Each value gets an ordinary sweep, and the
        detectors that lack the setting run once.
    link : "flat" | "pusch" | callable
        The link: that of `MIMOLink`, that of `PUSCHLink`, or a function from a detector to a model
        as Sionna's `sim_ber` takes it. Such a function gets text as a detector that gives LLRs, for
        `num_streams` and `modulation`.
    num_streams, num_rx_ant : int or None
        The numbers n of streams and m of receive antennas. None means 8 and 16, or those of your
        own channels.
    modulation : str or None
        One of "bpsk", "4pam", "8pam", "qpsk", "16qam", "64qam", "256qam" and "1024qam". Without a
        code, a text such as "64qam,64qam,qpsk,qpsk" gives each stream its own QAM. None means
        16-QAM, or what `mcs` says.
    channel : str, array [samples, m, n] or None
        The model: "rayleigh", "kronecker", "rician", "los", or 3GPP's "umi", "uma" and "cdl-a" to
        "cdl-e". An array holds channels of your own, as `load_channels` gives them. None means
        Kronecker if a correlation is given, and else Rayleigh.
    tx_corr, rx_corr : float or None
        The exponential correlation of a Kronecker channel at the transmitter and at the receiver.
        None means 0, except that "kronecker" with neither has 0.5 at both.
    coderate : float or None
        The rate of a 5G LDPC code, from 0.2 to 0.92. Each stream sends codewords of its own. None
        means no code.
    code_length : int
        The bits of a codeword, rounded up to whole symbols.
    ebno_db : array_like [points] or None
        The values of Eb/N0 in dB, for one stream at one receive antenna. None goes on until each
        curve has crossed a BER of 0.001, or with a code a BLER of 0.01, or has stopped falling.
    target_errors : int
        The wrong vectors, or codewords if there is a code, at which a point ends. Those of one drop
        or shared channel count about as one.
    max_frames : int or None
        The most frames of a point. None means 100000, or 1000 with a code, or 10000 on a link of
        your own.
    batch_size : int or None
        The frames of a batch, on which the samples depend. None chooses a size that suits the link.
    seed : int
        The seed of all samples.
    precision : "single" | "double"
        The precision of the link and its detectors.
    passes : int
        How often detector and decoder take turns. A detector that takes no `prior` has one pass.
    k_factor_db : float or None
        The K-factor of "rician", in dB. None means 10.
    angles : array_like [n] or None
        Each stream's angle from broadside, in degrees, for "los" and "rician". None draws them
        within ±60° for each frame.
    csi_error : float
        The error of the channel estimate, as a share of the channel's power. The detector gets the
        estimate, and an `s` that includes the error.
    normalize : bool or "stream"
        Whether channels of your own are scaled, as one set, to unit mean power. "stream" scales
        each stream of each sample to it, as ideal power control does.
    skip_zeros : bool or None
        Whether a user whose own channel is exactly zero is never drawn. None means yes. A user
        with a missing entry (NaN) is never drawn in either case.
    frames_per_drop : int or None
        The frames that share a drop of a 3GPP model. None means 64, or fewer if `max_frames` would
        leave under 100 drops, or 1 with a code.
    spec_version : "16.1" | "19.2" | None
        The release of TR 38.901 for a 3GPP model. None means the installed Sionna's default.
    coherence : int
        The consecutive vectors that share a channel. With a code, a channel ends with its frame,
        or else lasts for the whole frames that fit.
    mcs : int, list of int or None
        On the PUSCH, the index in the first MCS table, for all users or for each. None means 14.
    num_prbs : int or None
        On the PUSCH, the resource blocks. None means 16.
    speed : float or None
        On the PUSCH, the speed of the users in m/s. None means 0.
    csi : "ls" | "perfect" | None
        On the PUSCH, whether the channel is estimated by least squares or known. None means "ls".
    out : path or None
        The folder to save in. A sweep that it already holds is resumed, or extended by more
        points, frames or detectors. None saves nothing.
    plot_format : "png" | "pdf" | "svg"
        The format of the plot in `out`.
    scheduler : str, distributed.Client or None
        The address of a Dask scheduler, or a client, that runs the batches. None runs them in this
        process.
    worker_timeout : float
        The seconds for which a cluster may stand still before the sweep gives up.
    progress : bool
        Whether to show progress bars.

    Returns
    -------
    SweepResult
        The counts, with their rates, tables and plots.

    Examples
    --------
    >>> from sionna_odemmse import sweep
    >>> result = sweep(
    ...     ["ode"], num_streams=2, num_rx_ant=4, modulation="qpsk", ebno_db=[-6, 3],
    ...     max_frames=2000, progress=False,
    ... )
    >>> low, high = result.rows()
    >>> low["ber"] > 10 * high["ber"]
    True
    """
    result, problems = run(*prepared(**locals()))
    for note in result.notes + problems:
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return result


def prepared(detectors: Any, over: Any = None, **options: Any) -> tuple[Study | Variation, Running]:
    own = {x.name: options.pop(x.name) for x in dataclasses.fields(Running) if x.name in options}
    study = Study.of(detectors, **options) if over is None else Variation(over, detectors, options)
    if isinstance(study, Variation) and study.name in rows.TAKEN:
        raise ValueError(
            f"`over` names {study.name!r}, which is a column of the results. Rename that parameter."
        )
    return study, Running(**own)


def run(study: Study | Variation, running: Running) -> tuple[SweepResult, list[str]]:
    """Run or resume a sweep, and return its result and the failures to export it."""
    folder = None if running.out is None else Path(running.out).expanduser()
    if isinstance(study, Study):
        result = SweepResult({"": counting.count(study, running, folder)})
    else:
        result = SweepResult(*varying.count(study, running, folder))
    return result, [] if folder is None else _export(folder, running.plot_format)


def _export(folder: Path, plot_format: str) -> list[str]:
    """Write the CSV file and the plot, and return a sentence for each failure.

    The counts are safe by now, so no failure here may hide them.
    """
    result, problems = load_sweep(folder), []
    for write, name in (
        (result.to_csv, folders.CSV_NAME),
        (result.plot, folders.plot_name(plot_format)),
    ):
        try:
            write(folder / name)
        except Exception as error:
            problems.append(
                f"{folder / name} could not be written ({error}). The counts are saved: mend that, "
                "and run the same sweep again."
            )
    return problems
