"""A circuit's loss in Eb/N0 on a coded link, as the hardware studies measure and draw it."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..backend import ops
from ..layers.ode import ODEMMSEDetector
from ..links.link import MIMOLink
from .sampling import Run

_LENGTH, _STEP = 504, 0.5
_OFFSETS = (0, 1, 2, 3, 4, 6, 8, 12)  # in steps, above a point where the ideal circuit fails
_TOP = 4.0  # of a plot, in dB


class Losses:
    """The losses with a 5G LDPC codeword on each stream, over Rayleigh channels that last as long.

    Every circuit and Eb/N0 gets the same channels, bits, noise and programming errors. A loss
    is that at the `target` BLER.
    """

    def __init__(
        self, run: Run, n: int, m: int, bits: int, rate: float, codewords: int, target: float = 0.01
    ) -> None:
        self._target, self.bits, self._seed = target, bits, int(run.rng.integers(2**31))
        self._frames = codewords * (5 if run.full else 1) // n
        self._link = functools.partial(
            MIMOLink, num_streams=n, num_rx_ant=m, num_bits_per_symbol=bits, coderate=rate,
            code_length=_LENGTH, coherence=_LENGTH // bits,
        )  # fmt: skip
        self._start = round(10 * math.log10((2 ** (bits * rate) - 1) / (bits * rate * m)) / _STEP)

    def _curve(self, detector: ODEMMSEDetector) -> Callable[[int], float]:
        """A detector's BLER, as a function of Eb/N0 in steps.

        An unstable circuit loses all its codewords.
        """
        link = self._link(detector)

        @functools.cache
        def bler(steps: int) -> float:
            with ops.seeded(np.array([self._seed, 0, 0])), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "`circuit` is unstable")
                wrong = ops.to_numpy(ops.not_equal(*link(self._frames, steps * _STEP))).any(-1)
            return max(wrong.sum(), 0.5) / wrong.size

        return bler

    def _crossing(self, bler: Callable[[int], float], start: int) -> float:
        while bler(start) <= self._target:
            start -= 3
        for left, right in itertools.pairwise(_OFFSETS):
            above, below = (math.log(bler(start + k) / self._target) for k in (left, right))
            if below <= 0:
                return _STEP * (start + left + (right - left) * above / (above - below))
            if below >= above and bler(start + right) > 0.5:  # unstable, and more so with less η
                break
        return math.inf

    @functools.cached_property
    def _ideal(self) -> float:
        bler, start = self._curve(ODEMMSEDetector(num_bits_per_symbol=self.bits)), self._start
        while bler(start + 4) > self._target:
            start += 4
        return self._crossing(bler, start)

    def loss(self, **options: Any) -> float:
        """The loss in dB of a detector with these options, against the ideal circuit.

        It is infinite if it is above about 6 dB.
        """
        bler = self._curve(ODEMMSEDetector(num_bits_per_symbol=self.bits, **options))
        return self._crossing(bler, math.floor(self._ideal / _STEP)) - self._ideal


def draw_losses(
    ax: Axes, x: Sequence[float], losses: Sequence[float], lane: int, **style: Any
) -> None:
    """Draw a curve of losses. Those beyond the plot are triangles, `lane` rows below its top."""
    y = np.array(losses)
    (line,) = ax.plot(x, np.where(y < _TOP, y, np.nan), **style)
    beyond = np.where(y < _TOP, np.nan, _TOP - 0.2 * lane)
    ax.plot(
        x,
        beyond,
        "^",
        mfc=style.get("mfc", "none"),
        ms=line.get_markersize(),
        color=line.get_color(),
    )
    ax.set(ylim=(-0.2, _TOP + 0.2), ylabel="loss [dB]")


def add_legend(ax: Axes, **options: Any) -> None:
    """Add the legend of a plot of losses."""
    ax.plot([], [], "^", color="grey", mfc="none", label="more, or never reached")
    ax.legend(**options)
