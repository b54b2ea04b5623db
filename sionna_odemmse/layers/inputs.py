"""Checks and converts what a detector is called with."""

from typing import Any

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.noise import variances

StaticShape = tuple[int | None, ...]


def as_tensor(name: str, value: Any) -> Tensor:
    """Any numeric input as a tensor, with all the digits that it has."""
    if ops.is_tensor(value):
        tensor = ops.as_tensor(value)
        if ops.numpy_dtype(tensor.dtype).kind in "bO":
            raise TypeError(f"`{name}` must be numeric, but got a tensor of {tensor.dtype!r}.")
        return tensor
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "iufc":
        raise TypeError(f"`{name}` must be a numeric tensor or array, but got {value!r:.80}.")
    return ops.as_tensor(array)


def shape_of(name: str, value: Any) -> StaticShape | None:
    if value is None:
        return None
    shape = ops.static_shape(value) if hasattr(value, "shape") else np.shape(value)
    if shape is None:
        raise ValueError(f"`{name}` has an unknown rank. Give it a shape before the call.")
    return tuple(shape)


def check_shapes(
    y: StaticShape | None, h: StaticShape | None, s: StaticShape | None, no: StaticShape | None
) -> tuple[StaticShape, int, int]:
    """Returns the batch shape, the number of antennas m and the number of streams n."""
    if (s is None) == (no is None):
        raise ValueError(
            "Give exactly one of `s` (the noise covariance [..., m, m]) and `no` (the noise "
            f"variance), but got {'neither' if s is None else 'both'}."
        )
    if not y:
        raise ValueError(f"`y` must have shape [..., m], but got {y}.")
    if h is None or len(h) < 2:
        raise ValueError(f"`h` must have shape [..., m, n], but got {h}.")
    m, n = y[-1] if y[-1] is not None else h[-2], h[-1]
    if m is None or n is None:
        raise ValueError(
            f"`h` must have static numbers of antennas and streams, but got shape {h}. Only batch "
            "dimensions may be None."
        )
    if h[-2] not in (m, None):
        hint = " It looks transposed: swap its last two axes." if n == m else ""
        hint = " Drop the last axis of `y`." if m == 1 and y[-2:-1] == h[-2:-1] else hint
        raise ValueError(
            f"`h` must have shape [..., m, n] with m = {m} receive antennas, as `y` has shape {y}, "
            f"but got {h}.{hint}"
        )
    if m == 0 or n == 0:
        raise ValueError(f"`h` must have at least one antenna and one stream, but got shape {h}.")
    batch = _broadcast("h", h[:-2], y[:-1], "`y`")
    if s:
        if len(s) == 1:
            raise ValueError(
                f"`s` must be a covariance [..., {m}, {m}] or a scalar, but got a vector of shape "
                f"{s}. Pass a variance for each sample as `no=`, and one for each antenna as "
                f"{ops.DIAG}(s)."
            )
        if s[-1] not in (m, None) or s[-2] not in (m, None):
            raise ValueError(
                f"`s` must be a square covariance [..., {m}, {m}] for {m} receive antennas, but "
                f"got shape {s}. Pass variances as `no=`."
            )
        batch = _broadcast("s", s[:-2], batch, "`y` and `h`")
    if no:
        no = no[:-1] if _is_column(no, batch) else no
        if len(no) > len(batch):
            raise ValueError(
                f"`no` must be a scalar or broadcast to the batch shape {batch}, but got shape "
                f"{no}. Pass a variance for each antenna as s={ops.DIAG}(no)."
            )
        hint = f" {_spellings(no, batch)}" if _fits_first(no, batch) else ""
        batch = _broadcast("no", no, batch, "`y` and `h`", hint)
    return batch, m, n


def _is_column(no: StaticShape, batch: StaticShape) -> bool:
    """Whether `no` is [*batch, 1], as keras.Input(shape=(1,)) delivers it."""
    return len(no) == len(batch) + 1 and no[-1] == 1


def _fits_first(no: StaticShape, batch: StaticShape) -> bool:
    """Whether Sionna's AWGN, which aligns `no` with the first axes, would read it differently."""
    fits = all(a == b or {a, b} & {1, None} for a, b in zip(no, batch, strict=False))
    return fits and len(no) < len(batch) and any(size != 1 for size in no)


def _spellings(no: StaticShape, batch: StaticShape) -> str:
    axes = ", ".join(["None"] * (len(batch) - len(no)))
    return (
        f"Write no[..., {axes}] to align it with the first axes, as Sionna's AWGN does, or "
        f"no[{axes}] to align it with the last."
    )


def ambiguity(y: StaticShape, h: StaticShape, no: StaticShape) -> str | None:
    """A warning, if a valid `no` can be read in two ways."""
    batch = _broadcast("h", h[:-2], y[:-1], "`y`")
    if not _fits_first(no, batch):
        return None
    return (
        f"`no` has shape {no}, and is aligned with the last axes of the batch shape {batch}. "
        + _spellings(no, batch)
    )


def _broadcast(
    name: str, shape: StaticShape, batch: StaticShape, source: str, hint: str = ""
) -> StaticShape:
    rank = max(len(shape), len(batch))
    merged = []
    for a, b in zip(*((1,) * (rank - len(x)) + x for x in (shape, batch)), strict=True):
        if a != b and a not in (1, None) and b not in (1, None):
            raise ValueError(
                f"The batch shape {shape} of `{name}` must broadcast against {batch}, that of "
                f"{source}. Shapes are aligned at their last axis: insert axes of size 1.{hint}"
            )
        merged.append(b if a == 1 or (a is None and b != 1) else a)
    return tuple(merged)


def check_prior(
    prior: StaticShape, batch: StaticShape, n: int, points: Any, output: str
) -> StaticShape:
    """Returns the batch shape with the prior's."""
    if points is None:
        raise ValueError("`prior` needs a constellation. Give the layer `num_bits_per_symbol`.")
    size, meaning = points.num_bits_per_symbol, "LLRs for the bits"
    if output == "symbol":
        size, meaning = points.num_points, "logits for the points"
    if prior[-2:] != (n, size):
        raise ValueError(
            f"`prior` must have shape [..., {n}, {size}], with {meaning} of each stream as "
            f"`output` is {output!r}, but got shape {prior}. Pass a noise variance as `no=`."
        )
    return _broadcast("prior", prior[:-2], batch, "`y` and `h`")


def convert(
    cdtype: ops.DType, y: Tensor, h: Tensor, s: Tensor, no: Tensor, prior: Tensor
) -> dict[str, Tensor]:
    """y, h, the noise and any prior, with shapes that are checked, in the precision of `cdtype`.

    The noise is a complex covariance, or else a real variance.
    """
    m, n = h.shape[-2] or y.shape[-1], h.shape[-1]

    def shaped(x: Tensor, core: list[int]) -> Tensor:
        x = ops.cast(x if x.dtype.is_complex else ops.cast(x, ops.real_dtype(cdtype)), cdtype)
        return ops.with_shape(x, [*x.shape[: -len(core)], *core])

    if s is not None and len(s.shape) > 0:
        noise = shaped(s, [m, m])
    else:
        name, variance = ("no", no) if s is None else ("s", s)
        if _is_column(tuple(variance.shape), (1,) * max(len(y.shape) - 1, len(h.shape) - 2)):
            variance = variance[..., 0]
        if ops.is_integer(variance):
            variance = ops.cast(variance, ops.float64)
        noise = ops.cast(variances(variance, f"`{name}`"), ops.real_dtype(cdtype))
    if prior is not None and prior.dtype.is_complex:
        raise TypeError(
            "`prior` must hold real LLRs or logits, but is complex. The order is y, h, s, prior."
        )
    found = {"y": shaped(y, [m]), "h": shaped(h, [m, n]), "noise": noise}
    return found if prior is None else found | {"prior": ops.cast(prior, ops.real_dtype(cdtype))}
