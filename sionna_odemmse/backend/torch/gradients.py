"""Gradients that differ from those of the operations which computed a value."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.autograd.function import once_differentiable

from .tensors import Tensor, device, on


def differentiated(inputs: Sequence[Tensor]) -> bool:
    """Whether a derivative by one of them may be asked for."""
    backward = torch.is_grad_enabled()
    return any(
        (backward and x.requires_grad) or forward_ad.unpack_dual(x).tangent is not None
        for x in inputs
    )


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(pull_back: Any, value: Tensor, *inputs: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.pull_back, ctx.place = inputs[0], device()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, up: Tensor) -> Any:
        with on(ctx.place):
            return None, None, *ctx.pull_back(up)


def with_gradient(
    value: Tensor, inputs: Sequence[Tensor], pull_back: Callable[[Tensor], Sequence[Tensor]]
) -> Tensor:
    value = value.detach()
    return _Attach.apply(pull_back, value, *inputs) if differentiated(inputs) else value


def gradients(loss: Callable[[], Tensor], weights: Sequence[Any]) -> list[Tensor]:
    with torch.enable_grad():
        return list(torch.autograd.grad(loss(), [x.value for x in weights]))


def value_and_slope(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    value = function(x)
    if not torch.is_grad_enabled():
        return value, torch.zeros_like(x)  # only a gradient needs the slope
    _, pull_back = torch.func.vjp(function, x)
    return value, pull_back(torch.ones_like(value))[0].detach()


def with_gradient_of(
    reference: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], values: Sequence[Tensor]
) -> list[Tensor]:
    return list(reference(*inputs) if differentiated(inputs) else values)


def recomputed(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> list[Tensor]:
    return list(function(*inputs))
