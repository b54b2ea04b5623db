"""What the turn to double precision on nearly singular channels achieves, and what it costs."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from sionna_odemmse.backend import ops
from sionna_odemmse.sweeps.setup.detectors import build

from .detectors import layer_for
from .nonlinear import EP
from .samples import draw, scenario, with_condition
from .tables import Row
from .timing import compiled, side_by_side
from .training import step_of

_LAYERS = ("ode", "oamp", EP, "list")  # whose work does not depend on the channel's condition


def against_double() -> Iterator[Row]:
    """The SER in single precision over that in double, the largest from 30 to 60 dB.

    A point counts if double precision makes at least 100 errors in 40,000 symbols.
    """
    names = ["ode", "tode", "rkcd", "sor", "oamp", EP, "list"]
    names += ["ode:t=1e5", "ode:eta=0", "oamp:learnable=true"]
    links = [(4, 4, 8, 50), (4, 4, 8, 60), (4, 16, 6, 70), (8, 8, 4, 70), (16, 16, 2, 140)]
    links += [(8, 8, 4, "line of sight"), (4, 64, 4, "0.003"), (5, 4, 4, "Rayleigh")]
    warnings.filterwarnings("ignore", ".*reached max_iter")
    for n, m, bits, kind in links:
        size, ratios = 40_000 // n, {name: [] for name in names}
        h = (
            scenario(kind, size, n, m)
            if isinstance(kind, str)
            else with_condition(kind, size, n, m)
        )
        for snr_db, name in itertools.product((30, 38, 46, 53, 60), ratios):
            data = draw(n, m, size, 10 ** (-snr_db / 10), bits=bits, h=h)
            layers = (build(name, "bit", "qam", bits, x) for x in ("single", "double"))
            single, double = (data.llr_ser(ops.to_numpy(x(*data.inputs))) for x in layers)
            if double * 40_000 >= 100:
                ratios[name].append(single / double)
        channel = kind if isinstance(kind, str) else f"{kind} dB"
        found = {name: max(x, default=np.nan) for name, x in ratios.items()}
        yield {"(n, m)": (n, m), "bits": bits, "channel": channel, **found}


def speed() -> Iterator[Row]:
    """The time of a batch over that of Rayleigh channels at 20 dB, which need no second launch."""
    for n, m, kind, snr_db in (
        (4, 4, "singular", 60),
        (16, 16, "singular", 60),
        (4, 64, "singular", 60),
        (4, 4, "Rayleigh", 50),
        (16, 16, "Rayleigh", 50),
        (16, 64, "Rayleigh", 50),
    ):
        size = 32_768 // n
        h = with_condition(100, size, n, m) if kind == "singular" else None
        both = draw(n, m, size, 10 ** (-snr_db / 10), h=h), draw(n, m, size, 0.01)
        inputs = [[*map(ops.as_tensor, x.inputs)] for x in both]
        row: Row = {"(n, m)": (n, m), "channel": kind, "SNR [dB]": snr_db}
        for name in _LAYERS:
            detect = compiled(layer_for(name, "bit"), "graph")
            calls = {k: lambda f=detect, x=x: f(*x) for k, x in enumerate(inputs)}
            hard, ordinary = side_by_side(calls, []).values()
            row[name] = hard.seconds / ordinary.seconds
        yield row


def tracing() -> Iterator[Row]:
    """The first call in seconds at (4, 8), once the kernels are loaded.

    A TensorFlow graph in single precision holds the portable path in double too.
    """
    for name, precision in itertools.product(("rkcd", *_LAYERS), ("single", "double")):
        data = draw(4, 8, 256, 0.1, dtype=np.complex64 if precision == "single" else np.complex128)
        inputs = [*map(ops.as_tensor, (*data.inputs, data.bits.astype(data.y.real.dtype)))]
        layer, row = build(name, "bit", "qam", 4, precision), {}
        for label, function, given, mode in (
            ("graph", layer, inputs[:3], "graph"),
            ("XLA", layer, inputs[:3], "xla"),
            ("graph with a gradient", step_of(layer), inputs, "graph"),
        ):
            function(*given)
            row[label] = side_by_side({mode: compiled(function, mode)}, given)[mode].first_call
        yield {"detector": name, "precision": precision, **row}
