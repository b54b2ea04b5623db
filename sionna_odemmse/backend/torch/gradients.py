"""Gradients that differ from those of the operations which computed a value."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

from ..messages import NO_SECOND_DERIVATIVE
from .tensors import Tensor, device, on


def has_tangent(inputs: Sequence[Tensor]) -> bool:
    """Whether forward mode differentiates any of the inputs."""
    return any(forward_ad.unpack_dual(x).tangent is not None for x in inputs)


def differentiated(inputs: Sequence[Tensor]) -> bool:
    """Whether a derivative with respect to any of the inputs may be asked for."""
    return (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)) or has_tangent(inputs)


class _FirstOrderOnly(torch.autograd.Function):
    """The identity on a gradient that depends on `sources`, which raises if differentiated."""

    @staticmethod
    def forward(gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, up: Tensor) -> Any:
        raise NotImplementedError(NO_SECOND_DERIVATIVE)


class _Attach(torch.autograd.Function):
    """The identity on a value, with `pull_back` as the map from its gradient to the inputs'."""

    @staticmethod
    def forward(pull_back: Any, value: Tensor, *inputs: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.pull_back, ctx.sources, ctx.place = inputs[0], inputs[2:], device()

    @staticmethod
    def backward(ctx: Any, up: Tensor) -> Any:
        with on(ctx.place), torch.no_grad():
            found = ctx.pull_back(up)
        if torch.is_grad_enabled():  # create_graph=True
            found = [_FirstOrderOnly.apply(x.detach(), up, *ctx.sources) for x in found]
        return None, None, *found

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        raise NotImplementedError(
            "Forward-mode derivatives are not supported by this detector of sionna_odemmse under "
            "PyTorch. Use backward() or torch.autograd.grad."
        )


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
    # These hooks hide the short-lived graph from the user's, such as those of a checkpoint.
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda saved: saved):
        x = x.detach().requires_grad_()
        total = function(x).sum() + 0 * x.sum()  # the function may be constant
    return value, torch.autograd.grad(total, x)[0]


def pulled_back(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    wanted: Sequence[int],
    ups: Sequence[Tensor],
) -> list[Tensor]:
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        copies = [x.view_as(x) for x in inputs]
        results = list(function(*copies))[: len(ups)]
    sources = [copies[k] for k in wanted]
    options = {"create_graph": create_graph, "materialize_grads": True}
    return list(torch.autograd.grad(results, sources, ups, **options))


def with_gradient_of(
    reference: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], values: Sequence[Tensor]
) -> list[Tensor]:
    return list(reference(*inputs) if differentiated(inputs) else values)


def recomputed(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> list[Tensor]:
    return list(function(*inputs))
