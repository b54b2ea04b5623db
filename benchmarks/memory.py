"""The peak memory of one call, as the rise of the resident set. Linux only.

It needs a process of its own with TF_USE_SYSTEM_ALLOCATOR=1: TensorFlow's pool, which the timings
use, keeps its pages resident between calls.
"""

import ctypes
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf
from sionna.phy.mimo import lmmse_equalizer

from .samples import Samples
from .speed import CASES, NOISES, layer_for, samples_for
from .tables import Row
from .timing import compiled


def _kibibytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _mebibytes(function: Callable[..., Any], mode: str, data: Samples) -> int:
    call, tensors, found = compiled(function, mode), [tf.constant(x) for x in data.inputs], []
    call(*tensors)
    for _ in range(3):
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse pages that are already counted
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        before = _kibibytes("VmRSS")
        call(*tensors)
        found.append(_kibibytes("VmHWM") - before)
    return round(sorted(found)[1] / 1024)


def peaks() -> Iterator[Row]:
    for noise, label in NOISES.items():
        for n, m, batch in CASES:
            data = samples_for(n, m, batch, noise)
            yield {
                "(n, m)": (n, m),
                "s": label,
                "RKCD, XLA [MiB]": _mebibytes(layer_for("rkcd"), "xla", data),
                "Sionna, graph [MiB]": _mebibytes(lmmse_equalizer, "graph", data),
            }
    for text, batch in (("rkcd", 10_240), ("rkcd:num_iter=10", 1024), ("rkcd:num_iter=1000", 1024)):
        peak = _mebibytes(layer_for(text), "xla", samples_for(16, 64, batch))
        yield {"at (16, 64)": text, "batch": batch, "XLA [MiB]": peak}
