"""What the operators of `operators` do: they call a layer that is made from its description."""

import contextlib
import functools
import json
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import torch

from ..registry import PACKAGE
from .control import in_operator, traced
from .gradients import has_tangent, pulled_back
from .random import drawing_from
from .tensors import Tensor, known, on


@contextlib.contextmanager
def _as_outside() -> Iterator[None]:
    """A context in which tensors behave as they do outside an operator, without recording.

    Within one, PyTorch turns autograd off. Under a compiler's first call it also ignores the marks
    of lazily conjugated and negated tensors, which would give wrong numbers.
    """
    keys, restore = torch.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    token = in_operator.set(True)
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            restore(keys.Conjugate, False),
            restore(keys.Negative, False),
        ):
            yield
    finally:
        in_operator.reset(token)


@functools.lru_cache(maxsize=64)
def _layer(description: str, device: str, thread: int) -> Any:
    """The layer of a description. Each thread has its own, since a call lends it tensors."""
    found = json.loads(description)
    kind = keras.saving.get_registered_object(f"{PACKAGE}>{found['class']}")
    return kind.from_config(found["config"] | {"device": device}).requires_grad_(False)


def _call(description: str, precision: str, names: Sequence[str], *inputs: Tensor) -> list[Tensor]:
    given, device = dict(zip(names, inputs, strict=True)), str(inputs[0].device)
    layer = _layer(description, device, threading.get_ident())
    weights = {name: given.pop(name) for name in names if name in layer.torch_params}
    weights = {f"_torch_params.{name}": x for name, x in weights.items()}
    if "points" in given:
        layer.constellation.points = given.pop("points").view(-1)  # which is no parameter
    seed = int(known(given.pop("seed"))[0]) if "seed" in given else None
    with on(device), contextlib.nullcontext() if seed is None else drawing_from(seed):
        found = torch.func.functional_call(layer, weights, (), given | {"precision": precision})
    return list(found) if isinstance(found, tuple) else [found]


def _fresh(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copies in the layout that the operators promise, which share no memory."""
    return [x.detach().resolve_conj().clone(memory_format=torch.contiguous_format) for x in tensors]


def outputs(
    description: str, precision: str, names: Sequence[str], inputs: Sequence[Tensor]
) -> list[Tensor]:
    """The outputs of a described layer."""
    if has_tangent(inputs):
        raise NotImplementedError(
            "Forward-mode derivatives are not supported by a compiled or exported layer of "
            "sionna_odemmse. Call the layer itself."
        )
    with _as_outside():
        return _fresh(_call(description, precision, names, *inputs))


def gradients(
    description: str,
    precision: str,
    names: Sequence[str],
    inputs: Sequence[Tensor],
    wanted: Sequence[int],
    ups: Sequence[Tensor],
) -> list[Tensor]:
    """The gradients of a described layer's inputs. It runs again, and does not warn twice."""
    call = traced(functools.partial(_call, description, precision, names))
    with _as_outside():
        inputs = [x.detach().requires_grad_(k in wanted) for k, x in enumerate(inputs)]
        return _fresh(pulled_back(call, inputs, wanted, ups))
