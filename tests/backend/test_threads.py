"""A layer under PyTorch, while another thread compiles, exports or draws."""

import contextlib
import threading

import pytest
import torch
from sionna.phy import config
from sionna.phy.utils import complex_normal

from sionna_odemmse import Circuit, MIMOLink

from ..table import make
from .test_operator import samples, whole

NOISY = {"circuit": Circuit(relative_error=0.1), "precision": "double"}


@contextlib.contextmanager
def in_another_thread(tool):
    """A context that lasts while another thread is in the midst of a compilation or an export."""
    inside, done = threading.Event(), threading.Event()

    def wait(x, *_):
        inside.set()
        done.wait(120)
        return x

    class Waiting(torch.nn.Module):
        def forward(self, x):
            return wait(x + 1)

    def record():
        if tool == "compile":
            torch.compile(lambda x: x + 1, backend=wait)(torch.ones(2))
        else:
            torch.export.export(Waiting(), (torch.ones(2),), strict=False)

    torch.compiler.reset()
    thread = threading.Thread(target=record)
    thread.start()
    try:
        assert inside.wait(120)
        assert torch.compiler.is_compiling()
        yield
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("tool", ["compile", "export"])
def test_another_threads_recording_changes_no_call(tool):
    layer, inputs = make("ode", "bit", 2, **NOISY), samples()
    link = MIMOLink(make("ode", "bit", 2), 2, 4, 2)

    def results():
        config.torch_rng().manual_seed(3)
        return layer(*inputs), layer.estimate(*inputs)

    expected = results()
    with in_another_thread(tool):
        found = results()
        assert torch.equal(*link(4, 40.0))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_compiled_layers_draws_are_its_own(monkeypatch):
    """Another thread draws from Sionna's generator before each of the layer's draws."""
    torch.compiler.reset()
    call, (y, h, s) = whole(make("ode", "bit", 2, **NOISY)), samples()
    y, theirs, normal = y.to(torch.complex128).requires_grad_(), [], torch.normal

    def step():
        config.seed = 1
        llr = call(y, h, s)
        return llr, *torch.autograd.grad(llr.tanh().sum(), y)

    def disturbed(*args, **kwargs):
        if threading.current_thread() is here:
            thread = threading.Thread(target=lambda: theirs.append(complex_normal([2])))
            thread.start()
            thread.join()
        return normal(*args, **kwargs)

    expected, here = step(), threading.current_thread()
    with monkeypatch.context() as patch:
        patch.setattr(torch, "normal", disturbed)
        torch.testing.assert_close(step(), expected, rtol=0, atol=0)
    config.seed = 1
    assert len(theirs) >= 4
    assert all(torch.equal(x, complex_normal([2])) for x in theirs)
