"""Refuses a batch that cannot fit in memory, before anything is allocated."""

from ...backend import registry
from ...utils.memory import available_bytes
from ..setup import detectors
from ..setup.settings import Settings

_FRAMEWORK_BYTES = 2**30


def bytes_per_frame(settings: Settings) -> int:
    """An upper estimate of the working memory of one frame."""
    n, m, bits = settings.num_streams, settings.num_rx_ant, settings.bits_per_symbol
    words = 16 * m * n + 60 * n * n + 12 * n * 2**bits + 40 * (m + n)
    if settings.coded:
        words += n * bits * (4 * 2**bits + 100)  # the demapper's sets and the decoder's edges
    if set(settings.names) - {*registry.LAYERS, "lmmse", "zf", "mf", "mfb"}:
        words += 12 * m * m  # an `s` for each sample
    words += max(detectors.candidates(x, n, bits) for x in settings.descriptions) * (m + n) * 12
    words = words * settings.vectors_per_frame + 20 * settings.rays // min(
        settings.frames_per_drop, settings.batch_size
    )
    return int(words * (4 if settings.precision == "single" else 8))


def check_fits(settings: Settings, worker_limit: int | None = None) -> None:
    if settings.is_own:  # whose needs are unknown
        return
    available = min(available_bytes(), worker_limit or 2**63)
    free = max(available - _FRAMEWORK_BYTES, _FRAMEWORK_BYTES // 4)
    needed = settings.batch_size * bytes_per_frame(settings)
    if needed > free:
        fitting = int(0.9 * free) // bytes_per_frame(settings)
        remedy = f"A `batch_size` of {fitting} would fit."
        if not fitting:
            remedy = "Not even one frame fits: use fewer streams, antennas or code bits."
        where = " on a Dask worker" * (available == worker_limit)
        raise ValueError(
            f"A `batch_size` of {settings.batch_size} needs about {needed / 2**30:.1f} GiB, but "
            f"{free / 2**30:.1f} GiB are free{where}. {remedy}"
        )
