"""A user's link: a function from a detector to a model, as Sionna's `sim_ber` takes it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from sionna.phy import config

from ..backend import ops
from ..backend.ops import Tensor
from .detection import Decisions

_NOISY_DB = -20  # at which every draw shows in the decisions
_GENERATORS = "Draw from the generators of sionna.phy.config, as Sionna's blocks do without a seed."


class UnfitLink(ValueError):
    """A fault of the link itself, which no detector has to answer for."""


@dataclasses.dataclass
class Call:
    """A batch that each detector's model draws anew, from the same state of the generators."""

    state: np.ndarray
    size: int
    ebno_db: float
    bits: np.ndarray | None = None  # [batch, blocks, bits of a block], once a model has run
    symbols: None = None


@contextlib.contextmanager
def _seeded(state: np.ndarray) -> Iterator[None]:
    """A context in which all of Sionna's generators start from this state."""
    numpy, python = config.np_rng.bit_generator, config.py_rng
    before = numpy.state, python.getstate()
    try:
        numpy.state = type(numpy)(state).state
        python.seed(int(state[0]))
        with ops.seeded(state):
            yield
    finally:
        numpy.state = before[0]
        python.setstate(before[1])


def _blocks(found: Any, size: int) -> list[np.ndarray]:
    """A model's bits and decisions, each [batch, blocks, bits of a block]."""
    parts = [ops.to_numpy(x) for x in found[:2]] if isinstance(found, tuple | list) else []
    shapes = [x.shape for x in parts]
    if len(parts) < 2 or shapes[0] != shapes[1] or shapes[0][:1] != (size,) or not parts[0].size:
        raise ValueError(
            "its model must return (b, b_hat) of one shape, whose first axis is the batch of "
            f"{size}, but returned {shapes or type(found).__name__}"
        )
    if not all(np.all((x == 0) | (x == 1) | np.isnan(x)) for x in parts):
        raise UnfitLink(
            "The model of `link` must return bits, 0 or 1. Decide on LLRs with Sionna's "
            "hard_decisions."
        )
    return [x.reshape(size, -1, x.shape[-1] if x.ndim > 1 else 1) for x in parts]


class OwnLink:
    """A user's link, with a model for each detector. A frame is an item of the batch."""

    def __init__(self, make: Callable[..., Any], seed: int, precision: str) -> None:
        self._make, self._dtype = make, ops.real_dtype(ops.COMPLEX[precision])
        self._state = np.random.default_rng(seed).integers(2**53, size=3)
        self._models: dict[int, Any] = {}

    def _model(self, detector: Any, size: int) -> Callable[..., Any]:
        """A model that has run one fixed batch, and so has drawn what it draws only once."""
        with _seeded(self._state):
            model = self._make(detector)
        if not callable(model):
            raise UnfitLink(
                "`link` must return a model that sim_ber can call with batch_size and ebno_db, but "
                f"returned a {type(model).__name__}."
            )
        self._run(model, Call(self._state + 1, size, 0.0))
        return model

    def _run(self, model: Callable[..., Any], call: Call) -> list[np.ndarray]:
        size = call.size if ops.NAME == "torch" else ops.constant(call.size, ops.int32)
        with _seeded(call.state), ops.evaluating(model):
            found = model(batch_size=size, ebno_db=ops.constant(call.ebno_db, self._dtype))
        return _blocks(found, call.size)

    def send(self, batch_size: int, ebno_db: Tensor) -> Call:
        state = ops.to_numpy(ops.uniform([3], ops.float64)) * 2**53
        return Call(state.astype(np.int64), batch_size, float(ebno_db))

    def receive(self, detector: Any, call: Call, run: Any = None) -> Decisions:
        """Run the detector's model, which calls the detector itself, and so needs no `run`."""
        if id(detector) not in self._models:
            self._models[id(detector)] = self._model(detector, call.size)
        bits, decided = self._run(self._models[id(detector)], call)
        if call.bits is not None and not np.array_equal(bits, call.bits):
            raise UnfitLink(f"`link` did not send all detectors the same bits. {_GENERATORS}")
        call.bits = bits
        return Decisions(decided, None, ~np.isnan(decided).any((1, 2)))

    def trials(self, call: Call) -> Sequence[Call]:
        """A batch, two more in heavy noise, and two in between."""
        noisy = min(call.ebno_db, 0) + _NOISY_DB
        levels = noisy, noisy, call.ebno_db - 5, call.ebno_db - 10
        return call, *(Call(call.state + k, call.size, x) for k, x in enumerate(levels, 1))

    def check_repeats(self, detector: Any, call: Call) -> None:
        """Refuse a model whose batch depends on more than its state, or not even on that.

        A second model must give the same for the same state, though it has skipped a batch.
        """
        trials, twin = self.trials(call)[:3], self._model(detector, call.size)
        first, noisy, other = (self._run(self._models[id(detector)], x) for x in trials)
        again = [self._run(twin, x) for x in trials[::2]]
        # Other devices may sum in any order, which moves a few decisions.
        allowed = 0 if ops.device_kind() == "cpu" else 0.01
        if np.mean(np.nan_to_num([first, other]) != np.nan_to_num(again)) > allowed:
            raise UnfitLink(
                "`link` or its first detector draws in a way that cannot be repeated, or keeps "
                f"something from one batch for the next. {_GENERATORS}"
            )
        if noisy[0].size >= 64 and np.array_equal(noisy, other):  # which chance cannot explain
            raise UnfitLink("`link` draws the same in every batch. Set no seed within its call.")
