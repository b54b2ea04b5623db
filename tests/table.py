"""The detectors under test. One in the package's table of layers gets the generic tests."""

import functools
import os
from unittest import mock

import numpy as np
import pytest

from sionna_odemmse.backend import registry
from sionna_odemmse.layers.calls.reports import collect_convergence, outcome

from .line import in_mode

LAYERS = {name: registry.layer(name) for name in registry.LAYERS}
MAKERS = LAYERS | {x: functools.partial(LAYERS["oamp"], variant=x) for x in ("ep", "published")}
# What sets a detector apart from one that has a kernel, takes priors and equalizes.
# One that is `as-published` may do worse than LMMSE, and an `inexact` one errs even without noise.
# One on an `own-base` keeps its precision, and `probes` measure a soft output only on average.
TRAITS = {
    **dict.fromkeys(("ode", "tode", "rkcd", "sor"), "lmmse"),  # which they reach by default
    "oamp": "",
    "ep": "",
    "list": "no-equalizer",
    "published": "no-kernel as-published",
    "cg": "no-kernel as-published own-base inexact probes",
    "neumann": "no-kernel as-published own-base inexact",
    "gs": "no-kernel as-published own-base inexact",
    "amp": "no-kernel as-published own-base inexact no-prior",
    "admm": "no-kernel as-published own-base no-prior",
}


def having(trait):
    assert any(trait in x.split() for x in TRAITS.values()), trait
    return [name for name in MAKERS if trait in TRAITS[name].split()]


def without(*traits, among=None):
    return [x for x in among or DETECTORS if not any(x in having(trait) for trait in traits)]


# Once settled, tODE-MMSE runs the code of ODE-MMSE. So the tests of default layers leave it out.
DETECTORS = [name for name in MAKERS if name != "tode"]
LINEAR, WITHOUT_KERNEL, WITHOUT_EQUALIZER = map(having, ("lmmse", "no-kernel", "no-equalizer"))
SOLVERS = [name for name in DETECTORS if name in LINEAR]
WITH_PRIOR = without("no-prior")
EQUALIZERS = without("no-equalizer", among=LAYERS)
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
    return {"num_iter": 3} if name in ("oamp", "ep", "published", "amp") else {}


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
