"""Runs a call in the hope that its input is ordinary, and checks that only once, at the end.

Each check of a value makes the host wait for a GPU, and each guard costs an operation. So a call
first takes the usual side of all of them, and notes their masks. If one proves otherwise, the call
runs again with every check and guard. Both runs give the same result for ordinary input.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from .marks import Masks, noted
from .marks import rarely as rarely
from .marks import usual as usual
from .tensors import Tensor, known


def rarely_instead(
    mask: Tensor,
    function: Callable[..., list[Tensor]],
    inputs: Sequence[Tensor],
    otherwise: Callable[[], list[Tensor]],
) -> list[Tensor]:
    return rarely(mask, lambda: function(*inputs), otherwise)


def _may_be_repeated() -> bool:
    """Whether hooks hold the saved tensors, as in a checkpoint, whose two runs must be alike."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("only a probe"):
            return False
    except RuntimeError:
        return True


class Hope:
    """One layer's hope, which it gives up for good once a call has had to run twice."""

    def __init__(self) -> None:
        self._holds = True

    def run_with_deferred_checks(
        self, function: Callable[..., list[Tensor]], *inputs: Any
    ) -> list[Tensor]:
        if self._holds and not _may_be_repeated():
            token = noted.set(masks := Masks({}, []))
            try:
                result, report = function(*inputs)
            finally:
                noted.reset(token)
            held, rare = (
                torch.cat([x.flatten() for x in y]) for y in (masks.usual.values(), masks.rare)
            )
            fetched = torch.cat([(held.all() > rare.any())[None], report.flatten()]).cpu()
            if known(fetched)[0]:
                return [result, fetched[1:].view(report.shape)]
            self._holds = False
        return function(*inputs)
