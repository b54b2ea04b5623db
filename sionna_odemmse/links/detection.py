"""The call of any detector on a batch of frames, in the shapes that this detector takes."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.mapping import LLRs2SymbolLogits
from sionna.phy.mimo import LinearDetector

from ..backend import ops
from ..backend.ops import Tensor
from ..layers.base import DetectorBase
from ..layers.own_detector import Detector
from .bound import MatchedFilterBound
from .coherence import Blocks
from .compatibility import settings_of


class Frames(NamedTuple):
    """A batch of frames, each of L channel uses: one if uncoded, a codeword's worth if coded."""

    bits: Tensor  # [batch, blocks, information bits of a block]
    symbols: Tensor  # [batch, L, n], indices, or None if they are not counted
    y: Tensor  # [batch·L, m]
    h: Tensor  # [channels, m, n], as the receiver has estimated it
    no: Tensor  # of the noise and the estimate's error together, [] or [batch·L, 1, 1]
    x: Tensor  # [batch·L, n], the points that were sent


class Decisions(NamedTuple):
    """A receiver's decisions, shaped like their counterparts in `Frames`."""

    bits: Tensor
    symbols: Tensor
    valid: Tensor  # [batch]: False if the detector gave NaN anywhere in the frame


def prior_parameter(detector: Callable[..., Any]) -> inspect.Parameter | None:
    """The parameter `prior` of a detector's call, or None if it takes no prior.

    A layer or block declares its inputs in `call`, and a PyTorch module in `forward`.
    """
    if isinstance(detector, Detector):  # whose `call` only refuses one
        return None
    method = getattr(detector, "call", None) or getattr(detector, "forward", detector)
    try:
        return inspect.signature(method).parameters.get("prior")
    except (TypeError, ValueError):
        return None


def by_channel(blocks: Blocks, x: Tensor) -> Tensor:
    """The vectors [count, ...] as [channels, length, ...]. A short channel repeats its last."""
    count, size = ops.dims(x)[0], blocks.frames * blocks.uses
    within = np.minimum(np.arange(blocks.channels * blocks.length), size - 1)
    places = size * ops.arange((count + size - 1) // size)[:, None] + ops.constant(
        within, ops.int32
    )
    return ops.gather(x, ops.reshape(ops.minimum(places, count - 1), [-1, blocks.length]))


def by_vector(blocks: Blocks, x: Tensor, count: Any) -> Tensor:
    """The inverse of `by_channel`, for so many vectors."""
    return ops.gather(ops.reshape(x, [-1, *ops.dims(x)[2:]]), blocks.place(ops.arange(count)))


class Detection:
    """The caller of a link's detector. Our layers get a channel once for all its vectors."""

    def __init__(self, bits: int, precision: str, blocks: Blocks) -> None:
        self._bits, self._blocks = bits, blocks
        self._to_logits = LLRs2SymbolLogits(bits, precision=precision)

    def __call__(
        self,
        detector: Callable[..., Any],
        run: Callable[..., Any],
        frames: Frames,
        llrs: Tensor | None = None,
    ) -> Any:
        """The output [batch·L, n, ...] of `run`, with `llrs` [batch·L, n, bits] as its prior."""
        y, h, blocks, named = frames.y, frames.h, self._blocks, {}
        count, (m, n), parameter = ops.dims(y)[0], h.shape[1:], prior_parameter(detector)
        s = ops.cast(frames.no, h.dtype) * ops.constant(np.eye(m), h.dtype)
        if llrs is None and parameter is not None and parameter.default is parameter.empty:
            llrs = ops.zeros([count, n, self._bits], frames.no.dtype)
        if llrs is not None:
            wants_logits = settings_of(detector).output == "symbol"
            named["prior"] = self._to_logits(llrs) if wants_logits else llrs
        if blocks.length > 1 and isinstance(detector, DetectorBase):
            named = {name: by_channel(blocks, x) for name, x in named.items()}
            found = run(by_channel(blocks, y), h[:, None], s, **named)
            return ops.map_structure(lambda x: by_vector(blocks, ops.as_tensor(x), count), found)
        if blocks.length > 1:
            h = ops.gather(h, blocks.place(ops.arange(count)) // blocks.length)
        if not isinstance(detector, DetectorBase | LinearDetector | MatchedFilterBound):
            s = ops.broadcast_to(s, [count, m, m])  # Others want one for each sample.
        sent = [frames.x] * isinstance(detector, MatchedFilterBound)
        return ops.map_structure(ops.as_tensor, run(y, h, s, *sent, **named))
