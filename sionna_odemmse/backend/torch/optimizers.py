"""A hook that keeps an optimizer with two views of the same points from moving them twice.

A Keras model lists the real view among its parameters, and a Mapper or a layer the complex one.
Each must train the points on its own. Only an optimizer knows whether it has both, and a global
hook is PyTorch's only way to meet it. That hook changes no other optimizer, and no argument.
"""

import functools
import weakref
from typing import Any, Protocol

import torch
from torch.optim.optimizer import Optimizer, register_optimizer_step_pre_hook

from .tensors import Tensor


class Viewed(Protocol):
    def views(self) -> tuple[Tensor, Tensor]: ...


_weights: weakref.WeakValueDictionary[int, Viewed] = weakref.WeakValueDictionary()
# For each optimizer in a step, its second views and their stand-ins.
_aside: weakref.WeakKeyDictionary[Optimizer, list[tuple[Tensor, Tensor]]] = (
    weakref.WeakKeyDictionary()
)


def step_once(weight: Viewed) -> None:
    """Make every optimizer that has both of the weight's views step only the first."""
    _weights[id(weight)] = weight
    _watch_optimizers()


@functools.cache
def _watch_optimizers() -> None:
    """Register the global hook, once."""
    register_optimizer_step_pre_hook(torch.compiler.disable(_set_aside))


def _set_aside(optimizer: Optimizer, *_: Any) -> None:
    """Replace each second view in an optimizer by a stand-in, before a step.

    To clear the gradient would not do, since a step may compute it anew, as with a closure.
    """
    held = {id(x) for group in optimizer.param_groups for x in group["params"]}
    for first, second in [weight.views() for weight in _weights.values()]:
        if {id(first), id(second)} <= held:
            if optimizer not in _aside:
                optimizer.register_step_post_hook(torch.compiler.disable(_put_back))
            stand_in = torch.nn.Parameter(second.detach().clone())
            _aside.setdefault(optimizer, []).append((second, stand_in))
            _exchange(optimizer, second, stand_in)


def _put_back(optimizer: Optimizer, *_: Any) -> None:
    """Give an optimizer its second views back, after a step."""
    while _aside[optimizer]:
        second, stand_in = _aside[optimizer].pop()
        _exchange(optimizer, stand_in, second)


def _exchange(optimizer: Optimizer, old: Tensor, new: Tensor) -> None:
    """Put the parameter `new` in the place of `old` in an optimizer, with the same state."""
    old.grad = new.grad = None
    for group in optimizer.param_groups:
        group["params"][:] = [new if x is old else x for x in group["params"]]
    if old in optimizer.state:
        optimizer.state[new] = optimizer.state.pop(old)
