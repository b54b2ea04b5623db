"""Everything that decides a sweep's counts, checked and with its defaults filled in."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from ..links import coding
from . import detectors

MODULATIONS = {
    "bpsk": ("pam", 1),
    "4pam": ("pam", 2),
    "8pam": ("pam", 3),
    "qpsk": ("qam", 2),
    "16qam": ("qam", 4),
    "64qam": ("qam", 6),
    "256qam": ("qam", 8),
    "1024qam": ("qam", 10),
}
CHANNELS = ("rayleigh", "kronecker")
KRONECKER_DEFAULT = 0.5

_BATCH_BYTES = 2**27
_MAX_VECTORS_PER_BATCH = 4096


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `sweep`, which documents them. The field names are part of the format."""

    detectors: Sequence[str] = ("lmmse", "ode", "tode", "rkcd", "sor", "oamp")
    num_streams: int = 8
    num_rx_ant: int = 16
    modulation: str = "16qam"
    channel: str | None = None
    tx_corr: float | None = None
    rx_corr: float | None = None
    coderate: float | None = None
    code_length: int = coding.DEFAULT_LENGTH
    ebno_db: Any = None
    target_errors: int = 500
    max_frames: int | None = None
    batch_size: int | None = None
    seed: int = 0
    precision: str = "single"
    passes: int = 1

    def __post_init__(self) -> None:
        for name in ("num_streams", "num_rx_ant", "code_length", "target_errors"):
            self._set(name, _checks.integer(name, getattr(self, name)))
        self._set("seed", _checks.integer("seed", self.seed, 0))
        _checks.choice("precision", self.precision, ("single", "double"))
        modulation = str(self.modulation).lower().replace("-", "")
        self._set("modulation", _checks.choice("modulation", modulation, MODULATIONS))
        if self.coderate is not None:
            self._set("coderate", _checks.real("coderate", self.coderate))
        elif self.code_length != coding.DEFAULT_LENGTH:
            raise ValueError("`code_length` needs a `coderate`, but got none.")
        self._set("passes", coding.checked_passes(self.passes, self.coderate))
        self._settle_detectors()
        self._settle_channel()
        self._settle_points()
        self._settle_sizes()

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _settle_detectors(self) -> None:
        texts = (self.detectors,) if isinstance(self.detectors, str) else self.detectors
        texts = tuple(texts) if np.iterable(texts) else (texts,)
        for text in texts:
            detectors.parse(text)
        if not texts or len(set(texts)) < len(texts):
            raise ValueError(f"`detectors` must name each detector once, but got {list(texts)}.")
        self._set("detectors", texts)

    def _settle_channel(self) -> None:
        given = {name: getattr(self, name) for name in ("tx_corr", "rx_corr")}
        channel = self.channel or ("kronecker" if any(given.values()) else "rayleigh")
        self._set("channel", _checks.choice("channel", channel, CHANNELS))
        unset = channel == "kronecker" and set(given.values()) == {None}
        for name, value in given.items():
            if value and channel == "rayleigh":
                raise ValueError(f"`{name}` is {value}, so `channel` must be kronecker.")
            self._set(name, KRONECKER_DEFAULT if unset else _checks.correlation(name, value or 0))

    def _settle_points(self) -> None:
        given = self._useful_range() if self.ebno_db is None else np.ravel(self.ebno_db)
        points = sorted({round(_checks.between("ebno_db", x, -200, 200), 9) + 0.0 for x in given})
        if not points:
            raise ValueError("`ebno_db` must hold at least one value, but is empty.")
        self._set("ebno_db", tuple(points))

    def _useful_range(self) -> np.ndarray:
        """Where LMMSE's curve falls, from the SINR that the modulation and code need."""
        kind, bits = MODULATIONS[self.modulation]
        rate = bits * (self.coderate or 1)
        sinr = 2**rate - 1 if kind == "qam" else (4**rate - 1) / 2
        gain = max(self.num_rx_ant - (self.num_streams - 1) * sinr / (1 + sinr), 1)
        start = round(10 * math.log10(sinr / (rate * gain)))
        return start + (np.arange(6.0) if self.coderate else np.arange(-2.0, 10, 2))

    def _settle_sizes(self) -> None:
        if self.max_frames is None:
            self._set("max_frames", 1000 if self.coderate else 100_000)
        self._set("max_frames", _checks.integer("max_frames", self.max_frames))
        if self.batch_size is None:
            # Not from the free memory: the batch size decides the samples, on any machine.
            vectors = min(_BATCH_BYTES // self._bytes_per_vector(), _MAX_VECTORS_PER_BATCH)
            self._set("batch_size", max(vectors // self.vectors_per_frame, 1))
        size = _checks.integer("batch_size", self.batch_size)
        self._set("batch_size", min(size, self.frame_limit))

    @property
    def frame_limit(self) -> int:
        return int(self.max_frames or 0)

    @property
    def frames_per_batch(self) -> int:
        return int(self.batch_size or 0)

    @property
    def bits_per_symbol(self) -> int:
        return MODULATIONS[self.modulation][1]

    @property
    def code(self) -> coding.CodeSize | None:
        if self.coderate is None:
            return None
        return coding.size(self.coderate, self.code_length, self.bits_per_symbol)

    @property
    def vectors_per_frame(self) -> int:
        return 1 if self.code is None else self.code.length // self.bits_per_symbol

    @property
    def units_per_frame(self) -> dict[str, int]:
        """The bits, symbols and blocks of a frame. A block is a codeword, or else the vector."""
        n, code = self.num_streams, self.code
        if code is None:
            return {"bit": n * self.bits_per_symbol, "symbol": n, "block": 1}
        return {"bit": n * code.information, "symbol": n * self.vectors_per_frame, "block": n}

    @property
    def bytes_per_frame(self) -> int:
        """An upper estimate of the working memory."""
        return self._bytes_per_vector() * self.vectors_per_frame

    def _bytes_per_vector(self) -> int:
        n, m, bits = self.num_streams, self.num_rx_ant, self.bits_per_symbol
        words = 16 * m * n + 60 * n * n + 12 * n * 2**bits + 40 * (m + n)
        if self.coderate:
            words += n * bits * (4 * 2**bits + 100)  # the demapper's sets and the decoder's edges
        if any(detectors.parse(text)[0] == "ep" for text in self.detectors):
            words += 12 * m * m
        return words * (4 if self.precision == "single" else 8)

    def as_dict(self) -> dict[str, Any]:
        return json.loads(json.dumps(dataclasses.asdict(self)))

    def folder_name(self) -> str:
        named = {k: v for k, v in self.as_dict().items() if (k, v) != ("passes", 1)}
        digest = hashlib.sha256(json.dumps(named).encode()).hexdigest()[:8]
        return f"{self.num_streams}x{self.num_rx_ant}-{self.modulation}-{digest}"

    def describe(self) -> str:
        channel = "i.i.d. Rayleigh"
        if self.channel == "kronecker":
            channel = f"Kronecker (tx {self.tx_corr:g}, rx {self.rx_corr:g})"
        code = "uncoded" if self.code is None else "LDPC {}/{}".format(*self.code)
        return (
            f"{self.num_streams} streams, {self.num_rx_ant} antennas, {self.modulation.upper()}, "
            f"{channel}, {code}"
        )
