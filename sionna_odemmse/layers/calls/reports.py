"""How each sample of a call ended.

Both paths return a report [..., 3] beside their result. It holds the iterations, a status from
`kernels.job`, and 1 for a sample whose powers lie too far apart for the precision.
"""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from ...backend import ops
from ...backend.ops import Tensor
from ...kernels.job import CONVERGED, INVALID, UNCONVERGED


class Convergence(NamedTuple):
    """The result of a layer's `convergence`. Both fields have the batch shape."""

    iterations: Tensor
    converged: Tensor

    @property
    def stable(self) -> Tensor:
        """Whether each sample's circuit is stable. If not, `iterations` is −1."""
        return self.iterations >= 0


class Outcome(NamedTuple):
    """A report's content on the host; each has the batch shape."""

    iterations: np.ndarray
    converged: np.ndarray
    imprecise: np.ndarray


def make(
    dtype: ops.DType, iterations: Tensor, converged: Tensor, valid: Tensor, imprecise: Tensor
) -> Tensor:
    """The portable path's report, from tensors of the batch shape."""
    done, running, invalid = (ops.constant(x, dtype) for x in (CONVERGED, UNCONVERGED, INVALID))
    status = ops.where(valid, ops.where(converged, done, running), invalid)
    return ops.stack([ops.cast(iterations, dtype), status, ops.cast(imprecise, dtype)], -1)


def convergence(report: Tensor) -> Convergence:
    report = ops.as_tensor(report)  # which may have been fetched from the layer's device
    return Convergence(ops.cast(report[..., 0], ops.int32), ops.equal(report[..., 1], CONVERGED))


def outcome(report: Tensor) -> Outcome:
    iterations, status, imprecise = np.moveaxis(ops.to_numpy(report), -1, 0)
    return Outcome(iterations.astype(np.int32), status == CONVERGED, imprecise > 0)


def any_is_imprecise(report: Tensor) -> bool:
    """Whether a sample of an eager call lies beyond the precision."""
    return bool(ops.to_numpy(report)[..., 2].any())


def any_has_status(report: Tensor, status: int) -> bool:
    """Whether a sample is known to have this status, which in a graph none is."""
    return bool(ops.is_eager() and (ops.to_numpy(report)[..., 1] == status).any())


def warn_of_limit(layer: str, limit: int) -> None:
    """Warn that a layer has stopped at its `max_iter`."""
    warnings.warn(
        f"{layer} reached max_iter={limit} before every sample had converged. no_eff counts the "
        "remaining error; `convergence` shows which samples.",
        RuntimeWarning,
        stacklevel=3,
    )


def warn_of_precision(layer: str, precision: str) -> None:
    """Warn that a layer has got samples beyond its precision."""
    remedy = "Lower the strongest, leave the weakest out, or state more noise."
    if precision == "single":
        remedy = 'Set precision="double", and make the inputs in it too.'
    warnings.warn(
        f"{layer} got samples whose powers lie too far apart for {precision} precision: those of "
        "the streams, of the interference and the noise in `s`, or of the signal and the noise on "
        f"a nearly singular channel. They come out worse than they could. {remedy}",
        RuntimeWarning,
        stacklevel=3,
    )


# The list of the innermost `collect_convergence`, if a call runs within one.
collector: ContextVar[list[Tensor] | None] = ContextVar("collector", default=None)


@contextlib.contextmanager
def collect_convergence() -> Iterator[list[Tensor]]:
    """A context that collects the report of every call within, in place of its warnings.

    A second run, for `convergence`, would draw other errors.
    """
    collected: list[Tensor] = []
    token = collector.set(collected)
    try:
        yield collected
    finally:
        collector.reset(token)
