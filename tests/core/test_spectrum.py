"""Functions of a matrix and their gradients, against SciPy's exponential and its derivative."""

import numpy as np
import pytest
from scipy import linalg

from benchmarks.samples import gaussian
from sionna_odemmse.backend import ops
from sionna_odemmse.core.spectrum import Spectrum

from ..line import gradient_of, tensor
from ..table import assert_close
from .test_precision import strong


@pytest.mark.parametrize("values", [[0.1, 0.5, 2], [1, 1, 1], [0.5, 0.5 + 1e-9, 2]], ids=str)
def test_the_exponential_and_its_gradient_however_close_the_eigenvalues(values):
    rng = np.random.default_rng(0)
    (basis, _), row, direction = (
        np.linalg.qr(gaussian(rng, 3, 3)),
        gaussian(rng, 3),
        gaussian(rng, 3, 3),
    )
    gram, direction = basis * values @ basis.conj().T, direction + direction.conj().T
    value, slope = linalg.expm_frechet(-gram, -direction)

    def product_and_diagonal(gram):
        spectrum = Spectrum(gram[None])
        f = spectrum.response(lambda x: ops.exp(-x))
        return spectrum.apply(f, tensor(row[None, None]))[0, 0], spectrum.diagonal(f)[0, 0]

    for k, part in enumerate((lambda x: x @ row, np.diag)):
        assert_close(product_and_diagonal(tensor(gram))[k], part(value), 1e-12)
        first = gradient_of(lambda x, k=k: ops.real(product_and_diagonal(x)[k][0]))
        found = np.vdot(first(tensor(gram))[0], direction).real
        assert found == pytest.approx(part(slope)[0].real, rel=1e-8)


def test_the_filters_are_the_regularised_inverse_and_its_product():
    system, _ = strong(0, dtype=complex)
    spectrum, gram = Spectrum.of_gram(system), np.asarray(system.gram)
    inverse = np.linalg.inv(gram + 0.2 * np.eye(4))
    filters = spectrum.filters(tensor(np.full((20, 1, 1), 0.2)))
    for f, expected in zip(filters, (inverse, inverse @ gram), strict=True):
        assert_close(spectrum.diagonal(f)[:, 0], np.einsum("cii->ci", expected).real, 1e-12)


def test_small_eigenvalues_beside_strong_streams_are_within_their_small_uncertainty():
    system, h = strong(80)
    spectrum = Spectrum.of_gram(system)
    exact = np.linalg.svd(h, compute_uv=False)[:, ::-1] ** 2 / np.asarray(system.scale)[:, None]
    uncertainty = np.asarray(spectrum.uncertainty(system.rounding))
    assert np.all(np.abs(np.asarray(spectrum.values) - exact) < uncertainty)
    assert np.all(uncertainty < 1e-3 * exact)
