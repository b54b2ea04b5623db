"""Tensors, and operations on their entries, with TensorFlow's arguments."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import keras
import numpy as np
import torch
from sionna.phy import config

from .marks import is_hoped as is_hoped
from .marks import usual

Tensor = Any
DType = Any

FRAMEWORK = torch
int32, float64, boolean = torch.int32, torch.float64, torch.bool
DIAG = "torch.diag_embed"
COMPLEX = {"single": torch.complex64, "double": torch.complex128}

abs, sqrt, rsqrt, exp, expm1 = torch.abs, torch.sqrt, torch.rsqrt, torch.exp, torch.expm1
log, log1p, tanh, ceil, floor = torch.log, torch.log1p, torch.tanh, torch.ceil, torch.floor
real, conj, complex, square = torch.real, torch.conj_physical, torch.complex, torch.square
where, equal, not_equal = torch.where, torch.eq, torch.ne
reshape, transpose, broadcast_to = torch.reshape, torch.permute, torch.broadcast_to
concat, stack, log_sigmoid = torch.cat, torch.stack, torch.nn.functional.logsigmoid
is_nan, round, sign, sin, cos = torch.isnan, torch.round, torch.sign, torch.sin, torch.cos
erfc, reciprocal, times, remembered = (
    torch.erfc,
    torch.reciprocal,
    torch.mul,
    functools.cached_property,
)
is_tensor, stop_gradient, map_structure = torch.is_tensor, torch.detach, keras.tree.map_structure
log_softmax = functools.partial(torch.log_softmax, dim=-1)
logaddexp, atan2 = torch.logaddexp, torch.atan2

_MAX_KEPT = 2**16  # bytes of a constant
_device: ContextVar[str | None] = ContextVar("device", default=None)
# Whether a failed check gives NaN for its sample, as in a TensorFlow graph, and not an error.
as_graph = ContextVar("as_graph", default=False)


def device() -> str:
    """The device for new tensors: the running layer's, or else Sionna's."""
    return _device.get() or str(config.device)


@contextlib.contextmanager
def on(place: str) -> Iterator[None]:
    """A context in which new tensors go to the device `place`.

    It also suspends autocast, whose 8-bit products would ruin a solver without a sign.
    """
    token, kind = _device.set(place), place.partition(":")[0]
    mixed = torch.is_autocast_enabled(kind)
    try:
        with torch.autocast(kind, enabled=False) if mixed else contextlib.nullcontext():
            yield
    finally:
        _device.reset(token)


def as_tensor(x: Any) -> Tensor:
    if isinstance(x, keras.Variable):
        x = x.value
    if not is_tensor(x):
        x = np.asarray(x)
        # A gradient reads its inputs later, and PyTorch cannot see that an array has changed.
        copy = torch.is_grad_enabled() or not x.flags.writeable
        x = torch.from_numpy(x.astype(x.dtype.newbyteorder("="), "C", copy=copy))
    return x.to(device())


def real_dtype(dtype: DType) -> DType:
    return dtype.to_real()


@functools.cache
def numpy_dtype(dtype: DType) -> np.dtype:
    try:
        return torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
    except TypeError:
        return np.dtype(np.float32 if dtype.is_floating_point else object)


def is_integer(x: Tensor) -> bool:
    return not (x.is_floating_point() or x.is_complex() or x.dtype == boolean)


def static_shape(x: Tensor) -> tuple[int | None, ...]:
    return tuple(x.shape)


def dims(x: Tensor) -> list[Any]:
    return list(x.shape)


def with_shape(x: Tensor, shape: Sequence[int | None]) -> Tensor:
    return x


def is_symbolic(x: Tensor) -> bool:
    return False


def known(x: Tensor) -> np.ndarray:
    if not is_tensor(x):
        return np.asarray(x)
    if torch.func.debug_unwrap(x, recurse=False) is not x:
        raise NotImplementedError(
            "The transforms of torch.func, such as grad and vmap, are not supported by the layers "
            "of sionna_odemmse. Use backward() or torch.autograd.grad, and batch dimensions."
        )
    return x.numpy(force=True)


to_numpy = known


def on_host(x: Tensor) -> Tensor:
    return x.cpu()


def checkable(x: Tensor) -> np.ndarray | None:
    return None if as_graph.get() or is_hoped(usual(x)) else known(x)


def constant(value: Any, dtype: DType) -> Tensor:
    return _on_device(np.asarray(value).astype(numpy_dtype(dtype)))


def _on_device(array: np.ndarray) -> Tensor:
    """A constant as a tensor. A small one is kept, since a copy to a GPU makes the host wait."""
    if array.nbytes > _MAX_KEPT:
        return as_tensor(array)
    return _kept(array.tobytes(), array.dtype, array.shape, device())


@functools.lru_cache(maxsize=256)
def _kept(data: bytes, dtype: np.dtype, shape: tuple[int, ...], place: str) -> Tensor:
    with torch.inference_mode(False):  # or it could never take part in a gradient
        return torch.from_numpy(np.frombuffer(data, dtype).reshape(shape).copy()).to(place)


def is_finite(x: Tensor) -> Tensor:
    return torch.isfinite(x) if x.is_complex() else x.detach().abs() < math.inf


def rearranged(x: Tensor, axes: Sequence[int]) -> Tensor:
    """Unlike `transpose`, it copies. The detour by one axis makes the gradient contiguous too."""
    return x.flatten().view(x.shape).permute(axes).contiguous()


def to_complex(x: Tensor) -> Tensor:
    return x.to(x.dtype.to_complex())


def abs2(z: Tensor) -> Tensor:
    return torch.addcmul(z.real.square(), z.imag, z.imag) if z.is_complex() else z.square()


def cast(x: Tensor, dtype: DType) -> Tensor:
    x = as_tensor(x)
    return (x if dtype.is_complex else real(x)).to(dtype)


def imag(x: Tensor) -> Tensor:
    return x.imag if x.is_complex() else torch.zeros_like(x)


def eye(size: int, dtype: DType) -> Tensor:
    return _identity(size, dtype, device())


@functools.lru_cache(maxsize=16)
def _identity(size: int, dtype: DType, place: str) -> Tensor:
    with torch.inference_mode(False):
        return torch.eye(size, dtype=dtype, device=place)


def zeros(shape: Sequence[int], dtype: DType) -> Tensor:
    return torch.zeros(shape, dtype=dtype, device=device())


def fill(shape: Sequence[int], value: int) -> Tensor:
    return torch.full(shape, value, dtype=int32, device=device())


def zeros_like(x: Tensor, dtype: DType = None) -> Tensor:
    return torch.zeros_like(x, dtype=dtype)


def ones_like(x: Tensor, dtype: DType = None) -> Tensor:
    return torch.ones_like(x, dtype=dtype)


def maximum(x: Tensor, y: Any) -> Tensor:
    """The larger of x and y, entry by entry.

    At a tie the gradient is that of x, where `torch.maximum` would halve it.
    """
    return torch.clamp(x, min=y) if is_tensor(x) else torch.clamp(y, min=x)


def minimum(x: Tensor, y: Any) -> Tensor:
    return torch.clamp(x, max=y) if is_tensor(x) else torch.clamp(y, max=x)


def _reduction(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """One of PyTorch's reductions, with TensorFlow's arguments and the type of its input."""

    def reduce(x: Tensor, axis: Any = None, keepdims: bool = False) -> Tensor:
        axes = tuple(range(x.ndim)) if axis is None else axis
        return function(x, axes, keepdim=keepdims).to(x.dtype)

    return reduce


sum, mean, max, min, any, all, logsumexp = map(
    _reduction,
    (torch.sum, torch.mean, torch.amax, torch.amin, torch.any, torch.all, torch.logsumexp),
)


def arange(count: Any) -> Tensor:
    return torch.arange(count, dtype=int32, device=device())


def gather(x: Tensor, indices: Any, axis: int = 0) -> Tensor:
    if isinstance(indices, int):
        return x.select(axis, indices)
    indices = indices if is_tensor(indices) else _on_device(np.asarray(indices))
    axis = axis % x.ndim
    rows = torch.index_select(x, axis, indices.reshape(-1))
    return rows.reshape([*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]])


def scatter(x: Tensor, indices: Tensor, rows: Tensor) -> Tensor:
    return torch.index_copy(x, 0, indices.long(), rows)


def searchsorted(knots: Tensor, x: Tensor, side: str) -> Tensor:
    return torch.searchsorted(knots, x.contiguous(), side=side, out_int32=True)


def argmax(x: Tensor) -> Tensor:
    return torch.argmax(x, -1).to(int32)


def largest(x: Tensor, count: int) -> Tensor:
    return torch.topk(x, count).indices.to(int32)


def max_by_label(x: Tensor, labels: Tensor, size: int) -> Tensor:
    least = x.new_full([*x.shape[:-1], size], torch.finfo(x.dtype).min)
    return torch.scatter_reduce(least, -1, labels.long(), x, "amax")
