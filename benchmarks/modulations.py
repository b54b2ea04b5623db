"""A modulation for each stream: its samples, its error rates and its speed."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sionna.phy.mapping import qam

from .detectors import layer_for
from .samples import gaussian, scenario
from .tables import Row
from .timing import compiled, side_by_side

_NONLINEAR = {"OAMP": "oamp", "EP": "oamp:variant=ep", "list": "list"}
_LAYERS = {"ODE-MMSE": "ode", "RKCD": "rkcd", **_NONLINEAR, "OAMP-Net2": "oamp:learnable=true"}
# The bits of each stream, the antennas, and the noise variance on Rayleigh channels.
_CASES = [
    ((6, 6, 2, 2), 4, 0.02),
    ((2, 6, 4), 3, 0.03),
    ((10, 2), 2, 0.002),
    ((2, 4, 4, 2), 3, 0.02),
    ((8, 6, 4, 2), 8, 0.1),
    ((6, 4, 2, 2) * 4, 16, 0.05),
]
_MOST_CANDIDATES = 2**16


class Mixed(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    no: float
    orders: Sequence[int]
    indices: np.ndarray  # [batch, n], in each stream's own constellation

    @property
    def inputs(self) -> tuple[np.ndarray, np.ndarray, float]:
        return self.y, self.h, self.no

    @property
    def own(self) -> np.ndarray:
        """Which bits [n, largest order] are no padding."""
        return np.arange(max(self.orders)) < np.array(self.orders)[:, None]

    @property
    def signs(self) -> np.ndarray:
        """±1 for each bit [batch, n, largest order] that was sent, and 0 for the padding."""
        shifts = np.maximum(np.array(self.orders)[:, None] - 1 - np.arange(max(self.orders)), 0)
        return (2 * (self.indices[..., None] >> shifts & 1) - 1) * self.own

    def ser(self, llr: np.ndarray) -> float:
        return float(np.any((self.signs * np.asarray(llr) <= 0) & self.own, -1).mean())

    def cross_entropy(self, llr: np.ndarray) -> float:
        """In bits, for each bit sent."""
        return float(np.logaddexp(0, -self.signs * np.asarray(llr))[:, self.own].mean() / np.log(2))

    def exhaustive_ser(self) -> float:
        grid = np.array(list(itertools.product(*(range(2**k) for k in self.orders))))
        x = _points(self.orders, grid).T.astype(np.complex64)
        best = [
            np.sum(np.abs(y[:, None] - h @ x) ** 2, 0).argmin()
            for y, h in zip(self.y, self.h, strict=True)
        ]
        return float(np.mean(grid[best] != self.indices))


def _points(orders: Sequence[int], indices: np.ndarray) -> np.ndarray:
    return np.stack([qam(k, precision="double")[indices[:, i]] for i, k in enumerate(orders)], -1)


def draw_mixed(
    orders: Sequence[int],
    m: int,
    batch: int,
    no: float,
    kind: str = "Rayleigh",
    dtype: type = np.complex64,
) -> Mixed:
    rng, h = np.random.default_rng(0), scenario(kind, batch, len(orders), m)
    indices = rng.integers(2 ** np.array(orders), size=(batch, len(orders)))
    y = (h @ _points(orders, indices)[..., None])[..., 0] + no**0.5 * gaussian(rng, batch, m)
    return Mixed(y.astype(dtype), h.astype(dtype), no, orders, indices)


def quality() -> Iterator[Row]:
    """The SERs, and each cross-entropy over LMMSE's, which is that of ODE-MMSE."""
    kinds = {"Rayleigh": 1, "Kronecker": 0.2, "line of sight": 1}  # with a factor on the noise
    for (orders, m, no), kind in itertools.product(_CASES, kinds):
        data = draw_mixed(orders, m, 4000, no * kinds[kind], kind)
        found = {x: layer_for(text, "bit", orders)(*data.inputs) for x, text in _NONLINEAR.items()}
        linear = layer_for("ode", "bit", orders)(*data.inputs)
        row: Row = {"bits": str(orders), "m": m, "channel": kind, "LMMSE": data.ser(linear)}
        row |= {name: data.ser(x) for name, x in found.items()}
        row["exhaustive"] = data.exhaustive_ser() if 2 ** sum(orders) <= _MOST_CANDIDATES else None
        entropy = data.cross_entropy(linear)
        yield row | {
            f"{name}: entropy": data.cross_entropy(x) / entropy for name, x in found.items()
        }


def speed() -> Iterator[Row]:
    """A layer's time with the largest modulation on all streams, over that with the list."""
    for orders, m, no in _CASES:
        batch, largest = 2**15 // len(orders), (max(orders),) * len(orders)
        own, uniform = (draw_mixed(x, m, batch, no) for x in (orders, largest))
        row: Row = {"bits": str(orders), "m": m}
        for name, text in _LAYERS.items():
            mixed, single = (
                compiled(layer_for(text, "bit", x), "graph") for x in (orders, max(orders))
            )
            calls = {
                "mixed": lambda y, _, *rest, detect=mixed: detect(y, *rest),
                "single": lambda _, y, *rest, detect=single: detect(y, *rest),
            }
            found = side_by_side(calls, [own.y, uniform.y, own.h, np.float32(no)])
            row[name] = found["single"].seconds / found["mixed"].seconds
        yield row
