"""Refuses a batch that cannot fit in memory, before anything is allocated."""

from pathlib import Path

import psutil

from .settings import Settings

_TENSORFLOW_BYTES = 2**30
# The limits of a container or a batch job, which psutil does not see.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    limits = [psutil.virtual_memory().available]
    for name in _LIMIT_FILES:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return int(min(limits))


def check_fits(settings: Settings) -> None:
    free = max(available_bytes() - _TENSORFLOW_BYTES, _TENSORFLOW_BYTES // 4)
    needed = settings.frames_per_batch * settings.bytes_per_frame
    if needed > free:
        fitting = int(0.9 * free) // settings.bytes_per_frame
        remedy = f"A `batch_size` of {fitting} would fit."
        if not fitting:
            remedy = "Not even one frame fits: use fewer streams, antennas or code bits."
        raise ValueError(
            f"A `batch_size` of {settings.frames_per_batch} needs about {needed / 2**30:.1f} GiB, "
            f"but {free / 2**30:.1f} GiB are free. {remedy}"
        )
