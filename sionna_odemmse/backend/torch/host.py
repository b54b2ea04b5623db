"""Calls NumPy code in place of tensor operations, on a CPU and where no gradient is needed."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from .gradients import differentiated
from .tensors import Tensor, known


def threads() -> int:
    return int(torch.get_num_threads())


def is_out_of_memory(error: Exception) -> bool:
    """On a CPU, only the message tells."""
    return isinstance(error, torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)


def is_on_cpu(x: Tensor) -> bool:
    return bool(x.is_cpu)


def on_cpu(
    function: Callable[..., Sequence[np.ndarray]],
    portable: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
) -> list[Tensor]:
    if differentiated(inputs) or not all(map(is_on_cpu, inputs)):
        return list(portable(*inputs))
    return [torch.from_numpy(x) for x in function(*map(known, inputs))]
