"""The portable path under PyTorch, which checks ordinary input only once."""

import numpy as np
import pytest
import torch

from benchmarks.devices import work_of
from benchmarks.samples import draw, scenario

from ..table import make, portable

pytestmark = pytest.mark.filterwarnings("ignore:.*too far apart")

LAYERS = {
    "settled": ("ode", {}),
    "flow": ("tode", {"t": 0.5}),
    "steps": ("rkcd", {"num_iter": 3}),
    "EP": ("ep", {"num_iter": 2}),
    "OAMP-Net2": ("oamp", {"num_iter": 2, "learnable": True}),
}


@pytest.fixture(autouse=True)
def without_the_kernel():
    with portable():
        yield


def inputs_with(flaw):
    """A batch in which at most the first sample is out of the ordinary."""
    y, h, s = draw(4, 8, 5, 0.2, noise="diagonal").inputs
    match flaw:
        case "NaN":
            h[0, 0, 0] = np.nan
        case "infinite y":
            y[0, 0] = np.inf
        case "silent stream":
            h[0, :, 1] = 0
        case "strong stream":
            h[0, :, 1] *= 1e3
        case "collinear":
            h[0], s[0] = scenario("0.1", 1, 4, 8)[0], 1e-5 * np.eye(8)
        case "correlated":
            s[0] += 0.05
        case "quiet antenna":
            s[0, 0, 0] = 1e-12
        case "masked antenna":
            s[0, 0, 0] = 1e30
        case "no noise":
            s[0] = 0
    return [torch.from_numpy(x).requires_grad_() for x in (y, h, s)]


def step(layer, inputs):
    llr = layer(*inputs)
    return llr, *torch.autograd.grad(llr.tanh().sum(), inputs)


@pytest.mark.parametrize("case", LAYERS)
@pytest.mark.parametrize(
    "flaw",
    [
        *(None, "NaN", "infinite y", "silent stream", "strong stream", "collinear"),
        *("correlated", "quiet antenna", "masked antenna", "no noise"),
    ],
)
def test_a_layer_that_still_hopes_gives_what_a_careful_one_does(case, flaw):
    hopeful, careful = (make(LAYERS[case][0], "bit", **LAYERS[case][1]) for _ in range(2))
    careful(*inputs_with("NaN"))
    assert work_of(careful, *inputs_with(None)).waits > 1
    found, expected = (step(x, inputs_with(flaw)) for x in (hopeful, careful))
    torch.testing.assert_close(found[0], expected[0], rtol=0, atol=0, equal_nan=True)
    for a, b in zip(found[1:], expected[1:], strict=True):  # whose sums may take another order
        size = b.nan_to_num(0, 0, 0).abs().max()
        torch.testing.assert_close(a, b, rtol=0, atol=1e-5 * size.item(), equal_nan=True)


@pytest.mark.parametrize(
    ("options", "factor", "message"),
    [({}, -1, "must not be negative"), ({"num_stages": 1, "step_size": 50.0}, 1, "is unstable")],
)
def test_no_error_is_lost(options, factor, message):
    y, h, s = inputs_with(None)
    with pytest.raises(ValueError, match=message):
        make("rkcd", "bit", num_iter=2, **options)(y, h, factor * s)


def test_the_default_layer_takes_150_operations_and_one_wait():
    with torch.no_grad():
        work = work_of(make("ode", "bit"), *inputs_with(None))
    assert work.operations <= 150
    assert work.waits == 1


def test_ep_waits_once_too():
    assert work_of(make("ep", "bit"), *inputs_with(None)).waits == 1
