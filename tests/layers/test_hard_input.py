"""Hard but valid input, in single precision.

The mode "eager" runs the kernel, and "xla" the portable path. "steps" runs the single steps that a
low `max_iter` gives. All properties share one shape, so that each layer is compiled once.
"""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from sionna.phy.mapping import Demapper

from benchmarks.samples import draw
from sionna_odemmse import Circuit

from ..selection import Without
from ..table import (
    DETECTORS,
    LINEAR,
    assert_close,
    compiled,
    having,
    in_mode,
    in_modes,
    make,
    parts,
)

N, M, BATCH = 4, 8, 64
DEMAP = Demapper("app", "qam", 4)
seeds = st.integers(0, 2**31)
pytestmark = pytest.mark.filterwarnings("ignore:.*reached max_iter:RuntimeWarning")
CASES = [*((x, mode) for x in DETECTORS for mode in ("eager", "xla")), ("rkcd", "steps")]
everywhere = pytest.mark.parametrize(("name", "mode"), CASES)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def detect(name, mode, y, h, s):
    """(x_hat, no_eff), or the LLRs alone of a layer that cannot equalize."""
    mode, limit = ("eager", {"max_iter": 60}) if mode == "steps" else (mode, {})
    inputs = (
        np.asarray(x, np.complex64) for x in (y, h, np.broadcast_to(s, (*y.shape, y.shape[-1])))
    )
    return parts(compiled(name, mode, **limit)(*inputs))


def llrs(*found):
    return found[0] if len(found) == 1 else DEMAP(*found).numpy()


def ser(data, *found):
    return data.llr_ser(llrs(*found).reshape(data.bits.shape))


def assert_sound(*found):
    assert all(np.isfinite(x).all() for x in (*found, llrs(*found)))
    assert all((no_eff > 0).all() for no_eff in found[1:])


def through(h, data, no):
    """`data` was drawn with unit noise: send its symbols through another channel and noise."""
    w = data.y - (data.h @ data.x[..., None])[..., 0]
    return (h @ data.x[..., None])[..., 0] + no**0.5 * w, h, no * data.s


@pytest.mark.enough(mode=["eager"])
@everywhere
@given(
    seed=seeds, no=powers_of_ten(-12, 6), noise=st.sampled_from(["white", "diagonal", "coloured"])
)
@example(seed=0, no=0.0, noise="white")
@example(seed=0, no=1e-12, noise="coloured")
@example(seed=0, no=1e6, noise="white")
def test_any_noise_level(name, mode, seed, no, noise):
    data = draw(N, M, BATCH, 1.0, noise=noise, seed=seed, dtype=complex)
    found = detect(name, mode, *through(data.h, data, no))
    assert_sound(*found)
    assert no > 1e-3 or name in having("inexact") or ser(data, *found) == 0


@pytest.mark.enough(mode=["eager"])
@pytest.mark.parametrize(("name", "mode"), [x for x in CASES if x[0] not in having("inexact")])
def test_more_snr_never_means_more_errors(name, mode):
    data = draw(N, M, BATCH, 1.0, dtype=complex)
    levels = [*10.0 ** np.arange(2, -13, -1), 0.0]
    rates = [ser(data, *detect(name, mode, *through(data.h, data, no))) for no in levels]
    assert rates == sorted(rates, reverse=True)
    assert rates[0] > 0.5 > rates[-1] == 0


@pytest.mark.enough(mode=["eager"])
@everywhere
@given(seed=seeds, gain=powers_of_ten(-7, 4), noise=st.sampled_from(["white", "coloured"]))
@example(seed=0, gain=1e-7, noise="coloured")
@example(seed=0, gain=1e4, noise="white")
def test_path_loss_changes_no_llr(name, mode, seed, gain, noise):
    y, h, s = draw(N, M, BATCH, 0.3, noise=noise, seed=seed, dtype=complex).inputs
    scaled = llrs(*detect(name, mode, gain * y, gain * h, gain**2 * s))
    assert_close(scaled, llrs(*detect(name, mode, y, h, s)), 5e-3)


@pytest.mark.enough(mode=["eager"])
@everywhere
@given(seed=seeds, silent=st.sets(st.integers(0, N - 1), min_size=1), no=powers_of_ten(-3, 1))
@example(seed=0, silent={0, 1, 2, 3}, no=0.0)
@example(seed=0, silent={2}, no=0.0)
def test_silent_streams(name, mode, seed, silent, no):
    data, active = (
        draw(N, M, BATCH, 1.0, seed=seed, dtype=complex),
        ~np.isin(range(N), list(silent)),
    )
    y, h, s = through(data.h * active, data, no)
    found = detect(name, mode, y, h, s)
    assert_sound(*found)
    assert np.abs(llrs(*found).reshape(BATCH, N, 4)[:, ~active]).max() < 1e-5
    if active.any() and name not in having("probes"):  # whose number depends on the streams
        without = detect(name, "eager", y, h[..., active], s)
        if len(found) == 1:  # a silent root adds candidates to a list
            own = found[0].reshape(BATCH, N, 4)[:, active].reshape(BATCH, -1)
            assert np.mean(own * without[0] > 0) > 0.97
            return
        assert_close(found[0][:, active], without[0], 1e-2)
        np.testing.assert_allclose(found[1][:, active], without[1], 2e-2, 1e-5)


@pytest.mark.enough(mode=["eager"])
@everywhere
@given(seed=seeds, rank=st.integers(1, N), rho=st.sampled_from([0, 0.99]), no=powers_of_ten(-12, 2))
@example(seed=0, rank=1, rho=0.99, no=0.0)
@example(seed=0, rank=3, rho=0, no=0.0)
def test_duplicate_and_correlated_columns(name, mode, seed, rank, rho, no):
    data = draw(N, M, BATCH, 1.0, rho=rho, seed=seed, dtype=complex)
    found = detect(name, mode, *through(data.h[..., np.arange(N) % rank], data, no))
    assert_sound(*found)
    if rank < N and name in LINEAR:  # no linear filter tells a stream from its twin
        assert found[1][:, 0].min() > 0.9


@pytest.mark.enough(mode=["eager", "steps"])
@pytest.mark.parametrize(("name", "mode"), [*CASES, ("ode", "graph")])
@pytest.mark.parametrize(("n", "m"), [(6, 3), (1, 4), (3, 1)])
def test_odd_sizes(name, mode, n, m):
    data = draw(n, m, 500, 1.0, dtype=complex)
    for no in (0.0, 1e-9, 0.1):
        found = detect(name, mode, *through(data.h, data, no))
        assert_sound(*found)
    if name in LINEAR:
        x_hat, no_eff = found
        assert np.mean(np.abs(x_hat - data.x) ** 2 / no_eff) == pytest.approx(1, abs=4.5 / 500**0.5)


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize(("n", "m", "rho"), [(16, 64, 0), (40, 48, 0.99), (40, 20, 0)])
def test_large_systems_with_a_duplicate_and_a_silent_stream(name, n, m, rho):
    data = draw(n, m, 8, 1.0, rho=rho, dtype=complex)
    h = data.h.copy()
    h[:4, :, 1], h[2:6, :, 5], h[6] = h[:4, :, 0], 0, 0
    for no in (0.0, 1e-12, 1e-2, 1e6):
        assert_sound(*detect(name, "eager", *through(h, data, no)))


@pytest.mark.enough(mode=["eager", "graph"], name=Without("oamp"))
@pytest.mark.parametrize(("name", "mode"), in_modes(DETECTORS))
def test_an_empty_batch_and_1024_qam(name, mode):
    data, layer = draw(2, 6, 10, 1e-6, bits=10), in_mode(make(name, "bit", 10), mode)
    assert layer(data.y[:0], data.h[:0], data.s).shape == (0, 2, 10)
    indices = (layer(*data.inputs).numpy() > 0) @ 2 ** np.arange(9, -1, -1)
    if name in having("inexact"):  # A guess would be off by 1.3.
        assert np.mean(np.abs(data.points[indices] - data.x)) < 0.2
    else:
        np.testing.assert_array_equal(data.points[indices], data.x)


@pytest.mark.enough(name=Without("oamp"))
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ode", {"t": 0.5, "solver": "euler", "step_size": 0.01}),
        ("ode", {"circuit": Circuit(weight_bits=6, saturation=1.0)}),
        ("tode", {"t": 0.5, "analog_noise": 0.1, "circuit": Circuit("channel", input_bits=6)}),
        ("rkcd", {"num_iter": 3, "precondition": False, "num_stages": 2, "step_size": 0.01}),
        ("rkcd", {"soft_output": "fast"}),
        ("sor", {"num_iter": 3}),
        ("oamp", {"learnable": True}),
    ],
)
def test_an_empty_batch_with_other_settings(name, options):
    """TensorFlow's optimiser kills the process if an empty tensor of ones is broadcast."""
    data, layer = draw(2, 6, 1, 0.1, noise="full"), make(name, **options)
    both = in_mode(lambda *x: (*layer(*x), layer.estimate(*x)), "graph")
    assert [x.shape for x in both(*(x[:0] for x in data.inputs))] == [(0, 2)] * 3


@pytest.mark.enough(mode=["eager"])
@pytest.mark.parametrize(("name", "mode"), [*CASES, ("ode", "graph")])
@given(
    seed=seeds,
    argument=st.integers(0, 2),
    value=st.sampled_from([np.nan, np.inf, -np.inf, complex(0, np.nan)]),
    position=st.integers(0, M * M),
)
def test_nan_or_inf_spoils_only_its_own_sample(name, mode, seed, argument, value, position):
    inputs = draw(N, M, BATCH, 0.3, noise="diagonal", seed=seed).inputs
    clean, bad = detect(name, mode, *inputs), seed % BATCH
    inputs[argument][bad].flat[position % inputs[argument][bad].size] = value
    for found, expected in zip(detect(name, mode, *inputs), clean, strict=True):
        assert np.isnan(found[bad]).all()
        assert_close(np.delete(found, bad, 0), np.delete(expected, bad, 0), 5e-3)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_spoilt_sample_shows_in_every_output_and_costs_no_iterations(name):
    y, h, s = draw(N, M, 3, 0.3).inputs
    clean = make(name).convergence(y, h, s).iterations
    h[1, 0, 0] = np.nan
    iterations, converged = make(name).convergence(y, h, s)
    assert max(iterations) <= max(clean)
    assert not converged[1]
    for found in (make(name, "bit", hard_out=True)(y, h, s), make(name).estimate(y, h, s)):
        assert np.isnan(found).reshape(3, -1).mean(1).tolist() == [0, 1, 0]
    assert make(name, "symbol", hard_out=True)(y, h, s).numpy()[1].tolist() == [-1] * N


@pytest.mark.enough(mode=["eager"])
@everywhere
@given(seed=seeds, gain=powers_of_ten(-7, 4), rho=st.sampled_from([0, 0.9]))
def test_neighbours_do_not_matter(name, mode, seed, gain, rho):
    own = draw(N, M, BATCH, 0.3, noise="diagonal", seed=seed).inputs
    others = draw(N, M, BATCH, 0.01 * gain**2, rho=rho, gain=gain, noise="coloured").inputs
    mixed = [
        np.concatenate([a[:2], np.broadcast_to(b, a.shape)[2:]])
        for a, b in zip(own, others, strict=True)
    ]
    for found, expected in zip(detect(name, mode, *mixed), detect(name, mode, *own), strict=True):
        assert_close(found[:2], expected[:2], 5e-3)
