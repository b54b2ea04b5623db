"""The three kinds of link in a sweep, and the options that each lacks."""

import dataclasses
from typing import Any

import numpy as np

FLAT, PUSCH = "flat", "pusch"
OWN = "<"  # how the description of a user's function or object begins

_OF_SLOT = ("mcs", "num_prbs", "speed", "csi")
_OF_CHANNEL = ("channel", "tx_corr", "rx_corr", "spec_version")
_OF_FLAT = (
    *("coderate", "code_length", "passes", "k_factor_db", "angles", "csi_error"),
    *("normalize", "skip_zeros", "frames_per_drop", "coherence"),
)
LACKS = {
    FLAT: (_OF_SLOT, "the flat link. Set `link` to pusch"),
    PUSCH: (_OF_FLAT, "the PUSCH. Leave it out"),
    OWN: ((*_OF_SLOT, *_OF_CHANNEL, *_OF_FLAT), "a `link` of your own. Set it in that function"),
}


def check_options(settings: Any) -> None:
    """Refuse an option of another kind of link, unless it has a value that changes nothing."""
    names, remedy = LACKS[OWN if settings.is_own else settings.link]
    for field in (x for x in dataclasses.fields(settings) if x.name in names):
        neutral: Any = field.default, field.metadata.get("added", (0, None))[1]
        if not any(np.array_equal(getattr(settings, field.name), x) for x in neutral):
            raise ValueError(f"`{field.name}` does not apply to {remedy}.")


def usual_batch_size(settings: Any) -> int:
    """The default batch size off the flat link, which must never change for given settings."""
    if settings.is_own:
        return 100
    n, m = settings.num_streams, settings.num_rx_ant
    per_vector = m * (m + n) + n * 2**settings.bits_per_symbol
    return int(np.clip(2**22 // (settings.vectors_per_frame * per_vector), 1, 50))
