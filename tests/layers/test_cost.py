"""Each formula of `cost`, against a plain method that counts its multiplications as it runs."""

import numpy as np
import pytest
from sionna.phy.mapping import Constellation

from benchmarks.samples import draw
from sionna_odemmse import Circuit, Cost, ExponentialSchedule
from sionna_odemmse.core import cost

from ..counted import arrays, nonlinear, solvers
from ..table import LAYERS, assert_close, make

NO = 0.3
each_size = pytest.mark.parametrize(("n", "m"), [(16, 64), (8, 8), (24, 32)])


def sample(n, m, bits=4):
    data = draw(n, m, 1, NO, bits=bits, dtype=complex)
    return data.y[0], data.h[0], NO


def levels_of(bits):
    return np.unique(draw(1, 1, 1, NO, bits=bits, dtype=complex).points.real.round(14))


def assert_counts(found, counts, m, n):
    """To 10 %, also without G and b, which all methods have and which would hide the rest.

    A few scalars for each stream do not matter.
    """
    assert found == pytest.approx(counts, rel=0.1, abs=n)
    own = (np.subtract(x, (2 * n * n * m, 4 * n * m, 0)) for x in (found, counts))
    assert next(own) == pytest.approx(next(own), rel=0.1, abs=3 * n)


def test_the_arrays_count_as_the_manual_says():
    def method(y, h, no):
        arrays.gram(h)
        arrays.part("per_vector")
        return (h.conj().T @ y)[0] * no / no

    assert arrays.run(method, *sample(3, 5))[1] == (2 * 9 * 5, 4 * 3 * 5 + 4, 0)


SCHEDULE = ExponentialSchedule(5.0, 3.0)
STEPS, RAW = {"t": 0.012, "step_size": 0.002}, {"precondition": False}
# A layer and its settings, and the plain solver with what it needs beside those that it shares.
SOLVERS = {
    "direct": ("ode", {}, solvers.direct, {}),
    "cg": ("cg", {"num_iter": 3}, solvers.cg, None),
    "preconditioned cg": ("cg", {"num_iter": 5, "precondition": True}, solvers.cg, None),
    "one term": ("neumann", {"num_iter": 1}, solvers.neumann, None),
    "neumann": ("neumann", {"num_iter": 4}, solvers.neumann, None),
    "gs": ("gs", {"num_iter": 2}, solvers.gauss_seidel, None),
    "sor": ("sor", {"num_iter": 2, "omega": 1.2}, solvers.jacobi_sor, None),
    "ssor": ("sor", {"num_iter": 2, "omega": 1.2, "symmetric": True}, solvers.jacobi_sor, None),
    "rkcd": ("rkcd", {"num_iter": 4, "bounds": "exact"}, solvers.rkcd, None),
    "the paper's rkcd": (
        "rkcd",
        {"num_iter": 9, "bounds": "exact", "damping": 2.3, "init": "matched_filter", **RAW},
        solvers.rkcd,
        None,
    ),
    "given bounds": (
        "rkcd",
        {"num_iter": 3, "bounds": (1, 200), **RAW},
        solvers.rkcd,
        {"num_iter": 3, "bounds": (1 + NO, 200 + NO), **RAW},
    ),
    **{
        f"{scheme} from {init}": (
            "ode",
            {"solver": scheme, "init": init, **STEPS},
            solvers.flow,
            {"num_iter": 6, "scheme": scheme, "step_size": 0.002, "init": init},
        )
        for scheme, init in (("euler", "zeros"), ("rk4", "matched_filter"))
    },
    **{
        f"{scheme} with a schedule": (
            "tode",
            {"solver": scheme, "schedule": SCHEDULE, **STEPS},
            solvers.flow,
            {
                "num_iter": 6,
                "scheme": scheme,
                "step_size": 0.002,
                "decay": lambda t, u: np.exp(SCHEDULE.integral(t) - SCHEDULE.integral(u)),
            },
        )
        for scheme in ("euler", "rk4")
    },
}


@each_size
@pytest.mark.parametrize("case", SOLVERS)
def test_a_solver_has_the_plain_ones_result_and_cost(case, n, m):
    (name, settings, solver, options), given = SOLVERS[case], sample(n, m)
    options = {"solver": solver, "settled": case == "direct", **(options or {})} | (
        settings if options is None else {}
    )
    for kind in ("diagonal", "probes" if name == "cg" else "exact"):
        asked = kind.replace("probes", "auto")
        layer = make(name, precision="double", soft_output=asked, **settings)
        (x, no_eff, gain), counts = arrays.run(solvers.detect, *given, soft_output=kind, **options)
        assert_counts(layer.cost(n, m), counts, m, n)
        assert_close(layer.estimate(*given), x, 1e-6)
        if kind != "probes":
            x_hat, found = layer(*given)
            assert_close(x_hat, x / gain, 1e-6)
            np.testing.assert_allclose(found, no_eff, 1e-5)


@each_size
@pytest.mark.parametrize(
    ("name", "settings", "solver", "options"),
    [
        ("rkcd", {"num_iter": 4}, solvers.rkcd, {"bounds": "estimate"}),
        ("rkcd", {}, solvers.rkcd, {"bounds": "moments"}),
        ("sor", {}, solvers.jacobi_sor, {"omega": 1.2}),
        ("ode", {"solver": "euler"}, solvers.flow, {"scheme": "euler"}),
    ],
)
def test_steps_that_the_channel_sets_are_those_that_convergence_reports(
    name, settings, solver, options, n, m
):
    layer, (y, h, _) = make(name, **settings), sample(n, m)
    steps = layer.convergence(y, h, no=3.0).iterations
    options = options | {"num_iter": int(steps), "settled": not settings.get("num_iter")}
    (x, *_), counts = arrays.run(
        solvers.detect, y, h, 3.0, solver=solver, soft_output="exact", **options
    )
    assert_counts(layer.cost(n, m, steps), counts, m, n)
    if solver is not solvers.rkcd:
        assert_close(layer.estimate(y, h, no=3.0), x, 3e-2)
    if not settings.get("num_iter"):
        with pytest.raises(ValueError, match=r"`num_iter` is needed.*`convergence`"):
            layer.cost(n, m)


@pytest.mark.parametrize(("n", "m"), [(3, 4), (6, 24), (12, 12), (20, 30)])
@pytest.mark.parametrize("vectors", [False, True])
def test_an_eigendecomposition_on_average(n, m, vectors):
    counts = []
    for h in draw(n, m, 8, NO, seed=1, dtype=complex).h:
        g = h.conj().T @ h
        (values, _), found = arrays.run(lambda g, *_: arrays.eigh(g, vectors), g, h, NO)
        assert_close(np.sort(values), np.linalg.eigvalsh(g), 1e-6)
        counts.append(found[0])
    assert cost.eigenvalues(n, vectors) == pytest.approx(np.mean(counts), rel=0.1)


def test_the_fast_soft_output():
    given, layer = sample(16, 64), make("ode", soft_output="fast")
    (_, no_eff, _), counts = arrays.run(
        solvers.detect, *given, solver=solvers.direct, soft_output="formula"
    )
    np.testing.assert_allclose(layer(*given)[1], no_eff, 1e-4)
    assert_counts(layer.cost(16, 64), counts, 64, 16)
    options = {"solver": solvers.jacobi_sor, "soft_output": "probes", "num_iter": 2, "omega": 1.2}
    counts = arrays.run(solvers.detect, *given, **options)[1]
    assert_counts(make("sor", num_iter=2, soft_output="fast").cost(16, 64), counts, 64, 16)


def test_a_denoiser_on_other_constellations():
    ring, levels = np.exp(2j * np.pi * np.arange(8) / 8), np.arange(-7.0, 8, 2)
    custom = arrays.run(lambda z, _, tau: nonlinear.denoise_points(z, tau, ring), ring[0], ring, NO)
    pam = arrays.run(
        lambda r, _, tau: nonlinear.denoise(r, tau[None, None], levels), np.ones((1, 1)), ring, NO
    )
    qam = cost.denoiser("qam", 4)
    for kind, (_, counts) in (("custom", custom), ("pam", pam)):
        assert cost.denoiser(kind, 3) == pytest.approx(counts[0], rel=0.1)
        points = Constellation(kind, 3, ring if kind == "custom" else None)
        amp = (
            make("amp", num_iter=1, **x).cost(1, 1)
            for x in ({"bits": 3, "constellation": points}, {})
        )
        assert next(amp).per_vector - next(amp).per_vector == cost.denoiser(kind, 3) - qam


@each_size
def test_the_matched_filter(n, m):
    assert cost.matched_filter(n, m) == pytest.approx(
        arrays.run(solvers.matched_filter, *sample(n, m))[1], rel=0.02
    )


@each_size
@pytest.mark.parametrize("bits", [2, 6])
@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("amp", nonlinear.amp, {"num_iter": 4, "damping": 0.7}),
        ("admm", nonlinear.admm, {"num_iter": 4, "penalty": 2.0, "dual_step": 1.5}),
        ("published", nonlinear.published_oamp, {"num_iter": 4}),
    ],
)
def test_a_published_detector_has_the_plain_ones_result_and_cost(name, method, options, bits, n, m):
    layer, given = make(name, bits=bits, precision="double", **options), sample(n, m, bits)
    (x_hat, no_eff, *mean), counts = arrays.run(method, *given, levels=levels_of(bits), **options)
    assert_counts(layer.cost(n, m), counts, m, n)
    assert_close(layer(*given)[0], x_hat, 1e-5)
    np.testing.assert_allclose(layer(*given)[1], no_eff, 1e-5)
    assert_close(layer.estimate(*given), mean[0] if mean else x_hat, 1e-5)


@each_size
@pytest.mark.parametrize(("bits", "steps"), [(2, 1), (4, 6), (6, 10)])
@pytest.mark.parametrize("name", ["oamp", "ep"])
@pytest.mark.parametrize("stated", [1.0, 0.1])
def test_our_message_passing_has_the_plain_ones_result_and_cost(name, bits, steps, stated, n, m):
    """Also where the residual refutes the stated noise."""
    layer, levels = make(name, "symbol", bits, num_iter=steps, precision="double"), levels_of(bits)
    y, h, no = sample(n, m, bits)
    options = {"levels": levels, "num_iter": steps, "variant": name}
    logits, counts = arrays.run(nonlinear.message_passing, y, h, stated * no, **options)
    assert_counts(layer.cost(n, m), counts, m, n)
    points = np.asarray(layer.constellation.points)
    real, imag = (abs(x[:, None] - levels).argmin(1) for x in (points.real, points.imag))
    expected = logits[:, 0, real] + logits[:, 1, imag]
    np.testing.assert_allclose(layer(y, h, stated * no), expected, 1e-3, 1e-3)


@pytest.mark.parametrize(("n", "m", "bits"), [(4, 8, 4), (2, 4, 6), (8, 16, 2), (12, 12, 4)])
def test_the_list(n, m, bits):
    layer, (y, h, _) = make("list", "symbol", bits, hard_out=True), sample(n, m, bits)
    (x, metrics), counts = arrays.run(nonlinear.list_search, y, h, NO, levels=levels_of(bits))
    assert np.ptp(metrics - np.sum(np.abs(y - x @ h.T) ** 2, -1) / NO) < 1e-6
    chosen = np.asarray(layer.constellation.points)[np.asarray(layer(y, h, NO))]
    assert np.mean(np.isclose(chosen, x[metrics.argmin()], atol=1e-5)) > 0.7
    assert_counts(layer.cost(n, m), counts, m, n)


@pytest.mark.parametrize("name", LAYERS)
def test_every_layer_has_a_cost_in_integers_and_checks_its_arguments(name):
    layer = make(name)
    found = layer.cost(4, 8, [2, 4])
    assert found == layer.cost(4, 8, num_iter=3) == Cost(*map(int, found))
    assert found.mean(10, coded=True) == pytest.approx(found[1] + (found[0] + found[2]) / 10)
    assert found.per_vector > 4 * 4 * 8
    for arguments, message in [
        ((0, 8), "`num_streams` must be at least 1"),
        ((4, 8.5), "`num_rx_ant` must be an integer"),
        ((4, 8, -1), "`num_iter` must be finite and not negative"),
        ((4, 8, []), "`num_iter` must"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            layer.cost(*arguments)


@pytest.mark.parametrize("options", [{"t": 1.0}, {"circuit": Circuit(weight_bits=6)}])
def test_an_analog_circuit_has_no_multiplications(options):
    for steps in (None, 0):
        with pytest.raises(ValueError, match='set solver="euler"'):
            make("ode", **options).cost(4, 8, steps)


def test_a_flow_in_closed_form_counts_given_steps_as_eulers():
    assert make("ode", t=1.0).cost(4, 8, 5) == make("ode", t=1.0, solver="euler").cost(4, 8, 5)
