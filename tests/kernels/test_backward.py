"""The kernel's gradients, against the portable path's and against central differences."""

import contextlib

import numpy as np
import pytest
from sionna.phy.mapping import Constellation

from benchmarks.samples import draw, gaussian
from sionna_odemmse import Circuit
from sionna_odemmse.backend import ops
from sionna_odemmse.kernels.launching import compiler, launch

from ..line import gradient_of, in_mode, second_derivative_of, tensor, without_gradients
from ..table import MAKERS, assert_close, make, portable
from .test_detectors import KINDS, PAPER, Wavy, hard_channels

LEARNED = {"num_iter": 5, "learnable": True, "damping": 3.0}
CASES = {
    "settled": ("ode", {}),
    "another eta": ("ode", {"eta": 0.5}),
    "settled schedule": ("tode", {"schedule": Wavy()}),
    "flow": ("ode", {"t": 0.4}),
    "flow from 0": ("ode", {"t": 9, "init": "zeros", "eta": 0.1}),
    "schedule": ("tode", {"t": 0.7, "schedule": Wavy()}),
    "RKCD": ("rkcd", {"num_iter": 4}),
    "learned RKCD": ("rkcd", {**LEARNED, "init": "matched_filter"}),
    "few stages": ("rkcd", {**LEARNED, "num_stages": 2, "precondition": False}),
    "Algorithm 1": ("rkcd", {**LEARNED, **PAPER}),
    "given bounds": ("rkcd", {**LEARNED, "bounds": (0.5, 20.0)}),
    "given step": ("rkcd", {**LEARNED, "num_stages": 4, "step_size": 1.0}),
    "OAMP-Net2": ("oamp", {"num_iter": 3, "learnable": True}),
}
# RKCD's bounds have a kink where eigenvalues repeat, or where the streams' powers tie.
KINKS = dict.fromkeys(["RKCD", "learned RKCD", "few stages", "Algorithm 1"], "repeated")
KINKS["given bounds"] = "line of sight"
ONE_OF_EACH = ["settled", "schedule", "learned RKCD", "OAMP-Net2"]


@pytest.fixture
def ways_back(monkeypatch):
    """The names of the gradients that each backward launch has found."""
    seen, run = [], launch.pull_back
    monkeypatch.setattr(launch, "pull_back", lambda *x: seen.append(x[0].wanted) or run(*x))
    return seen


def layer_for(case, output="bit", precision="double", **options):
    """A layer whose weights are not at their start."""
    name, own = CASES[case]
    layer, rng = make(name, output, precision=precision, **own, **options), np.random.default_rng(2)
    layer.set_weights([x + 0.1 * rng.normal(size=x.shape) for x in layer.get_weights()])
    return layer


def loss_of(layer):
    """A loss that weighs every output that is a number, and not that of a silent stream."""

    def loss(y, h, noise):
        found = layer(y, h, noise) if noise.dtype.is_complex else layer(y, h, no=noise)
        if isinstance(found, tuple):
            found = ops.stack([ops.real(found[0]), ops.imag(found[0]), found[1]], -1)
        weights = ops.constant(np.random.default_rng(1).normal(size=found.shape), found.dtype)
        return ops.sum(ops.keep(ops.abs(found) < 1e15, found) * weights)

    return loss


def gradients(layer, *inputs):
    """Those of y, h, the noise and the weights."""
    loss, inputs = loss_of(layer), [tensor(x) for x in inputs]
    own = ops.gradients(lambda: loss(*inputs), layer.weights) if layer.weights else []
    return [ops.to_numpy(x) for x in (*gradient_of(loss)(*inputs), *own)]


def assert_same(found, expected, tolerance, samples=1):
    """Each sample's gradient of y, h and the noise agrees, and that of each weight."""
    for k, (a, b) in enumerate(zip(found, expected, strict=True)):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        rows = samples if k < 3 else 1
        assert_close(a.reshape(rows, -1), b.reshape(rows, -1), tolerance)


def covariances(no, m):
    """The first is white, the second diagonal, and the others are full."""
    a = gaussian(np.random.default_rng(3), len(no), m, 2)
    s = a @ a.conj().swapaxes(1, 2) * 0.3 + np.eye(m)
    s[0], s[1] = np.eye(m), np.diag(np.linspace(0.5, 2, m))
    return s * no[:, None, None]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("n", "m"), [(4, 6), (5, 3)])
@pytest.mark.parametrize(
    ("output", "options", "covariance"),
    [
        ("bit", {}, True),
        ("equalized", {}, False),
        ("bit", {"demapping_method": "maxlog"}, False),
        ("symbol", {"constellation_type": "pam", "bits": 2}, True),
    ],
)
def test_they_are_the_portable_paths(case, n, m, output, options, covariance, ways_back):
    kinds = [k for k, x in enumerate(KINDS) if x not in ("NaN", KINKS.get(case))]
    y, h, no = (x[kinds] for x in hard_channels(n, m))
    layer, inputs = (
        layer_for(case, output, **options),
        (y, h, covariances(no, m) if covariance else no),
    )
    found = gradients(layer, *inputs)
    assert {name for x in ways_back for name in x} >= {"y", "h", "noise"}
    with portable():
        assert_same(found, gradients(layer, *inputs), 1e-6, len(kinds))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("n", "m"), [(3, 5), (1, 2), (4, 3)])
def test_they_are_central_differences(case, n, m):
    rng, data = np.random.default_rng(0), draw(n, m, 3, 0.3, noise="full", gain=0.5, dtype=complex)
    layer = layer_for(case)
    if case not in KINKS:  # with repeated eigenvalues
        u, _, v = np.linalg.svd(data.h[0], full_matrices=False)
        data.h[0], data.s[0] = u @ v, 0.3 * np.eye(m)
    values, found = [*data.inputs, *layer.get_weights()], gradients(layer, *data.inputs)

    def loss(moved):
        layer.set_weights(moved[3:])
        with without_gradients():
            return float(loss_of(layer)(*map(tensor, moved[:3])))

    for k, (value, gradient) in enumerate(zip(values, found, strict=True)):
        direction = gaussian(rng, *value.shape) if k < 3 else rng.normal(size=value.shape)
        direction = direction + direction.conj().swapaxes(1, 2) if k == 2 else direction
        ahead, behind = (
            loss([*values[:k], value + x * direction, *values[k + 1 :]]) for x in (1e-6, -1e-6)
        )
        # One stream's output does not depend on RKCD's weights. The difference is then rounding.
        size = np.linalg.norm(gradient) * np.linalg.norm(direction) + 0.01 * abs(ahead)
        assert abs(np.vdot(gradient, direction).real - (ahead - behind) / 2e-6) <= 1e-6 * size, k


@pytest.mark.parametrize(
    ("name", "options"),
    [("rkcd", {}), ("sor", {}), ("ode", {"solver": "euler"})],
)
def test_every_way_to_settle_has_the_same_gradient(name, options, ways_back):
    """In double precision an iteration ends at a residual of 1e-6."""
    inputs, layer = (
        draw(3, 8, 4, 0.3, dtype=complex).inputs,
        make(name, precision="double", **options),
    )
    found = gradients(layer, *inputs)
    assert ways_back
    with portable():
        assert_same(found[:2], gradients(layer, *inputs)[:2], 1e-4)


STRAINS = {
    "Rayleigh": (4, 8, 0.5, {}),
    "60 dB apart": (4, 8, 0.5, {"spread_db": 60, "gain": 1e3}),
    "faint streams": (4, 8, 0.5, {"spread_db": 120}),
    "more streams than antennas": (6, 4, 0.01, {}),
    "correlated": (16, 16, 0.03, {"rho": 0.7}),
    "physical units": (4, 8, 5e-13, {"gain": 1e-6}),
    "masked antenna": (4, 8, 0.5, {}),
}


@pytest.mark.stood_in_by("test_they_are_the_portable_paths")
@pytest.mark.parametrize("case", ONE_OF_EACH)
@pytest.mark.parametrize("kind", STRAINS)
def test_single_precision_loses_at_most_one_digit_more_than_on_the_portable_path(case, kind):
    """A divided difference of eigenvalues can lose a third of the digits, which sets a floor.

    A weight's gradient is one sum, whose rounding errors may cancel on one processor and not on
    another. Of two equally large Gaussian errors, one is 10 times the other in one batch of 16.
    In four batches of seven, that happens once in 2000 times.
    """
    n, m, no, options = STRAINS[kind]
    double, single = layer_for(case), layer_for(case, precision="single")

    def within_a_digit(seed):
        y, h, s = draw(n, m, 64, no, noise="full", seed=seed, **options).inputs
        s[:, 0, 0] *= 1e6 if kind == "masked antenna" else 1
        exact = gradients(double, *(x.astype(complex) for x in (y, h, s)))

        def errors():
            found = gradients(single, y, h, s)
            assert all(np.isfinite(x).all() for x in found)
            return np.array([np.linalg.norm(a - b) for a, b in zip(found, exact, strict=True)])

        found, floor = errors(), [1.2e-7 ** (2 / 3) * np.linalg.norm(x) for x in exact]
        with portable():
            return found <= 10 * np.maximum(errors(), floor)

    within = np.array([within_a_digit(seed) for seed in range(7)])
    assert within[0, :3].all()  # the gradients of y, h and s are no sums over the batch
    assert np.all(within.sum(0) >= 4)


@pytest.mark.parametrize("case", ["learned RKCD", "OAMP-Net2"])
@pytest.mark.parametrize(
    ("y", "h", "noise"),
    [
        ((70, 3), (3,), (3, 5, 5)),
        ((300,), (), (5, 5)),
        ((19, 2), (19, 1), (2,)),
        ((), (21,), ()),
        ((), (), ()),
        ((0,), (1,), ()),
    ],
)
def test_shared_inputs_get_the_sum_over_their_samples(case, y, h, noise):
    rng, layer = np.random.default_rng(0), layer_for(case)
    a = gaussian(rng, *noise)
    given = a @ a.conj().swapaxes(-1, -2) + np.eye(5) if noise[-1:] == (5,) else 0.3 + abs(a)
    inputs = gaussian(rng, *y, 5), gaussian(rng, *h, 5, 3), given
    found = gradients(layer, *inputs)
    if 0 in y:
        assert [x.shape for x in found[:3]] == [x.shape for x in inputs]
        assert not any(x.any() for x in found)
        return
    with portable():
        assert_same(found, gradients(layer, *inputs), 1e-8)


@pytest.mark.parametrize("case", ONE_OF_EACH)
@pytest.mark.parametrize("shared", [False, True])
def test_a_sample_with_nan_adds_nothing_and_spoils_no_other(case, shared):
    layer, (y, h, _) = layer_for(case), draw(3, 5, 160, 0.3, dtype=complex).inputs
    h, no = h[:1] if shared else h, np.full(1 if shared else 160, 0.3)
    bad = np.isin(np.arange(160), [0] if shared else [0, 5, 9])

    def masked(*inputs, **named):
        return ops.keep(tensor(~bad), layer(*inputs, **named))

    masked.weights = layer.weights
    expected = gradients(masked, y, h, no)
    y[0, 1] = np.nan
    if not shared:
        h[5, 0, 0], no[9] = np.inf, np.nan
    for a, b in zip(gradients(layer, y, h, no), expected, strict=True):
        np.testing.assert_array_equal(a, b)


def test_no_sum_depends_on_the_threads(monkeypatch):
    data, layer = draw(3, 5, 3000, 0.3, noise="coloured", dtype=complex), layer_for("learned RKCD")
    monkeypatch.setattr(launch, "_MIN_SECONDS", 1e-9)
    found = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(ops, "threads", lambda threads=threads: threads)
        found.append(gradients(layer, data.y.reshape(3, 1000, 5), data.h[:3, None], data.s))
    for first, *others in zip(*found, strict=True):
        assert all(np.array_equal(first, x) for x in others)


def test_a_silent_stream_keeps_its_slope_with_a_custom_constellation(ways_back):
    y, h, no = (x[[KINDS.index("silent")]] for x in hard_channels(4, 6))
    points = Constellation("custom", 2, np.exp(1j * np.arange(4.0)), precision="double")
    layer = MAKERS["ode"](constellation=points, precision="double")
    found = gradients(layer, y, h, no)
    assert ways_back
    assert np.abs(found[1][0, :, 1]).max() > 0.1
    with portable():
        assert_same(found, gradients(layer, y, h, no), 1e-8)


def test_only_what_is_asked_for_is_compiled_and_found(monkeypatch, ways_back):
    backward, compiled = [], compiler.compiled
    monkeypatch.setattr(compiler, "compiled", lambda *x: backward.append(x[3]) or compiled(*x))
    y, h, s = map(tensor, draw(3, 7, 11, 0.3, noise="full", dtype=complex).inputs)
    loss = loss_of(layer_for("settled"))
    loss(y, h, s)
    assert backward == [False]
    gradient_of(lambda h: loss(y, h, s))(h)
    assert backward == [False, True]
    assert ["noise" in x for x in ways_back] == [False]


def test_a_step_of_rkcd_costs_only_a_few_numbers_of_memory(monkeypatch):
    sizes, run = [], launch._launch
    monkeypatch.setattr(
        launch, "_launch", lambda *x, **k: sizes.append(x[1].workspace) or run(*x, **k)
    )
    inputs, largest = draw(8, 16, 2, 0.3, dtype=complex).inputs, []
    for options in ({"num_iter": 10}, {"num_iter": 1010}, {"num_iter": 1010, "learnable": True}):
        gradients(make("rkcd", precision="double", **options), *inputs)
        largest.append(8 * max(sizes) // compiler.BYTES)  # in numbers for each lane
    assert largest[1] == largest[0]
    assert largest[2] - largest[0] < 10 * 1010


@pytest.mark.stood_in_by("test_they_are_the_portable_paths")
@pytest.mark.parametrize("case", ["settled", "learned RKCD"])
@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_a_graph_of_any_batch_size_has_the_same_gradients(case, mode, ways_back):
    inputs = [tensor(x) for x in draw(3, 5, 4, 0.3, noise="full", dtype=complex).inputs]
    layer = layer_for(case)
    gradient = gradient_of(lambda *x: ops.sum(ops.tanh(layer(*x))))
    signature = [([None, *x.shape[1:]], "complex128") for x in inputs]
    found = in_mode(gradient, mode, signature)(*inputs)
    assert bool(ways_back) == (mode == "graph")
    assert_same(*([ops.to_numpy(x) for x in y] for y in (found, gradient(*inputs))), 1e-8)


@pytest.mark.enough(case=["settled", "flow"])
@pytest.mark.parametrize("case", ["settled", "RKCD", "flow"])
def test_a_second_derivative_is_the_portable_paths_or_is_refused_like_it(case):
    data, loss = draw(2, 4, 2, 0.3, dtype=complex), loss_of(layer_for(case))

    def along(t):
        return loss(*(ops.times(tensor(x), 1 + k * t) for k, x in enumerate(data.inputs, 1)))

    found = []
    for path in (contextlib.nullcontext, portable):
        try:
            with path():
                found.append(float(second_derivative_of(along)(tensor(np.float64(0)))))
        except (NotImplementedError, LookupError) as error:
            found.append("Second derivatives are not supported" in str(error))
    assert found[0]
    assert found[0] == pytest.approx(found[1], rel=1e-8)


@pytest.mark.parametrize(
    "options",
    [{"circuit": Circuit(weight_bits=12)}, {"solver": "euler", "step_size": 0.02}, {"prior": True}],
)
def test_what_the_way_back_lacks_keeps_the_portable_gradient(options, ways_back):
    data, options = draw(2, 4, 2, 0.3), dict(options)
    prior = tensor(np.ones((2, 2, 4), np.float32)) if options.pop("prior", False) else None
    layer = make("ode", "bit", **options)
    (found,) = gradient_of(lambda h: ops.sum(layer(data.y, h, data.s, prior)))(tensor(data.h))
    assert ops.to_numpy(found).all()
    assert not ways_back
