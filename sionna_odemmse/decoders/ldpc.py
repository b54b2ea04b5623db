"""The decoder of a 5G LDPC code."""

from collections.abc import Callable
from typing import Any

from sionna.phy.fec import ldpc

from .loop import Loop


class LDPC5GDecoder(ldpc.LDPC5GDecoder, Loop):
    """Sionna's `LDPC5GDecoder`, with its loop of belief propagation in a compiled CPU kernel.

    The kernel serves the flooding schedule with Sionna's four rules for a check node, and gives
    Sionna's results but for rounding. Sionna's own loop serves a gradient, a GPU, XLA, callbacks,
    and any other schedule or rule.

    Parameters
    ----------
    encoder : sionna.phy.fec.ldpc.LDPC5GEncoder
        The encoder of k information bits into n bits.
    cn_update : "boxplus-phi" | "boxplus" | "minsum" | "offset-minsum" | callable
        The rule of a check node.
    vn_update : "sum" | callable
        The rule of a variable node.
    cn_schedule : "flooding" | "layered" | array
        The order in which the checks are updated.
    hard_out : bool
        Whether to return bits in place of their posterior LLRs.
    return_infobits : bool
        Whether to return the k information bits in place of the n bits of the codeword.
    num_iter : int
        The number of iterations.
    llr_max : float
        The magnitude at which inputs, messages and outputs are clipped.
    v2c_callbacks, c2v_callbacks : list of callable or None
        Functions that see or change the messages in each iteration, as in Sionna.
    prune_pcm : bool
        Whether the parity bits that are never sent are left out of the graph.
    return_state : bool
        Whether to also return the variable nodes' messages, from which a later call can go on.
    early_stop : bool
        Whether a codeword ends with the first iteration after which all its checks hold. That
        saves time, and leaves its LLRs smaller. It needs an algorithm that the kernel serves.
    *args, **kwargs
        Sionna's further arguments: `precision`, and under Sionna 2 `harq_mode` and `device`.

    Input
    -----
    llr_ch : [..., n], real
        The LLRs ln(p₁/p₀) of the received bits.
    num_iter : int or None, keyword
        The number of iterations for this call.
    msg_v2c : tensor or None, keyword
        The state that an earlier call returned.
    rv : list of int or None, keyword
        Under Sionna 2 with `harq_mode`, the redundancy versions along the last axis but one.

    Output
    ------
    x_hat : [..., k] or [..., n], real
        The bits or their LLRs. A codeword with NaN in its input is NaN throughout.
    msg_v2c : [edges, codewords] under Sionna 1, and [codewords, edges] under Sionna 2
        The state, only with `return_state`.

    Examples
    --------
    >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
    >>> from sionna.phy.mapping import BinarySource
    >>> from sionna.phy.utils import count_errors
    >>> from sionna_odemmse import LDPC5GDecoder
    >>> encoder, bits = LDPC5GEncoder(100, 200), BinarySource()([8, 100])
    >>> int(count_errors(bits, LDPC5GDecoder(encoder)(4 * encoder(bits) - 2)))
    0
    """

    def __init__(
        self,
        encoder: ldpc.LDPC5GEncoder,
        cn_update: str | Callable[..., Any] = "boxplus-phi",
        vn_update: str | Callable[..., Any] = "sum",
        cn_schedule: Any = "flooding",
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        llr_max: float | None = 20.0,
        v2c_callbacks: Any = None,
        c2v_callbacks: Any = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        *args: Any,
        early_stop: bool = False,
        **kwargs: Any,
    ) -> None:
        if prune_pcm is True and isinstance(encoder, ldpc.LDPC5GEncoder):
            # Where all parity bits are sent, Sionna 1.2 and 2.0 would prune the whole graph.
            sendable = encoder.n_ldpc - (encoder.k_ldpc - encoder.k) - 2 * encoder.z
            prune_pcm = bool(encoder.n != sendable)
        super().__init__(
            encoder, cn_update, vn_update, cn_schedule, hard_out, return_infobits, num_iter,
            llr_max, v2c_callbacks, c2v_callbacks, prune_pcm, return_state, *args,
            early_stop=early_stop, **kwargs,
        )  # fmt: skip
