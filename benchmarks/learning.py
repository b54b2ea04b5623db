"""What training gains for OAMP-Net2 and unrolled RKCD, on channels with entries CN(0, 1/m)."""

import functools
import time
from collections.abc import Iterator
from typing import Any

from sionna_odemmse import OAMPDetector, RKCDDetector
from sionna_odemmse.backend import ops
from sionna_odemmse.experiments.training import train

from .samples import draw
from .tables import Row


def trained_and_untrained_ser(
    layer: Any, n: int, m: int, bits: int, no: float, steps: int
) -> tuple[float, float]:
    """Trains the layer. Both rates are on the same 200,000 symbols, which it never trains on."""
    fresh = draw(n, m, 200_000 // n, no, bits=bits, gain=m**-0.5, seed=0)

    def batch(step: int) -> tuple[Any, Any, Any]:
        data = draw(n, m, 256, no, bits=bits, gain=m**-0.5, seed=step + 1)
        return data.x, data.y, data.h

    detect = ops.traced(layer)
    before = fresh.ser(ops.to_numpy(detect(*fresh.inputs)[0]))
    train(functools.partial(layer.estimate, no=no), layer.weights, batch, steps)
    return fresh.ser(ops.to_numpy(detect(*fresh.inputs)[0])), before


def gains() -> Iterator[Row]:
    cases = [(OAMPDetector, 10, 8, 8, 2, 0.04)]
    cases += [(RKCDDetector, k, 16, 32, 4, 0.01) for k in (3, 5, 8, 12)]
    cases += [(RKCDDetector, k, 8, 8, 2, 0.04) for k in (5, 10)]
    for kind, iterations, n, m, bits, no in cases:
        layer = kind("equalized", num_bits_per_symbol=bits, num_iter=iterations, learnable=True)
        began = time.perf_counter()
        after, before = trained_and_untrained_ser(layer, n, m, bits, no, steps=1000)
        yield {
            "layer": kind.__name__,
            "num_iter": iterations,
            "(n, m)": (n, m),
            "bits": bits,
            "σ²": no,
            "SER untrained": before,
            "SER trained": after,
            "seconds": round(time.perf_counter() - began),
        }
