"""Beyond the paper: what an imperfect circuit costs on a coded link, and what saturation gains."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper

from ..backend import ops
from ..circuit import Circuit
from ..layers.ode import ODEMMSEDetector
from ..utils.figures import COLOURS, panels
from .sampling import Outcome, Row, Run

_TARGET, _LENGTH, _STEP = 0.01, 504, 0.5
_OFFSETS = (0, 1, 2, 3, 4, 6, 8, 12)  # in steps, above a point where the ideal circuit fails
_SIZES = ((16, 64), (60, 80))
_SETTINGS = {
    "weight_bits": (3, 4, 5, 6, 8, 10),
    "weight_error": (0.001, 0.002, 0.005, 0.01, 0.02, 0.04),
}
_STORES = {"gram": "stores HᴴH", "channel": "stores H"}
_SATURATED_RATES = (1 / 2, 5 / 6)


class _Link:
    """A 5G LDPC codeword on each stream of a Rayleigh channel that lasts as long as it does.

    Every circuit and Eb/N0 gets the same channels, bits, noise and programming errors.
    """

    def __init__(self, run: Run, n: int, m: int, bits: int, rate: float, codewords: int) -> None:
        self.bits, self._rate, self._seed = bits, rate, int(run.rng.integers(2**31))
        frames = codewords * (5 if run.full else 1) // n
        encoder = LDPC5GEncoder(round(rate * _LENGTH), _LENGTH)
        self._decode = ops.compiled(LDPC5GDecoder(encoder))
        self._sent = run.rng.integers(0, 2, (frames, n, encoder.k)).astype(np.float32)
        x = ops.to_numpy(Mapper("qam", bits)(encoder(ops.as_tensor(self._sent)))).swapaxes(1, 2)
        self._h = run.gaussian(frames, 1, m, n)
        self._signal, self._noise = x @ self._h[:, 0].swapaxes(1, 2), run.gaussian(*x.shape[:2], m)
        self._start = round(10 * math.log10((2 ** (bits * rate) - 1) / (bits * rate * m)) / _STEP)

    def _curve(self, detector: ODEMMSEDetector) -> Callable[[int], float]:
        """The BLER at a number of steps of Eb/N0. An unstable circuit loses all its codewords."""

        @functools.cache
        def bler(steps: int) -> float:
            no = 1 / (self.bits * self._rate * 10 ** (steps * _STEP / 10))
            config.seed = self._seed
            llr = ops.to_numpy(
                _quietly(detector, self._signal + no**0.5 * self._noise, self._h, no)
            )
            llr = llr.swapaxes(1, 2).reshape(*self._sent.shape[:2], _LENGTH)
            decoded = self._decode(ops.as_tensor(np.nan_to_num(llr)))
            wrong = np.any(ops.to_numpy(decoded) != self._sent, -1) | np.isnan(llr).any(-1)
            return max(wrong.sum(), 0.5) / wrong.size

        return bler

    def _crossing(self, bler: Callable[[int], float], start: int) -> float:
        while bler(start) <= _TARGET:
            start -= 3
        for left, right in itertools.pairwise(_OFFSETS):
            above, below = (math.log(bler(start + k) / _TARGET) for k in (left, right))
            if below <= 0:
                return _STEP * (start + left + (right - left) * above / (above - below))
            if below >= above and bler(start + right) > 0.5:  # unstable, and more so with less η
                break
        return math.inf

    @functools.cached_property
    def _ideal(self) -> float:
        bler, start = self._curve(ODEMMSEDetector(num_bits_per_symbol=self.bits)), self._start
        while bler(start + 4) > _TARGET:
            start += 4
        return self._crossing(bler, start)

    def loss(self, **options: Any) -> float:
        """In dB, against the ideal circuit; infinite if it is above about 6 dB."""
        bler = self._curve(ODEMMSEDetector(num_bits_per_symbol=self.bits, **options))
        return self._crossing(bler, math.floor(self._ideal / _STEP)) - self._ideal


def _quietly(detector: ODEMMSEDetector, *inputs: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`circuit` is unstable")
        return detector(*inputs)


def _losses(run: Run) -> Iterator[Row]:
    for n, m in _SIZES:
        link = _Link(run, n, m, 4, 1 / 2, 1920)
        cases = [(x, name, v) for x in _STORES for name, some in _SETTINGS.items() for v in some]
        for stores, name, value in run.steps(cases, f"({n}, {m})"):
            loss = link.loss(circuit=Circuit(stores, **{name: value}))
            yield _row(n, m, 4, 1 / 2, stores, name, value, loss)
    for rate in run.steps(_SATURATED_RATES, "saturation"):
        link = _Link(run, 32, 32, 2, rate, 640)  # each vector needs a search of its own
        loss = link.loss(eta=0.0, circuit=Circuit(saturation="constellation"))
        yield _row(32, 32, 2, rate, "gram", "saturation", "constellation", loss)


def _row(*values: Any) -> Row:
    names = ("n", "m", "bits_per_symbol", "coderate", "stores", "setting", "value", "loss_db")
    return dict(zip(names, values, strict=True))


def _draw(ax: Axes, rows: list[Row], name: str) -> None:
    top = 4.0
    for index, (stores, label) in enumerate(_STORES.items()):
        x, y = (
            np.array([r[k] for r in rows if r["stores"] == stores]) for k in ("value", "loss_db")
        )
        colour, beyond = COLOURS[index + 1], np.where(y < top, np.nan, top - 0.2 * index)
        ax.plot(x, np.where(y < top, y, np.nan), "os"[index] + "-", label=label, color=colour)
        ax.plot(x, beyond, "^", mfc="none", color=colour)
    ax.set(ylim=(-0.2, top + 0.2), ylabel="loss [dB]", xlabel="weight bits, sign included")
    if name == "weight_error":
        ax.set(xscale="log", xlabel="device error [% of full scale]")
        ax.set_xticks(_SETTINGS[name], [f"{100 * x:g}" for x in _SETTINGS[name]])
        ax.minorticks_off()


def hardware(run: Run) -> Outcome:
    rows, findings = list(_losses(run)), []
    title = "Beyond the paper: the loss at a BLER of 0.01, with 16-QAM and a rate-1/2 code"
    figure, axes = panels(2, 2, title)
    for ax, (size, name) in zip(axes, itertools.product(_SIZES, _SETTINGS), strict=True):
        own = [r for r in rows if (r["n"], r["m"]) == size and r["setting"] == name]
        _draw(ax, own, name)
        ax.set_title(f"{size[0]} streams, {size[1]} antennas", pad=10)
        for stores, label in _STORES.items():
            text = ", ".join(
                f"{r['value']}: {round(r['loss_db'], 1) + 0}" for r in own if r["stores"] == stores
            )
            findings.append(f"{size}, {label}, loss in dB by {name}: {text}.")
    axes[0].plot([], [], "^", color="grey", mfc="none", label="more, or never reached")
    axes[0].legend()
    findings += [
        f"({r['n']}, {r['m']}), {r['bits_per_symbol']} bits per symbol, rate {r['coderate']:.2f}: "
        f"saturation with η = 0 gains {-r['loss_db']:.1f} dB."
        for r in rows
        if r["setting"] == "saturation"
    ]
    return Outcome(figure, rows, findings)
