"""The exponential's integrals, against SciPy, for matrices without orthogonal eigenvectors."""

import numpy as np
import pytest
from scipy import integrate, linalg

from benchmarks.samples import gaussian
from sionna_odemmse import ExponentialSchedule, InverseSchedule
from sionna_odemmse.core import exponential
from sionna_odemmse.schedules import pieces
from sionna_odemmse.utils import numpy_ops

from ..kernels.test_detectors import Wavy

MATRICES = np.stack(
    [
        gaussian(np.random.default_rng(0), 3, 3) + 3 * np.eye(3),
        np.eye(3) + 5 * np.eye(3, k=1),  # with one eigenvector
        np.diag([1e4, 1, 1e-3]) + np.eye(3, k=-1),
        np.diag([0.01 + 30j, 2, 0.5 - 1j]),
        np.diag([-1e-3 + 1j, 2, 3]) + np.eye(3, k=2),  # the only unstable one
    ]
)


def test_the_settled_state_is_the_inverse_and_lyapunovs_solution():
    inverse, stable = exponential.settled(numpy_ops, MATRICES, 1, 1e-14)
    covariance, _ = exponential.settled(numpy_ops, MATRICES, 2, 1e-14)
    assert stable.tolist() == [True, True, True, True, False]
    assert exponential.is_stable(numpy_ops, MATRICES, 1e-14).tolist() == stable.tolist()
    for a, found, q in zip(MATRICES[:-1], inverse, covariance, strict=False):
        np.testing.assert_allclose(found, np.linalg.inv(a), 1e-8, 1e-12)
        np.testing.assert_allclose(q, linalg.solve_continuous_lyapunov(a, np.eye(3)), 1e-8, 1e-12)


@pytest.mark.parametrize(
    ("schedule", "start", "end"),
    [
        (None, 0, 0),
        (None, 1, 3),
        (InverseSchedule(2.0), 0, 1.5),
        (ExponentialSchedule(3e3, 2e3), 0, 2),
        (Wavy(), 0.5, 3),
    ],
)
@pytest.mark.parametrize("power", [1, 2])
def test_an_interval_is_the_quadrature(schedule, start, end, power):
    def damping(lag):
        if schedule is None:
            return 1.0
        final = schedule.excess(np.array(1e100))
        return np.exp(schedule.integral(end - lag) - schedule.integral(end) + final * lag)

    def entry(lag):
        decay = linalg.expm(-MATRICES * lag) * damping(lag)
        return decay if power == 1 else decay @ decay.conj().swapaxes(1, 2)

    length, graded = end - start, np.geomspace(1e-4, 0.1, 4)
    factor, weight = pieces.transient_decay(schedule, start, end, power, 1e-14)
    decay, found = exponential.over(numpy_ops, MATRICES, length, weight, power, 1e-14)
    points = length * np.append(graded, 1 - graded)
    expected, _ = integrate.quad_vec(entry, 0, length, 1e-9, 1e-9, points=points)
    np.testing.assert_allclose(found, expected, 1e-7, 1e-8)
    np.testing.assert_allclose(
        factor * decay, linalg.expm(-MATRICES * length) * damping(length), 1e-9, 1e-13
    )
