"""The options of a sweep, checked and with their defaults filled in."""

import dataclasses
import hashlib
import json
import math
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from ...backend import registry
from ...links import coding, models, releases
from ...links.coherence import Blocks
from ...links.slot import Slot, check_channel
from ...utils import checks
from ...utils.arrays import as_array
from . import detectors, kinds, modulations
from .options import fraction, number_range, option

PlotFormat = Literal["png", "pdf", "svg"]

MAX_DB = 199.0  # the furthest Eb/N0, on either side, to which a sweep goes by itself
USUAL_TARGETS = {"ber": 1e-3, "ser": 1e-3, "bler": 1e-2}

_BATCH_BYTES = 2**27
_MAX_VECTORS_PER_BATCH = 4096
# Sionna's 3GPP models take long for each call, so a batch of shared drops is larger.
_DROP_FACTOR, _MAX_VECTORS_FOR_DROPS = 4, 2**15
_LEAST_DROPS = 100  # within `max_frames`, by default


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked options that a sweep stores. The fields' names and order are part of the format.

    Here `detectors` is text, or maps labels to text or descriptions, and `channel` is a name.
    """

    detectors: Any = option(
        ("lmmse", "ode", "tode", "rkcd", "sor", "oamp"), str, "[LABEL=]NAME[:SETTINGS]",
        f"any of {', '.join(registry.LAYERS)}, with a layer's arguments as in "
        f"rkcd:num_iter=8,damping=10; Sionna's {', '.join(list(detectors.OTHERS)[:-1])}; the "
        "matched-filter bound mfb; or a .keras file",
        many=True,
    )  # fmt: skip
    num_streams: Any = option(
        None,
        int,
        "N",
        "transmitted streams (default: 8, or those of your channels or modulations)",
        flag="--streams",
    )
    num_rx_ant: Any = option(
        None,
        int,
        "M",
        "receive antennas (default: 16, or those of your channels)",
        flag="--antennas",
    )
    modulation: Any = option(
        None,
        str,
        "NAME",
        ", ".join(modulations.KNOWN) + "; or without a code, a QAM for each stream: 64qam,qpsk "
        "(default: 16qam)",
    )
    channel: Any = option(
        None, str, "NAME", ", ".join(models.NAMES) + " (default: from the correlations)"
    )
    tx_corr: Any = option(
        None,
        float,
        "RHO",
        "exponential correlation at the transmitter (kronecker with neither: 0.5)",
    )
    rx_corr: Any = option(None, float, "RHO", "the same at the receiver")
    coderate: float | None = option(
        None, fraction, "R", "rate of a 5G LDPC code, such as 1/2 (default: uncoded)"
    )
    code_length: int = option(coding.DEFAULT_LENGTH, int, "BITS", "length of a codeword")
    ebno_db: Any = option(
        None, number_range, "DB",
        "Eb/N0 values; on the command line also a range such as -10:0:2, with both ends "
        "(default: go on until the curves reach the target rate or stop falling)",
        flag="--ebno", many=True, free=True,
    )  # fmt: skip
    target_errors: int = option(
        500,
        int,
        "COUNT",
        "end a point when every detector has this many wrong vectors, or codewords if coded; "
        "those of one drop count about as one",
        free=True,
    )
    max_frames: Any = option(
        None, int, "COUNT",
        "or after this many frames: vectors, or if coded, a codeword on each stream "
        "(default: 100000, or 1000 if coded); on the PUSCH, slots",
        free=True,
    )  # fmt: skip
    batch_size: Any = option(None, int, "FRAMES", "frames in a batch (default: suits the link)")
    seed: int = option(0, int, "SEED", "seed of all samples")
    precision: str = option("single", str, "NAME", "single or double")
    passes: int = option(
        1,
        int,
        "COUNT",
        "turns of detector and decoder, for detectors that take a prior",
        added=(2, 1),
    )
    k_factor_db: Any = option(
        None, float, "DB", "the K-factor of rician (default: 10)", added=(2, None)
    )
    angles: Any = option(
        None,
        float,
        "DEG",
        "each stream's angle from broadside, for los and rician (default: random within 60)",
        many=True,
        added=(2, None),
    )
    csi_error: float = option(
        0.0,
        float,
        "SHARE",
        "the error of the channel estimate, as a share of the channel's power",
        added=(2, 0.0),
    )
    normalize: models.Normalize = option(
        True,
        bool,
        "stream",
        "scale your own channels to unit mean power, as one set or each stream of each sample "
        "(default: as one set)",
        added=(2, True),
    )
    skip_zeros: Any = option(
        None,
        bool,
        "",
        "never draw a user whose own channel is exactly zero (default: yes)",
        added=(3, False),
    )
    frames_per_drop: Any = option(
        None,
        int,
        "COUNT",
        f"frames that share a drop of a 3GPP model "
        f"(default: up to {models.VECTORS_PER_DROP}, or 1 if coded)",
        added=(3, 1),
    )
    spec_version: Any = option(
        None,
        str,
        "RELEASE",
        f"the release of TR 38.901 for a 3GPP model: {' or '.join(releases.NAMES)} "
        "(default: the installed Sionna's)",
        added=(4, None),
    )
    coherence: int = option(1, int, "COUNT", "vectors that share a channel", added=(7, 1))
    link: str = option("flat", str, "NAME", "flat, or pusch for a 5G uplink", added=(7, "flat"))
    mcs: Any = option(
        None, int, "INDEX", "on the PUSCH, the MCS of all users or of each (default: 14)",
        many=True, added=(7, None),
    )  # fmt: skip
    num_prbs: Any = option(None, int, "COUNT", "its resource blocks (default: 16)", added=(7, None))
    speed: Any = option(None, float, "M/S", "its users' speed (default: 0)", added=(7, None))
    csi: Any = option(
        None, str, "NAME", "its channel estimates: ls or perfect (default: ls)", added=(7, None)
    )

    def __post_init__(self) -> None:
        kinds.check_options(self)
        listed = modulations.names("16qam" if self.modulation is None else self.modulation)
        users = max(len(listed), np.size(self.mcs))
        for name, default in (
            ("num_streams", users if users > 1 else 8),
            ("num_rx_ant", 16),
        ):
            self._set(name, default if getattr(self, name) is None else getattr(self, name))
        for name in ("num_streams", "num_rx_ant", "code_length", "target_errors"):
            self._set(name, checks.integer(name, getattr(self, name)))
        self._set("seed", checks.integer("seed", self.seed, 0))
        checks.choice("precision", self.precision, get_args(checks.Precision))
        if self.link == kinds.PUSCH:
            listed = self._settle_slot(listed)
        self._set("modulation", modulations.canonical(listed, self.num_streams))
        coding.check_streams("modulation", self.stream_bits, self.coderate)
        if self.coderate is not None:
            self._set("coderate", checks.real("coderate", self.coderate))
        elif self.code_length != coding.DEFAULT_LENGTH:
            raise ValueError("`code_length` needs a `coderate`, but got none.")
        self._set("passes", coding.checked_passes(self.passes, self.coderate))
        if not isinstance(self.detectors, dict):
            self._set("detectors", tuple(self.detectors))
        if self.max_frames is None:
            self._set("max_frames", 1000 if self.coded else 10_000 if self.is_own else 100_000)
        self._set("max_frames", checks.integer("max_frames", self.max_frames))
        drawn = {"frames_per_drop": 1} if self.is_own else dataclasses.asdict(self.model)
        for name, value in drawn.items():
            self._set(name, value)
        if self.link == kinds.PUSCH:
            check_channel(self.channel)
        self._settle_points()
        size = self._usual_batch_size() if self.batch_size is None else self.batch_size
        self._set("batch_size", min(checks.integer("batch_size", size), self.max_frames))
        if self.batch_size < self.blocks.frames:
            raise ValueError(
                f"At this `coherence`, {self.blocks.frames} frames share a channel, so "
                f"`batch_size` and `max_frames` must be at least that, not {self.batch_size}."
            )

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _settle_slot(self, listed: list[str]) -> list[str]:
        """Fill in the PUSCH's options, and return its users' modulations."""
        for name, value in dataclasses.asdict(self.slot).items():
            self._set(name, value)
        own = [modulations.QAM[x] for x in self.slot.bits]
        if self.modulation is not None and own not in (listed, listed * self.num_streams):
            raise ValueError("On the PUSCH, `modulation` follows from `mcs`. Leave it out.")
        return own

    @property
    def slot(self) -> Slot:
        given = {x.name: getattr(self, x.name) for x in dataclasses.fields(Slot)}
        return Slot.of(self.num_streams, **given)

    @property
    def is_own(self) -> bool:
        return self.link.startswith(kinds.OWN)

    @property
    def coded(self) -> bool:
        """Whether the link is known to have a code."""
        return self.coderate is not None or self.link == kinds.PUSCH

    def _settle_points(self) -> None:
        given = self._useful_range() if self.ebno_db is None else as_array(self.ebno_db).ravel()
        points = sorted({round(checks.between("ebno_db", x, -200, 200), 9) + 0.0 for x in given})
        if not points:
            raise ValueError("`ebno_db` must hold at least one value, but is empty.")
        self._set("ebno_db", tuple(points))

    def _useful_range(self) -> np.ndarray:
        """The Eb/N0 values over which LMMSE's curve falls on Rayleigh channels.

        They follow from the SINR that the modulation and code need. They name the default folder,
        so they must never change for given settings.
        """
        if self.is_own:
            return self.step_db * np.arange(6)
        coderate = self.coderate or (0.6 if self.coded else 1)  # which is typical of an MCS
        rate, mean = self.bits_per_symbol * coderate, self.vector_bits / self.num_streams
        sinr = 2**rate - 1 if self.constellation_type == "qam" else (4**rate - 1) / 2
        gain = max(self.num_rx_ant - (self.num_streams - 1) * sinr / (1 + sinr), 1)
        start = round(10 * math.log10(sinr / (mean * coderate * gain)))
        return start + self.step_db * (np.arange(6) - (not self.coded))

    @property
    def step_db(self) -> float:
        """The usual distance between two points."""
        return 1.0 if self.coderate else 2.0

    @property
    def usual_rate(self) -> Literal["ber", "bler"]:
        return "bler" if self.coded else "ber"

    def _usual_batch_size(self) -> int:
        """The default batch size.

        It decides the samples and names the folder, so it must never change for given settings. It
        resembles the estimate in `running/memory.py`, which is free to improve.
        """
        n, m, bits = self.num_streams, self.num_rx_ant, self.bits_per_symbol
        if self.link != kinds.FLAT:
            return kinds.usual_batch_size(self)
        words = 16 * m * n + 60 * n * n + 12 * n * 2**bits + 40 * (m + n)
        words += n * bits * (4 * 2**bits + 100) * bool(self.coderate)
        words += 12 * m * m * ("ep" in self.names)
        words += max(detectors.candidates(x, n, bits) for x in self.descriptions) * (m + n) * 4
        words += self.rays * 2 // (self.vectors_per_frame * self.frames_per_drop)
        vectors = _BATCH_BYTES // (words * (4 if self.precision == "single" else 8))
        if self.frames_per_drop > 1:
            vectors = min(_DROP_FACTOR * vectors, _MAX_VECTORS_FOR_DROPS)
            frames, per_drop = vectors // self.vectors_per_frame, self.frames_per_drop
            group = self.blocks.frames
            return frames // per_drop * per_drop or max(frames // group, 1) * group
        return max(min(vectors, _MAX_VECTORS_PER_BATCH) // self.vectors_per_frame, 1)

    @property
    def model(self) -> models.Model:
        given = {x.name: getattr(self, x.name) for x in dataclasses.fields(models.Model)}
        usual = min(max(self.max_frames // _LEAST_DROPS, 1), models.VECTORS_PER_DROP)
        sizes = self.num_streams, self.vectors_per_frame
        return models.Model.of(*sizes, 1 if self.coded else usual, **given)

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.coherence, self.vectors_per_frame)

    def drops(self, frames: int) -> int:
        """The number of independent groups among a point's first frames.

        No drop spans two batches.
        """
        batches, rest = divmod(frames, self.batch_size)
        return int(
            batches * -(-self.batch_size // self.frames_per_drop) - (-rest // self.frames_per_drop)
        )

    @property
    def rays(self) -> int:
        """The number of rays in one drop of a 3GPP channel, over all pairs of antennas."""
        return 480 * self.num_streams * self.num_rx_ant * (self.channel in models.STANDARD)

    @property
    def labels(self) -> list[str]:
        return list(self.detectors)

    @property
    def descriptions(self) -> list[str]:
        return list(self.detectors.values() if isinstance(self.detectors, dict) else self.detectors)

    @property
    def names(self) -> list[str]:
        return [detectors.name_of(text) for text in self.descriptions]

    @property
    def constellation_type(self) -> str:
        return modulations.KNOWN[self.modulation.partition(",")[0]][0]

    @property
    def _bits(self) -> tuple[int, ...]:
        return tuple(modulations.KNOWN[x][1] for x in self.modulation.split(","))

    @property
    def bits_per_symbol(self) -> int:
        """The bits of the largest modulation."""
        return max(self._bits)

    @property
    def stream_bits(self) -> tuple[int, ...] | None:
        """The bits of each stream, if they differ."""
        return self._bits if len(self._bits) > 1 else None

    @property
    def vector_bits(self) -> int:
        return sum(self.stream_bits or self._bits * self.num_streams)

    @property
    def code(self) -> coding.CodeSize | None:
        if self.coderate is None:
            return None
        return coding.size(self.coderate, self.code_length, self.bits_per_symbol)

    @property
    def code_fault(self) -> str | None:
        return coding.undecodable(self.coderate, self.code_length, self.bits_per_symbol)

    @property
    def vectors_per_frame(self) -> int:
        if self.link == kinds.PUSCH:
            return self.slot.vectors
        return 1 if self.code is None else self.code.length // self.bits_per_symbol

    @property
    def units_per_frame(self) -> dict[str, int]:
        """The numbers of bits, symbols and blocks in a frame of the flat link.

        A block is a codeword, or else the vector.
        """
        n, code = self.num_streams, self.code
        if code is None:
            return {"bit": self.vector_bits, "symbol": n, "block": 1}
        return {"bit": n * code.information, "symbol": n * self.vectors_per_frame, "block": n}

    def as_dict(self) -> dict[str, Any]:
        return json.loads(json.dumps(dataclasses.asdict(self)))

    def binding(self) -> dict[str, Any]:
        """The settings on which a batch's counts depend. The detectors' order is one of them."""
        free = [field.name for field in dataclasses.fields(self) if field.metadata.get("free")]
        found = {name: value for name, value in self.as_dict().items() if name not in free}
        return found | {"detectors": list(zip(self.labels, self.descriptions, strict=True))}

    def folder_name(self, without: str | None = None) -> str:
        """The name of the default folder, with a hash of the settings.

        An added option leaves the name as it was, unless it changes the sweep.
        """
        named = {k: v for k, v in self.as_dict().items() if k not in ADDED or v != ADDED[k][1]}
        named = {k: v for k, v in named.items() if k != without}
        digest = hashlib.sha256(json.dumps(named).encode()).hexdigest()[:8]
        modulation = "mixed" if self.stream_bits else self.modulation
        return f"{self.num_streams}x{self.num_rx_ant}-{modulation}-{digest}"

    def describe(self) -> str:
        if self.is_own:
            return "A link of your own"
        if self.link == kinds.PUSCH:
            sizes = f"PUSCH, {self.num_streams} users, {self.num_rx_ant} antennas"
            return f"{sizes}, {self.model.describe()}, {self.slot.describe()}"
        code = "uncoded" if self.code is None else "LDPC {}/{}".format(*self.code)
        modulation = modulations.describe(self.modulation)
        return (
            f"{self.num_streams} streams, {self.num_rx_ant} antennas, {modulation}, "
            f"{self.model.describe()}, {code}" + f", {self.passes} passes" * (self.passes > 1)
        )


ADDED = {x.name: x.metadata["added"] for x in dataclasses.fields(Settings) if "added" in x.metadata}


@dataclasses.dataclass(frozen=True)
class Running:
    """The options for where a sweep runs and what it writes. None of them is stored."""

    out: Any = option(
        None,
        Path,
        "DIR",
        "folder to save in, resume from and extend "
        "(the command's default: one for these settings in sweep-results)",
    )
    plot_format: str = option("png", str, "NAME", "png, pdf or svg")
    scheduler: Any = option(
        None, str, "ADDRESS", "a Dask scheduler to run batches on, or in Python a Client"
    )
    worker_timeout: float = option(
        600.0, float, "SECONDS", "give up when the cluster has stood still for this long"
    )
    progress: bool = option(True, bool, "", "show progress", flag="--quiet")

    def __post_init__(self) -> None:
        checks.choice("plot_format", self.plot_format, get_args(PlotFormat))
        checks.positive("worker_timeout", self.worker_timeout)


OPTIONS = (*dataclasses.fields(Settings), *dataclasses.fields(Running))
