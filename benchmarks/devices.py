"""The portable path, which is all that a GPU gets: its work, and a check on any device."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from sionna.phy import config
from sionna.phy.mimo import EPDetector, LinearDetector

from sionna_odemmse.backend import ops

from . import grid
from .detectors import layer_for
from .tables import Row
from .timing import compiled, side_by_side
from .training import BITS, step_of

# Each layer, and the detector of Sionna's whose place it takes.
LAYERS = {
    **dict.fromkeys(("ode", "tode:t=1", "rkcd", "rkcd:num_iter=6", "sor", "oamp"), "LMMSE"),
    **{"oamp:learnable=true": "LMMSE", "oamp:variant=ep": "EP", "list": "K-best"},
}
# Both paths stop an iteration at a residual of 1e-3, and a rounding can flip a search's choice.
TOLERANCE, SHARE = 0.02, 0.99


class Work(NamedTuple):
    operations: int  # that are no views
    waits: int  # for the device, until the host has a value


def _peers(n: int) -> dict[str, Any]:
    return {
        "LMMSE": LinearDetector("lmmse", "bit", "app", "qam", BITS),
        "EP": EPDetector("bit", BITS),
        "K-best": layer_for("kbest:k=32", "bit", BITS, n),
    }


def _portable() -> Any:
    return mock.patch.dict(os.environ, SIONNA_ODEMMSE_KERNEL="0")


def work_of(function: Any, *inputs: Any) -> Work:
    """What PyTorch does for a second call. A tensor that `cpu` has fetched is read for free."""
    from torch.overrides import TorchFunctionMode
    from torch.utils._python_dispatch import TorchDispatchMode

    operations, reads, fetched = [], [], []

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, func: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
            operations.append(not func.is_view)
            return func(*args, **(kwargs or {}))

    class Waits(TorchFunctionMode):
        def __torch_function__(self, func: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
            if func.__name__ in ("cpu", "numpy", "item", "__bool__", "__int__", "__float__"):
                memory = args[0].untyped_storage().data_ptr()
                reads.append(all(x.untyped_storage().data_ptr() != memory for x in fetched))
                fetched.extend(args[:1] if func.__name__ == "cpu" else ())
            return func(*args, **(kwargs or {}))

    function(*inputs)
    with Waits(), Operations():
        function(*inputs)
    return Work(sum(operations), sum(reads))


def operations() -> Iterator[Row]:
    """The work of a call and of a training step, at (4, 8) on Rayleigh channels in white noise."""
    if ops.NAME != "torch":
        raise SystemExit("The part `operations` counts those of PyTorch. Run it under Sionna 2.")
    data = grid.samples(4, 8, 128, "Rayleigh", "white", BITS)
    inputs = [ops.as_tensor(x) for x in (*data.inputs, data.bits.astype(np.float32))]
    detectors = {f"Sionna's {name}": x for name, x in _peers(4).items()}
    del detectors["Sionna's K-best"]  # It compiles a part of itself, which cannot be counted.
    detectors |= {text: layer_for(text, "bit", BITS) for text in LAYERS}
    with _portable():
        calls = {name: compiled(x, "graph") for name, x in detectors.items()}
        times = side_by_side(calls, inputs[:3])
        for name, call in calls.items():
            row: Row = {"detector": name, **work_of(call, *inputs[:3])._asdict()}
            row["operations of a step"] = work_of(step_of(detectors[name]), *inputs).operations
            yield row | {"time over LMMSE's": times[name].seconds / times["Sionna's LMMSE"].seconds}


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[None]:
    if ops.NAME != "torch":
        with ops.FRAMEWORK.device("CPU:0"):
            yield
        return
    before, config.device = config.device, "cpu"
    try:
        yield
    finally:
        config.device = before


def _agreeing(found: np.ndarray, expected: np.ndarray) -> float:
    """The share of the samples that agree to `TOLERANCE` of their largest entry."""
    error, size = (np.abs(x).reshape(len(x), -1).max(1) for x in (found - expected, expected))
    return float(np.mean(error <= TOLERANCE * size))


def against_the_cpu() -> Iterator[Row]:
    """Each layer on the default device: whether it agrees with the CPU's kernel, and its speed.

    The speed is Sionna's time over ours, both in graph mode. It fails after its last row if any
    layer disagrees.
    """
    wrong = []
    for n, m, batch in ((4, 16, 8192), (16, 64, 1024)):
        data = grid.samples(n, m, batch, "Rayleigh", "full", BITS)
        with _on_the_cpu():
            expected = {x: ops.to_numpy(layer_for(x, "bit", BITS)(*data.inputs)) for x in LAYERS}
        with _portable():
            detectors = _peers(n) | {x: layer_for(x, "bit", BITS) for x in LAYERS}
            found = side_by_side(
                {k: compiled(x, "graph") for k, x in detectors.items()}, data.inputs
            )
        for text, peer in LAYERS.items():
            share = _agreeing(found[text].output, expected[text])
            wrong += [f"{text} at {n, m}"] * (share < SHARE)
            row: Row = {"device": str(ops.as_tensor(data.y).device), "n": n, "m": m, "layer": text}
            row |= {"agree [%]": 100 * share, "ours [ms]": 1e3 * found[text].seconds, "peer": peer}
            yield row | {"peer's time over ours": found[peer].seconds / found[text].seconds}
    if wrong:
        raise SystemExit(f"These layers do not give the CPU's result: {', '.join(wrong)}.")
