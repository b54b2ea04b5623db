"""The list search, against an exhaustive one, a plain one in NumPy, and Sionna's detectors."""

import itertools

import numpy as np
import pytest
from scipy import special
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import KBestDetector

from benchmarks.lists import maximum_likelihood
from benchmarks.samples import draw, noise_for, scenario
from sionna_odemmse.backend import ops
from sionna_odemmse.core.alphabet import bit_table
from sionna_odemmse.layers.calls.demapping import Demapping
from sionna_odemmse.layers.calls.portable import system_of
from sionna_odemmse.solvers.list_search import ListSearch

from ..line import tensor
from ..table import assert_close, in_mode, make, portable


def max_log(metrics, labels, bits):
    """[n, bits], from the metric and the labels [n] of each candidate."""
    ones = bit_table(bits)[labels] == 1
    best = [np.where(x, metrics[:, None, None], -np.inf).max(0) for x in (ones, ~ones)]
    return best[0] - best[1]


@pytest.mark.parametrize(("kind", "bits"), [("qam", 4), ("pam", 2), ("custom", 5)])
@pytest.mark.parametrize(("m", "strength"), [(2, 0), (1, 0), (3, 3)])
def test_with_two_streams_the_list_is_exhaustive(kind, bits, m, strength):
    rng = np.random.default_rng(0)
    own = rng.normal(size=(32, 2)) @ [1, 1j] + 0.3 if kind == "custom" else None
    points = Constellation(kind, bits, own, precision="double")
    (y, h, _), prior = (
        draw(2, m, 9, 0.2, dtype=complex).inputs,
        rng.normal(0, strength, (9, 2, bits)),
    )
    demapping = Demapping("bit", "maxlog", points, False, "double")
    alphabet = demapping.alphabet(ops.float64)
    given = {"y": y, "h": h, "noise": np.array(0.2), "prior": prior}
    system = system_of({name: tensor(x) for name, x in given.items()}, alphabet, linear=False)
    found = demapping.decide(ListSearch(system, alphabet).result().listed[:, 0], tensor(prior))

    labels = np.array(list(itertools.product(range(2**bits), repeat=2)))
    for k in range(9):
        metrics = -np.sum(np.abs(y[k] - np.asarray(points())[labels] @ h[k].T) ** 2, -1) / 0.2
        metrics += np.sum(bit_table(bits)[labels] * prior[k], (1, 2))
        assert_close(found[k], max_log(metrics, labels, bits) - prior[k], 1e-9)


def plain_search(y, h, no, points):
    """16-QAM logits [n, 16], by conditioning the Gaussian posterior on one stream after another."""
    n = h.shape[1]
    covariance = np.linalg.inv(h.conj().T @ h / no + np.eye(n))
    mean, candidates, steps = covariance @ h.conj().T @ y / no, [], []
    for root, point in itertools.product(range(n), points):
        c, now, x = covariance, mean, np.full(n, np.nan, complex)
        for step in range(n):
            variances = np.where(np.isnan(x), np.diag(c).real * (1 + 1e-3 * np.arange(n)), np.inf)
            k = variances.argmin() if step else root
            v = c[k, k].real
            x[k] = points[np.abs(points - now[k] / (1 - v)).argmin()] if step else point
            steps.append(v)
            now, c = now + c[:, k] * (x[k] - now[k]) / v, c - np.outer(c[:, k], c[k]) / v
        candidates.append(x)
    x, v = np.array(candidates), np.reshape(steps, (n, 16, n))[:, 0, 1:]
    right = 2 * np.log1p(-0.75 * special.erfc(np.sqrt(0.1 * (1 - v) / v)))
    share, miss = (1 + np.exp(right.sum(1)))[:, None] / 2, -np.expm1(right[:, :-1].sum(1))
    metrics = -np.sum(np.abs(y - x @ h.T) ** 2, -1)[:, None, None] / no
    gaussian = np.empty((n, 16))  # the metric of x_i, with the other streams as noise
    for i in range(n):
        others, r = np.delete(h, i, 1), y - points[:, None] * h[:, i]
        s = others @ others.conj().T + no * np.eye(len(y))
        gaussian[i] = -np.sum(r.conj() * np.linalg.solve(s, r.T).T, 1).real

    def by_axis(symbols, metrics, axis):
        return np.where(np.isclose(axis(symbols)[..., None], axis(points)), metrics, -np.inf).max(0)

    floor = (gaussian.T + np.log(np.minimum(16 * v, 1)).sum(1) + np.log(miss).sum())[..., None]
    listed = sum(
        np.maximum(by_axis(x, metrics, axis), by_axis(points[:, None], floor, axis))
        for axis in (np.real, np.imag)
    )
    return special.log_softmax(share * listed + (1 - share) * gaussian, -1)


@pytest.mark.parametrize(("n", "m"), [(5, 6), (4, 3)])
def test_it_is_the_plain_method(n, m, path):
    data = draw(n, m, 6, 0.1, rho=0.5, dtype=complex)
    expected = [plain_search(y, h, 0.1, data.points) for y, h in zip(data.y, data.h, strict=True)]
    assert_close(make("list", "symbol", precision="double")(*data.inputs), expected, 1e-5)


@pytest.mark.enough(bits=[2, 3])
@pytest.mark.parametrize(("kind", "bits"), [("qam", 2), ("qam", 8), ("pam", 1), ("pam", 3)])
@pytest.mark.parametrize("channel", ["Kronecker", "line of sight"])
def test_both_paths_agree_in_single_precision(kind, bits, channel, launches):
    """With shared channels. Rounding may turn a slice, and so change a rare vector's list."""
    y, h, s = draw(3, 4, 200, 0.02, h=scenario(channel, 200, 3, 4), noise="full").inputs
    layer, prior = make("list", bits=bits, constellation_type=kind), 9 * y[:, :3, None].real
    for given in ((np.stack([y, -y / 2]), h, s), (y, h, s, np.repeat(prior, bits, -1))):
        found = np.asarray(layer(*given))
        with portable():
            assert np.mean(np.isclose(found, layer(*given), 2e-3, 2e-2).all((-2, -1))) > 0.98
    assert len(launches) == 2


@pytest.mark.stood_in_by("test_it_is_the_plain_method")
@pytest.mark.parametrize("channel", ["Rayleigh", "Kronecker", "line of sight"])
def test_at_four_streams_it_is_near_maximum_likelihood(channel):
    h = scenario(channel, 3000, 4, 4)
    data = draw(4, 4, 3000, noise_for(0.3, 4, 4, 4, h[:300]), h=h)
    best = data.llr_ser(maximum_likelihood(*data.inputs, data.points))
    assert best * data.x.size > 300
    assert data.llr_ser(make("list")(*data.inputs)) < 1.2 * best


def test_at_eight_streams_it_keeps_up_with_k_best():
    data = draw(8, 8, 1000, noise_for(0.25, 8, 8, 2, rho=0.7), bits=2, rho=0.7)
    peer = in_mode(KBestDetector("symbol", 8, 64, "qam", 2, hard_out=True), "eager")
    theirs = data.ser(data.points[peer(data.y, data.h, np.tile(data.s, (1000, 1, 1)))])
    assert theirs * data.x.size > 300
    assert data.llr_ser(make("list", bits=2)(*data.inputs)) < 1.1 * theirs


@pytest.mark.enough(bits=[4])
@pytest.mark.parametrize("channel", ["Kronecker", "line of sight"])
@pytest.mark.parametrize(("n", "bits"), [(2, 6), (4, 4), (8, 2), (8, 4)])
def test_its_llrs_are_honest_at_every_snr(channel, n, bits):
    h = scenario(channel, 8000 // n, n, n)
    for no in n * np.geomspace(3, 3e-6, 7):
        data = draw(n, n, len(h), no, bits=bits, h=h)
        ours, linear, ep = (
            data.cross_entropy(make(x, "bit", bits)(*data.inputs)) for x in ("list", "ode", "ep")
        )
        assert ours < min(1.01 * linear, 1.1 * ep + 1e-3)
