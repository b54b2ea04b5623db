"""The decoder of a 5G transport block."""

from collections.abc import Callable
from typing import Any

from sionna.phy import nr

from ..backend import ops
from ..backend.ops import Tensor
from .ldpc import LDPC5GDecoder


class TBDecoder(nr.TBDecoder):
    """Sionna's `TBDecoder`, with this package's `LDPC5GDecoder` for its code blocks.

    `PUSCHReceiver` takes it as its `tb_decoder`.

    Parameters
    ----------
    encoder : sionna.phy.nr.TBEncoder or sionna.phy.nr.PUSCHTransmitter
        The encoder of the transport blocks, or the transmitter that holds it.
    num_bp_iter : int
        The number of iterations of belief propagation.
    cn_update : "boxplus-phi" | "boxplus" | "minsum" | "offset-minsum" | callable
        The rule of a check node.
    vn_update : "sum" | callable
        The rule of a variable node.
    early_stop : bool
        Whether a code block ends with the first iteration after which all its checks hold.
    *args, **kwargs
        Sionna's further arguments: `precision`, and under Sionna 2 `device`.

    Input
    -----
    inputs : [..., num_coded_bits], real
        The LLRs ln(p₁/p₀) of the received bits. Several users lie along the last axis but one.

    Output
    ------
    b_hat : [..., target_tb_size], real
        The decided bits. Those of a code block with NaN in its input are NaN.
    tb_crc_status : [...], bool
        Whether the transport block's CRC holds, which with NaN it does not.

    Examples
    --------
    >>> from sionna.phy.mapping import BinarySource
    >>> from sionna.phy.nr import TBEncoder
    >>> from sionna_odemmse import TBDecoder
    >>> encoder = TBEncoder(1032, 2064, target_coderate=0.5, num_bits_per_symbol=2)
    >>> bits, crc_holds = TBDecoder(encoder)(4 * encoder(BinarySource()([8, 1032])) - 2)
    >>> all(crc_holds)
    True
    """

    def __init__(
        self,
        encoder: nr.TBEncoder | nr.PUSCHTransmitter,
        num_bp_iter: int = 20,
        cn_update: str | Callable[..., Any] = "boxplus-phi",
        vn_update: str | Callable[..., Any] = "sum",
        *args: Any,
        early_stop: bool = False,
        **kwargs: Any,
    ) -> None:
        if isinstance(encoder, nr.PUSCHTransmitter):
            encoder = encoder._tb_encoder  # which Sionna does not publish
        super().__init__(encoder, num_bp_iter, cn_update, vn_update, *args, **kwargs)
        place = {"device": self.device} if ops.NAME == "torch" else {}
        self._decoder = LDPC5GDecoder(
            encoder.ldpc_encoder, cn_update, vn_update, num_iter=num_bp_iter,
            precision=self.precision, early_stop=early_stop, **place,
        )  # fmt: skip

    def call(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        bits, crc_holds = super().call(inputs)
        return bits, crc_holds & ~ops.any(ops.is_nan(bits), -1)  # Sionna 1's CRC reads NaN as 0
