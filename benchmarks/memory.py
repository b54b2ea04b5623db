"""The peak memory of one call, from the operating system, so that XLA's buffers count too."""

import ctypes
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import tensorflow as tf

from .timing import compiled


def _kibibytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_mebibytes(function: Callable[..., Any], mode: str, inputs: Sequence[Any]) -> float:
    """How far a call raises the resident set above the inputs and the compiled code. Linux only."""
    if not Path("/proc/self/clear_refs").exists():
        return float("nan")
    call, tensors, peaks = compiled(function, mode), [tf.constant(x) for x in inputs], []
    call(*tensors)
    for _ in range(3):
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse pages that are already counted
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        before = _kibibytes("VmRSS")
        call(*tensors)
        peaks.append((_kibibytes("VmHWM") - before) / 1024)
    return sorted(peaks)[1]
