"""A sweep's modulation as text: one name, or a QAM for each stream, as in "64qam,qpsk"."""

import itertools
from typing import Any, Literal, get_args

from ...utils import checks

Name = Literal["bpsk", "4pam", "8pam", "qpsk", "16qam", "64qam", "256qam", "1024qam"]
_CONSTELLATIONS = [("pam", x) for x in (1, 2, 3)] + [("qam", x) for x in (2, 4, 6, 8, 10)]
KNOWN = dict(zip(get_args(Name), _CONSTELLATIONS, strict=True))  # the kind and the bits
QAM = {bits: name for name, (kind, bits) in KNOWN.items() if kind == "qam"}


def names(modulation: Any) -> list[str]:
    """The checked names in a text, or in a list of them."""
    given = modulation if isinstance(modulation, list | tuple) else str(modulation).split(",")
    found = [str(x).strip().lower().replace("-", "") for x in given or [""]]
    return [checks.choice("modulation", x, KNOWN) for x in found]


def canonical(listed: list[str], streams: int) -> str:
    """The text that a sweep stores, which is one name if all streams have the same."""
    if len(listed) not in (1, streams):
        raise ValueError(
            f"`modulation` has {len(listed)} names, but `num_streams` is {streams}. Give one name "
            "for each stream, or one for all."
        )
    if len(set(listed)) == 1:
        return listed[0]
    if any(KNOWN[x][0] != "qam" for x in listed):
        raise ValueError(
            "`modulation` can differ between the streams only from qpsk to 1024qam, but got "
            f"{','.join(listed)}."
        )
    return ",".join(listed)


def describe(modulation: str) -> str:
    runs = [(len(list(x)), name.upper()) for name, x in itertools.groupby(names(modulation))]
    return " + ".join(name if count == 1 else f"{count} x {name}" for count, name in runs)
