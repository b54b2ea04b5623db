"""The slot of the 5G uplink, checked and with its defaults filled in. It loads no framework."""

import dataclasses
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from ..utils import checks
from . import models

Csi = Literal["ls", "perfect"]
CHANNELS = ("rayleigh", "kronecker", *models.STANDARD)
SPACING_KHZ, SYMBOLS, SECONDS = 30, 14, 0.5e-3
_DEFAULTS = {"mcs": 14, "num_prbs": 16, "speed": 0.0, "csi": "ls"}
_MAX_USERS, _MAX_PRBS, _MAX_MCS = 12, 273, 28


def check_channel(name: str) -> None:
    if name not in CHANNELS:
        raise ValueError(f"On the PUSCH, `channel` must be one of {', '.join(CHANNELS)}.")


class Pilots(NamedTuple):
    """The DMRS, in Sionna's terms. They stand at two places of a slot, beside no data."""

    config_type: int
    length: int
    num_cdm_groups_without_data: int


@dataclasses.dataclass(frozen=True)
class Slot:
    """The arguments of these names of `PUSCHLink` and `sweep`, with an MCS for each user."""

    mcs: tuple[int, ...]
    num_prbs: int
    speed: float
    csi: str

    @classmethod
    def of(cls, users: int, **given: Any) -> "Slot":
        given = {name: _DEFAULTS[name] if x is None else x for name, x in given.items()}
        if users > _MAX_USERS:
            raise ValueError(
                f"`num_streams` is {users}, but the PUSCH has pilots for only {_MAX_USERS} users."
            )
        mcs = tuple(checks.integer("mcs", x, 0) for x in np.ravel(given["mcs"]).tolist())
        if len(mcs) not in (1, users):
            raise ValueError(
                f"`mcs` has {len(mcs)} values, but `num_streams` is {users}. Give one for each "
                "user, or one for all."
            )
        prbs = checks.integer("num_prbs", given["num_prbs"])
        for name, value, most in (("mcs", max(mcs), _MAX_MCS), ("num_prbs", prbs, _MAX_PRBS)):
            if value > most:
                raise ValueError(f"`{name}` must be at most {most}, but got {value}.")
        speed = checks.non_negative("speed", given["speed"])
        csi = checks.choice("csi", given["csi"], get_args(Csi))
        return cls(mcs * (users // len(mcs)), prbs, speed, csi)

    @property
    def bits(self) -> tuple[int, ...]:
        """The bits of each user's symbols, by table 5.1.3.1-1 of 3GPP TS 38.214."""
        return tuple(2 + 2 * (x >= 10) + 2 * (x >= 17) for x in self.mcs)

    @property
    def pilots(self) -> Pilots:
        """The fewest pilots that give each user a port."""
        users = len(self.mcs)
        return Pilots(1, 1 + (users > 4), 2) if users <= 8 else Pilots(2, 2, 3)

    @property
    def vectors(self) -> int:
        """The resource elements that carry data."""
        return 12 * self.num_prbs * (SYMBOLS - 2 * self.pilots.length)

    def describe(self) -> str:
        mcs = "/".join(map(str, self.mcs if len(set(self.mcs)) > 1 else self.mcs[:1]))
        csi = "LS estimates" if self.csi == "ls" else "perfect CSI"
        return f"MCS {mcs}, {self.num_prbs} PRBs, {self.speed:g} m/s, {csi}"
