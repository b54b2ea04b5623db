"""The compiled kernel against the portable path, which is its reference."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from llvmlite import binding

from benchmarks.samples import draw, steering
from sionna_odemmse.backend import ops
from sionna_odemmse.kernels.job import Job
from sionna_odemmse.kernels.launching import compiler, launch, plan
from sionna_odemmse.kernels.simd import lanes
from sionna_odemmse.kernels.stages import program

from ..line import TORCH, tensorflow_only
from ..table import LINEAR, SOLVERS, assert_close, in_mode, in_modes, make, portable, with_report

pytestmark = pytest.mark.filterwarnings("ignore:.*reached max_iter:RuntimeWarning")


@pytest.mark.enough(mode=["eager"])
@pytest.mark.parametrize(("name", "mode"), in_modes(LINEAR, graph=["rkcd"], xla=[]))
def test_the_defaults_use_it_and_the_switch_turns_it_off(name, mode, launches):
    inputs = draw(3, 5, 7, 0.1).inputs
    signature = [(x, "complex64") for x in ([None, 5], [None, 5, 3], [5, 5])]

    def detect(layer):
        return in_mode(lambda y, h, s: layer(y, h, s), mode, signature)(*inputs)

    with portable():
        expected = detect(make(name, "bit"))
    assert not launches
    assert_close(
        np.reshape(detect(make(name, "bit")), (7, -1)), np.reshape(expected, (7, -1)), 2e-3
    )
    assert len(launches) == 1


def test_a_wrong_switch_is_refused(monkeypatch):
    monkeypatch.setenv("SIONNA_ODEMMSE_KERNEL", "off")
    with pytest.raises(ValueError, match="SIONNA_ODEMMSE_KERNEL must be 0 or 1"):
        make("ode")(*draw(2, 2, 1, 0.1).inputs)


@pytest.mark.enough(name=["rkcd"])
@pytest.mark.parametrize("name", SOLVERS)
@given(
    precision=st.sampled_from(["single", "double"]),
    n=st.integers(1, 19),
    extra=st.integers(-2, 40),
    snr=st.floats(-40, 25),
    gain=st.floats(-7, 4),
    noise=st.sampled_from(["white", "coloured", "diagonal", "full"]),
    eta=st.sampled_from([None, None, 0.3]),
    silent=st.booleans(),
)
@example(precision="single", n=128, extra=3, snr=-10, gain=0, noise="full", eta=None, silent=True)
@example(precision="double", n=2, extra=0, snr=0, gain=0, noise="white", eta=None, silent=False)
@example(precision="single", n=2, extra=0, snr=0, gain=0, noise="white", eta=None, silent=False)
def test_both_paths_agree(name, precision, n, extra, snr, gain, noise, eta, silent):
    m, gain = max(n + extra, 1), 10**gain
    no = m * gain**2 * 10 ** (-snr / 10)
    y, h, s = draw(
        n, m, 19, no, gain=gain, rho=0.5, spread_db=10, noise=noise, dtype=complex
    ).inputs
    h[::2, :, 0] *= not silent
    y[3, 0] = h[5, -1, -1] = np.nan
    limit = {"max_iter": 12} if name == "sor" else {}  # an early stop must agree as well
    layer = make(name, precision=precision, eta=eta and eta * m * gain**2, **limit)
    found, report = layer(y, h, s), layer.convergence(y, h, s)
    with portable():
        expected, (steps, *_) = with_report(layer, y, h, s)
    good = ~np.isin(range(19), [3, 5])
    tolerance = 2e-3 if precision == "single" else 2e-6  # twice the solvers' own
    for ours, theirs in zip(found, expected, strict=True):
        assert np.isnan(ours[~good]).all()
        assert np.isnan(theirs[~good]).all()
    assert_close(found[0][good], expected[0][good], tolerance)
    np.testing.assert_allclose(found[1][good], expected[1][good], tolerance)
    assert np.mean(report.iterations[good] == steps[good]) > 0.8


@pytest.mark.parametrize("name", ["ode", "rkcd"])
@pytest.mark.parametrize(("precision", "no"), [("single", 1e-4), ("double", 1e-11)])
def test_close_users_in_line_of_sight(name, precision, no, path):
    """Condition numbers up to 1e5 and 1e12, far beyond what the doubling first assumes."""
    apart = np.geomspace(no**0.5, 10, 200)
    h = steering(np.stack([0 * apart, apart, 30 + 0 * apart], -1), 8)
    inputs, layer = draw(3, 8, 200, no, h=h, dtype=complex).inputs, make(name, precision=precision)
    # Through the singular values, since Sionna's own no_eff has no digit left at this SNR.
    u, values, v = np.linalg.svd(h, full_matrices=False)
    mse = np.einsum("bki,bk->bi", np.abs(v) ** 2, no / (values**2 + no))
    x = np.einsum("bki,bk,bmk,bm->bi", v.conj(), values / (values**2 + no), u.conj(), inputs[0])
    exact, variance = x / (1 - mse), mse / (1 - mse)
    x_hat, no_eff = layer(*inputs)
    assert np.all(layer.convergence(*inputs).converged)
    assert np.max(np.abs(x_hat.numpy() - exact) ** 2 / variance) < 0.03
    np.testing.assert_allclose(no_eff, variance, 0.03, 1e-14)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in SOLVERS]
    + [("tode", {"t": 1.0, "solver": "rk4"}), ("rkcd", {"num_iter": 7}), ("tode", {"t": 1.0})],
)
def test_no_bit_depends_on_neighbours_or_threads(name, options, monkeypatch):
    parts = [
        draw(5, 7, 200, no, rho=rho, noise=noise, seed=1)
        for no, rho, noise in ((1, 0, "diagonal"), (1e-5, 0.9, "full"), (0.1, 0, "white"))
    ]
    inputs = [
        np.concatenate([np.broadcast_to(x, parts[0].inputs[k].shape) for x in arrays])
        for k, arrays in enumerate(zip(*(part.inputs for part in parts), strict=True))
    ]
    inputs[1][7] = np.inf
    layer, order = make(name, "bit", **options), np.random.default_rng(0).permutation(600)
    expected = layer(*inputs).numpy()
    monkeypatch.setattr(ops, "threads", lambda: 3)
    monkeypatch.setattr(launch, "_MIN_SECONDS", 1e-9)
    with ThreadPoolExecutor(4) as pool:
        cuts = np.split(order, [1, 18, 300])
        found = pool.map(lambda cut: layer(*(x[cut] for x in inputs)), cuts)
        np.testing.assert_array_equal(np.concatenate(list(found)), expected[order])


@pytest.mark.parametrize("count", [1, 3, 200])
def test_vectors_that_share_a_channel_get_the_result_of_their_own_copy(count):
    y, h, s = draw(3, 5, 37 * count, 0.1, noise="full").inputs
    y, h, s, layer = y.reshape(37, count, 5), h[:count], s[:count], make("rkcd", "bit")
    copies = (np.broadcast_to(x, (37, *x.shape)) for x in (h, s))
    np.testing.assert_array_equal(layer(y, h, s), layer(y, *copies))


def test_it_takes_the_frameworks_thread_setting(monkeypatch, launches):
    setting = "tensorflow.config.threading.get_intra_op_parallelism_threads"
    monkeypatch.setattr("torch.get_num_threads" if TORCH else setting, lambda: 5)
    if not TORCH:  # whose setting cannot change, and so is read once
        monkeypatch.setattr(ops, "threads", ops.threads.__wrapped__)
    make("ode")(*draw(2, 2, 1, 0.1).inputs)
    assert launches == [5]


@tensorflow_only
def test_shapes_that_only_the_running_graph_knows_are_checked():
    layer, (y, h, _) = make("ode"), draw(2, 3, 5, 0.1).inputs
    signature = [(x, "complex64") for x in ([None, 3], [None, 3, 2])]
    with pytest.raises(ops.FRAMEWORK.errors.InvalidArgumentError, match="broadcast"):
        in_mode(lambda y, h: layer(y, h, 0.1), "graph", signature)(y[:3], h)


ALONE = """
import sys, numpy as np
{}
from sionna_odemmse.kernels import job
from sionna_odemmse.kernels.launching import compiler, launch
JOB = job.Job.of("cholesky", eta_per_noise=1, precondition=1, settles=1)
h = np.random.default_rng(0).normal(size=(21, 5, 3)).astype(np.complex64)
x_hat = launch.run(JOB, lambda: 2, h.sum(-1), h, np.float32(1e-4))[0][0]
assert abs(x_hat - 1).max() < 1e-2 and not {{"tensorflow", "torch"}} & set(sys.modules)
print(sum(compiler.compiled("cholesky", False, True).run.stats.cache_hits.values()))
"""
READ_ONLY = """
import tempfile
def refuse(*_, **__):
    raise PermissionError("read-only")
tempfile.TemporaryFile = refuse
"""


@pytest.mark.slow
def test_it_is_cached_but_needs_no_cache_and_no_particular_cpu(tmp_path):
    def hits(prelude="", **variables):
        variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), **variables}
        command = [sys.executable, "-c", ALONE.format(prelude)]
        return int(subprocess.run(command, env=variables, capture_output=True, check=True).stdout)

    assert hits(READ_ONLY, NUMBA_CPU_NAME="generic") == 0
    assert not list(tmp_path.rglob("*.nbc"))
    assert [hits(), hits()] == [0, 1]
    # Numba's own key is the same for these two, but with AVX-512 their numbers of lanes differ.
    named = hits(NUMBA_CPU_NAME=binding.get_host_cpu_name())
    assert named == int(lanes.BYTES == 32)
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(b"damaged")
    assert [hits(), hits()] == [0, 1]


def test_code_for_another_number_of_lanes_is_never_run(monkeypatch):
    layer, inputs, name = make("ode"), draw(2, 3, 41, 0.1).inputs, compiler.fingerprint()
    layer(*draw(2, 3, 1, 0.1).inputs)
    for module in (plan, compiler):
        monkeypatch.setattr(module, "BYTES", 96 - lanes.BYTES)
    assert compiler.fingerprint() != name
    with pytest.raises(RuntimeError, match="compiled for another CPU") as refusal:
        layer(*inputs)
    source = Path(program.__file__)  # beside which Numba keeps its cache
    assert "/".join([*source.parts[-4:-1], "__pycache__"]) in str(refusal.value)


def test_the_fingerprint_refuses_a_module_that_has_moved(monkeypatch):
    monkeypatch.setattr(compiler, "SHARED_MODULES", (*compiler.SHARED_MODULES, "...utils.gone"))
    with pytest.raises(ImportError, match=r"utils\.gone"):
        compiler.fingerprint()


def test_a_setting_that_the_kernel_lacks_is_refused():
    y, h, _ = draw(2, 3, 1, 0.1).inputs
    with pytest.raises(TypeError, match=r"no settings \['setles'\]"):
        launch.run(Job.of("cholesky", setles=1), lambda: 1, y, h, np.float32(0.1))
