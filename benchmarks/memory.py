"""The peak memory of one call, as the rise of the resident set. Linux only.

It is measured in a second process, on the system's allocator: TensorFlow's pool, which the timings
use, keeps its pages resident between calls.
"""

import ctypes
import functools
import multiprocessing
import os
import re
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from sionna_odemmse import _quiet

_RESET = Path("/proc/self/clear_refs")


def peak_mebibytes(name: str, mode: str, inputs: Sequence[np.ndarray]) -> int | str:
    """For the contender of that name. The caller waits, so no timing runs beside it."""
    return _process().submit(_measure, name, mode, inputs).result() if _RESET.exists() else "?"


@functools.cache
def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start)


def _start() -> None:
    os.environ["TF_USE_SYSTEM_ALLOCATOR"] = "1"
    _quiet.start_tensorflow()


def _kibibytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _measure(name: str, mode: str, inputs: Sequence[np.ndarray]) -> int:
    import tensorflow as tf  # only now that the allocator is chosen

    from .contenders import contender
    from .timing import compiled

    call, tensors, found = compiled(contender(name), mode), [tf.constant(x) for x in inputs], []
    call(*tensors)
    for _ in range(3):
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse pages that are already counted
        _RESET.write_text("5")  # resets the high-water mark
        before = _kibibytes("VmRSS")
        call(*tensors)
        found.append(_kibibytes("VmHWM") - before)
    return round(sorted(found)[1] / 1024)
