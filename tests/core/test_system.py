"""The normal equations, without and with a prior, against dense NumPy."""

import numpy as np
import pytest
from scipy import special

from benchmarks.samples import draw
from sionna_odemmse.core.prior import restored, restored_variance, with_prior
from sionna_odemmse.core.system import normal_equations

from ..line import tensor
from ..table import assert_close
from .test_alphabet import BITS, alphabet, moments

DATA = draw(3, 5, 4, 0.3, dtype=complex)


def system_of(y, h, no, dtype=complex):
    y, h = (np.asarray(x, dtype) for x in (y, h))
    return normal_equations(tensor(y), tensor(h), tensor(np.asarray(no, y.real.dtype)))


@pytest.mark.parametrize("gain", [1e-7, 1, 1e4])
def test_the_equations_are_free_of_the_path_loss(gain):
    (y, h, _), x = DATA.inputs, DATA.x
    system, gram = system_of(gain * y, gain * h, 0.3 * gain**2), h.conj().swapaxes(1, 2) @ h
    scale, residual = np.abs(gram).max((1, 2))[:, None], y - np.einsum("cmn,cn->cm", h, x)
    assert_close(system.gram, gram / scale[..., None], 1e-13)
    assert_close(system.power, np.sum(np.abs(h) ** 2, 1) / scale, 1e-13)
    assert_close(system.coupling, np.abs(gram / scale[..., None]) ** 2 * (1 - np.eye(3)), 1e-13)
    assert_close(system.noise, 0.3 / scale[:, 0], 1e-13)
    assert_close(system.matched[:, 0], np.einsum("cmn,cm->cn", h.conj(), y) / scale, 1e-13)
    found = system.gradient(tensor(x[:, None]))[:, 0]
    assert_close(found, np.einsum("cmn,cm->cn", h.conj(), residual) / scale, 1e-12)
    found = system.misfit(tensor(x[:, None]))
    assert_close(found, np.sum(np.abs(residual) ** 2, -1, keepdims=True) / scale, 1e-12)


def test_an_invalid_sample_is_marked_and_made_harmless():
    y, h = DATA.y.copy(), DATA.h.copy()
    y[0, 0], h[1, 0, 0], h[3, :, 1] = np.nan, np.inf, 0
    system = system_of(y, h, [0.3, 0.3, np.nan, 0.3])
    assert np.asarray(system.valid)[:, 0].tolist() == [False, False, False, True]
    assert np.asarray(system.active)[3].tolist() == [True, False, True]
    for x in (system.gram, system.matched, system.noise, system.channel, system.received):
        assert np.isfinite(np.asarray(x)).all()


def test_a_centred_system_gives_the_lmmse_estimate_with_the_priors_moments():
    (y, h, _), llrs = DATA.inputs, np.random.default_rng(0).normal(0, 2, (4, 3, 4))
    mean, variance = moments(special.expit((2 * BITS - 1) * llrs[..., None, :]).prod(-1))
    cross = variance[..., None] * h.conj().swapaxes(1, 2)
    w = cross @ np.linalg.inv(h @ cross + 0.3 * np.eye(5))
    expected = mean + (w @ (y[..., None] - h @ mean[..., None]))[..., 0]

    system = with_prior(*map(tensor, (y, h, np.array(0.3), llrs)), alphabet(2), centre=True)
    gram, b, noise = map(np.asarray, (system.gram, system.matched, system.noise[:, None, None]))
    inverse = np.linalg.inv(gram + noise * np.eye(3))
    assert_close(restored(system, tensor(b @ inverse.swapaxes(1, 2)))[:, 0], expected, 1e-12)
    found = restored_variance(system, tensor(noise * np.einsum("cii->ci", inverse).real[:, None]))
    assert_close(found[:, 0], variance * (1 - np.einsum("cim,cmi->ci", w, h).real), 1e-12)
