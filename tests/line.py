"""What differs between the two lines of Sionna, so that one test serves both."""

import contextlib

import numpy as np
import pytest

from sionna_odemmse.backend import ops

TORCH = ops.NAME == "torch"
tensor = ops.as_tensor
tensorflow_only = pytest.mark.skipif(TORCH, reason="it is about TensorFlow's graphs or variables")

if TORCH:
    import torch

    def in_mode(function, mode, signature=None):
        """PyTorch runs the layers eagerly in any mode."""
        return lambda *x, **named: function(*map(_converted, x), **named)

    def _converted(x):
        return tensor(x) if isinstance(x, np.ndarray) else x

    without_gradients = torch.no_grad  # a layer with weights would take the portable path

    def variable(value):
        return torch.nn.Parameter(torch.as_tensor(value))

    def gradient_of(loss):
        def gradient(*inputs):
            inputs = [tensor(x).detach().requires_grad_() for x in inputs]
            return torch.autograd.grad(loss(*inputs).sum(), inputs)

        return gradient

    def second_derivative_of(function):
        def second(x):
            x = x.detach().requires_grad_()
            (slope,) = torch.autograd.grad(function(x), x, create_graph=True)
            return torch.autograd.grad(slope, x)[0]

        return second

    def read_tensors_as_arrays(monkeypatch):
        """Lets a test hand tensors to NumPy as freely as TensorFlow's."""

        def arrays(x):
            if isinstance(x, list | tuple):
                return [arrays(y) for y in x] if isinstance(x, list) else tuple(map(arrays, x))
            return x.numpy(force=True) if torch.is_tensor(x) else x

        def function(self, func, types, args, kwargs):
            return func(*arrays(args), **kwargs)

        def as_array(self, dtype=None, copy=None):
            return np.array(self.numpy(force=True), dtype)

        monkeypatch.setattr(torch.Tensor, "__array_function__", function, raising=False)
        monkeypatch.setattr(torch.Tensor, "__array__", as_array)
        monkeypatch.delattr(torch.Tensor, "__array_wrap__")
        # Compared with an array, a tensor would give one Python bool.
        for name in ("eq", "ne", "rmul", "rsub", "radd", "rtruediv"):
            own = getattr(torch.Tensor, f"__{name}__")

            def operator(self, other, name=name, own=own):
                if isinstance(other, np.ndarray):
                    return getattr(arrays(self), f"__{name}__")(other)
                return own(self, other)

            monkeypatch.setattr(torch.Tensor, f"__{name}__", operator)

else:
    import tensorflow as tf

    variable, without_gradients = tf.Variable, contextlib.nullcontext

    def in_mode(function, mode, signature=None):
        """`signature` lists the shape and dtype of each input."""
        if mode == "eager":
            return function
        specs = signature and [tf.TensorSpec(*x) for x in signature]
        return tf.function(function, specs, autograph=False, jit_compile=mode == "xla")

    def gradient_of(loss):
        def gradient(*inputs):
            with tf.GradientTape() as tape:
                tape.watch(inputs)
                value = loss(*inputs)
            return [tf.convert_to_tensor(x) for x in tape.gradient(value, inputs)]

        return gradient

    def second_derivative_of(function):
        return lambda x: gradient_of(lambda x: gradient_of(function)(x)[0])(x)[0]


def output_and_gradients(layer, cost):
    """The layer's output, and the gradients of its summed `cost`, from one trace of it."""

    def both(*inputs):
        def loss(*x):
            outputs.append(layer(*x))
            return ops.sum(cost(outputs[0]))

        outputs = []
        gradients = gradient_of(loss)(*inputs)
        return *outputs, *gradients

    return both


def traced(function):
    """One of Sionna's functions or blocks: as a graph if there are graphs, and taking arrays."""
    return in_mode(function, "graph") if TORCH else tf.function(function)


def sim_mode(mode):
    """The arguments of `sim_ber`."""
    return {} if TORCH else {"graph_mode": mode}
