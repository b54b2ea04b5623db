"""The two halves of a link, so that several detectors can receive what was sent once."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from sionna.phy.channel import ApplyFlatFadingChannel
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Constellation, LLRs2SymbolLogits, Mapper
from sionna.phy.mimo import LinearDetector, MMSEPICDetector
from sionna.phy.utils import ebnodb2no

from ..backend import ops
from ..backend.ops import Tensor
from ..layers import linear
from ..layers.base import Detector
from .coding import CodeSize
from .compatibility import settings_of
from .decisions import Slicer
from .mapping import StreamMapper
from .puncturing import DECODER_ITERATIONS

_LLR_MAX = 20.0  # where the decoder clips its input


class Frames(NamedTuple):
    """A batch of frames, each of L channel uses: one if uncoded, a codeword's worth if coded."""

    bits: Tensor  # [batch, blocks, information bits of a block]
    symbols: Tensor  # [batch, L, n], indices
    y: Tensor  # [batch·L, m]
    h: Tensor  # [batch·L, m, n], as the receiver has estimated it
    no: Tensor  # of the noise and the estimate's error together


class Decisions(NamedTuple):
    """A receiver's decisions, shaped like their counterparts in `Frames`."""

    bits: Tensor
    symbols: Tensor
    valid: Tensor  # [batch]: False if the detector gave NaN anywhere in the frame


def prior_parameter(detector: Callable[..., Any]) -> inspect.Parameter | None:
    """The parameter `prior` of a detector's call, or None if it takes no prior.

    A layer or block declares its inputs in `call`, and a PyTorch module in `forward`.
    """
    method = getattr(detector, "call", None) or getattr(detector, "forward", detector)
    try:
        return inspect.signature(method).parameters.get("prior")
    except (TypeError, ValueError):
        return None


def _decoder_of(encoder: LDPC5GEncoder, **options: Any) -> LDPC5GDecoder:
    """The decoder for an encoder's code.

    Its graph is pruned only if some parity bits are not sent, since Sionna 1.2 would else prune all
    of it.
    """
    sendable = encoder.n_ldpc - (encoder.k_ldpc - encoder.k) - 2 * encoder.z
    prune = bool(encoder.n < sendable)
    return LDPC5GDecoder(
        encoder,
        num_iter=DECODER_ITERATIONS,
        prune_pcm=prune,
        precision=encoder.precision,
        **options,
    )


class Chain:
    """The transmitter, channel and receiver of a link, for any detector.

    `fading(frames, uses)` draws H [frames·uses, m, n]. `wrap` may compile the decoders.
    Without a code, `stream_bits` that differ give each stream its own QAM.
    """

    def __init__(
        self,
        points: Constellation,
        streams: int,
        antennas: int,
        fading: Callable[[Any, int], Tensor],
        csi_error: float,
        code: CodeSize | None,
        passes: int,
        precision: str,
        wrap: Callable[[Any], Any] = lambda decoder: decoder,
        stream_bits: tuple[int, ...] | None = None,
    ) -> None:
        self._streams, self._antennas, self._bits = streams, antennas, points.num_bits_per_symbol
        self._fading, self._code, self._passes, self._precision = fading, code, passes, precision
        self._csi_error = csi_error
        self._source = BinarySource(precision=precision)
        self._mapper = Mapper(constellation=points, return_indices=True, precision=precision)
        self._vector_bits = sum(stream_bits or [self._bits] * streams)
        if stream_bits:
            self._mapper = StreamMapper(stream_bits, precision)
        self._apply = ApplyFlatFadingChannel(precision=precision)
        self._slicer = Slicer(points, precision, stream_bits)
        self._to_logits = LLRs2SymbolLogits(self._bits, precision=precision)
        if code is not None:
            self._encoder = LDPC5GEncoder(*code, precision=precision)
            self._decoder = wrap(_decoder_of(self._encoder))
        if passes > 1:
            soft = {"hard_out": False, "return_infobits": False, "llr_max": _LLR_MAX}
            self._soft_decoder = wrap(_decoder_of(self._encoder, **soft))

    def send(self, batch_size: Any, ebno_db: Tensor) -> Frames:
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
        h = ops.with_shape(self._fading(batch_size, x.shape[1]), [None, m, n])
        y, error = self._apply(ops.reshape(x, [-1, n]), h, no), self._csi_error
        if error:
            # The linear MMSE estimate for unit power, whose error is uncorrelated with it.
            h = (1 - error) * h + ops.complex_normal(
                ops.dims(h), error * (1 - error), self._precision
            )
            no = no + n * error
        return Frames(bits, symbols, y, h, no)

    def _arguments(self, detector: Callable[..., Any], frames: Frames) -> list[Tensor]:
        """The inputs y, h and s, in the shapes that this detector takes."""
        m = self._antennas
        s = ops.cast(frames.no, frames.h.dtype) * ops.eye(m, dtype=frames.h.dtype)
        if not isinstance(detector, Detector | LinearDetector):  # the others want one per sample
            s = ops.broadcast_to(s, [*ops.dims(frames.y), m])
        return [frames.y, frames.h, s]

    def _detect(
        self,
        detector: Callable[..., Any],
        run: Callable[..., Any],
        frames: Frames,
        llrs: Tensor | None,
    ) -> Any:
        """Call the detector on the frames, with `llrs` [batch·L, n, bits] as its prior."""
        given, parameter = self._arguments(detector, frames), prior_parameter(detector)
        if llrs is None:
            if parameter is None or parameter.default is not parameter.empty:
                return _here(run(*given))
            llrs = ops.zeros([ops.dims(frames.y)[0], self._streams, self._bits], frames.no.dtype)
        wants_logits = settings_of(detector).output == "symbol"
        return _here(run(*given, prior=self._to_logits(llrs) if wants_logits else llrs))

    def receive(
        self, detector: Callable[..., Any], frames: Frames, run: Callable[..., Any] | None = None
    ) -> Decisions:
        """Detect and decode the frames.

        A detector that takes no prior has one pass. `run` is called in its place, if given.
        """
        run = detector if run is None else run
        shape, n = ops.dims(frames.symbols), self._streams
        found = self._detect(detector, run, frames, None)
        if self._code is None:
            symbols, valid = self._slicer.symbols(found)
            bits = ops.reshape(self._slicer.bits_of(symbols), ops.dims(frames.bits))
            return Decisions(bits, ops.reshape(symbols, shape), _by_frame(valid, shape))

        def by_codeword(llr: Tensor) -> Tensor:
            llr = ops.transpose(ops.reshape(llr, [*shape, self._bits]), [0, 2, 1, 3])
            return ops.reshape(llr, [shape[0], n, shape[1] * self._bits])

        llr, valid = self._slicer.llrs(found)
        symbols = self._slicer.symbols_of(llr)
        for _ in range(self._passes - 1 if prior_parameter(detector) else 0):
            llr = by_codeword(ops.keep(valid, llr))
            prior = self._soft_decoder(llr)
            # A linear detector only cancels interference by its prior, and gains from all that the
            # decoder knows. Any other would count its own LLRs twice.
            if not isinstance(detector, linear.LinearBase | MMSEPICDetector):
                prior = prior - ops.clip(llr, -_LLR_MAX, _LLR_MAX)
            prior = ops.reshape(prior, [shape[0], n, shape[1], self._bits])
            prior = ops.reshape(ops.transpose(prior, [0, 2, 1, 3]), [-1, n, self._bits])
            llr, again = self._slicer.llrs(self._detect(detector, run, frames, prior), prior)
            valid = valid & again
        bits = self._decoder(by_codeword(ops.keep(valid, llr)))
        return Decisions(bits, ops.reshape(symbols, shape), _by_frame(valid, shape))


def _here(found: Any) -> Any:
    """A detector's output on the link's device."""
    return ops.map_structure(ops.as_tensor, found)


def _by_frame(valid: Tensor, shape: list[Any]) -> Tensor:
    return ops.all(ops.reshape(valid, shape), [1, 2])
