"""The two halves of a link, so that several detectors can receive what was sent once."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sionna.phy.channel import AWGN, ApplyFlatFadingChannel
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Constellation, Mapper
from sionna.phy.mimo import MMSEPICDetector
from sionna.phy.utils import ebnodb2no

from ..backend import ops
from ..backend.ops import Tensor
from ..decoders.ldpc import LDPC5GDecoder
from ..layers import linear
from .coding import CodeSize
from .coherence import Blocks
from .decisions import Slicer
from .detection import Decisions, Detection, Frames, by_channel, by_vector, prior_parameter
from .mapping import StreamMapper
from .puncturing import DECODER_ITERATIONS

_LLR_MAX = 20.0  # where the decoder clips its input


class _Stages(NamedTuple):
    """The methods of these names in `Chain`, each compiled or not."""

    uncoded: Callable[..., Decisions]
    coded: Callable[..., tuple[Tensor, Tensor, Tensor]]
    prior: Callable[..., Tensor]
    with_prior: Callable[..., tuple[Tensor, Tensor]]
    decoded: Callable[..., Decisions]


class Chain:
    """The transmitter, channel and receiver of a link, for any detector.

    `fading(groups, channels)` draws H [groups·channels, m, n], for the groups of `blocks`. Without
    a code, `stream_bits` that differ give each stream its own QAM. A `repeated` chain is called
    eagerly on many batches of one size, and so compiles each of its stages around the detector.
    """

    def __init__(
        self,
        points: Constellation,
        streams: int,
        antennas: int,
        fading: Callable[[Any, int], Tensor],
        blocks: Blocks,
        csi_error: float,
        code: CodeSize | None,
        passes: int,
        precision: str,
        stream_bits: tuple[int, ...] | None = None,
        repeated: bool = False,
    ) -> None:
        self._streams, self._antennas, self._bits = streams, antennas, points.num_bits_per_symbol
        self._fading, self._code, self._passes, self._precision = fading, code, passes, precision
        self._csi_error, self._blocks = csi_error, blocks
        self._source = BinarySource(precision=precision)
        self._mapper = Mapper(constellation=points, return_indices=True, precision=precision)
        self._vector_bits = sum(stream_bits or [self._bits] * streams)
        if stream_bits:
            self._mapper = StreamMapper(stream_bits, precision)
        self._apply = ApplyFlatFadingChannel(precision=precision)
        self._awgn = AWGN(precision=precision)
        self._slicer = Slicer(points, precision, stream_bits)
        self._detect = Detection(self._bits, precision, blocks)
        if code is not None:
            encoder = LDPC5GEncoder(*code, precision=precision)
            shared: dict[str, Any] = {"num_iter": DECODER_ITERATIONS, "precision": precision}
            self._encoder = ops.compiled(encoder) if repeated else encoder
            self._decoder = LDPC5GDecoder(encoder, **shared)
        if passes > 1:
            shared.update(hard_out=False, return_infobits=False, llr_max=_LLR_MAX)
            self._soft_decoder = LDPC5GDecoder(encoder, **shared)
        self.send = ops.repeated(self._send, autograph=True) if repeated else self._send
        stages: Any = self._uncoded, self._coded, self._prior, self._with_prior, self._decoded
        self._stages = _Stages(*map(ops.repeated, stages) if repeated else stages)

    def _send(self, batch_size: Any, ebno_db: Tensor) -> Frames:
        n, m = self._streams, self._antennas
        rate = self._vector_bits / (n * self._bits)  # which makes Eb/N0 that of the mean bits
        if self._code is None:
            bits = self._source([batch_size, 1, self._vector_bits])
            x, symbols = self._mapper(bits)
        else:
            rate = self._code.information / self._code.length
            bits = self._source([batch_size, n, self._code.information])
            x, symbols = map(ops.swap, self._mapper(self._encoder(bits)))
        no = ebnodb2no(ebno_db, self._bits, rate, precision=self._precision)
        blocks, error, x = self._blocks, self._csi_error, ops.reshape(x, [-1, n])
        groups = (batch_size + blocks.frames - 1) // blocks.frames
        h = ops.with_shape(self._fading(groups, blocks.channels), [None, m, n])
        if blocks.length == 1:
            y = self._apply(x, h, no)
        else:
            signal = ops.matmul(by_channel(blocks, x), ops.swap(h))
            y = self._awgn(by_vector(blocks, signal, ops.dims(x)[0]), no)
        if error:
            # The linear MMSE estimate for unit power, whose error is uncorrelated with it.
            h = (1 - error) * h + ops.complex_normal(
                ops.dims(h), error * (1 - error), self._precision
            )
            no = no + n * error
        return Frames(bits, symbols, y, h, no, x)

    def receive(
        self, detector: Callable[..., Any], frames: Frames, run: Callable[..., Any] | None = None
    ) -> Decisions:
        """Detect and decode the frames.

        A detector that takes no prior has one pass. `run` is called in its place, if given.
        """
        run, stages, sent = detector if run is None else run, self._stages, frames.symbols
        found = self._detect(detector, run, frames)
        if self._code is None:
            return stages.uncoded(found, sent)
        llr, valid, symbols = stages.coded(found, sent)
        # A linear detector only cancels interference by its prior, and gains from all that the
        # decoder knows. Any other would count its own LLRs twice.
        extrinsic = not isinstance(detector, linear.LinearBase | MMSEPICDetector)
        for _ in range(self._passes - 1 if prior_parameter(detector) else 0):
            prior = stages.prior(llr, valid, symbols, extrinsic)
            llr, valid = stages.with_prior(self._detect(detector, run, frames, prior), prior, valid)
        return stages.decoded(llr, valid, symbols)

    def _uncoded(self, found: Any, sent: Tensor) -> Decisions:
        """The decisions from a detector's output, for symbols of the shape of those `sent`."""
        (symbols, valid), shape = self._slicer.symbols(found), ops.dims(sent)
        bits = ops.reshape(self._slicer.bits_of(symbols), [shape[0], 1, self._vector_bits])
        return Decisions(bits, ops.reshape(symbols, shape), _by_frame(valid, shape))

    def _coded(self, found: Any, sent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The LLRs of a detector's first output, where they are valid, and their symbols."""
        llr, valid = self._slicer.llrs(found)
        return llr, valid, ops.reshape(self._slicer.symbols_of(llr), ops.dims(sent))

    def _by_codeword(self, llr: Tensor, valid: Tensor, symbols: Tensor) -> Tensor:
        batch, uses, n = ops.dims(symbols)
        llr = ops.reshape(ops.keep(valid, llr), [batch, uses, n, self._bits])
        return ops.reshape(ops.transpose(llr, [0, 2, 1, 3]), [batch, n, uses * self._bits])

    def _prior(self, llr: Tensor, valid: Tensor, symbols: Tensor, extrinsic: bool) -> Tensor:
        """The decoder's posterior LLRs [batch·L, n, bits], or their `extrinsic` part."""
        (batch, uses, n), llr = ops.dims(symbols), self._by_codeword(llr, valid, symbols)
        prior = self._soft_decoder(llr)
        if extrinsic:
            prior = prior - ops.clip(llr, -_LLR_MAX, _LLR_MAX)
        prior = ops.reshape(prior, [batch, n, uses, self._bits])
        return ops.reshape(ops.transpose(prior, [0, 2, 1, 3]), [-1, n, self._bits])

    def _with_prior(self, found: Any, prior: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """The LLRs of a detector's later output, and where all its outputs have been valid."""
        llr, again = self._slicer.llrs(found, prior)
        return llr, valid & again

    def _decoded(self, llr: Tensor, valid: Tensor, symbols: Tensor) -> Decisions:
        bits = self._decoder(self._by_codeword(llr, valid, symbols))
        return Decisions(bits, symbols, _by_frame(valid, ops.dims(symbols)))


def _by_frame(valid: Tensor, shape: list[Any]) -> Tensor:
    return ops.all(ops.reshape(valid, shape), [1, 2])
