"""Checks the shapes that a detector is called with."""

from typing import Any

import numpy as np

from ...backend import ops

StaticShape = tuple[int | None, ...]


def shape_of(name: str, value: Any) -> StaticShape | None:
    """The static shape of an input, or None for one that is left out."""
    if value is None:
        return None
    shape = ops.static_shape(value) if hasattr(value, "shape") else np.shape(value)
    if shape is None:
        raise ValueError(f"`{name}` has an unknown rank. Give it a shape before the call.")
    return tuple(shape)


def check_shapes(
    y: StaticShape | None, h: StaticShape | None, s: StaticShape | None, no: StaticShape | None
) -> tuple[StaticShape, int]:
    """The batch shape and the number of streams, from shapes that must fit each other."""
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
        no = no[:-1] if is_column(no, batch) else no
        if len(no) > len(batch):
            raise ValueError(
                f"`no` must be a scalar or broadcast to the batch shape {batch}, but got shape "
                f"{no}. Pass a variance for each antenna as s={ops.DIAG}(no)."
            )
        hint = f" {_spellings(no, batch)}" if _fits_first(no, batch) else ""
        batch = _broadcast("no", no, batch, "`y` and `h`", hint)
    return batch, n


def is_column(no: StaticShape, batch: StaticShape) -> bool:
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
    """The warning for a valid `no` that can be read in two ways, or None."""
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
    """The batch shape with that of a prior, which must fit the constellation and the output."""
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
