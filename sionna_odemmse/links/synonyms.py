"""Hints for an argument that is known from a sweep, a link, the command line or Sionna."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

from ..utils import checks

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Names for one thing. A hint gives the first that the caller has.
_GROUPS = (
    "detectors detector",
    "num_streams streams num_tx_ant num_tx num_ut num_users users num_streams_per_tx num_layers",
    "num_rx_ant antennas num_bs_ant num_antennas",
    "modulation num_bits_per_symbol bits_per_symbol constellation constellation_type",
    "channel channel_model scenario",
    "spec_version release",
    "coderate code_rate rate",
    "code_length num_coded_bits",
    "ebno_db ebno ebno_dbs",
    "target_errors num_target_block_errors num_target_bit_errors",
    "max_frames max_mc_iter",
    "progress quiet verbose",
    "precision dtype",
    "target target_rate target_ber target_bler",
)
_VALUES = {
    "modulation": "with a name: 16qam has 4 bits a symbol, and bpsk has 1",
    "num_bits_per_symbol": 'which is 4 for 16qam, and for PAM also `constellation_type`="pam"',
    "max_frames": "which counts frames, not batches",
    "target_errors": "which counts wrong vectors, or codewords if coded",
}
# For what a caller has under no name.
_ELSEWHERE = {
    "channel_file key axes": "Give `channel` the array of load_channels(path, key, axes).",
    "target target_rate target_ber target_bler": (
        "A target rate belongs to the table and the summary of a sweep's result."
    ),
    "spatial_corr": "Use `tx_corr` and `rx_corr`, or channels of your own.",
    "errors": "A sweep counts the errors of bits, symbols and blocks alike.",
    "snr snr_db no": "The noise follows from Eb/N0 in dB, `ebno_db`.",
    "k n": "The link has `num_streams`, and its code a `coderate` and a `code_length`.",
    "ebno_db ebno ebno_dbs batch_size": "It belongs to the call: link(batch_size, ebno_db).",
    "target_errors max_frames max_mc_iter num_target_block_errors num_target_bit_errors": (
        "It is sim_ber that decides when to stop."
    ),
    "seed": "Set sionna.phy.config.seed.",
    "device": "Under Sionna 2, set sionna.phy.config.device.",
    "num_iter demapping_method": "It is a setting of a detector.",
}


def hint(name: str, known: Collection[str]) -> str:
    """A sentence on what to give in place of `name`, after a space, or nothing."""
    group = next((x.split() for x in _GROUPS if name in x.split()), [name])
    if own := next((x for x in group if x in known), None):
        return f" Use `{own}`" + (f", {_VALUES[own]}." if own in _VALUES else ".")
    for names, remedy in _ELSEWHERE.items():
        if name in names.split():
            return f" {remedy}"
    return checks.suggestion(name, known)


def with_hints(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function or constructor refuse an unknown keyword with a hint. Its signature stays."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*given: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        caller = type(given[0]) if function.__name__ == "__init__" else function
        for name in named:
            if name not in known:
                raise TypeError(f"{caller.__name__} has no argument `{name}`.{hint(name, known)}")
        return function(*given, **named)

    return checked
