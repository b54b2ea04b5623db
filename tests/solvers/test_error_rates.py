"""Default layers beside Sionna's LMMSE, on the same samples."""

import itertools

import numpy as np
import pytest
from sionna.phy.mimo import lmmse_equalizer

from benchmarks.samples import draw, noise_for

from ..line import in_mode, traced
from ..table import SIZES, SOLVERS, make


@pytest.mark.enough(n=[4])
@pytest.mark.parametrize(("n", "m"), SIZES)
def test_ser_is_within_3_percent_of_lmmse(n, m):
    """Each modulation meets each channel, noise and error rate; the benchmark has a larger grid."""
    lmmse = in_mode(lmmse_equalizer, "eager")
    cases = [
        (0, "white", 8e-3),
        (0.7, "coloured", 0.2),
        (0.7, "white", 0.03),
        (0, "coloured", 0.05),
    ]
    for seed, (bits, (rho, noise, ser)) in enumerate(itertools.product((2, 4, 6), cases)):
        no = noise_for(ser, n, m, bits, rho=rho) * (2 if noise == "coloured" else 1)
        data = draw(n, m, 24_000 // n, no, bits=bits, rho=rho, noise=noise, seed=seed)
        errors = data.wrong(lmmse(*data.inputs)[0]).sum()
        assert errors > 1e-3 * data.x.size
        for name in SOLVERS:
            if name == "sor" and n == m and bits > 2:
                continue  # it crawls there, as the docs say
            ours = data.wrong(make(name)(*data.inputs)[0]).sum()
            assert abs(ours - errors) <= 0.03 * errors, (name, bits, rho, noise)


def test_oamp_is_far_better_than_lmmse_at_full_load():
    data = draw(32, 32, 2000, 0.01, gain=32**-0.5)
    assert data.ser(traced(lmmse_equalizer)(*data.inputs)[0]) == pytest.approx(0.22, abs=0.01)
    assert data.ser(make("oamp")(*data.inputs)[0]) <= 2e-2


def test_rkcd_needs_at_most_35_iterations_at_60_by_80():
    data = draw(60, 80, 200, 0.1)
    states = make("rkcd").trajectory(*data.inputs).numpy()
    mse = np.mean(np.abs(states - data.x) ** 2, (1, 2))
    least = np.mean(np.abs(make("ode").estimate(*data.inputs) - data.x) ** 2)
    assert mse[20] > 1.02 * least > mse[35:].max()


@pytest.mark.enough(name=["rkcd"])
@pytest.mark.parametrize("name", ["ode", "rkcd"])
def test_nearly_singular_channels_at_high_snr(name):
    """They cause all errors of 64-QAM at an SER of 1e-3. The reference is in double precision."""
    data = draw(8, 8, 20_000, noise_for(1.2e-3, 8, 8, 6, rho=0.7), bits=6, rho=0.7)
    worst = np.argsort(np.linalg.cond(data.h))[-200:]
    y, h = data.y[worst], data.h[worst]
    exact, no_eff = traced(lmmse_equalizer)(
        *(x.astype(complex) for x in (y, h, data.s)), precision="double"
    )
    added = np.abs(make(name)(y, h, data.s)[0].numpy() - exact.numpy()) ** 2 / no_eff
    assert np.mean(added) < 0.03
