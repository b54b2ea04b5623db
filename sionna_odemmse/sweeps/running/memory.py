"""Refuses a batch that cannot fit in memory, before anything is allocated."""

import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from ..setup import detectors
from ..setup.settings import Settings

_FRAMEWORK_BYTES = 2**30
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _group_limits() -> Iterator[int]:
    """The memory limits in bytes of this process's control groups, at every level.

    A container or a batch job sets them, and psutil does not see them.
    """
    try:
        own = [os.fsdecode(x.split(b":", 2)[2]) for x in _OWN_GROUPS.read_bytes().splitlines()]
    except (OSError, IndexError):
        own = []
    for group in (Path(path.lstrip("/")) for path in ["", *own]):
        for level in (group, *group.parents):
            for file in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                try:
                    yield int((_GROUPS / file).read_bytes())
                except (OSError, ValueError):
                    continue


def available_bytes() -> int:
    return min([int(psutil.virtual_memory().available), *_group_limits()])


def bytes_per_frame(settings: Settings) -> int:
    """An upper estimate of the working memory of one frame."""
    n, m, bits = settings.num_streams, settings.num_rx_ant, settings.bits_per_symbol
    words = 16 * m * n + 60 * n * n + 12 * n * 2**bits + 40 * (m + n)
    if settings.coderate:
        words += n * bits * (4 * 2**bits + 100)  # the demapper's sets and the decoder's edges
    if set(settings.names) - {*detectors.LAYERS, "lmmse", "zf", "mf"}:
        words += 12 * m * m  # an `s` for each sample
    words += max(detectors.candidates(x, n, bits) for x in settings.descriptions) * (m + n) * 12
    words = words * settings.vectors_per_frame + 20 * settings.rays // min(
        settings.frames_per_drop, settings.batch_size
    )
    return int(words * (4 if settings.precision == "single" else 8))


def check_fits(settings: Settings, worker_limit: int | None = None) -> None:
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
