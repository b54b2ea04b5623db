"""The loop of belief propagation: the kernel's where it serves, and else Sionna's own."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy.fec.ldpc import LDPCBPDecoder
from sionna.phy.fec.ldpc import decoding as sionna_decoding

from ..backend import ops
from ..backend.ops import Tensor
from ..kernels import job as jobs
from ..kernels.decoding import Settings, edge_table
from ..utils import checks

# The magnitudes at which Sionna's forms of the box-plus saturate, by precision. They decide whether
# a check can overrule a strong wrong input, so the kernel keeps them.
_PHI_MAX = {"single": 16.635532, "double": 28.324079}
_TANH_MAX = {"single": 16.635532, "double": 2 * math.atanh(1 - 1e-7)}
_MIN_SUM_MAX = 1e6  # Sionna 2's, which without `llr_max` keeps ∞ − ∞ out of the loop


class Loop(LDPCBPDecoder):
    """The base that takes the place of Sionna's `LDPCBPDecoder`, below its rate matching."""

    def __init__(self, *args: Any, early_stop: bool, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._edges = edge_table(self._cn_idx, self._vn_idx)
        self.early_stop = early_stop

    @property
    def early_stop(self) -> bool:
        """Whether a codeword ends with the first iteration after which all its checks hold."""
        return self._early_stop

    @early_stop.setter
    def early_stop(self, value: bool) -> None:
        self._check_stop(checks.flag("early_stop", value))
        self._early_stop = bool(value)

    def _check_stop(self, early_stop: bool) -> None:
        if early_stop and self._rule() is None:
            raise ValueError(
                "`early_stop` needs the flooding schedule, one of Sionna's four rules as "
                '`cn_update`, vn_update="sum", and no callbacks. Leave it out otherwise.'
            )

    def _rule(self) -> tuple[bool, float, float] | None:
        """The first three of the kernel's `Settings`, or None if it lacks this algorithm."""
        plain = self._scheduling == "flooding" and self._vn_update is sionna_decoding.vn_update_sum
        if not plain or self._v2c_callbacks or self._c2v_callbacks:
            return None
        for function, rule in (
            (sionna_decoding.cn_update_phi, (False, 0.0, _PHI_MAX[self.precision])),
            (sionna_decoding.cn_update_tanh, (False, 0.0, _TANH_MAX[self.precision])),
            (sionna_decoding.cn_update_minsum, (True, 0.0, _MIN_SUM_MAX)),
            (sionna_decoding.cn_update_offset_minsum, (True, 0.5, _MIN_SUM_MAX)),
        ):
            if self._cn_update is function:
                return rule
        return None

    def call(self, llr_ch: Tensor, /, *, num_iter: Any = None, msg_v2c: Any = None) -> Any:
        """Decode `llr_ch` [codewords, variables], as Sionna's rate matching hands it over."""
        self._check_stop(self._early_stop)
        num_iter = self.num_iter if num_iter is None else num_iter

        def portable(llr: Tensor, state: Tensor | None = None) -> list[Tensor]:
            loop = self._until_checks_hold if self._early_stop else self._sionnas_loop
            valid = _without_nan(llr) if state is None else _without_nan(llr) & _without_nan(state)
            return [ops.where(valid, x, math.nan) for x in loop(llr, state, num_iter)]

        inputs = [llr_ch] if msg_v2c is None else [llr_ch, _turned(msg_v2c)]
        settings = self._settings(num_iter)
        if settings is None:
            found = portable(*inputs)
        else:
            found = ops.decode(settings, self._edges, portable, inputs)
        return (found[0], _turned(found[1])) if self._return_state else found[0]

    def _settings(self, num_iter: Any) -> Settings | None:
        """The kernel's settings, or None if it cannot serve a call."""
        rule, count = self._rule(), _number(num_iter)
        llr_max = math.inf if self.llr_max is None else _number(self.llr_max)
        if rule is None or count is None or llr_max is None or not jobs.enabled():
            return None
        if count < 1 or count % 1:  # which is no work, or Sionna's error
            return None
        (min_sum, offset, check_max), llr_max = rule, float(llr_max)
        flags = self._hard_out, self._early_stop, self._return_state
        return Settings(min_sum, offset, min(check_max, llr_max), llr_max, int(count), *flags)

    def _sionnas_loop(self, llr: Tensor, state: Tensor | None, num_iter: Any) -> list[Tensor]:
        """The result and any state, with the codewords along the first axis of each."""
        given = None if state is None else _turned(state)
        found = LDPCBPDecoder.call(self, llr, num_iter=num_iter, msg_v2c=given)
        return [found[0], _turned(found[1])] if self._return_state else [found]

    @ops.entry_point
    def _until_checks_hold(self, llr: Tensor, state: Tensor | None, num_iter: Any) -> list[Tensor]:
        """Like `_sionnas_loop`, one iteration at a time. A finished codeword keeps its results."""
        twin = copy.copy(self)
        twin._hard_out, twin._return_state = False, True
        holds = _parity_test(self._edges, self.num_vns)

        def step(_: Tensor, now: list[Tensor]) -> list[Tensor]:
            soft, messages = twin._sionnas_loop(llr, now[2], 1)
            soft, messages = ops.where(now[0], now[1], soft), ops.where(now[0], now[2], messages)
            return [holds(soft), soft, messages]

        def go_on(k: Tensor, now: list[Tensor]) -> Tensor:
            return (k < num_iter) & ~ops.all(now[0])

        start = twin._sionnas_loop(llr, state, 0)
        start = [ops.zeros_like(start[0][:, :1], ops.boolean), *start]
        _, (_, soft, state) = ops.loop(step, start, _number(num_iter), go_on)
        result = ops.cast(soft >= 0, soft.dtype) if self._hard_out else soft
        return [result, state] if self._return_state else [result]


def _parity_test(edges: np.ndarray, variables: int) -> Callable[[Tensor], Tensor]:
    """The test of which LLRs [codewords, variables] spell a codeword, [codewords, 1]."""
    ends = np.unique(edges[2])
    own = np.append(0, ends[:-1])[:, None] + np.arange(np.diff(ends, prepend=0).max())
    members = np.where(own < ends[:, None], edges[0].take(own, mode="clip"), variables)

    def holds(llr: Tensor) -> Tensor:
        bits = ops.cast(llr >= 0, ops.int32)
        bits = ops.concat([bits, ops.zeros_like(bits[:, :1])], 1)  # a 0 pads the shorter checks
        return ops.all(ops.sum(ops.gather(bits, members, 1), -1) % 2 < 1, 1, keepdims=True)

    return holds


def _turned(state: Tensor) -> Tensor:
    """A state with the kernel's axes from Sionna's, or back. Sionna 1 has the edges first."""
    return ops.transpose(state, [1, 0]) if ops.NAME == "tensorflow" else state


def _without_nan(x: Tensor) -> Tensor:
    return ~ops.any(ops.is_nan(x), 1, keepdims=True)


def _number(x: Any) -> Any:
    """A setting's value, or None if only a running graph will know it."""
    return ops.known(x) if ops.is_tensor(x) else x
