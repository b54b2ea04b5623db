"""The memory that this process may still take."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_BYTES_PER_VECTOR = 40  # beside the output, for its report and its place in the batch
_NEVER_REFUSED = 2**30  # bytes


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


def check_batch(
    batch: tuple[int, ...], y: tuple[int, ...], h: tuple[int, ...], outputs: int
) -> None:
    """Refuse a batch whose real `outputs` cannot fit, before the system ends the process for it.

    The first three arguments are batch shapes.
    """
    needed = 4 * outputs + _BYTES_PER_VECTOR * math.prod(batch)
    if needed > _NEVER_REFUSED and needed > (free := available_bytes()):
        raise MemoryError(
            f"The inputs broadcast to the batch shape {batch}, which needs more than "
            f"{needed / 2**30:.1f} GiB of memory, but {free / 2**30:.1f} GiB are free. `y` has the "
            f"batch shape {y}, and `h` has {h}. Remove any stray axis of size 1, or split it."
        )
