"""A layer's call while `torch.compile`, `torch.export` or a tracer records it as a graph.

A layer leaves PyTorch for its kernel, and its loops depend on the data. A recording of those would
keep the result or the steps of the example input. So the call is recorded as one operator, and what
cannot be is refused. TorchDynamo traces all but `describe`, so this code must stay simple.
"""

import functools
import json
from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
import torch
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from .control import T, in_operator
from .operators import detect
from .tensors import on

_POSITIONAL = ("y", "h", "s", "prior")


def not_recordable(what: str, tool: str) -> str:
    """The message that `tool` cannot record `what`, with the remedy."""
    return (
        f"{tool} is not supported for {what}. torch.compile and torch.export can record the call "
        "of one of sionna_odemmse's own layers, but not its other methods, a subclass, a Schedule "
        "of your own, a MIMOLink, or a decoder's `early_stop` outside its kernel. Use "
        "torch.compile without fullgraph, which compiles the code around those."
    )


def recorder() -> str | None:
    """The name of the tool that is recording in this thread, if one is.

    `is_compiling`, `is_exporting` and an export's proxy mode hold for the whole process. A
    recording in this thread also has a mode for PyTorch's functions, which are not shared.
    """
    if torch.compiler.is_dynamo_compiling():
        return "torch.export" if torch.compiler.is_exporting() else "torch.compile"
    if in_operator.get():
        return None
    if torch.jit.is_tracing():
        return "torch.jit.trace"
    if not torch.overrides.has_torch_function((None,)) or get_proxy_mode() is None:
        return None
    return "torch.export" if torch.compiler.is_exporting() else "Tracing by torch.fx"


def refuse_recording(what: str, arguments: Iterable[Any]) -> None:
    """Raise NotImplementedError if a tool is recording the call with these arguments."""
    symbolic = any(isinstance(x, torch.fx.Proxy) for x in arguments)
    tool = "torch.fx.symbolic_trace" if symbolic else recorder()
    if tool not in (None, "torch.compile"):  # which breaks its graph, and runs the call as it is
        raise NotImplementedError(not_recordable(what, tool))


uncompiled = functools.partial(
    torch.compiler.disable,
    reason=not_recordable("this call", "fullgraph=True or a strict export"),
)


def entry_point(method: Callable[..., T]) -> Callable[..., T]:
    """Decorate a layer's method to run on its device, and outside of `torch.compile`'s graph."""

    @functools.wraps(method)
    def run(self: Any, *args: Any, **kwargs: Any) -> T:
        refuse_recording(type(self).__name__, args)
        with on(self.device):
            return method(self, *args, **kwargs)

    return uncompiled(run)


def recordable(method: Callable[..., T]) -> Callable[..., T]:
    """Decorate a layer's `__call__` as an `entry_point` that a recording can hold as an operator.

    Such a call passes Keras by, and reaches the layer's `forward` as that of any module does.
    """
    unrecorded = entry_point(method)

    @functools.wraps(method)
    def run(self: Any, *args: Any, **kwargs: Any) -> T:
        if recorder() and self._description and named_inputs(args, kwargs):
            return torch.nn.Module.__call__(self, *args, **kwargs)
        return unrecorded(self, *args, **kwargs)

    return run


def describe(layer: Any) -> str:
    """A layer's class, settings and kinds of output, as the text that the operator takes.

    Exported programs hold it, so a later release must still read it. Layers with equal settings
    have equal texts, whatever their names, weights and points.
    """
    config = {key: x for key, x in layer.get_config().items() if key not in ("name", "trainable")}
    if (given := config["constellation"]) and "points" in given:
        ones = [1.0] * len(given["points"]["real"])
        given |= {"points": {"real": ones, "imag": ones}, "trainable": False}
        given |= {"normalize": False, "center": False}
    outputs, streams = {}, np.size(config["num_bits_per_symbol"])
    for precision in ("single", "double"):
        y, h, no = (keras.KerasTensor(shape) for shape in ((1,), (1, streams), ()))
        found = keras.tree.flatten(layer.compute_output_spec(y, h, no=no, precision=precision))
        outputs[precision] = [(x.shape[1:], x.dtype) for x in found]
    return json.dumps({"class": type(layer).__name__, "config": config, "outputs": outputs})


def named_inputs(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any] | None:
    """The inputs of a call by their names, or None for one that the layer itself must judge."""
    given = dict(zip(_POSITIONAL, args, strict=False))
    if len(args) > len(_POSITIONAL) or any(name in given for name in kwargs):
        return None
    given = {name: x for name, x in (given | kwargs).items() if x is not None}
    given.pop("precision", None)
    kinds = (torch.Tensor, np.ndarray, float, int, torch.SymFloat)
    known = all(name in (*_POSITIONAL, "no") for name in given) and all(
        isinstance(x, kinds) and not isinstance(x, bool) for x in given.values()
    )
    fits = known and kwargs.get("precision") in (None, "single", "double")
    return given if fits and "y" in given and "h" in given else None


def _tensor(x: Any, device: str) -> torch.Tensor:
    if isinstance(x, torch.Tensor | np.ndarray):
        return torch.as_tensor(x).to(device)
    return torch.ones((), dtype=torch.float64, device=device) * x


def as_operator(
    layer: Any, description: str, given: dict[str, Any], precision: str | None, draws: bool
) -> Any:
    """The layer's output, from the operator. A layer that `draws` gets a random seed."""
    given = {name: _tensor(x, layer.device) for name, x in given.items()}
    given.update((name, x.to(layer.device)) for name, x in layer.torch_params.items())
    if layer.constellation is not None and layer.constellation.constellation_type == "custom":
        given["points"] = layer.constellation.call().to(layer.device)
    if draws:
        given["seed"] = torch.randint(2**62, (2,), device=layer.device)
    found = detect(description, precision or layer.precision, " ".join(given), [*given.values()])
    return found[0] if len(found) == 1 else tuple(found)
