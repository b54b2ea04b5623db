"""Gradients against central differences."""

import numpy as np
import pytest
from sionna.phy.mapping import Constellation

from benchmarks.samples import draw, gaussian
from sionna_odemmse import Circuit
from sionna_odemmse.backend import ops

from ..line import gradient_of, second_derivative_of, tensor
from ..table import DETECTORS, MAKERS, assert_close, brief, in_mode

CASES = [
    *((name, brief(name)) for name in DETECTORS),
    ("ode", {"t": 0.2}),
    ("ode", {"t": 0.1, "solver": "rk4", "step_size": 0.025}),
    ("tode", {"t": 0.2}),
    ("rkcd", {"num_iter": 3}),
    ("rkcd", {"num_iter": 3, "soft_output": "fast"}),
    ("sor", {"num_iter": 2}),
    ("oamp", {"num_iter": 3, "learnable": True}),
]


def loss_of(name, options):
    """A function of (y, h, noise, points) that weighs every LLR."""
    constellation = Constellation("custom", 2, np.arange(4.0) + 0j, True, precision="double")
    layer = MAKERS[name](constellation=constellation, precision="double", **options)

    def loss(y, h, noise, points):
        constellation.points = points
        llr = layer(y, h, noise) if len(noise.shape) == 2 else layer(y, h, no=noise)
        return ops.sum(llr * tensor(np.random.default_rng(1).normal(size=llr.shape[1:])))

    return loss


@pytest.mark.enough(noise=["white"])
@pytest.mark.parametrize(
    ("name", "options", "noise"),
    [*((*case, "white") for case in CASES), *((x, {}, "coloured") for x in ("ode", "list"))],
)
def test_gradients_equal_finite_differences(name, options, noise):
    """The first two channels have repeated singular values. All layers share the whitening."""
    rng = np.random.default_rng(0)
    data = draw(3, 5, 3, 1.0, bits=2, noise="coloured", dtype=complex)
    h = np.stack([2 * np.eye(5, 3), 2 * np.linalg.qr(data.h[1])[0], data.h[2]])
    inputs = [data.y, h, data.s if noise == "coloured" else np.array([0.8, 1.5, 1]), data.points]
    loss = loss_of(name, options)
    gradients = gradient_of(loss)(*map(tensor, inputs))
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    for k, (value, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        direction = gaussian(rng, *value.shape) if np.iscomplexobj(value) else np.ones(3)
        direction = direction + direction.conj().T if value is data.s else direction
        if value is h and (name == "cg" or (name == "rkcd" and options)):
            direction[:2] = 0  # The spectrum's width has a kink there, and CG ends at once.
        moved = ([*inputs[:k], value + x * direction, *inputs[k + 1 :]] for x in (1e-5, -1e-5))
        ahead, behind = (float(loss(*map(tensor, each))) for each in moved)
        slope = np.vdot(gradient, direction).real
        assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-3), k


@pytest.mark.enough(options=[{"t": 0.2}, {"num_iter": 2}])
@pytest.mark.parametrize(
    ("name", "options"),
    [*CASES, ("ode", {"t": 0.2, "circuit": Circuit(weight_bits=8)})],
)
def test_second_derivatives_are_right_or_refused(name, options):
    data = draw(3, 5, 2, 1.0, bits=2, dtype=complex)
    first, no = loss_of(name, options), np.array([0.8, 1.5])

    def loss(t):
        """Along a line on which y, h and the noise all move."""
        y, h = (ops.times(tensor(x), 1 + k * t) for k, x in enumerate((data.h[..., 0], data.h), 1))
        return first(tensor(data.y) + y, h, tensor(no) * (1 - t), tensor(data.points))

    try:
        found = second_derivative_of(loss)(tensor(np.float64(0)))
    except (NotImplementedError, LookupError) as error:
        assert "Second derivatives are not supported" in str(error)
        assert (name, options) != ("sor", {"num_iter": 2})  # which is plain arithmetic
        return
    ahead, behind = (gradient_of(loss)(tensor(np.float64(x)))[0] for x in (1e-5, -1e-5))
    assert float(found) == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-3)


@pytest.mark.stood_in_by("test_gradients_pass_through_saturation")
@pytest.mark.both_precisions
@pytest.mark.parametrize(("name", "mode"), [("ep", "graph"), ("rkcd", "xla"), ("oamp", "xla")])
def test_compiled_gradients_with_a_dynamic_batch(name, mode):
    """`backend/test_export.py` has the graphs of the other layers."""
    data = draw(3, 5, 4, 1.0, bits=2, noise="coloured", dtype=complex)
    inputs = [tensor(x) for x in (*data.inputs, data.points)]
    signature = [(x, "complex128") for x in ([None, 5], [None, 5, 3], [5, 5], [4])]
    gradient = gradient_of(loss_of(name, brief(name)))
    for found, expected in zip(
        in_mode(gradient, mode, signature)(*inputs), gradient(*inputs), strict=True
    ):
        assert_close(np.ravel(found), np.ravel(expected), 1e-5)
