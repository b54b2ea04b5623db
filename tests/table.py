"""The detectors under test. A new one needs a row in `LAYERS`, and the generic tests cover it."""

import functools
import os
from unittest import mock

import numpy as np
import pytest

from sionna_odemmse import (
    JacobiSORDetector,
    ListDetector,
    OAMPDetector,
    ODEMMSEDetector,
    RKCDDetector,
    TODEMMSEDetector,
)
from sionna_odemmse.layers.calls.reports import collect_convergence, outcome

from .line import in_mode

LINEAR = {
    "ode": ODEMMSEDetector,
    "tode": TODEMMSEDetector,
    "rkcd": RKCDDetector,
    "sor": JacobiSORDetector,
}
LAYERS = {**LINEAR, "oamp": OAMPDetector, "list": ListDetector}
MAKERS = {**LAYERS, "ep": functools.partial(OAMPDetector, variant="ep")}
# Once settled, tODE-MMSE runs the code of ODE-MMSE. So the tests of default layers leave it out.
DETECTORS = [name for name in MAKERS if name != "tode"]
SOLVERS = [name for name in DETECTORS if name in LINEAR]
WITHOUT_KERNEL, WITHOUT_EQUALIZER = (), ("list",)
EQUALIZERS = [name for name in LAYERS if name not in WITHOUT_EQUALIZER]
MODES = ("eager", "graph", "xla")
SIZES = [
    (4, 16),
    pytest.param(8, 8, marks=pytest.mark.slow),
    (16, 64),
    pytest.param(60, 80, marks=pytest.mark.slow),
]


def make(name, output=None, bits=4, **options):
    """By default it equalizes, if it can, and else gives LLRs."""
    output = output or ("bit" if name in WITHOUT_EQUALIZER else "equalized")
    return MAKERS[name](output, num_bits_per_symbol=bits, **options)


def parts(output):
    """(x_hat, no_eff), or the LLRs [..., n·bits] alone."""
    if isinstance(output, tuple | list):
        return tuple(map(np.asarray, output))
    return (np.reshape(output, (*output.shape[:-2], -1)),)


def brief(name):
    """Few iterations of OAMP or EP run all of its code, and each takes many eager operations."""
    return {"num_iter": 3} if name in ("oamp", "ep") else {}


def in_modes(names, graph=("rkcd", "oamp"), xla=None):
    """The pairs (name, mode) for a test of code that all layers share: each runs in one mode.

    Tracing takes a second or two. By default, every layer also has a slow variant under XLA.
    """
    pairs = [(name, "graph" if name in graph else "eager") for name in names]
    return [*pairs, *((name, "xla") for name in (names if xla is None else xla))]


def portable():
    """A context in which no call or trace uses a kernel."""
    return mock.patch.dict(os.environ, SIONNA_ODEMMSE_KERNEL="0")


def with_report(layer, *inputs):
    """The output and the convergence, from one run."""
    with collect_convergence() as reports:
        return layer(*inputs), outcome(reports[0])


@functools.cache
def compiled(name, mode="graph", output=None, bits=4, **options):
    """Shared between tests, so that each shape is traced once."""
    return in_mode(make(name, output, bits, **options), mode)


def assert_close(actual, desired, tolerance):
    """Each vector agrees to a share of its own largest entry, and NaN never does."""
    actual, desired = np.asarray(actual), np.asarray(desired)
    assert actual.shape == desired.shape
    error, size = np.abs(actual - desired).max(-1), np.abs(desired).max(-1)
    assert np.all(error <= tolerance * size), f"off by {np.max(error / (size + 1e-300)):.2e}"


def assert_mean(samples, expected, axis=0):
    """Within 4.5 standard errors, which a correct mean misses once in 150,000 tries."""
    samples = np.asarray(samples)
    error = samples.std(axis, ddof=1) / np.sqrt(samples.shape[axis])
    np.testing.assert_array_less(np.abs(samples.mean(axis) - expected), 4.5 * error + 1e-12)
