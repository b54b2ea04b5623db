"""Calls of NumPy code in place of tensor operations, on a CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ..hosting import Backward, Decoder, HostFunction
from .control import traced
from .gradients import differentiated, has_tangent, pulled_back
from .recording import recorder
from .tensors import Tensor, device, known, on


def threads() -> int:
    return int(torch.get_num_threads())


def is_out_of_memory(error: Exception) -> bool:
    """Whether an error reports a lack of memory. On a CPU, only its message tells."""
    return isinstance(error, torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)


def device_kind() -> str:
    return device().partition(":")[0]


def is_on_cpu(x: Tensor) -> bool:
    return bool(x.is_cpu)


class _Hosted(torch.autograd.Function):
    """Results that NumPy code has found, with the gradients of more such code."""

    @staticmethod
    def forward(
        ctx: Any, results: Sequence[np.ndarray], backward: Backward, portable: Any, *inputs: Tensor
    ) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.way_back, ctx.portable = backward, portable
        first, *others = map(torch.from_numpy, results)
        ctx.mark_non_differentiable(*others)
        return first, *others

    @staticmethod
    def backward(ctx: Any, up: Tensor, *_: Tensor) -> Any:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        wanted = tuple(k for k in range(len(inputs)) if needed[k])
        if torch.is_grad_enabled() or not _is_plain(up):  # The gradient is differentiated in turn.
            with on("cpu"):
                found = traced(pulled_back)(ctx.portable, inputs, wanted, [up])
        else:
            arrays = ctx.way_back.function(wanted)(*map(known, (*inputs, up)))
            found = [torch.from_numpy(x) for x in arrays]
        gradients = dict(zip(wanted, found, strict=True))
        return None, None, None, *map(gradients.get, range(len(inputs)))


def _is_plain(x: Tensor) -> bool:
    """Whether a tensor is no more than an array: it has no tangent, and is no batch of `vmap`."""
    try:
        x.untyped_storage().data_ptr()
    except RuntimeError:
        return False
    return not has_tangent([x])


def on_cpu(
    function: HostFunction,
    portable: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    backward: Backward | None = None,
) -> list[Tensor]:
    trains = differentiated(inputs)
    if not all(map(is_on_cpu, inputs)) or (trains and (backward is None or has_tangent(inputs))):
        return list(portable(*inputs))
    results = function(*map(known, inputs))
    if trains:
        return list(_Hosted.apply(results, backward, portable, *inputs))
    return [torch.from_numpy(x) for x in results]


@torch.library.custom_op("sionna_odemmse::decode", mutates_args=(), device_types="cpu")
def _decode(
    settings: list[float], edges: torch.Tensor, inputs: list[torch.Tensor]
) -> list[torch.Tensor]:
    kernel = Decoder(tuple(settings), edges.numpy().tobytes(), threads)
    return [torch.from_numpy(x) for x in kernel(*map(known, inputs))]


@_decode.register_fake
def _decoded_like(settings: list[float], edges: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    llr, return_state = inputs[0], settings[-1]
    sizes = [llr.shape[1], edges.shape[1]] if return_state else [llr.shape[1]]
    return [llr.new_empty((llr.shape[0], size)) for size in sizes]


def decode(
    settings: Sequence[float],
    edges: np.ndarray,
    portable: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
) -> list[Tensor]:
    """Only `torch.compile` gets the operator, so that no stored program depends on it."""
    served = recorder() in (None, "torch.compile") and all(is_on_cpu(x) for x in inputs)
    if not served or differentiated(inputs):
        return list(portable(*inputs))
    return list(_decode([float(x) for x in settings], torch.from_numpy(edges), list(inputs)))
