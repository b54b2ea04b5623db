"""A layer's call as the PyTorch operator `sionna_odemmse::detect`, with its shapes and gradient.

The operator is a pure function, which a compiler or an exported program holds as one node. It takes
the layer's settings as text, from `recording.describe`, and all else as tensors with their `names`.
This file is loaded with PyTorch itself, so it leaves Keras and Sionna to `replay`.
"""

import importlib
import json
from typing import Any

import torch
from torch import Tensor

_TAGS = (torch.Tag.cudagraph_unsafe,)  # A layer waits for values, and branches on them.


def _replay() -> Any:
    return importlib.import_module(".replay", __package__)


@torch.library.custom_op("sionna_odemmse::detect", mutates_args=(), tags=_TAGS)
def detect(layer: str, precision: str, names: str, inputs: list[Tensor]) -> list[Tensor]:
    """The outputs of the described layer. `precision` is that of its call."""
    return list(_replay().outputs(layer, precision, names.split(), inputs))


@torch.library.custom_op("sionna_odemmse::detect_backward", mutates_args=(), tags=_TAGS)
def detect_backward(
    layer: str,
    precision: str,
    names: str,
    inputs: list[Tensor],
    wanted: list[int],
    ups: list[Tensor],
) -> list[Tensor]:
    """The gradients of the inputs number `wanted`, from those of the outputs."""
    return list(_replay().gradients(layer, precision, names.split(), inputs, wanted, ups))


@detect.register_fake
def _outputs_like(layer: str, precision: str, names: str, inputs: list[Tensor]) -> list[Tensor]:
    """Empty tensors like the outputs. The layer itself checks the inputs' shapes, when it runs."""
    shapes = {name: x.shape for name, x in zip(names.split(), inputs, strict=True)}
    y, h, no = shapes["y"][:-1], shapes["h"], shapes.get("no", ())
    no = no[: max(len(y), len(h) - 2)]  # without the last axis of a column
    batch = torch.broadcast_shapes(y, no, *(shapes.get(x, ())[:-2] for x in ("h", "s", "prior")))
    return [
        inputs[0].new_empty((*batch, h[-1], *axes), dtype=getattr(torch, dtype))
        for axes, dtype in json.loads(layer)["outputs"][precision]
    ]


@detect_backward.register_fake
def _gradients_like(
    layer: str,
    precision: str,
    names: str,
    inputs: list[Tensor],
    wanted: list[int],
    ups: list[Tensor],
) -> list[Tensor]:
    return [inputs[k].new_empty(inputs[k].shape) for k in wanted]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    *ctx.call, tensors = inputs
    ctx.save_for_backward(*tensors)
    ctx.wanted = [k for k, x in enumerate(tensors) if x.requires_grad]
    if json.loads(ctx.call[0])["config"]["hard_out"] and len(output) == 1:
        ctx.mark_non_differentiable(*output)


def _pull_back(ctx: Any, ups: list[Tensor]) -> tuple[Any, ...]:
    inputs = list(ctx.saved_tensors)
    found = dict(zip(ctx.wanted, detect_backward(*ctx.call, inputs, ctx.wanted, ups), strict=True))
    return None, None, None, [found.get(k) for k in range(len(inputs))]


def _refuse_second_derivative(ctx: Any, ups: list[Tensor]) -> None:
    raise NotImplementedError(
        "Second derivatives are not supported by a compiled or exported layer of sionna_odemmse. "
        "Call the layer itself."
    )


detect.register_autograd(_pull_back, setup_context=_keep)
detect_backward.register_autograd(_refuse_second_derivative)
