"""A link's channel model, checked and with its defaults filled in. It loads no framework."""

import dataclasses
import hashlib
from typing import Any, Literal, get_args

import numpy as np

from ..utils import checks
from ..utils.arrays import as_array
from . import releases, zeros
from .coherence import Blocks

_Arrays = Literal["rician", "los"]
_Cells = Literal["umi", "uma"]
_Cdl = Literal["cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e"]
Name = Literal["rayleigh", "kronecker", _Arrays, _Cells, _Cdl]
Normalize = bool | Literal["stream"]
ARRAYS, CELLS, CDL, NAMES = map(get_args, (_Arrays, _Cells, _Cdl, Name))
STANDARD = CELLS + CDL  # the models of 3GPP
KRONECKER_DEFAULT, RICIAN_DEFAULT_DB = 0.5, 10.0
# Uncoded vectors that share a drop of a 3GPP model. Beyond this, they cost more than they add.
VECTORS_PER_DROP = 64
STORED = "data "  # how the name of a stored set of channels begins
_NEUTRAL = {"csi_error": 0.0, "normalize": True, "coherence": 1}


@dataclasses.dataclass(frozen=True)
class Model:
    """A checked channel model.

    The fields are the arguments of `MIMOLink` and `sweep`, with a name for `channel`.
    """

    channel: str
    tx_corr: float
    rx_corr: float
    k_factor_db: float | None
    angles: tuple[float, ...] | None
    csi_error: float
    normalize: Normalize
    skip_zeros: bool = False
    frames_per_drop: int = 1
    spec_version: str | None = None
    coherence: int = 1

    @classmethod
    def of(cls, streams: int, uses: int, usual_per_drop: int, **given: Any) -> "Model":
        """Check the channel's arguments, of which most may be None, and fill in their defaults.

        A frame has `uses` vectors. Frames that share a channel count as a drop in any model.
        """
        given = dict.fromkeys(x.name for x in dataclasses.fields(cls)) | _NEUTRAL | given
        sides = {name: given[name] for name in ("tx_corr", "rx_corr")}
        name = given["channel"] or ("kronecker" if any(sides.values()) else "rayleigh")
        stored = str(name).startswith(STORED)
        if not stored:
            name = str(name).lower()
            if "." in name:
                raise ValueError(
                    f"`channel` must name a model, but got {given['channel']!r}. Read a file with "
                    "load_channels, or on the command line with --channel-file."
                )
            name = checks.choice("channel", "cdl-c" if name == "cdl" else name, NAMES)
        owners = {"tx_corr": ("kronecker",), "rx_corr": ("kronecker",), "k_factor_db": ("rician",)}
        for option, names in {**owners, "angles": ARRAYS}.items():
            unset = given[option] is None or (option in sides and not given[option])
            if name not in names and not unset:
                raise ValueError(
                    f"`{option}` is {given[option]}, so `channel` must be {' or '.join(names)}."
                )
        if name == "kronecker" and set(sides.values()) == {None}:
            sides = dict.fromkeys(sides, KRONECKER_DEFAULT)
        tx, rx = (checks.between(side, value or 0, -1, 1) for side, value in sides.items())
        k, angles = given["k_factor_db"], given["angles"]
        if name == "rician":
            k = checks.between("k_factor_db", RICIAN_DEFAULT_DB if k is None else k, -100, 100)
        if angles is not None:
            angles = tuple(checks.real("angles", x) for x in as_array(angles).ravel())
            if len(angles) != streams:
                raise ValueError(
                    f"`angles` must hold one angle in degrees for each of the {streams} streams, "
                    f"but has {len(angles)}."
                )
        error = checks.non_negative("csi_error", given["csi_error"])
        if error >= 1:
            raise ValueError(
                f"`csi_error` is a share of the channel's power and must be below 1, but got "
                f"{error:g}. Write -20 dB as 0.01."
            )
        normalize = _checked_normalize(given["normalize"])
        if normalize is not True and not stored:
            raise ValueError("`normalize` applies only to channels of your own. Leave it out.")
        if error and not normalize:
            raise ValueError("`csi_error` needs channels of unit power. Leave `normalize` on.")
        skip = given["skip_zeros"] is not None and checks.flag("skip_zeros", given["skip_zeros"])
        if skip and not stored:
            raise ValueError("`skip_zeros` applies only to channels of your own. Leave it out.")
        coherence = checks.integer("coherence", given["coherence"])
        per_drop, group = given["frames_per_drop"], Blocks(coherence, uses).frames
        if per_drop is None:
            per_drop = max(usual_per_drop // group, 1) * group if name in STANDARD else group
        if checks.integer("frames_per_drop", per_drop) % group:
            raise ValueError(
                f"`frames_per_drop` must be a multiple of {group}, the frames that share a channel "
                f"at this `coherence`, but got {per_drop}. Leave it out."
            )
        if per_drop > group and name not in STANDARD:
            raise ValueError("`frames_per_drop` applies only to the 3GPP models. Leave it out.")
        release = given["spec_version"]
        if name in STANDARD:
            release = releases.checked(release)
        elif release is not None:
            raise ValueError("`spec_version` applies only to the 3GPP models. Leave it out.")
        return cls(
            name, tx, rx, k, angles, error, normalize, skip, int(per_drop), release, coherence
        )

    def describe(self) -> str:
        where = "random angles"
        if self.angles is not None:
            where = ", ".join(f"{angle:g}" for angle in self.angles) + " degrees"
        text = {
            "rayleigh": "i.i.d. Rayleigh",
            "kronecker": f"Kronecker (tx {self.tx_corr:g}, rx {self.rx_corr:g})",
            "rician": f"Rician (K = {self.k_factor_db or 0:g} dB, {where})",
            "los": f"line of sight ({where})",
            "umi": "3GPP UMi",
            "uma": "3GPP UMa",
            **{name: f"3GPP {name.upper()}" for name in CDL},
        }.get(
            self.channel, "stored channels" + " with power control" * (self.normalize == "stream")
        )
        if self.spec_version is not None:
            shared = f", {self.frames_per_drop} frames a drop" * (self.frames_per_drop > 1)
            text += f" (TR 38.901 V{self.spec_version}{shared})"
        text += f", coherence {self.coherence}" * (self.coherence > 1)
        return text + f", CSI error {self.csi_error:g}" * bool(self.csi_error)


def _checked_normalize(value: Any) -> Normalize:
    if isinstance(value, str):
        checks.choice("normalize", value, ["stream"])
        return "stream"
    return checks.flag("normalize", value)


def checked_data(channel: Any, subject: str = "`channel`") -> np.ndarray:
    """A set of channels as a native complex array [samples, m, n], in the precision that it has.

    NaN marks a missing entry, and stays.
    """
    data = as_array(channel)
    if data.dtype.kind not in "iufc" or data.ndim not in (2, 3) or not data.size:
        raise ValueError(
            f"{subject} must be a name, or numbers of shape [samples, antennas, streams], but got "
            f"{data.dtype} of shape {data.shape}. Read a file with load_channels."
        )
    single = data.dtype.kind in "fc" and np.finfo(data.dtype).bits <= 32
    data = np.ascontiguousarray(data, np.complex64 if single else np.complex128)
    data = data.reshape(-1, *data.shape[-2:])
    bad = np.flatnonzero(np.isinf(data).any((1, 2)))
    if bad.size:
        raise ValueError(
            f"{subject} holds Inf in {bad.size} of its {len(data)} samples, first in number "
            f"{bad[0]} (from 0). Leave those out, or mark the entries as missing with NaN."
        )
    if not zeros.drawn(data, True).any():
        raise ValueError(f"{subject} {_without_users(np.isnan(data))}")
    return data


def _without_users(nan: np.ndarray) -> str:
    """The reason for which a set has no usable user, given the mask of its NaN."""
    if not nan.any() or nan.all():
        return f"holds only {'NaN' if nan.any() else 'zeros'}."
    dead = np.flatnonzero(nan.swapaxes(1, 2)[nan.any(1)].all(0))
    if 0 < dead.size < nan.shape[1]:
        return (
            f"has no usable user, because antenna {', '.join(map(str, dead))} (from 0) is missing "
            "(NaN) in all samples. Remove it from the array."
        )
    return (
        "has no usable user: each is zero, or has a missing entry (NaN). Remove the antennas that "
        "lack most, or fill the entries in."
    )


def split(channel: Any) -> tuple[str | None, np.ndarray | None]:
    """The `channel` argument as a name and, if it is a set of channels, their data."""
    if isinstance(channel, str) and channel.startswith(STORED):
        raise ValueError(f"`channel` only names a set of channels: pass the array of {channel}.")
    if channel is None or isinstance(channel, str):
        return channel, None
    data, digest = checked_data(channel), hashlib.sha256()
    for part in np.array_split(data, data.size // 2**20 + 1):
        part = np.where(np.isnan(part), np.nan, part)  # one NaN, whatever its sign and payload
        digest.update((part.astype("<c16") + 0).tobytes())  # equal values, whatever their precision
    return f"{STORED}{'x'.join(map(str, data.shape))} sha256:{digest.hexdigest()}", data


def check_fit(data: np.ndarray, streams: int, antennas: int) -> None:
    if data.shape[1] != antennas or data.shape[2] < streams:
        raise ValueError(
            f"`channel` has {data.shape[1]} antennas and {data.shape[2]} streams, but `num_rx_ant` "
            f"is {antennas} and `num_streams` is {streams}. The antennas must agree, and the "
            "streams must suffice: check those, and the order of the axes."
        )
