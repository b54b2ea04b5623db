"""Products in real arithmetic, against the complex ones."""

import numpy as np
import pytest

from benchmarks.samples import gaussian
from sionna_odemmse.core.operator import Operator, pack, unpack
from sionna_odemmse.core.real_form import complex_rows, real_matrix, real_rows

from ..line import tensor
from ..table import assert_close


@pytest.mark.parametrize("n", [1, 16, 17])  # the last keeps half of the form
def test_the_operator_multiplies_packed_rows(n):
    rng = np.random.default_rng(0)
    a, x = gaussian(rng, 2, n, n), gaussian(rng, 2, 3, n)
    a = a + a.conj().swapaxes(1, 2)
    found = unpack(Operator.of(tensor(a.real), tensor(a.imag))(pack(tensor(x))))
    assert_close(found, np.einsum("cij,ckj->cki", a, x), 1e-13)


def test_a_real_matrix_multiplies_real_rows():
    rng = np.random.default_rng(0)
    a, x = gaussian(rng, 2, 4, 4), gaussian(rng, 2, 4)
    found = complex_rows((real_matrix(tensor(a)) @ real_rows(tensor(x))[..., None])[..., 0])
    assert_close(found, np.einsum("cij,cj->ci", a, x), 1e-13)
