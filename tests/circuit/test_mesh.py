"""The mesh, against Clements's own package, dense products and published figures."""

import interferometer
import numpy as np
import pytest
from scipy import linalg, stats

from sionna_odemmse.circuit import mesh
from sionna_odemmse.utils import numpy_ops


def haar(n, count=1):
    found = stats.unitary_group.rvs(n, count, random_state=0) if n > 1 else np.full(count, 1j)
    return np.reshape(found, (count, n, n)).transpose(1, 2, 0)


def flaws(u, couplers=0.0, phases=0.0, **others):
    draws = np.random.default_rng(1).standard_normal((2, 2, mesh.count(len(u)), u.shape[-1]))
    return mesh.Flaws(couplers * draws[0], phases * draws[1], **others)


def realised(u, **options):
    return mesh.realised(numpy_ops, u, flaws(u, **options))


def upper_arms(n):
    return [k for layer in range(n) for k in range(layer % 2, n - 1, 2)]


def with_loss(u, loss_db):
    """The matrix of the `interferometer` package's mesh, with this loss in each MZI."""
    found, n = interferometer.square_decomposition(u), len(u)
    matrix = np.eye(n, dtype=complex)
    for x in found.BS_list:
        c, s, arms = np.cos(x.theta), np.sin(x.theta), slice(x.mode1 - 1, x.mode2)
        block = np.array([[c, -s], [s, c]]) * [np.exp(1j * x.phi), 1]
        matrix[arms] = 10 ** (-loss_db / 20) * block @ matrix[arms]
    matrix = np.exp(1j * np.array(found.output_phases))[:, None] * matrix
    return matrix * n**0.5 / np.linalg.norm(matrix)


@pytest.mark.parametrize("n", [2, 3, 4, 7, 10])
def test_it_is_clementss_mesh(n):
    """That package's θ is the angle of a rotation. Its list keeps each pair of arms in order."""
    u = haar(n)
    theta, *_ = mesh.settings(numpy_ops, u, flaws(u).couplers)
    theirs = sorted(interferometer.square_decomposition(u[..., 0]).BS_list, key=lambda x: x.mode1)
    order = np.argsort(upper_arms(n), kind="stable")
    assert [x.mode1 - 1 for x in theirs] == sorted(upper_arms(n))
    np.testing.assert_allclose(np.sin(theta[order, 0] / 2), [np.cos(x.theta) for x in theirs])
    for loss_db in (0, 1):
        found = realised(u, loss_db=loss_db)[..., 0]
        np.testing.assert_allclose(found, with_loss(u[..., 0], loss_db), atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 5, 6])
def test_an_ideal_mesh_has_any_unitary(n):
    blocks = linalg.block_diag(1, haar(n - 1)[..., 0]) if n > 1 else np.eye(1)
    permuted = np.eye(n)[np.random.default_rng(0).permutation(n)]
    near = linalg.expm(1e-14j * np.ones((n, n)))
    fourier = np.fft.fft(np.eye(n)) / n**0.5
    u = np.stack([np.eye(n), 1j * np.eye(n)[::-1], permuted, blocks, near, fourier], -1)
    np.testing.assert_allclose(realised(u), u, atol=1e-13)


@pytest.mark.parametrize("corrected", [False, True])
def test_the_errors_are_those_of_two_couplers_and_two_phases(corrected):
    def coupler(error):
        return linalg.expm(1j * (np.pi / 4 + error) * np.eye(2)[::-1])

    def phase(angle, error):
        return np.diag([np.exp(1j * (np.round(angle / step) * step + error)), 1])

    u, step = haar(5), 2 * np.pi / 2**6
    given = flaws(u, 0.1, 0.05, phase_bits=6, corrected=corrected)
    theta, phi, outputs = mesh.settings(numpy_ops, u, given.couplers * corrected)
    (alpha, beta), errors, matrix = given.couplers[..., 0], given.phases[..., 0], np.eye(5) + 0j
    for k, arm in enumerate(upper_arms(5)):
        block = coupler(beta[k]) @ phase(theta[k, 0], errors[0, k]) @ coupler(alpha[k])
        matrix[arm : arm + 2] = block @ phase(phi[k, 0], errors[1, k]) @ matrix[arm : arm + 2]
    found = mesh.realised(numpy_ops, u, given)[..., 0]
    np.testing.assert_allclose(found, np.exp(1j * outputs) * matrix, atol=1e-13)


def test_the_correction_is_exact_where_the_couplers_allow_the_splitting():
    u = haar(4, 200)
    given, (p, q, _) = flaws(u, 0.05, corrected=True), mesh.decompose(numpy_ops, u)
    (alpha, beta), error = given.couplers, np.abs(mesh.realised(numpy_ops, u, given) - u)
    allowed = (abs(p) > abs(np.sin(alpha + beta))) & (abs(q) > abs(np.sin(alpha - beta)))
    assert 100 < allowed.all(0).sum() < 200
    np.testing.assert_array_equal(error.max((0, 1)) < 1e-12, allowed.all(0))


@pytest.mark.enough(n=[16])
@pytest.mark.parametrize(("n", "count"), [(16, 200), (64, 10)])
def test_the_published_errors(n, count):
    """Bandyopadhyay, Hamerly and Englund's, which hold for large meshes to a share of about 1/n.

    With correction, the error comes from the few MZIs that clip, and so needs more samples.
    """
    u, sigma = haar(n, count), 0.02
    for corrected, published in (
        (False, sigma * (2 * (n - 1)) ** 0.5),
        (True, (2 / 3) ** 0.5 * n * sigma**2),
    ):
        squares = np.sum(abs(realised(u, couplers=sigma, corrected=corrected) - u) ** 2, (0, 1)) / n
        allowed = 4.5 * squares.std() / count**0.5 + published**2 / n
        assert abs(squares.mean() - published**2) < allowed < 0.75 * published**2


@pytest.mark.parametrize(
    ("n", "loss_db", "low", "high"), [(50, 0.2, 0.998, 1), (20, 1, 0.97, 0.98)]
)
def test_the_published_fidelity_under_loss(n, loss_db, low, high):
    """That of Clements, Humphreys, Metcalf, Kolthammer and Walmsley: above 0.998, and 0.975."""
    u = haar(n, 10)
    fidelity = np.abs(np.sum(u.conj() * realised(u, loss_db=loss_db), (0, 1)) / n) ** 2
    assert low < fidelity.mean() < high
